"""The part of the program that all estimators share: its slots, the guards on its signals, and its clock."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from estimators.algebra import any_of
from estimators.watch import Watch
from flowsheet.compiler.system import System, column_of, names_of
from flowsheet.discrete.algebraic import Observer, observe
from flowsheet.online.estimator_slots import EstimatorSlots, Prior
from flowsheet.online.guards import all_finite, clip
from flowsheet.online.noise import Covariance
from flowsheet.online.status import Status
from flowsheet.program.operations import Call, Operation, repeat
from flowsheet.program.slots import Assignments
from flowsheet.solvers.ipopt import Stepping

MOST_PARTS = 1_000_000  # in one interval
_STRETCH = 1.1  # an interval this much longer than dt is still one part, so that jitter costs nothing
_MOST_EXPANDED_SIZE = 8


@dataclass(frozen=True)
class Recursion:
    """An algorithm, as operations on the frame's slots.

    `advance` moves the memory over one part of an interval, from `clock` for `length`. `correct` takes in `readings`.
    """

    advance: Sequence[Operation]
    correct: Sequence[Operation]


class Frame(EstimatorSlots):
    """An estimator's program under construction."""

    def __init__(
        self,
        system: System,
        stepping: Stepping,
        dt: float,
        prior: Prior,
        sensors: Covariance,
        noise: Covariance | None,
        gate: float | None,
        given: int,
    ) -> None:
        super().__init__(system, dt, prior, sensors, noise, given)
        self.stepping, self.step, self.n, self.m = stepping, stepping(), len(system.states), len(sensors.names)
        self.lower, self.upper, self.nominal = (column_of(system.states, part) for part in ("min", "max", "nominal"))
        inputs = names_of(system.inputs)
        self.noisy_inputs = [inputs.index(name) for name in noise.names[self.n :]] if noise else []
        # Small problems are fastest as scalar operations, and large ones as loops over matrices.
        self.small = not system.algebraics and max(self.n, self.m) <= _MOST_EXPANDED_SIZE
        self.small_step = self.small and self.step.small
        scratch = self.program.scratch
        self.readings, self.span = scratch("readings", self.measurements), scratch("span")
        self.clock, self.length, self._parts = scratch("clock"), scratch("length"), scratch("parts")
        if system.kind == "discrete":
            self._lag = self.declare_time("lag", "memory", 0.0, "how far the clock is ahead of the model's last sample")
        self.gate = self.declare(
            "gate", "tuning", gate or math.inf, (), "a reading more standard deviations than this off is left out"
        )
        self.watch = Watch(self.program, self.m, screens=gate is None)

    @cached_property
    def observer(self) -> Observer:
        """What the sensors would read without noise."""
        return observe(self.system, [self.system.sensed.get(name, name) for name in self.sensors.names])

    def at(self, state: ca.MX, time: ca.MX | None = None) -> list[ca.MX]:
        """The arguments (x, z, u, p, t) of the model's functions, by default at the estimate's time."""
        return [state, self.algebraics, self.held_inputs, self.parameters, self.time if time is None else time]

    def holding(self, inputs: ca.MX) -> ca.MX:
        """The held inputs, with these for the model's own."""
        return ca.vertcat(inputs, ca.vertsplit(self.held_inputs, [0, inputs.numel(), self.held_inputs.numel()])[1])

    def flag(self, condition: ca.MX, status: Status, present: ca.MX | None = None) -> ca.MX:
        """The status, raised to `status` if `condition` holds."""
        return ca.fmax(self.status if present is None else present, condition * int(status))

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
        return self._keep_or_retry(good, algebraics, *self.at(self.inside(self.state)))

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

    def scalars(self, name: str, values: Assignments) -> Call:
        """An assignment with little work in it."""
        return self.program.assign(name, values, expand=True)

    def recursion(self, advance: Assignments, update: Assignments, *then: Operation) -> Recursion:
        """The recursion whose two halves are one assignment each. The `update` is followed by `then`."""
        assign = self.program.assign
        return Recursion(
            [assign("advance", advance, expand=self.small_step)], [assign("update", update, expand=self.small), *then]
        )

    def accept(self, *, interval: bool, measurements: bool) -> Call:
        """Check the signals, move them to `held_inputs`, `span` and `readings`, and clear the results."""
        good = ca.fabs(self.inputs) < np.inf
        inputs, bad = ca.if_else(good, self.inputs, self.held_inputs[: good.numel(), 0]), any_of(1 - good)
        values: Assignments = {self.inputs: inputs, self.held_inputs: self.holding(inputs)}
        if interval:
            given = self.interval
            usable = ca.logic_and(given >= 0, given <= MOST_PARTS * self.dt)
            values[self.span], bad = ca.if_else(usable, given, self.dt), ca.logic_or(bad, 1 - usable)
        if measurements:
            values |= {self.readings: self.measurements, self.measurements: np.nan}
        if not (interval and measurements):
            values[self.innovations, self.innovation_std, self.verdicts, self.nis, self.log_likelihood] = 0
        name = "accept" + "_interval" * interval + "_readings" * measurements
        return self.scalars(name, values | {self.status: bad * int(Status.BAD_INPUT)})

    def prediction(self, advance: Sequence[Operation]) -> list[Operation]:
        """Move on by `span`, in equal parts no longer than the step was made for."""
        span, dt = self.span, self.dt
        plan = {self.clock: self.time, self.time: self.time + span}
        if self.system.kind == "discrete":
            parts = ca.floor((self._lag + span) / dt + 0.5)
            plan |= {self._parts: parts, self.length: dt, self._lag: self._lag + span - parts * dt}
        else:
            parts = ca.if_else(span <= _STRETCH * dt, span > 0, ca.ceil(span / dt - math.ulp(MOST_PARTS)))
            plan |= {self._parts: parts, self.length: span / ca.fmax(parts, 1)}
        count = self.scalars("count", {self._parts: self._parts - 1, self.clock: self.clock + self.length})
        return [self.scalars("plan", plan), repeat(self._parts, MOST_PARTS, *advance, count)]
