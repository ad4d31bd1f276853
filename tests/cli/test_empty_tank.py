import numpy as np
import pytest
from scipy.integrate import solve_ivp

from estimators import Fit
from flowsheet import Record
from support.command import flowsheet

CASE = """
from estimators import EKF
from flowsheet import Block, Input, Parameter, Variable, der, {root}

class Leaking(Block):
    k = Parameter(0.7, min=0)
    pump = Input(0.0, min=0, max=2)
    h = Variable(0.0, min=0)

    def equations(self):
        yield der(self.h) == self.pump - self.k * {outflow}

plant = Leaking().compile()
estimator = EKF(plant.augment(["k"]), dt=0.5, sensors=dict(h=0.01))
"""


def test_check_sees_the_leak_of_a_tank_that_starts_empty(tmp_path):
    (case := tmp_path / "leaking.py").write_text(CASE.format(root="smooth_sqrt", outflow="smooth_sqrt(self.h, 0.01)"))
    result = flowsheet("check", str(case))
    assert result.code == 0
    assert "observable" not in result.err


def test_a_live_log_of_a_tank_that_runs_dry_is_fitted_with_the_moves_as_written(tmp_path):
    (case := tmp_path / "leaking.py").write_text(CASE.format(root="sqrt", outflow="sqrt(self.h)"))
    pump, level = np.tile(np.repeat([0.0, 1.0, 0.0], 10), 2), [0.0]
    for flow in pump[:-1]:
        step = solve_ivp(lambda _, h, q: q - np.sqrt(np.maximum(h, 0)), (0, 0.5), level[-1:], args=(flow,), rtol=1e-8)
        level.append(max(step.y[0, -1], 0))
    readings = np.random.default_rng(0).normal(level, 0.002)
    columns = {"h": readings, "pump": pump, "pump.measured": np.roll(pump, 1)}
    Record(0.5 * np.arange(len(pump)), columns).to_csv(log := tmp_path / "log.csv")
    result = flowsheet("fit", str(case), str(log), "--free", "k", "--output", str(tmp_path / "out"))
    assert result.code == 0, result.err
    fitted = Fit.load(tmp_path / "out" / "fit.json")
    assert fitted["k"] == pytest.approx(1, abs=0.005)
    assert fitted.rmse["h"] < 0.004
