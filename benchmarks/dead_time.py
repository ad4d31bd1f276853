"""How an EKF's step grows with the dead time of an input."""

from time import perf_counter

import numpy as np

from benchmarks.measuring import row, table
from estimators import EKF
from flowsheet import Block, Input, Parameter, Variable, delay, der, next_value

STEPS = 1500


class Delayed(Block):
    dead, u, y = Parameter(1.0), Input(0.0), Variable(0.0, nominal=1)

    def equations(self):
        yield 10 * der(self.y) == delay(self.u, self.dead) - self.y


class Register(Block):
    """The usual way round: a state for each sample of the dead time."""

    sample_time, u, y = 1.0, Input(0.0), Variable(0.0, nominal=1)

    def __init__(self, samples):
        self.past = Variable(0.0, size=samples, nominal=1)
        super().__init__()

    def equations(self):
        past, pole = [self.u, *self.past], np.exp(-0.1)
        yield from (next_value(past[k]) == past[k - 1] for k in range(1, len(past)))
        yield next_value(self.y) == pole * self.y + (1 - pole) * past[-1]


def _median(model, steps):
    ekf, seconds = EKF(model, 1.0, sensors={"y": 1.0}, backend="c"), []
    for u in np.random.default_rng(0).normal(size=steps).tolist():
        started = perf_counter()
        status = ekf.step({"u": u}, {"y": 0.0}).status
        seconds.append(perf_counter() - started)
        if status != "ok":
            raise RuntimeError(f"The EKF said {status}.")
    return 1e6 * float(np.median(seconds))


def lengths() -> None:
    table("Dead time, samples", "With `delay`, µs", "With a shift register, µs")
    for samples in (5, 50, 500):
        row([samples, _median(Delayed(dead=samples).compile(), STEPS), _median(Register(samples).compile(), 50)])
