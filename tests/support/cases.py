"""Small case files for the command's tests, and what the command leaves behind."""

import re
import textwrap
from pathlib import Path

import numpy as np

LAG = '''\
"""A first-order lag."""
from flowsheet import *
from estimators import *
from mpc import *

class Lag(Block):
    gain = Parameter(2.0, "cm/V", min=0)
    tau = Parameter(10.0, "s", min=0)
    u = Input(0.0, "V", min=-5, max=5)
    y = Variable(0.0, "cm")

    def equations(self):
        yield self.tau * der(self.y) == self.gain * self.u - self.y

'''
FIRST_FREE_LINE = LAG.count("\n") + 1
FILTERED = """\
plant = Lag().compile()
estimator = EKF(plant, 1.0, sensors={"y": 0.05}, process_noise={"y": 0.002}, initial_std={"y": 0.1})
"""


def write_case(text="", name="case.py", start=LAG):
    Path(name).write_text(start + textwrap.dedent(text), encoding="utf-8")
    return name


def lag_data(gain=2.0, tau=10.0, noise=0.05, rows=200, seed=0):
    """(time, u, y) from the closed form."""
    time = np.arange(float(rows))
    u, y, decay = np.where(time // 25 % 2, -1.0, 1.0), np.zeros(rows), np.exp(-1 / tau)
    for k in range(1, rows):
        y[k] = decay * y[k - 1] + (1 - decay) * gain * u[k - 1]
    return time, u, y + noise * np.random.default_rng(seed).standard_normal(rows)


def write_log(columns, name="log.csv", header="time,u,y"):
    np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="", fmt="%.9g")
    return name


def row(output, title, first):
    """The cells of the first printed row after `title` that starts with `first`."""
    lines = output[output.index(title) :].splitlines()
    return next(cells for line in lines if (cells := re.split(r"\s{3,}", line.strip()))[0] == first)
