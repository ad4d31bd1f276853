"""A system of any kind, moved on one interval at a time."""

from collections.abc import Sequence

import numpy as np

from flowsheet.compiler.system import System
from flowsheet.model.algebraics import Follower
from flowsheet.model.calls import Point
from flowsheet.model.diagnosis import failure
from flowsheet.model.integration import RETRIES, Integrator
from flowsheet.model.values import Array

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
        self._system = system
        self.point = point = Point(x, z, u, p, t)
        self.x, self.z, self.u, self.p = point.x, point.z, point.u, point.p
        self.settle = Follower(system, point)
        self._values, self._next = np.empty(len(names)), np.empty(len(x))
        self._read = point.bind(system.reader(names), self._values)
        self._step = point.bind(system.dynamics, self._next)
        moves = system.kind == "continuous" and len(x)
        self._integrator = Integrator(system, point, rtol, retries=retries) if moves else None
        self._origin, self._samples = t, 0

    @property
    def time(self) -> float:
        return float(self.point.t[0])

    @time.setter
    def time(self, time: float) -> None:
        self.point.t[0], self._origin, self._samples = time, time, 0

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
        if self._integrator and duration > 0:
            self._integrator.advance(end)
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
