"""A fed-batch fermenter, with an on-line signal and laboratory samples. It turns stiff once the substrate runs low."""

import subprocess
from datetime import datetime, timedelta

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from estimators import ConstrainedEKF, fit
from flowsheet import Block, Input, Loop, Parameter, Sensor, Variable, der, export_c, read_record
from mpc import NMPC
from support import needs_compiler

TRUTH = {"mu_max": 0.33, "Y": 0.5}
NOISE = {"CER": 3.0, "X": 0.2}


class Fermenter(Block):
    time_unit = "h"
    mu_max = Parameter(0.4, "1/h", min=0)
    Ks = Parameter(0.12, "g/L")
    Y = Parameter(0.45, "g/g", min=0)
    F = Input(0, "L/h", min=0, max=0.3)
    X = Variable(1, "g/L", min=0)
    S = Variable(5, "g/L", min=0)
    P = Variable(0, "g/L", min=0)
    V = Variable(5, "L", min=0, max=10)
    CER = Variable(unit="mmol/h")

    def equations(self):
        growth = self.mu_max * self.S / (self.Ks + self.S + self.S**2 / 20) * self.X * self.V
        yield der(self.V) == self.F
        yield der(self.V * self.X) == growth
        yield der(self.V * self.S) == 300 * self.F - growth / self.Y
        yield der(self.V * self.P) == 0.15 * growth
        yield self.CER == 30 * growth


def batch(folder, rate, seed):
    """The two files of a batch that SciPy simulates, joined, and its last biomass."""

    def growth(X, S, V):
        return 0.33 * S / (0.12 + S + S**2 / 20) * X * V

    def balances(_, x, F):
        X, S, V = x
        return [(growth(*x) - F * X) / V, (F * (300 - S) - growth(*x) / 0.5) / V, F]

    def stamp(hours):
        return datetime(2026, 3, 13, 8) + timedelta(hours=hours)

    random, x = np.random.default_rng(seed), [1, 5, 5]
    online, lab = ["Time,F (mL/h),CER (mmol/h)"], ["Sampled,X (g/L)"]
    for t in np.arange(0, 20.1, 0.25):
        F, last = 0.025 * np.exp(rate * (t - 5)) * (t >= 5), x[0]
        online.append(f"{stamp(t)},{1e3 * F},{'Cal' if 10 < t < 11 else random.normal(30 * growth(*x), 3)}")
        between, x = solve_ivp(balances, [0, 0.25], x, "LSODA", [0.1, 0.25], args=(F,), rtol=1e-8, atol=1e-10).y.T
        if t < 20 and random.random() < 0.12:
            lab.append(f"{stamp(t + 0.1)},{random.normal(between[0], 0.2)}")
    for name, lines in (("online", online), ("lab", lab)):
        (folder / f"{name}.csv").write_text("\n".join(lines) + "\n")
    return read_record([folder / "online.csv", folder / "lab.csv"]), last


@pytest.mark.slow
@needs_compiler
def test_fermenter(tmp_path):
    model = Fermenter().compile()
    (first, _), (second, biomass) = batch(tmp_path, 0.12, 1), batch(tmp_path, 0.16, 2)
    start = {"X": 1, "S": 5, "P": 0, "V": 5}
    result = fit(model, [first, second], parameters=list(TRUTH), sensors=NOISE, initial=start)
    assert dict(result) == pytest.approx(TRUTH, rel=0.01)

    fitted = model.with_values(result)
    ekf = ConstrainedEKF(fitted, 0.25, sensors=NOISE, process_noise={"X": 0.02, "S": 0.02}, max_delay="2 h")
    assert ekf.run(second)["X"][-1] == pytest.approx(biomass, rel=0.02)

    nmpc = NMPC(fitted, 0.25, horizon=6, track={"S": 1}, moves={"F": 10}, limits={"V": (None, 7)})
    sensors = {"CER": 3.0, "X": Sensor(0.2, period=2, delay=1)}
    ekf = ConstrainedEKF(fitted, 0.25, sensors=NOISE, initial_std={"V": 0.001}, process_noise={"S": 0.02}, max_delay=2)
    run = Loop(model.with_values(TRUTH), ekf, nmpc, sensors=sensors).run(22, setpoints={"S": 0.3})
    assert run["V"].max() == pytest.approx(7, abs=0.02)
    assert run["X"][-1] * run["V"][-1] == pytest.approx(5 + 0.5 * (25 + 300 * 2), rel=0.02)  # all the sugar is used
    assert run.performance().failed_solves == 0

    folder = export_c(tmp_path / "c", estimator=ekf, controller=nmpc, name="fermenter")
    subprocess.run(["make", "check", "CFLAGS=-O0"], cwd=folder, check=True, capture_output=True)
