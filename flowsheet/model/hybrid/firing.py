"""Fire the events whose conditions have turned true, and stop a run in which they pile up."""

from functools import lru_cache

import casadi as ca
import numpy as np

from flowsheet.common.errors import SolverError
from flowsheet.compiler.system import System
from flowsheet.model.calls import Point
from flowsheet.model.diagnosis import moment
from flowsheet.records.record import Event

_MOST_AT_ONCE = 100  # firings of one event with next to no time between them
_AT_ONCE = 1e-9  # of the time run so far
_CRAMPED = ((2, 1e-7), (3, 1e-5))  # so many ever shorter pauses, down to this share of the first


@lru_cache(maxsize=16)
def _consequences(system: System) -> ca.Function:
    """(x, z, u, p, t) -> the conditions, and the values that the events would set."""
    assert system.hybrid
    parts = system.hybrid.at(arguments := system.symbols())
    return ca.Function("consequences", arguments, [parts.conditions, parts.values], list("xzupt"), ["true", "values"])


class Firing:
    """Acts on the states of a `point`. `log` has every event so far."""

    def __init__(self, system: System, point: Point) -> None:
        self._system, self._point, self.log, self._began = system, point, list[Event](), point.t[0]
        count, rows = len(system.events), [len(event.rows) for event in system.events]
        self._true, self._was_true, self._values = np.zeros(count), np.zeros(count, dtype=bool), np.zeros(sum(rows))
        self._evaluate = point.bind(_consequences(system), self._true, self._values)
        self._values_of = np.split(self._values, np.cumsum(rows)[:-1])
        self._paces = [_Pace(self._began) for _ in rows]

    def fire(self) -> bool:
        """One round: all the events that are due, from the values before any of them. Whether there were any."""
        self._evaluate()
        true, time, system = self._true != 0, float(self._point.t[0]), self._system
        due, self._was_true = np.flatnonzero(true & ~self._was_true), true
        for number in due:
            event, values = system.events[number], self._values_of[number]
            if not np.isfinite(values).all():
                raise SolverError(f"At {moment(system, time)}, a value is not finite in the event {event}.")
            if self._paces[number].piles_up(time, _AT_ONCE * (time - self._began)):
                raise SolverError(
                    f"At {moment(system, time)} an event fires ever more often, without end: {event}. Give the "
                    "conditions a gap between on and off, or stop the motion below some size."
                )
            self._point.x[list(event.rows)] = values
            changes = {system.states[row].name: value for row, value in zip(event.rows, values.tolist(), strict=True)}
            self.log.append(Event(time, event.condition, event.origin.block, changes))
        return bool(due.size)


class _Pace:
    """The pauses between one event's firings."""

    def __init__(self, start: float) -> None:
        self._last, self._pause, self._first, self._shorter, self._hurried = start, 0.0, 0.0, 0, 0

    def piles_up(self, time: float, negligible: float) -> bool:
        pause, self._last = time - self._last, time
        self._hurried = self._hurried + 1 if pause <= negligible else 0
        self._first, self._shorter = (self._first, self._shorter + 1) if pause < self._pause else (pause, 0)
        self._pause = pause
        cramped = any(self._shorter >= count and pause < share * self._first for count, share in _CRAMPED)
        return cramped or self._hurried > _MOST_AT_ONCE
