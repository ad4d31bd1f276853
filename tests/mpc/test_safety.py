"""A running controller gives a bounded move, says what went wrong, and recovers."""

import logging
import math

import numpy as np
import pytest

from estimators import EKF
from flowsheet import Loop
from library.plants import DoubleEffectEvaporator, QuadrupleTank
from mpc import NMPC, SuccessiveLinearMPC
from support.control import KINDS, PREDICTIVE, REST, Tanks, advance, tank_controller, tanks

TARGET = {"lower": 10.0}
# For closed loops, which take IPOPT long.
LOOPED = [pytest.param(kind, marks=[pytest.mark.slow] * (kind == "ipopt")) for kind in PREDICTIVE]


@pytest.mark.parametrize("kind", KINDS)
def test_an_unreachable_set_point_saturates(kind):
    controller = tank_controller(kind, limits={"pump": (2.0, 12.0)})
    controller.step(REST)
    move = controller.step(REST, {"lower": 500.0})
    assert (move["pump"], move.status) == (pytest.approx(12.0), "saturated")
    move = controller.step(REST, {"lower": 9.0})
    assert move.status == "ok"
    assert 2 < move["pump"] < 12


@pytest.mark.parametrize("kind", PREDICTIVE)
def test_a_start_outside_a_limit_says_which_when_and_by_how_much(kind, caplog):
    controller = tank_controller(kind, limits={"upper": (None, 11.0)})
    start = {"upper": 16.0, "lower": 9.0}
    with caplog.at_level(logging.WARNING, "flowsheet"):
        move = controller.step(start, TARGET, time=100.0)
    draining = tanks().simulate([0, 5, 10, 15], inputs={"pump": 0.0}, initial=start)["upper"]
    assert draining[2] > 11 > draining[3]
    (violation,) = move.violations
    assert (move.status, violation.name, violation.limit) == ("limit_violated", "upper", 11.0)
    assert (move["pump"], violation.time, violation.until) == pytest.approx((0.0, 105.0, 110.0), abs=1e-6)
    assert violation.amount == pytest.approx(draining[1] - 11, abs=0.1 if kind == "linear" else 0.01)
    assert "upper passes 11" in caplog.text
    move = controller.step(REST, TARGET)
    assert (move.status, move.violations) == ("ok", ())


@pytest.mark.parametrize("kind", KINDS)
def test_a_nan_estimate_gives_the_shifted_plan_and_one_warning(kind, caplog):
    controller = tank_controller(kind)
    first = controller.step(REST, TARGET)
    with caplog.at_level(logging.WARNING, "flowsheet"):
        moves = [controller.step({"upper": bad, "lower": bad}) for bad in (math.nan, None, math.inf)]
    planned = first.plan["pump"][1:4] if kind in PREDICTIVE else [first["pump"]] * 3
    assert [move["pump"] for move in moves] == pytest.approx(planned, abs=1e-12)
    assert {move.status for move in moves} == {"bad_state"}
    assert len(caplog.records) == 1
    fresh = tank_controller(kind).step(REST, TARGET, inputs=moves[-1])
    move = controller.step(REST)
    assert move.status == "ok"
    assert move["pump"] == pytest.approx(fresh["pump"], abs=0.04 if kind == "glc" else 1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_nan_before_any_good_step_holds_the_input(kind):
    move = tank_controller(kind).step({"upper": math.nan, "lower": math.nan}, inputs={"pump": 7.0})
    assert (move["pump"], move.status, move.plan, move.violations) == (7.0, "bad_state", None, ())


@pytest.mark.parametrize("kind", [*PREDICTIVE, "glc"])
def test_a_model_that_fails_gives_the_fallback_and_recovers(kind):
    controller = tank_controller(kind)
    first = controller.step(REST, TARGET)
    move = controller.step({**REST, "area": 0.0})
    assert move.status == ("solver_failed" if kind == "ipopt" else "model_failed")
    assert move["pump"] == pytest.approx(first["pump"] if kind == "glc" else first.plan["pump"][1])
    assert controller.step(REST).status == "ok"


@pytest.mark.parametrize("kind", ["sqp", "rti", "successive", "linear"])
def test_a_qp_that_fails_gives_the_fallback_and_recovers(kind):
    controller = tank_controller(kind)
    first = controller.step(REST, TARGET)
    controller._slots["moves"][:] = -5.0  # as a C caller could: the QP is no longer convex
    move = controller.step(REST)
    assert (move.status, move["pump"]) == ("solver_failed", first.plan["pump"][1])
    controller.tune(moves={"pump": 0.1})
    assert controller.step(REST).status == "ok"


@pytest.mark.parametrize(("kind", "iterations"), [("sqp", 3), ("ipopt", 7)])
def test_running_out_of_iterations_gives_the_fallback(kind, iterations):
    controller = tank_controller(kind, iterations=iterations)
    assert controller.step(REST, {"lower": 9.0}).status == "ok"
    move = controller.step({"upper": 0.5, "lower": 0.5}, {"lower": 40.0})
    assert move.status == "iteration_limit"
    assert move["pump"] == pytest.approx(9.0 if kind == "ipopt" else 30.0)  # SQP had bettered the shifted plan
    assert controller.step(REST, {"lower": 9.0}, inputs={"pump": 9.0}).status == "ok"


@pytest.mark.parametrize("kind", LOOPED)
@pytest.mark.parametrize("level", [0.0, -0.05])
def test_tanks_with_a_plain_square_root_are_filled_from_empty(kind, level):
    controller, state = tank_controller(kind), {"upper": level, "lower": level}
    moves = [controller.step(state, TARGET, inputs={"pump": 0.0})]
    state = {"upper": 1e-6, "lower": 1e-6}
    for _ in range(20):
        state = advance(tanks(), state, moves[-1], 5.0)
        moves.append(controller.step(state))
    assert moves[0]["pump"] > 1
    assert {move.status for move in moves} <= {"ok", "saturated"}
    assert state["lower"] == pytest.approx(10.0, abs=1.0)


@pytest.mark.parametrize("kind", PREDICTIVE)
def test_a_plan_that_drains_a_tank_is_no_failure(kind):
    controller = tank_controller(kind, horizon=20)
    controller.step(REST, {"lower": 100.0})
    move = controller.step(REST, {"lower": 0.0}, inputs={"pump": 5.0})
    assert move.status in ("ok", "saturated")
    assert move["pump"] < 1
    assert controller.step(REST, TARGET).status == "ok"


@pytest.mark.parametrize("kind", PREDICTIVE)
def test_a_soft_limit_is_held_however_far_off_the_set_point_is(kind):
    move = tank_controller(kind, limits={"upper": (None, 18.0)}).step(REST, {"lower": 1e6})
    assert move.status in ("ok", "saturated")
    assert move.plan["upper"].max() == pytest.approx(18.0, abs=1e-4)


def test_the_real_time_iteration_starts_afresh_when_the_model_fails_on_its_guess():
    controller = tank_controller("rti")
    controller.step(REST, TARGET)
    controller._slots["nodes"][0, 5] = math.nan
    move = controller.step(REST, inputs={"pump": 9.0})
    assert (move.status, move["pump"]) == ("ok", pytest.approx(tank_controller("rti").step(REST, TARGET)["pump"]))


@pytest.mark.parametrize("kind", KINDS)
def test_a_bad_set_point_or_input_is_replaced_by_the_last_good_one(kind):
    spoilt, clean = tank_controller(kind), tank_controller(kind)
    for controller in (spoilt, clean):
        controller.step(REST, TARGET, inputs={"rain": 1.0})
    move = spoilt.step(REST, {"lower": math.nan}, inputs={"rain": math.inf, "pump": None})
    assert (move.status, move["pump"]) == ("bad_input", clean.step(REST)["pump"])
    assert spoilt.step(REST).status == "ok"


@pytest.mark.parametrize("kind", [*LOOPED, "lqr", "glc", "pid"])
def test_input_and_rate_limits_hold_whatever_comes(kind):
    controller = tank_controller(kind, limits={"pump": (4.0, 14.0)}, rates={"pump": (-0.1, 0.3)})
    rng, last = np.random.default_rng(1), 9.0
    values = [math.nan, math.inf, -3.0, 0.0, 1e-9, 1e12, 1e300, 2.0, 9.0, 9.0, 12.0, 20.0, 20.0]
    for _ in range(15 if kind == "ipopt" else 60):
        upper, lower, target, rain = rng.choice(values, 4)
        move = controller.step({"upper": upper, "lower": lower}, {"lower": target}, inputs={"rain": rain / 10})
        assert max(4.0, last - 0.5) <= move["pump"] <= min(14.0, last + 1.5)
        last = move["pump"]
    assert controller.step(REST, TARGET, inputs={"pump": 25.0, "rain": 0.0})["pump"] == 14.0
    if kind in PREDICTIVE:
        assert controller.step(REST, TARGET, inputs={"pump": 9.0}).status == "ok"


@pytest.mark.parametrize("kind", [*LOOPED, "lqr"])
def test_no_offset_with_a_leak_and_a_wrong_parameter(kind):
    model = tanks().offset_free(["lower"])
    estimator = EKF(model, 5.0, sensors={"lower": 0.05}, process_noise={"upper": 0.01, "lower": 0.01})
    plant = Tanks(k=3.6, leak=1.0).compile()

    def offset(estimator, controller):
        record = Loop(plant, estimator, controller, sensors={"lower": 0.0}).run(duration=600, setpoints={"lower": 12.0})
        return np.abs(record["lower"][-10:] / 12 - 1).max()

    assert offset(estimator, tank_controller(kind, model)) < 1e-3
    if kind == "rti":
        plain = EKF(tanks(), 5.0, sensors={"lower": 0.05}, process_noise={"upper": 0.01, "lower": 0.01})
        assert offset(plain, tank_controller(kind)) > 0.05


def test_output_disturbances_are_tracked_and_limited_as_in_nlqdmc():
    model = tanks().offset_free(["lower"], on="outputs")
    controller = tank_controller("successive", model, limits={"lower": (None, 11.0)})
    state = {**REST, "lower.disturbance": 1.5}
    for _ in range(80):
        move = controller.step(state, {"lower": 12.0})
        state = advance(model, state, move, 5.0)
    assert state["lower"] == pytest.approx(9.5, abs=1e-3)
    assert move.plan["lower"][-1] == pytest.approx(11.0, abs=1e-3)


@pytest.mark.slow
def test_successive_linearisation_survives_a_free_response_that_empties_the_evaporator():
    model = DoubleEffectEvaporator().compile()
    weights = {"track": {"C2": 10, "W1": 0.1, "W2": 0.1}, "moves": {"S": 1, "B1": 1, "B2": 1}}
    controller = SuccessiveLinearMPC(model, 1.0, **weights)
    record = Loop(model, controller=controller).run(duration=40, setpoints={"C2": 11.5})
    assert record["C2"][-1] == pytest.approx(11.5, abs=0.01)


def test_an_economic_cost_that_sqp_cannot_finish_names_ipopt(caplog):
    model = QuadrupleTank().compile()
    nmpc = NMPC(model, 5.0, horizon=5, moves={"v1": 0.01}, cost=lambda v: -v["h1"] + v["v1"] ** 4 / 1000, iterations=1)
    assert nmpc.step(model.steady_state()).status == "iteration_limit"
    assert "method='ipopt'" in caplog.text
