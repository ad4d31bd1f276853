"""Drive a solver window by window, so that it meets every event, switch and delayed jump."""

import numpy as np

from flowsheet.compiler.switches import switches_of
from flowsheet.compiler.system import System, column_of
from flowsheet.model.algebraics import Follower
from flowsheet.model.calls import Point, along
from flowsheet.model.chebyshev import NODES, Curve
from flowsheet.model.diagnosis import failure
from flowsheet.model.hybrid.firing import Firing
from flowsheet.model.hybrid.history import History
from flowsheet.model.hybrid.scan import scan
from flowsheet.model.hybrid.sliding import blended, obstacles
from flowsheet.model.integration import SMALL, Integrator
from flowsheet.model.values import Array
from flowsheet.records.record import Event

_FINER = 30.0
_GROWTH = 4.0  # of the window, after one that stood whole
_MOST_FAILURES = 12  # more than successes make up for, before the solver is left to itself
_OVERLAP = 3  # dead times in a window, from which it pays to iterate
_MOST_ITERATIONS = 8
_HOPS = (16, 256, 4096)  # times the slack
_STALL = 5000, 1e-6  # so many windows must cover this share of what is left


def solver_tolerance(system: System, rtol: float) -> float:
    """Each start of the solver costs accuracy, and events and dead times bring many."""
    return max(rtol / _FINER, min(rtol, 1e-12)) if system.hybrid else rtol


class Course:
    """Moves the `point` of an `opened` system, which the caller may change between calls. Call `settle` after that.

    `system` has the equations in force, which differ from those given once a switch has begun to slide.
    """

    def __init__(self, system: System, point: Point, rtol: float, integrator: Integrator) -> None:
        self.system = self._declared = system
        self._point, self._rtol, self._integrator, self._follow = point, rtol, integrator, Follower(system, point)
        self._switches = switches_of(system)
        self._firing = Firing(system, point) if system.events else None
        self._history = History(system, point, rtol) if system.delays else None
        # Over a window, a switch on the states is judged by its ends. Others may come and go, so it is sampled.
        self._sampled = bool(system.hybrid) or bool(self._switches.timed.any())
        self._size = len(point.x) + len(point.z)
        self._nominal = column_of(system.states + system.algebraics, "nominal")
        self._reach, self._failures, self._approaching = np.inf, 0.0, False
        self._waited, self._patience = 0, 0  # windows since iterating was last in vain, and before it is tried again
        self._sliding, self._last_event = frozenset[int](), point.t[0]
        self._fired, self._until = 0, np.inf  # a time at which the next window must end

    @property
    def events(self) -> list[Event]:
        return self._firing.log if self._firing else []

    def settle(self, drive: bool = True) -> None:
        """Bring the inputs that curve, the delayed and the algebraic variables up to now, and fire what is due."""
        if drive:
            self._integrator.drive(self._point)
        while True:
            self._follow()
            if self._history:
                self._history.refresh(self._slack)
                self._follow()
            if not (self._firing and self._firing.fire()):
                return
            if pause := self._point.t[0] - self._last_event:
                self._reach, self._last_event, self._failures = 2 * pause, self._point.t[0], 0.0

    def through(self, times: Array) -> Array:
        """Move to the last of `times`, and return the point's values at each, after any event there."""
        point, found, done = self._point, np.tile(self._point.values, (len(times), 1)), 0
        if not (self._switches or self.system.hybrid):
            found[:, : self._size] = self._integrator.through(times)
            return found
        if not self.system.hybrid:
            self.settle()
        windows, since = 0, point.t[0]
        while done < len(times):
            if not (windows := (windows + 1) % _STALL[0]):
                if point.t[0] - since < _STALL[1] * (times[-1] - since):
                    cause = "Its switches or dead times allow only vanishing steps. Round the corner that it rests on."
                    raise failure(self.system, point, cause)
                since = point.t[0]
            if self._fired < (fired := len(self.events)):
                self._fired = fired
                self._rebound(times[done])
            for row in self._advance(times[done:]):
                found[done], done = row, done + 1
            if self.system.hybrid:
                self.settle()
            while done < len(times) and times[done] <= point.t[0]:
                found[done], done = point.values, done + 1
        return found

    @property
    def _slack(self) -> float:
        """Times closer than this cannot be told apart."""
        return 64 * float(np.spacing(max(abs(self._point.t[0]), self._reach if self._reach < np.inf else 0.0)))

    def _rebound(self, before: float) -> None:
        """Hop back out of a condition that an event has turned away from, so that even the least bounce is seen."""
        point, rates = self._point, self._point.evaluate(self.system.dynamics)[0]
        hops = self._slack * np.array([0, *_HOPS])
        rows = np.tile(point.values, (len(hops), 1))
        rows[:, : len(rates)] += hops[:, None] * rates
        rows[:, -1] += hops
        if self._switches and hops[-1] < (before - point.t[0]) / 2:
            sides = along(self._switches.function, rows)[0][:, self._switches.triggers]
            if (left := np.flatnonzero((sides != sides[0]).any(axis=1))).size:
                point.values[:] = rows[left[0]]
                self.settle()

    def _advance(self, times: Array) -> Array:
        """Try one window. Return the values at those of the `times` that it has passed."""
        point, start, slack = self._point, self._point.values.copy(), self._slack
        now, none = start[-1], np.empty((0, start.size))
        end = min(now + max(self._reach, slack), self._until)
        end = times[-1] if end + slack >= times[-1] else end
        if self._approaching and (end := self._approach(end)) is None:
            return none
        if (run := self._solve(times, end)) is None:
            point.values[:] = start
            return none
        rows, at_nodes = run
        end = rows[-1, -1]
        stop, row = scan(self._switches, rows, self._rtol, slack) if self._switches else (None, None)
        if self._history and (beyond := np.flatnonzero(self._history.beyond(rows, slack))).size:
            row = min(row or len(rows), max(int(beyond[0]), 1))
        if stop is not None and (row is None or stop < rows[row, -1]):
            # Straight lines may put a crossing just short of the end, time after time.
            self._until = max(stop if self._until == np.inf else min(stop, (now + end) / 2), now + slack)
            point.values[:], self._reach = start, min(self._reach, (times[-1] - now) * 2) / 2
            return none
        self._until = np.inf
        if row is None:
            self._reach = max(self._reach, _GROWTH * (end - now))
        else:
            reach = self._reach
            point.values[:] = self._landing(rows, at_nodes, row)
            if self._reach == reach:
                self._reach = max(reach, 2 * (end - now))
        if self._history and point.t[0] > now:
            self._history.keep(point.t[0])
        return rows[np.searchsorted(rows[:, -1], times[: np.searchsorted(times, point.t[0])])]

    def _solve(self, times: Array, end: float) -> tuple[Array, Array] | None:
        """The rows of a window towards `end`, and those among them at the `NODES`. None if it must be shorter."""
        history, point, slack = self._history, self._point, self._slack
        if not history:
            return self._integrate(times, end)
        now, start = point.t[0], point.values.copy()
        shortest, self._waited = history.shortest, self._waited + 1
        overlap = shortest <= 4 * slack or (end - now > _OVERLAP * shortest and self._waited > self._patience)
        for _ in range(_MOST_ITERATIONS):
            point.values[:] = start
            end, covered = history.cover(end, slack, overlap)
            if (run := self._integrate(times, max(end, min(now + slack, times[-1])))) is None:
                return None
            resolved, agrees = history.foresee(run[1])
            if end - now <= 4 * slack or (resolved and (not overlap or (agrees and covered))):
                return run
            if agrees or not overlap:
                break
        self._reach = (end - now) / _GROWTH
        if overlap and self._reach <= _OVERLAP * shortest:
            self._patience, self._waited = 2 * self._waited, 0
        return None

    def _integrate(self, times: Array, end: float) -> tuple[Array, Array] | None:
        point, integrator, slack = self._point, self._integrator, self._slack
        now, start = point.t[0], point.values.copy()
        inside = times[: np.searchsorted(times, end)]
        nodes = np.append(now + (end - now) * NODES[:-1], end) if self._sampled else np.array([now, end])
        grid = np.union1d(nodes, inside)
        rows = np.tile(start, (len(grid), 1))
        rows[:, -1] = grid
        integrator.drive_rows(rows)
        if len(point.x) and end - now > 4 * slack:
            hopeless = self._failures > _MOST_FAILURES or not (self.system.hybrid or self._switches.jumps.any())
            path = integrator.through(grid[1:]) if hopeless else integrator.attempt(grid[1:])
            if path is None:
                point.values[:] = start
                self._failed(end)
                return None
            rows[1:, : self._size], self._failures = path, 0.0 if hopeless else max(self._failures - 1 / 3, 0)
        else:
            for row in rows[1:]:
                row[: self._size] = point.values[: self._size]
                point.values[:] = row
                self._follow()
                row[:] = point.values
        point.values[self._size :] = rows[-1, self._size :]
        return rows, rows[np.searchsorted(grid, nodes)]

    def _landing(self, rows: Array, at_nodes: Array, row: int) -> Array:
        """The first point past the change before `row`; or the row before, while the window is too long to tell."""
        before, after = rows[row - 1], rows[row]
        if after[-1] - before[-1] <= 4 * self._slack:
            return after
        curve = Curve.through(rows[0, -1], rows[-1, -1], at_nodes)
        if (
            curve.error[: self._size]
            > 10 * self._rtol * (np.abs(at_nodes).max(axis=0)[: self._size] + SMALL * self._nominal)
        ).any():
            self._reach = 1.5 * (after[-1] - before[-1])
            return before
        sides = self._sides(before[None])[0]
        while (times := np.unique(np.linspace(before[-1], after[-1], 33))[1:-1]).size:
            inner = curve.at(times)
            inner[:, -1] = times
            changed = np.append((self._sides(inner) != sides).any(axis=1), True).argmax()
            before, after = np.vstack([before, inner, after])[changed : changed + 2]
        return after

    def _sides(self, rows: Array) -> Array:
        sides = along(self._switches.function, rows)[0][:, self._switches.triggers] if self._switches else rows[:, :0]
        return np.column_stack([sides, self._history.beyond(rows, self._slack)]) if self._history else sides

    def _failed(self, end: float) -> None:
        """Blend a switch that slides, or head for one that jumps, or else try a shorter window."""
        span = end - self._point.t[0]
        found = obstacles(self._declared, self._point, self._integrator.drive, span, self._rtol)
        if sliding := {one.row for one in found if one.slides} - self._sliding:
            self._sliding |= sliding
            self.system = blended(self._declared, self._sliding, self._rtol)
            self._integrator.use(self.system)
            self._follow = Follower(self.system, self._point)
            return
        self._failures += 1
        self._reach, self._approaching = span / _GROWTH, any(one.row not in self._sliding for one in found)

    def _approach(self, end: float) -> float | None:
        """An end just short of the next jump; or None, after a hop across it at the present rates."""
        point, now = self._point, self._point.t[0]
        found = obstacles(self._declared, point, self._integrator.drive, _GROWTH * (end - now), self._rtol)
        nearest = next((one for one in found if one.row not in self._sliding), None)
        self._approaching = nearest is not None and nearest.distance > nearest.steady
        if nearest is None or self._approaching:
            return end if nearest is None else min(end, now + 0.999 * nearest.distance)
        hop = min(nearest.distance + nearest.hop, end - now)
        point.x += hop * point.evaluate(self.system.dynamics)[0]
        point.t += hop
        self._failures = 0.0
        self.settle()
        return None
