"""Small plants, and every controller on them."""

from functools import cache, partial

import numpy as np

from flowsheet import Block, Input, Model, Parameter, Variable, der, exp, sqrt
from mpc import GLC, LQR, NMPC, PID, LinearMPC, SuccessiveLinearMPC

PREDICTIVE = {
    "sqp": NMPC,
    "rti": partial(NMPC, method="rti"),
    "ipopt": partial(NMPC, method="ipopt"),
    "successive": SuccessiveLinearMPC,
    "linear": LinearMPC,
}
KINDS = [*PREDICTIVE, "lqr", "glc", "pid"]
REST = {"upper": 9.0, "lower": 9.0}


class Tanks(Block):
    """Two tanks in series, at rest."""

    area = Parameter(28.0, "cm^2")
    k = Parameter(3.0, "cm^2.5/s")
    leak = Parameter(0.0, "cm^3/s")
    pump = Input(9.0, "cm^3/s", min=0, max=30)
    rain = Input(0.0, "cm^3/s")
    upper = Variable(9.0, "cm", min=0)
    lower = Variable(9.0, "cm", min=0)
    filling = Variable(0.0, "cm^3/s", nominal=10)

    def equations(self):
        yield self.filling == self.pump + self.rain - self.k * sqrt(self.upper)
        yield self.area * der(self.upper) == self.filling
        yield self.area * der(self.lower) == self.k * (sqrt(self.upper) - sqrt(self.lower)) - self.leak


class Exothermic(Block):
    """The stirred tank of Seborg, Edgar and Mellichamp's textbook, at its unstable steady state."""

    time_unit = "min"
    coolant = Input(300.0, min=250, max=350)
    c = Variable(0.5)
    T = Variable(350.0)

    def equations(self):
        rate = 7.2e10 * exp(-8750 / self.T) * self.c
        yield der(self.c) == 1 - self.c - rate
        yield der(self.T) == 350 - self.T + 5e4 / 239 * rate + 5e4 / 23900 * (self.coolant - self.T)


@cache
def tanks():
    return Tanks().compile()


def tank_controller(kind, model=None, **options):
    """A controller of the lower level, by the pump."""
    model = model or tanks()
    if kind == "pid":
        return PID(model, 5.0, pairs={"lower": "pump"}, **{"gain": 0.6, "integral_time": 80.0, **options})
    if kind == "glc":
        return GLC(model, 5.0, response={"lower": 40.0}, moves=["pump"], **{"integral_time": 150.0, **options})
    options = {"track": {"lower": 1.0}, "moves": {"pump": 0.1}, **options}
    return LQR(model, 5.0, **options) if kind == "lqr" else PREDICTIVE[kind](model, 5.0, **{"horizon": 12, **options})


@cache
def linear_plant(dt=None):
    """Three states, two manipulated inputs and a disturbance, with feedthrough to the second output."""
    A = np.array([[-0.5, 0.2, 0.0], [0.3, -0.8, 0.4], [0.0, -0.6, -0.3]])
    B = np.array([[0.3, 1.0, 0.0], [0.1, 0.0, 0.5], [-0.2, 0.4, 1.0]])
    C, D = np.array([[1.0, 0, 0], [0, 1.0, 1.0]]), np.array([[0, 0, 0], [0.1, 0, 0.2]])
    names = {"states": ["a", "b", "c"], "inputs": ["d", "u", "v"], "outputs": ["y", "w"]}
    return Model.from_matrices(A if dt is None else np.eye(3) + dt * A, B * (dt or 1), C, D, dt=dt, **names)


def advance(model, state, inputs, dt):
    """The states one interval later."""
    record = model.simulate([0, dt], inputs=dict(inputs), initial=state)
    return {name: float(record[name][-1]) for name in model.states}
