"""A system of any kind, moved on one interval at a time."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from flowsheet.compiler.system import System
from flowsheet.model.algebraics import Follower
from flowsheet.model.calls import Point
from flowsheet.model.diagnosis import failure
from flowsheet.model.hybrid.course import Course, solver_tolerance
from flowsheet.model.hybrid.history import opened, opened_point
from flowsheet.model.integration import RETRIES, Integrator
from flowsheet.model.values import Array
from flowsheet.records.record import Event

RTOL = 1e-8


class Stepper:
    """A running plant. Write into `x`, `u` and `p` between calls; they are held while it advances.

    A discrete system takes a step whenever a whole sample time has passed, with the inputs of that moment.
    """

    def __init__(
        self,
        system: System,
        x: Array,
        z: Array,
        u: Array,
        p: Array,
        t: float = 0.0,
        *,
        names: Sequence[str] = (),
        rtol: float = RTOL,
        retries: int = RETRIES,
    ) -> None:
        self._system, self.point = system, point = opened(system), opened_point(system, Point(x, z, u, p, t))
        self.x, self.z, self.u, self.p = point.x, point.z, point.u, point.p[: len(p)]
        self._values, self._next = np.empty(len(names)), np.empty(len(x))
        self._names, self._read = names, point.bind(system.reader(names), self._values)
        self._step = point.bind(system.dynamics, self._next)
        self._course, self.settle = None, cast(Callable[[], None], Follower(system, point))
        if (system.kind == "continuous" and len(x)) or system.delays:
            self._course = Course(
                system, point, rtol, Integrator(system, point, solver_tolerance(system, rtol), retries=retries)
            )
            self.settle = self._course.settle
        self._origin, self._samples = t, 0

    @property
    def time(self) -> float:
        return float(self.point.t[0])

    @time.setter
    def time(self, time: float) -> None:
        self.point.t[0], self._origin, self._samples = time, time, 0

    @property
    def events(self) -> Sequence[Event]:
        return self._course.events if self._course else ()

    def read(self) -> Array:
        """The named variables, now."""
        self.settle()
        self._read()
        if np.isnan(self._values).any():
            raise failure(self._system, self.point)
        return self._values.copy()

    def advance(self, duration: float) -> None:
        """Move on by `duration`, in the system's time unit."""
        end = self.time + duration
        if self._course and duration > 0:
            if self._system.hybrid:
                self.settle()
            self._course.through(np.array([end]))
            if self._course.system is not self._system:
                self._system = self._course.system
                self._read = self.point.bind(self._system.reader(self._names), self._values)
        elif period := self._system.sample_time:
            while (self._samples + 1) * period <= end - self._origin + 1e-6 * period:
                self.point.t[0] = self._origin + self._samples * period
                self.settle()
                self._step()
                if not np.isfinite(self._next).all():
                    raise failure(self._system, self.point)
                self.x[:] = self._next
                self._samples += 1
        self.point.t[0] = end
