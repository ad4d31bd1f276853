"""Predictive control of models with events and dead times, and its export."""

from functools import cache, partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from estimators import EKF, MHE
from flowsheet import Flowsheet, Input, Loop, ModelError, Variable, export_c
from library import TransferFunction
from mpc import GLC, LQR, NMPC, PID, LinearMPC, SuccessiveLinearMPC
from support import needs
from support.control_problems import PROBLEMS
from support.exported import run
from support.hybrid import Ball, Lagged, ReadLate, Room

PLANNERS = {
    "sqp": NMPC,
    "rti": partial(NMPC, method="rti"),
    "ipopt": partial(NMPC, method="ipopt"),
    "successive": SuccessiveLinearMPC,
    "linear": LinearMPC,
}
GOAL = PROBLEMS["wood_berry"].options


@cache
def wood_berry(error=1.0):
    def path(signal, gain, lag, dead):
        return TransferFunction(signal=signal, numerator=[gain * error], denominator=[lag, 1], delay=dead * error)

    column = Flowsheet(time_unit="min")
    column.R, column.S = Input(0.0, min=-0.5, max=0.5), Input(0.0, min=-0.5, max=0.5)
    column.g11, column.g12 = path(column.R, 12.8, 16.7, 1), path(column.S, -18.9, 21, 3)
    column.g21, column.g22 = path(column.R, 6.6, 10.9, 7), path(column.S, -19.4, 14.4, 3)
    column.top, column.bottom = Variable(), Variable()
    column.top = column.g11.output + column.g12.output
    column.bottom = column.g21.output + column.g22.output
    return column.compile()


@pytest.mark.parametrize("kind", ["sqp", "linear", pytest.param("ipopt", marks=pytest.mark.slow)])
def test_wood_berry_reaches_the_reference_cost(kind):
    model = wood_berry()
    log = Loop(model, controller=PLANNERS[kind](model, 1.0, **GOAL)).run(
        80, setpoints={"top": 1, "bottom": {0: 0, 40: 1}}
    )
    errors = np.append(log["top"][1:] - 1, log["bottom"][1:] - (np.arange(80) >= 40))
    moves = np.diff([log["R"][:80], log["S"][:80]], prepend=0)
    assert np.sum(errors**2) + np.sum(moves**2) == pytest.approx(PROBLEMS["wood_berry"].reference, rel=1e-5)


def offset_free():
    model = wood_berry().offset_free(["top", "bottom"], on="outputs")
    noise = dict.fromkeys(model.states, 0.02) | dict.fromkeys(wood_berry().states, 1e-4)
    ekf = EKF(model, 1.0, sensors={"top": 0.05, "bottom": 0.05}, process_noise=noise)
    return ekf, NMPC(model, 1.0, **GOAL | {"moves": {"R": 100, "S": 100}}, method="rti")


def test_wood_berry_leaves_no_offset_with_wrong_gains_and_dead_times():
    loop = Loop(wood_berry(1.2), *offset_free(), sensors={"top": 0, "bottom": 0})
    log = loop.run(200, setpoints={"top": 1, "bottom": 0.5})
    assert_allclose([log["top"][-1], log["bottom"][-1]], [1, 0.5], atol=1e-4)


@pytest.mark.parametrize("kind", PLANNERS)
@pytest.mark.parametrize("plant", [Lagged, ReadLate])
def test_the_plan_comes_true(plant, kind):
    model = plant(dead=2.3).compile()
    controller = PLANNERS[kind](model, 1.0, horizon=12, track={"y": 1}, moves={"u": 0.1})
    plan = controller.step({model.states[0]: 0.0}, {"y": 1.0}).plan
    inputs = {"u": {-1: 0.0} | dict(zip(plan.time, plan["u"], strict=True))}
    assert_allclose(
        plan["y"],
        model.simulate([-1, *plan.time], inputs=inputs)["y"][1:],
        atol=3e-4 if kind in ("sqp", "ipopt") else 2e-3,
    )
    log = Loop(model, controller=controller).run(25, setpoints={"y": 1})
    assert log["y"][2] == 0 and log["y"][-1] == pytest.approx(1, abs=1e-3) and log["y"].max() < 1.15


@pytest.mark.parametrize("kind", ["sqp", "ipopt"])
def test_a_plan_foresees_an_event(kind):
    model = Room().compile()
    plan = PLANNERS[kind](model, 10.0, horizon=8, track={"T": 1}, moves={"power": 1}).step(
        {"T": 21.5, "on": 1, "starts": 0}, {"T": 20.0}
    )
    inputs = {"power": dict(zip(plan.plan.time, plan.plan["power"], strict=True))}
    true = model.simulate(plan.plan.time, inputs=inputs, initial={"T": 21.5})
    assert plan.status == "ok" and true.events
    assert_allclose(plan.plan["T"], true["T"], atol=1e-3)


def test_a_controller_checkpoint_holds_the_moves_on_their_way(tmp_path):
    model = Lagged().compile()
    first, second = (NMPC(model, 1.0, horizon=15, track={"y": 1}, moves={"u": 0.1}) for _ in range(2))
    for _ in range(4):
        first.step({"y": 0.0}, {"y": 1.0})
    first.save(tmp_path / "state.json")
    second.restore(tmp_path / "state.json")
    assert second.step({"y": 0.0}, {"y": 1.0})["u"] == pytest.approx(first.step({"y": 0.0}, {"y": 1.0})["u"], abs=1e-9)


def test_laws_that_would_ignore_a_dead_time_refuse_it():
    model = Lagged().compile()
    with pytest.raises(ModelError, match="LQR cannot take a model with events or dead times"):
        LQR(model, 1.0, track={"y": 1}, moves={"u": 1})
    with pytest.raises(ModelError, match="GLC cannot"):
        GLC(model, 1.0, response={"y": 5}, moves=["u"])
    pid = PID(model, 1.0, pairs={"y": "u"}, gain=0.3, integral_time=10)
    assert Loop(model, controller=pid).run(150, setpoints={"y": 1})["y"][-1] == pytest.approx(1, abs=1e-3)


def _late():
    model = ReadLate(dead=2.3).compile()
    return MHE(model, 1.0, sensors={"y": 0.01}, horizon=3), NMPC(model, 1.0, horizon=8, track={"y": 1}, moves={"u": 1})


EXPORTS = {
    "wood-berry": lambda: dict(zip(("estimator", "controller"), offset_free(), strict=True)),
    "delayed state": lambda: dict(zip(("estimator", "controller"), _late(), strict=True)),
    "thermostat": lambda: {"estimator": EKF(Room().compile(), 20.0, sensors={"T": 0.1})},
    "model": lambda: {"model": Ball().compile(), "dt": 0.1},
    "delayed model": lambda: {"model": Lagged().compile(), "dt": 1.0},
}


@needs("cc", "make")
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.slow) if name not in ("thermostat", "model") else name for name in EXPORTS],
)
def test_the_export_passes_make_check(name, tmp_path):
    export_c(tmp_path / "out", **EXPORTS[name]())
    assert "FAIL" not in run("make", "check", cwd=tmp_path / "out")
