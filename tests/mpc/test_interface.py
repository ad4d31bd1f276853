"""Names, previews, tuning, copies and checkpoints."""

import copy
import math
import pickle

import numpy as np
import pytest

from estimators import EKF
from flowsheet import ModelError
from mpc import NMPC
from support.control import KINDS, PREDICTIVE, REST, Tanks, linear_plant, tank_controller, tanks

TARGET = {"lower": 10.0}


def test_a_move_is_an_immutable_mapping_with_a_plan(tmp_path):
    controller = tank_controller("sqp")
    move = controller.step(REST, TARGET, time=50.0)
    controller.step({"upper": 3.0, "lower": 3.0})
    copied = pickle.loads(pickle.dumps(move))
    assert dict(copied) == {"pump": move["pump"]}
    assert ("pump" in move, "rain" in move, move.get("rain")) == (True, False, None)
    with pytest.raises(ModelError, match="Did you mean 'pump'"):
        move["pomp"]
    with pytest.raises(AttributeError):
        move.status = "bad"
    plan = copied.plan
    np.testing.assert_array_equal(plan.time, 50 + 5 * np.arange(13))
    schedule = dict(zip(plan.time, plan["pump"], strict=True))
    simulated = tanks().simulate(plan.time, inputs={"pump": schedule}, initial=REST)
    for name in ("lower", "filling"):
        np.testing.assert_allclose(plan[name], simulated[name], atol=1e-4)
    assert plan.units["filling"] == "cm^3/s"
    plan.plot(["lower", "pump"], path=tmp_path / "plan.svg")
    assert (tmp_path / "plan.svg").stat().st_size > 1000


def test_a_preview_moves_on_by_itself_until_it_is_replaced():
    once, always = tank_controller("linear"), tank_controller("linear")
    targets, rain = [9.0, 9.0, 9.0, 12.0], [0.0, 0.0, 2.0]
    for k in range(6):
        given = once.step(REST, {"lower": targets}, inputs={"rain": rain}) if k == 0 else once.step(REST)
        repeated = always.step(REST, {"lower": targets[min(k, 3) :]}, inputs={"rain": rain[min(k, 2) :]})
        assert given["pump"] == pytest.approx(repeated["pump"], abs=1e-12)
    assert once.setpoints == {"lower": 12.0}
    once.step(REST, {"lower": [9.0, 9.0, 20.0]}, inputs={"rain": 0.0})
    assert once.step(REST, {"lower": 9.0}, inputs={"pump": 9.0})["pump"] == pytest.approx(9.0)
    assert once.step(REST, {"lower": [9.0, math.nan, 9.0]}).status == "bad_input"


def test_inside_a_zone_nothing_moves_and_outside_the_nearest_edge_is_the_set_point():
    zoned = tank_controller("sqp", zones={"lower": (8.0, "110 mm")})
    assert (zoned.tracked, zoned.zones) == ((), {"lower": (8.0, 11.0)})
    assert zoned.step(REST)["pump"] == pytest.approx(9.0, abs=1e-9)
    zoned.tune(zones={"lower": (14.0, 14.0)})
    assert zoned.step(REST)["pump"] == pytest.approx(
        tank_controller("sqp").step(REST, {"lower": 14.0})["pump"], rel=1e-5
    )
    with pytest.raises(ModelError, match="tune"):
        zoned.step(REST, TARGET)


def test_a_limit_holds_at_both_ends_of_an_interval_when_an_input_moves_it_at_once():
    plan = tank_controller("sqp", limits={"filling": (None, 2.0)}).step(REST, {"lower": 20.0}).plan
    assert plan["filling"][:-1].max() == pytest.approx(2.0, abs=1e-6)


def test_the_whole_plan_keeps_the_rate_limit():
    plan = tank_controller("sqp", rates={"pump": "0.2 mL/s^2"}).step(REST, {"lower": 20.0}).plan
    assert np.diff([9.0, *plan["pump"]])[:4] == pytest.approx(1.0)


def test_priorities_decide_which_limit_gives_way():
    limits = {"upper": (None, 9.0), "lower": (10.0, None)}
    controller = tank_controller("linear", limits=limits, priorities={"upper": 100.0})
    assert [v.name for v in controller.step(REST).violations] == ["lower"]
    controller.tune(priorities={"upper": 0.001})
    assert "upper" in [v.name for v in controller.step(REST).violations]


def test_a_terminal_constraint_that_cannot_be_met_is_reported():
    move = tank_controller("sqp", terminal_constraint=lambda v: v["lower"] >= 40).step(REST)
    (violation,) = move.violations
    assert (move.status, violation.name, violation.time) == ("limit_violated", "terminal_constraint[0]", 60.0)
    assert violation.amount == pytest.approx(40 - move.plan["lower"][-1])


@pytest.mark.parametrize("kind", [*PREDICTIVE, "lqr"])
def test_tuning_equals_building_anew(kind):
    soft = {"upper": (None, 9.3)} if kind != "lqr" else {}
    new = {
        "track": {"lower": 3.0},
        "moves": {"pump": 0.5},
        "limits": {"pump": (0, 11.5), **soft},
        "rates": {"pump": 0.4},
    }
    tuned = tank_controller(kind, limits=dict.fromkeys(soft, (None, None)), rates={"pump": None})
    tuned.step(REST)
    tuned.tune(parameters={"area": 20.0}, **new)
    built = tank_controller(kind, Tanks(area=20.0).compile(), **new)
    assert tuned.limits == built.limits
    assert tuned.step(REST, TARGET)["pump"] == pytest.approx(built.step(REST, TARGET)["pump"], abs=1e-5)


def test_an_augmented_estimate_gives_its_parameters_and_disturbances_but_not_the_rest():
    noise = {"sensors": {"lower": 0.1}, "process_noise": {"upper": 0.1}}
    estimator = EKF(Tanks(area=99.0).compile().augment(["k", "rain"]), 5.0, initial={"k": 2.5, "rain": 1.0}, **noise)
    estimate = estimator.correct({})
    expected = tank_controller("sqp", Tanks(k=2.5, rain=1.0).compile()).step(REST, TARGET)["pump"]
    controller = tank_controller("sqp")
    assert controller.step(estimate, TARGET)["pump"] == pytest.approx(expected)
    controller.reset()
    assert controller.step(REST, TARGET) == tank_controller("sqp").step(REST, TARGET)


def test_any_mapping_and_units_will_do():
    expected = tank_controller("rti").step(REST, TARGET)["pump"]
    for state in (tanks().steady_state(), {"upper": "90 mm", "lower": 9, "other": "text"}):
        assert tank_controller("rti").step(state, {"lower": "0.1 m"})["pump"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.step({"uper": 1.0, "lower": 1.0}), "'upper' is missing. It has 'uper'"),
        (lambda c: c.step([1.0, 2.0]), "mapping"),
        (lambda c: c.step(REST, {"lower": 3.0, "lowr": 1.0}), "Did you mean 'lower'"),
        (lambda c: c.step(REST, {"upper": 1.0}), "cannot be given for 'upper'"),
        (lambda c: c.step(REST, {"lower": []}), "list"),
        (lambda c: c.step(REST, {"lower": (8.0, 12.0)}), "zones"),
        (lambda c: c.step(REST, {"lower": 3.0}, inputs={"pomp": 1.0}), "Did you mean 'pump'"),
        (lambda c: c.step(REST, inputs={"pump": [1.0, 2.0]}), "no preview"),
        (lambda c: c.step(REST, {"lower": "3 kg"}), "Cannot convert"),
        (lambda c: c.tune(track={"lower": 2.0}, moves={"pump": -1.0}), "negative"),
        (lambda c: c.tune(track={"lower": 2.0}, limits={"upper": (0, 1)}), "when the controller is built"),
        (lambda c: c.tune(rates={"pump": 1.0}), "when the controller is built"),
        (lambda c: c.tune(parameters={"pump": 1.0}), "cannot be given"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(call, message, stepped):
    before = stepped._data.copy()
    with pytest.raises(ModelError, match=message):
        call(stepped)
    np.testing.assert_array_equal(stepped._data, before)


@pytest.fixture(scope="module")
def stepped():
    controller = tank_controller("rti")
    controller.step(REST, TARGET)
    return controller


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moves": {}}, "input to move"),
        ({"moves": {"upper": 1.0}}, "is a state"),
        ({"moves": ["pump"]}, "must map names"),
        ({"track": None}, "nothing to aim for"),
        ({"blocks": [1, 2]}, "add up to 3"),
        ({"blocks": [6, 6], "control_horizon": 2}, "not both"),
        ({"control_horizon": 13}, "longer than"),
        ({"horizon": 0}, "horizon"),
        ({"method": "newton"}, "Unknown method"),
        ({"qp": "osqp"}, "Unknown qp"),
        ({"limits": {"upper": 3.0}}, r"expected \(low, high\)"),
        ({"limits": {"upper": (3.0, 1.0)}}, "in that order"),
        ({"limits": {"pump": (40.0, None)}}, "model's min and max"),
        ({"rates": {"pump": (0.5, 1.0)}}, "fall negative"),
        ({"rates": {"rain": 1.0}}, "Choose from 'pump'"),
        ({"zones": {"upper": (1, 2)}}, "needs a weight"),
        ({"priorities": {"upper": 2}}, "no soft limit"),
        ({"cost": lambda v: v["pomp"]}, "Did you mean 'pump'"),
        ({"cost": lambda v: v["pump"] + math.sqrt(v["lower"])}, "math"),
        ({"cost": lambda v: max(v["pump"], 1)}, "maximum"),
        ({"terminal_constraint": lambda v: v["lower"] - 1}, "comparison"),
    ],
)
def test_a_bad_option_is_refused(options, message):
    with pytest.raises(ModelError, match=message):
        tank_controller("sqp", **options)


def test_a_block_in_place_of_its_model_is_refused():
    with pytest.raises(ModelError, match="compile"):
        NMPC(Tanks(), 5.0, track={"lower": 1.0}, moves={"pump": 1.0})


def test_the_order_of_names_does_not_matter():
    weights = [("u", 0.1), ("v", 0.3)]
    moves = [
        NMPC(linear_plant(), 0.5, horizon=5, track={"y": 1, "w": 2}, moves=dict(order)).step({"a": 1, "b": 0, "c": 2})
        for order in (weights, weights[::-1])
    ]
    assert dict(moves[0]) == pytest.approx(dict(moves[1]))


def carry_on(controller):
    return [controller.step({"upper": 9.0 + 0.3 * k, "lower": 9.2 + 0.1 * k})["pump"] for k in range(4)]


def under_way(kind):
    controller = tank_controller(kind)
    controller.tune(limits={"pump": (1.0, 12.0)})
    controller.step(REST, TARGET)
    controller.step({"upper": 9.5, "lower": 9.1}, {"lower": [10.0, 10.0, 11.0]}, inputs={"rain": [0.5, 1.0]})
    return controller


@pytest.mark.parametrize("kind", KINDS)
def test_copies_are_independent_and_reset_starts_afresh(kind):
    controller = under_way(kind)
    copies = [copy.copy(controller), pickle.loads(pickle.dumps(controller))]
    expected = carry_on(controller)
    assert [carry_on(one) for one in copies] == [expected, expected]
    controller.reset()
    assert carry_on(controller) == carry_on(tank_controller(kind, limits={"pump": (1.0, 12.0)}))


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_carries_the_plan_the_previews_and_the_tuning(kind, tmp_path):
    controller, resumed = under_way(kind), tank_controller(kind)
    controller.save(tmp_path / "controller.json")
    resumed.restore(tmp_path / "controller.json")
    assert resumed.step({"upper": None, "lower": None}) == controller.step({"upper": None, "lower": None})
    assert carry_on(resumed) == carry_on(controller)
