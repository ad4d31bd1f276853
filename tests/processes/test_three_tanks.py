"""Three tanks joined at the bottom, from empty, with a leak in the middle one, which has no sensor."""

import subprocess

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from estimators import ConstrainedEKF, fit
from flowsheet import Block, Flowsheet, Input, Loop, Parameter, Record, Variable, der, export_c, sqrt
from library import Feed, Orifice, Tank
from mpc import NMPC
from support import needs_compiler


def root(drop):
    return np.sign(drop) * np.sqrt(np.abs(drop))


class Rig(Block):
    leak = Parameter(0.0, min=0)
    drain = Parameter(10.0, min=0)
    q1 = Input(0.0, min=0, max=100)
    q2 = Input(0.0, min=0, max=100)
    h1 = Variable(0.0, min=0, max=62)
    h2 = Variable(0.0, min=0, max=62)
    h3 = Variable(0.0, min=0, max=62)

    def equations(self):
        q13, q32 = 10 * root(self.h1 - self.h3), 10 * root(self.h3 - self.h2)
        yield 154 * der(self.h1) == self.q1 - q13
        yield 154 * der(self.h2) == self.q2 + q32 - self.drain * sqrt(self.h2)
        yield 154 * der(self.h3) == q13 - q32 - self.leak * sqrt(self.h3)


def from_blocks():
    plant = Flowsheet()
    plant.p1, plant.p2 = (Feed(flow=Input(0, "mL/s")) for _ in range(2))
    plant.t1, plant.t2, plant.t3 = (
        Tank(area="154 cm^2", discharge=f"{discharge} cm^2.5/s", level=Variable(0, "cm"), inlets=inlets)
        for discharge, inlets in ((0, 1), (13, 1), (2, 0))
    )
    plant.v13, plant.v32 = (Orifice(capacity=1e-5 * (1e5 / 98.1) ** 0.5) for _ in range(2))
    plant.p1 >> plant.t1
    plant.p2 >> plant.t2
    plant.t1.bottom >> plant.v13 >> plant.t3.bottom >> plant.v32 >> plant.t2.bottom
    return plant.compile()


def balances(t, h):
    q13, q32 = 10 * root(h[0] - h[2]), 10 * root(h[2] - h[1])
    q1, q2 = 50 * (200 <= t < 400), 60 * (t < 200)
    return np.array([q1 - q13, q2 + q32 - 13 * root(h[1]), q13 - q32 - 2 * root(h[2])]) / 154


@pytest.mark.slow
@needs_compiler
def test_three_tanks(tmp_path):
    times = np.arange(0, 1000, 5.0)
    exact = solve_ivp(balances, times[[0, -1]], [0, 0, 0], t_eval=times, max_step=0.5, rtol=1e-6).y
    q1, q2 = 50.0 * ((times >= 200) & (times < 400)), 60.0 * (times < 200)
    assert min(exact[0] - exact[2]) < -0.1 and max(exact[0] - exact[2]) > 1 and exact[:, -1].max() < 1e-3
    plain = Rig(leak=2, drain=13).compile().simulate(times, inputs={"q1": q1, "q2": q2})
    blocks = from_blocks().simulate(times, inputs={"p1.flow": q1, "p2.flow": q2})
    assert plain["h3"] == pytest.approx(exact[2], abs=0.01)
    assert blocks["t3.level"] == pytest.approx(exact[2], abs=0.01)

    h1, h2 = np.random.default_rng(0).normal(exact[:2], 0.05)
    h1[50:60] = np.nan
    log = Record(times, {"q1": q1, "q2": q2, "h1": h1, "h2": h2})
    result = fit(Rig().compile(), log, parameters=["leak", "drain"], sensors=["h1", "h2"])
    assert (result["leak"], result["drain"]) == pytest.approx((2, 13), abs=0.1)

    model = Rig(drain=result["drain"]).compile().augment(["leak"])
    step = {"dt": 5, "integrator": "rk4", "substeps": 16}
    ekf = ConstrainedEKF(model, sensors={"h1": 0.05, "h2": 0.05}, process_noise={"leak": 0.02}, **step)
    weights = {"track": {"h1": 1, "h2": 1}, "moves": {"q1": 0.01, "q2": 0.01}}
    nmpc = NMPC(model, horizon=10, limits={"h3": (None, 24)}, **weights, **step)
    run = Loop(Rig(drain=13).compile(), ekf, nmpc).run(
        900, setpoints={"h1": 30, "h2": 20}, disturbances={"leak": {400: 3}}
    )
    assert run["h3"][60:80] == pytest.approx(24, abs=0.15)  # it would be 25 at the set points, until the leak
    assert [run[name][-1] for name in ("h1", "h2", "leak.estimate")] == pytest.approx([30, 20, 3], abs=0.2)

    ekf.run(log)
    ekf.save(tmp_path / "ekf.json")
    following = dict(ekf.step({"q1": 50}, {"h1": 1.4}))
    ekf.reset()
    ekf.restore(tmp_path / "ekf.json")
    assert dict(ekf.step({"q1": 50}, {"h1": 1.4})) == following

    folder = export_c(tmp_path / "c", estimator=ekf, controller=nmpc, name="rig")
    subprocess.run(["make", "-C", folder, "check", "CFLAGS=-O0"], check=True, capture_output=True)
