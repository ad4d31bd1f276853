import numpy as np
import pytest

from estimators import EKF
from flowsheet import Block, Input, Loop, Parameter, Record, Variable, der
from flowsheet.discrete.choice import discretize
from flowsheet.model.model import system_of
from mpc import NMPC


class Quickening(Block):
    """x follows u at a rate that grows from 0.1 to `top`."""

    top = Parameter(50.0)
    u = Input(1.0, min=0, max=2)
    rate = Variable(0.1)
    x = Variable(1.0)

    def equations(self):
        yield der(self.rate) == 0.1 * self.rate * (1 - self.rate / self.top)
        yield der(self.x) == self.rate * (self.u - self.x)


@pytest.mark.parametrize("integrator", ["auto", "rk4"])
def test_the_step_is_stable_where_the_model_is_stiff_only_later(integrator):
    step = discretize(system_of(Quickening().compile()), 0.5, integrator=integrator)
    assert step.integrator == "radau5" or 50 * 0.5 / step.substeps < 2.78


def test_a_model_that_stays_slow_keeps_the_cheap_step():
    step = discretize(system_of(Quickening(top=0.2).compile()), 0.5)
    assert (step.integrator, step.substeps) == ("rk4", 1)


@pytest.mark.parametrize(("top", "warned"), [(0.2, False), (8.0, True)])
def test_a_run_tells_of_an_unstable_step(caplog, top, warned):
    ekf = EKF(Quickening(top=0.2).compile(), 0.5, sensors={"x": 0.01})
    ekf.tune(parameters={"top": top})
    ekf.run(Record(np.arange(0, 100, 0.5), {"x": np.ones(200), "u": np.ones(200)}))
    assert ("too stiff" in caplog.text and "integrator='radau5'" in caplog.text) == warned


def test_a_loop_tells_of_an_unstable_step(caplog):
    model = Quickening(top=8.0).compile()
    nmpc = NMPC(model, 0.5, horizon=2, track={"x": 1}, moves={"u": 1}, integrator="rk4", substeps=1)
    Loop(model, None, nmpc).run(80)
    assert "NMPC: by time" in caplog.text
