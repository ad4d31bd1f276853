"""Ten control problems as plain blocks, with no nominal sizes or other help.

Each reference is the closed-loop cost of Radau collocation with IPOPT in plain CasADi, and is a local optimum.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from flowsheet import Block, Input, Variable, cos, der, exp, next_value, sin
from mpc import NMPC


class FedBatch(Block):
    """do-mpc's batch reactor."""

    time_unit = "h"
    X, S, P, V = Variable(1.0), Variable(0.5), Variable(0.0), Variable(120.0)
    feed = Input(0.0, min=0, max=0.2)

    def equations(self):
        growth, dilution = 0.02 * self.S / (0.05 + self.S + self.S**2 / 5), self.feed / self.V
        yield der(self.X) == (growth - dilution) * self.X
        yield der(self.S) == -growth * self.X / 0.5 - 0.004 * self.X / 1.2 + dilution * (200 - self.S)
        yield der(self.P) == 0.004 * self.X - dilution * self.P
        yield der(self.V) == self.feed


class Polymerisation(Block):
    """do-mpc's industrial polymerisation, in kg and K."""

    time_unit = "h"
    mW, mA, mP, fed = Variable(10000.0), Variable(853.0), Variable(26.5), Variable(300.0)
    TR, TS, TM, TEK, TAWT = (Variable(value) for value in (363.15, 363.15, 363.15, 308.15, 308.15))
    Tad = Variable()
    feed = Input(0.0, min=0, max=30000)
    TMin = Input(363.15, min=333.15, max=373.15)
    TEKin = Input(333.15, min=333.15, max=373.15)

    def equations(self):
        mW, mA, mP, feed = self.mW, self.mA, self.mP, self.feed
        TR, TS, TM, TEK, TAWT = self.TR, self.TS, self.TM, self.TEK, self.TAWT
        m, U = mW + mA + mP, mP / (mA + mP)
        a, out = 7 * (4 * (1 - U) + 32 * U), 200 * mA / m
        r1, r2 = a * exp(-8500 / (8.314 * TR)) * (mA - out), a * exp(-8500 / (8.314 * TEK)) * out
        kA = 65 * (17280 * mW + 3600 * mA + 360 * mP) / m
        yield der(mW) == 0.333 * feed
        yield der(mA) == 0.667 * feed - r1 - r2
        yield der(mP) == r1 + r2
        yield der(self.fed) == feed
        yield 5 * m * der(TR) == 3 * feed * (298.15 - TR) - kA * (TR - TS) - 1e5 * (TR - TEK) + 950 * r1
        yield 0.47 * 39000 * der(TS) == kA * (TR - TS) - kA * (TS - TM)
        yield 4.2 * 5000 * der(TM) == 4.2 * 3e5 * (self.TMin - TM) + kA * (TS - TM)
        yield 5 * 200 * der(TEK) == 1e5 * (TR - TEK) - 3.6e6 * (TEK - TAWT) + 950 * r2
        yield 4.2 * 1000 * der(TAWT) == 4.2 * 1e5 * (self.TEKin - TAWT) + 3.6e6 * (TEK - TAWT)
        yield self.Tad == TR + 950 * mA / (5 * m)


class DoublePendulum(Block):
    """do-mpc's double pendulum on a cart, with its angles from upright."""

    x, a1, a2 = Variable(0.0), Variable(0.9 * math.pi), Variable(0.9 * math.pi)
    v, w1, w2 = Variable(0.0), Variable(0.0), Variable(0.0)
    kinetic, potential = Variable(), Variable()
    force = Input(0.0, min=-4, max=4)

    def equations(self):
        h2, h3, h4, h5, h6, g = 0.15, 0.05, 0.0625 + 0.0125 / 3, 0.025, 0.0125 + 0.0125 / 3, 9.80665
        a1, a2, v, w1, w2 = self.a1, self.a2, self.v, self.w1, self.w2
        b, c, e, s = h2 * cos(a1), h3 * cos(a2), h5 * cos(a1 - a2), h5 * sin(a1 - a2)
        yield der(self.x) == v
        yield der(a1) == w1
        yield der(a2) == w2
        yield der(v) + b * der(w1) + c * der(w2) == h2 * w1**2 * sin(a1) + h3 * w2**2 * sin(a2) + self.force
        yield b * der(v) + h4 * der(w1) + e * der(w2) == h2 * g * sin(a1) - s * w2**2
        yield c * der(v) + e * der(w1) + h6 * der(w2) == h3 * g * sin(a2) + s * w1**2
        yield self.kinetic == (v**2 + h4 * w1**2 + h6 * w2**2) / 2 + v * (b * w1 + c * w2) + e * w1 * w2
        yield self.potential == g * (b + c)


class CartAndPole(Block):
    """acados's pendulum on a cart, with its angle from upright."""

    x, v, angle, spin = Variable(0.0), Variable(0.0), Variable(math.pi), Variable(0.0)
    force = Input(0.0, min=-80, max=80)

    def equations(self):
        s, c = sin(self.angle), cos(self.angle)
        mass, push = 1.1 - 0.1 * c**2, self.force - 0.08 * s * self.spin**2
        yield der(self.x) == self.v
        yield der(self.v) == (push + 0.981 * c * s) / mass
        yield der(self.angle) == self.spin
        yield der(self.spin) == (push * c + 1.1 * 9.81 * s) / (0.8 * mass)


class ExothermicReactor(Block):
    """Henson and Seborg's, at its cold steady state."""

    time_unit = "min"
    c, T = Variable(0.8773), Variable(324.48)
    Tc = Input(300.0, min=250, max=350)

    def equations(self):
        rate = 7.2e10 * exp(-8750 / self.T) * self.c
        yield der(self.c) == 1 - self.c - rate
        yield der(self.T) == 350 - self.T + 5e4 / 239 * rate + 5e4 / 23900 * (self.Tc - self.T)


class Evaporator(Block):
    """Newell and Lee's."""

    time_unit = "min"
    L2, X2, P2, F100 = Variable(1.0), Variable(25.0), Variable(50.5), Variable()
    F2, P100, F200 = Input(2.0, min=0, max=4), Input(194.7, min=0, max=400), Input(208.0, min=0, max=400)
    F1, X1 = Input(10.0), Input(5.0)

    def equations(self):
        T2, T3 = 0.5616 * self.P2 + 0.3126 * self.X2 + 48.43, 0.507 * self.P2 + 55
        Q100 = 0.16 * (self.F1 + 50) * (0.1538 * self.P100 + 90 - T2)
        Q200 = 6.84 * self.F200 * (T3 - 25) / (self.F200 + 6.84 / 0.14)
        F4 = (Q100 - 0.07 * self.F1 * (T2 - 40)) / 38.5
        yield self.F100 == Q100 / 36.6
        yield 20 * der(self.L2) == self.F1 - F4 - self.F2
        yield 20 * der(self.X2) == self.F1 * self.X1 - self.F2 * self.X2
        yield 4 * der(self.P2) == F4 - Q200 / 38.5


class WoodBerry(Block):
    """Wood and Berry's column: four lags, and a shift register for the dead times of each input."""

    time_unit, sample_time = "min", 1.0
    lags, past_R, past_S = Variable(0.0, size=4), Variable(0.0, size=7), Variable(0.0, size=3)
    top, bottom = Variable(), Variable()
    R, S = Input(0.0, min=-0.5, max=0.5), Input(0.0, min=-0.5, max=0.5)

    def equations(self):
        R, S = [self.R, *self.past_R], [self.S, *self.past_S]
        for past in (R, S):
            yield from (next_value(past[k]) == past[k - 1] for k in range(1, len(past)))
        entries = [(12.8, 16.7, R[1]), (-18.9, 21, S[3]), (6.6, 10.9, R[7]), (-19.4, 14.4, S[3])]
        for x, (gain, lag, delayed) in zip(self.lags, entries, strict=True):
            pole = math.exp(-1 / lag)
            yield next_value(x) == pole * x + gain * (1 - pole) * delayed
        yield self.top == self.lags[0] + self.lags[1]
        yield self.bottom == self.lags[2] + self.lags[3]


class Outcome(NamedTuple):
    cost: float  # the stage and move costs over the samples, without the terminal cost and penalties
    violation: float  # the largest excess over a limit at a sample, divided by its scale
    statuses: list[str]
    path: list[dict[str, float]]  # every variable at the end of each sample


@dataclass(frozen=True)
class Problem:
    block: Callable[..., Block]  # takes starts and declarations by keyword
    dt: float
    options: Mapping  # the keywords of NMPC
    samples: int
    reference: float
    setpoints: Callable[[int], dict] = lambda sample: {}
    inputs: Callable[[int], dict] = lambda sample: {}  # the measured ones
    scales: Mapping[str, float] = field(default_factory=dict)  # of each limit's violation

    def controller(self, model=None, **changes):
        return NMPC(model or self.block().compile(), self.dt, **{**self.options, **changes})

    def run(self, controller=None, samples=None):
        """The closed loop on the controller's own model, with its whole state measured."""
        controller = controller or self.controller()
        model, moves = controller.model, self.options["moves"]
        now = {name: model.values[name] for name in (*model.states, *moves)}
        cost, violation, statuses, path = 0.0, 0.0, [], []
        for sample in range(samples or self.samples):
            state = {name: now[name] for name in model.states}
            setpoints, measured = self.setpoints(sample), self.inputs(sample)
            move = controller.step(state, setpoints, inputs=measured)
            applied = {name: move[name] for name in moves}
            cost += sum(weight * (applied[name] - now[name]) ** 2 for name, weight in moves.items())
            run = model.simulate([0, self.dt], inputs=applied | measured, initial=state, rtol=1e-10)
            now = {name: float(run[name][-1]) for name in run.names}
            cost += self._stage_cost(now, setpoints)
            violation = max(violation, self._violation(now))
            statuses.append(str(move.status))
            path.append(now)
        return Outcome(cost, violation, statuses, path)

    def _stage_cost(self, values, setpoints):
        tracking = sum(w * (values[name] - setpoints[name]) ** 2 for name, w in self.options.get("track", {}).items())
        return tracking + (self.options["cost"](values) if "cost" in self.options else 0.0)

    def _violation(self, values):
        excesses = [0.0]
        for name, (low, high) in self.options.get("limits", {}).items():
            below, above = 0 if low is None else low - values[name], 0 if high is None else values[name] - high
            excesses.append(max(below, above) / self.scales[name])
        return max(excesses)


_COLD, _MIDDLE, _HOT = {"c": 0.8773, "T": 324.48}, {"c": 0.5, "T": 350.0}, {"c": 0.2088, "T": 369.7}
_REACTOR = {"horizon": 20, "track": {"c": 100, "T": 0.1}, "moves": {"Tc": 0.01}, "limits": {"T": (None, 400)}}
_EVAPORATOR = {"horizon": 30, "moves": {"F2": 1, "P100": 0.001, "F200": 0.001}}
_UPRIGHT = {"x": 1e3, "angle": 1e3, "v": 0.01, "spin": 0.01, "force": 0.01}

PROBLEMS = {
    "fed_batch": Problem(
        FedBatch,
        dt=1.0,
        options={
            "horizon": 20,
            "cost": lambda v: -v["P"],
            "moves": {"feed": 1},
            "limits": {"X": (None, 3.7), "S": (-0.01, None), "P": (None, 3)},
        },
        samples=150,
        reference=-103.1731,
        scales={"X": 1, "S": 0.5, "P": 1},
    ),
    "poly": Problem(
        Polymerisation,
        dt=50 / 3600,
        options={
            "horizon": 20,
            "cost": lambda v: -v["mP"],
            "moves": {"feed": 2e-7, "TMin": 0.004, "TEKin": 0.002},
            "limits": {"TR": (361.15, 365.15), "Tad": (None, 382.15), "fed": (None, 30000)},
        },
        samples=100,
        reference=-959810.8,
        scales={"TR": 4, "Tad": 4, "fed": 1000},
    ),
    "double_pendulum": Problem(
        DoublePendulum,
        dt=0.04,
        options={
            "horizon": 100,
            "cost": lambda v: -v["potential"],
            "terminal_cost": lambda v: v["kinetic"],
            "moves": {"force": 0.1},
        },
        samples=100,
        reference=27.56589,
    ),
    "swing_up": Problem(
        CartAndPole,
        dt=0.05,
        options={"horizon": 20, "track": _UPRIGHT, "moves": {"force": 0}},
        samples=80,
        reference=35012.42,
        setpoints=lambda sample: dict.fromkeys(_UPRIGHT, 0.0),
    ),
    "seborg_hold": Problem(
        lambda **given: ExothermicReactor(**{"c": 0.5, "T": 355.0, **given}),
        dt=0.05,
        options=_REACTOR,
        samples=60,
        reference=7.833807,
        setpoints=lambda sample: _MIDDLE,
        scales={"T": 50},
    ),
    "seborg_move": Problem(
        ExothermicReactor,
        dt=0.05,
        options=_REACTOR,
        samples=150,
        reference=1161.879,
        setpoints=lambda sample: (_MIDDLE, _HOT, _COLD)[sample // 50],
        scales={"T": 50},
    ),
    "long_horizon": Problem(
        ExothermicReactor,
        dt=0.02,
        options=_REACTOR | {"horizon": 250},
        samples=40,
        reference=522.2241,
        setpoints=lambda sample: _MIDDLE,
        scales={"T": 50},
    ),
    "evaporator": Problem(
        Evaporator,
        dt=1.0,
        options=_EVAPORATOR | {"track": {"L2": 100, "X2": 1, "P2": 1}, "limits": {"L2": (0.3, 2)}},
        samples=100,
        reference=1359.37,
        setpoints=lambda sample: {"L2": 1.0, "X2": 15.0, "P2": 70.0},
        inputs=lambda sample: {"F1": 10.0 if sample < 60 else 11.0, "X1": 5.0},
        scales={"L2": 1},
    ),
    "evaporator_economic": Problem(
        Evaporator,
        dt=1.0,
        options=_EVAPORATOR
        | {
            "track": {"L2": 100},
            "cost": lambda v: 10.09 * (v["F2"] + 50) + 600 * v["F100"] + 0.6 * v["F200"],
            "limits": {"L2": (0.3, 2), "X2": (25, None), "P2": (40, 80)},
        },
        samples=60,
        reference=373597.9,
        setpoints=lambda sample: {"L2": 1.0},
        inputs=lambda sample: {"F1": 10.0, "X1": 5.0 if sample < 30 else 4.5},
        scales={"L2": 1, "X2": 5, "P2": 10},
    ),
    "wood_berry": Problem(
        WoodBerry,
        dt=1.0,
        options={"horizon": 30, "track": {"top": 1, "bottom": 1}, "moves": {"R": 1, "S": 1}},
        samples=80,
        reference=5.332666,
        setpoints=lambda sample: {"top": 1.0, "bottom": float(sample >= 40)},
    ),
}
