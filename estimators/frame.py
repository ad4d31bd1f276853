"""The part of the program that all estimators share: its slots, the guards on its signals, and its clock."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from estimators.algebra import any_of
from flowsheet.common.signal import Signal
from flowsheet.compiler.system import System, column_of, names_of
from flowsheet.discrete.algebraic import Observer, observe
from flowsheet.discrete.step import Step
from flowsheet.model.values import Array
from flowsheet.online.guards import all_finite, clip
from flowsheet.online.noise import Covariance
from flowsheet.online.status import Status
from flowsheet.runtime.program import Call, Operation, Program, Repeat, Role

MOST_PARTS = 1_000_000  # in one interval
_STRETCH = 1.1  # an interval this much longer than dt is still one part, so that jitter costs nothing
_MOST_EXPANDED_WORK = 4000
_MOST_EXPANDED_SIZE = 8


@dataclass(frozen=True)
class Recursion:
    """An algorithm, as operations on the frame's slots.

    `advance` moves the memory over one part of an interval, from `clock` for `length`. `correct` takes in `readings`.
    """

    advance: Sequence[Operation]
    correct: Sequence[Operation]


@dataclass(frozen=True)
class Prior:
    state: Array
    algebraics: Array
    covariance: Array


class Frame:
    """A program under construction. `frame[name]` is a slot's symbol."""

    def __init__(
        self, system: System, step: Step, dt: float, prior: Prior, sensors: Covariance, noise: Covariance | None
    ) -> None:
        self.system, self.step, self.dt, self.prior = system, step, dt, prior
        self.sensors, self.noise = sensors, noise
        self.n, self.m = len(system.states), len(sensors.names)
        self.lower, self.upper, self.nominal = (column_of(system.states, part) for part in ("min", "max", "nominal"))
        inputs = names_of(system.inputs)
        self.noisy_inputs = [inputs.index(name) for name in noise.names[self.n :]] if noise else []
        # Small problems are fastest as scalar operations, and large ones as loops over matrices.
        self.small = not system.algebraics and max(self.n, self.m) <= _MOST_EXPANDED_SIZE
        self.small_step = self.small and step.explicit and step.jacobian_work <= _MOST_EXPANDED_WORK
        self.program = Program()
        self._declare_estimate()
        self._declare_signals()

    def __getitem__(self, name: str) -> ca.MX:
        return self.program[name]

    @cached_property
    def observer(self) -> Observer:
        """What the sensors would read without noise."""
        return observe(self.system, [self.system.sensed.get(name, name) for name in self.sensors.names])

    def at(self, state: ca.MX, time: str = "time") -> list[ca.MX]:
        """The arguments (x, z, u, p, t) of the model's functions."""
        return [state, self["algebraics"], self["held_inputs"], self["parameters"], self[time]]

    def flag(self, condition: ca.MX, status: Status, present: ca.MX | None = None) -> ca.MX:
        """The status, raised to `status` if `condition` holds."""
        return ca.fmax(self["status"] if present is None else present, condition * int(status))

    def inside(self, state: ca.MX) -> ca.MX:
        """The nearest state a little inside the bounds, where a model that has failed can be evaluated again."""
        margin = 1e-6 * np.minimum(self.nominal, self.upper - self.lower)
        return clip(state, *(ca.repmat(side, 1, state.size2()) for side in (self.lower + margin, self.upper - margin)))

    def guess(self, good: ca.MX, algebraics: ca.MX) -> ca.MX:
        """`algebraics` if `good`. Otherwise a guess from which the loops can be solved, if there is one.

        A wild estimate can leave a guess from which Newton's method never returns, so the first one is tried too.
        """
        if not self.system.algebraics:
            return algebraics
        return self._keep_or_retry(good, algebraics, *self.at(self.inside(self["state"])))

    @cached_property
    def _keep_or_retry(self) -> ca.Function:
        solve = self.observer.values
        new = ca.MX.sym("new", len(self.system.algebraics))
        x, last, u, p, t = arguments = solve.mx_in()
        z = last
        for start in (ca.DM(self.prior.algebraics), last):
            found = solve(x, start, u, p, t)[1]
            z = ca.if_else(all_finite(found), found, z)
        keep, retry = (ca.Function(name, [new, *arguments], [out]) for name, out in (("keep", new), ("retry", z)))
        return ca.Function.if_else("keep_or_retry", keep, retry)

    def declare(self, name: str, role: Role, start: Any, signals: Sequence[Signal], description: str) -> ca.MX:
        units = [signal.unit for signal in signals] if np.ndim(start) < 2 else []
        return self.program.declare(name, role, start, labels=names_of(signals), units=units, description=description)

    def declare_time(self, name: str, role: Role, start: float, description: str) -> ca.MX:
        return self.program.declare(name, role, start, units=[self.system.time_unit], description=description)

    def scalars(self, name: str, values: Mapping[str, Any]) -> Call:
        """An assignment with little work in it."""
        return self.program.assign(name, values, expand=True)

    def _declare_estimate(self) -> None:
        system, prior, declare = self.system, self.prior, self.declare
        sensors, zeros = [system.signal(name) for name in self.sensors.names], np.zeros(self.m)
        declare("status", "result", 0.0, (), "how the last call went")
        self.declare_time("time", "memory", 0.0, "the time of the estimate")
        declare("state", "memory", prior.state, system.states, "the estimate")
        declare("algebraics", "memory", prior.algebraics, system.algebraics, "guesses for the algebraic loops")
        declare("held_inputs", "memory", column_of(system.inputs), system.inputs, "the last good inputs")
        declare("parameters", "tuning", column_of(system.parameters), system.parameters, "the model's parameters")
        declare("covariance", "memory", prior.covariance, system.states, "the covariance of the estimate's error")
        declare("innovations", "result", zeros, sensors, "reading minus prediction; 0 without a reading")
        declare("innovation_std", "result", zeros, sensors, "the innovations' expected standard deviation")
        verdicts = [Signal(name) for name in self.sensors.names]
        declare("verdicts", "result", zeros, verdicts, "each reading was 0 missing, 1 used, 2 an outlier, 3 bad")
        declare("nis", "result", 0.0, (), "the normalised innovation squared")
        declare("log_likelihood", "result", 0.0, (), "the log-likelihood of the readings used")

    def _declare_signals(self) -> None:
        system, declare = self.system, self.declare
        sensors, missing = [system.signal(name) for name in self.sensors.names], np.full(self.m, np.nan)
        declare("inputs", "signal", column_of(system.inputs), system.inputs, "the inputs held over the interval")
        declare("measurements", "signal", missing, sensors, "the readings; NaN if missing, and again once used")
        self.declare_time("interval", "signal", self.dt, "the time since the last estimate")
        declare("sensor_covariance", "tuning", self.sensors.matrix, sensors, "the covariance of the sensors' noise")
        if self.noise:
            signals = [system.signal(name) for name in self.noise.names]
            declare("process_covariance", "tuning", self.noise.matrix, signals, "the process noise over one dt")
        declare("readings", "scratch", missing, (), "")
        for name in ("span", "clock", "length", "parts"):
            declare(name, "scratch", 0.0, (), "")
        if system.kind == "discrete":
            self.declare_time("lag", "memory", 0.0, "how far the clock is ahead of the model's last sample")

    def accept(self, *, interval: bool, measurements: bool) -> Call:
        """Check the signals, move them to `held_inputs`, `span` and `readings`, and clear the results."""
        good = ca.fabs(self["inputs"]) < np.inf
        inputs, bad = ca.if_else(good, self["inputs"], self["held_inputs"]), any_of(1 - good)
        values = {"inputs": inputs, "held_inputs": inputs}
        if interval:
            given = self["interval"]
            usable = ca.logic_and(given >= 0, given <= MOST_PARTS * self.dt)
            values["span"], bad = ca.if_else(usable, given, self.dt), ca.logic_or(bad, 1 - usable)
        if measurements:
            values |= {"readings": self["measurements"], "measurements": np.full(self.m, np.nan)}
        if not (interval and measurements):
            values |= {name: np.zeros(self.m) for name in ("innovations", "innovation_std", "verdicts")}
            values |= {"nis": 0.0, "log_likelihood": 0.0}
        name = "accept" + "_interval" * interval + "_readings" * measurements
        return self.scalars(name, values | {"status": bad * int(Status.BAD_INPUT)})

    def prediction(self, advance: Sequence[Operation]) -> list[Operation]:
        """Move on by `span`, in equal parts no longer than the step was made for."""
        span, dt = self["span"], self.dt
        plan = {"clock": self["time"], "time": self["time"] + span}
        if self.system.kind == "discrete":
            parts = ca.floor((self["lag"] + span) / dt + 0.5)
            plan |= {"parts": parts, "length": dt, "lag": self["lag"] + span - parts * dt}
        else:
            parts = ca.if_else(span <= _STRETCH * dt, span > 0, ca.ceil(span / dt - math.ulp(MOST_PARTS)))
            plan |= {"parts": parts, "length": span / ca.fmax(parts, 1)}
        count = self.scalars("count", {"parts": self["parts"] - 1, "clock": self["clock"] + self["length"]})
        return [self.scalars("plan", plan), Repeat("parts", MOST_PARTS, (*advance, count))]
