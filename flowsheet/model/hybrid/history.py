"""Dead time in a simulation, by the method of steps.

The sources' past is kept as polynomials, to the solver's tolerance. Over each window, a delayed variable follows one
polynomial of t - time, whose terms are parameters of the system that is run.
"""

from bisect import bisect_right
from functools import lru_cache

import casadi as ca
import numpy as np

from flowsheet.common.errors import SolverError
from flowsheet.common.signal import Signal
from flowsheet.compiler.switches import sensitivity
from flowsheet.compiler.system import System, names_of
from flowsheet.compiler.taps import Opening
from flowsheet.model.algebraics import settle
from flowsheet.model.calls import Point, along
from flowsheet.model.chebyshev import DEGREE, NODES, Curve, series
from flowsheet.model.diagnosis import moment
from flowsheet.model.values import Array

_WIDTH = DEGREE + 3  # parameters for each delay: the middle and half the span of its polynomial, and the terms
_BEYOND = 1.1  # a polynomial is held from here on, clear of its own ends, where rounding would look like a switch
_NOISE = 10.0  # times the solver's tolerance


@lru_cache(maxsize=16)
def opened(system: System) -> System:
    """The system to run, with those parameters last."""
    if not system.delays:
        return system
    opening, values = Opening(system), []
    for row, delay in enumerate(system.delays):
        own = opening.add("parameters", [Signal(f"{delay.origin.text}.term{k}", nominal=1.0) for k in range(_WIDTH)])
        position = (opening.arguments[4] - own[0] - opening.parts.times[row]) / own[1]
        values.append(series(own[2:], ca.fmin(ca.fmax(position, -_BEYOND), _BEYOND)))
    return opening.system(values, opening.parts)


def opened_point(system: System, point: Point) -> Point:
    """A point of `system` as one of its `opened` form, before which every signal was as it is there."""
    if not system.delays:
        return point
    settle(system, point)
    terms = np.zeros((len(system.delays), _WIDTH))
    terms[:, 1], terms[:, 2] = 1.0, point.z[[delay.tap for delay in system.delays]]
    z = point.z[np.isin(names_of(system.algebraics), names_of(opened(system).algebraics))]
    return Point(point.x, z, point.u, np.append(point.p, terms), point.t[0])


@lru_cache(maxsize=16)
def _signals(system: System) -> ca.Function:
    """(x, z, u, p, t) -> the sources, the dead times, and the sources' sizes."""
    assert system.hybrid
    parts = system.hybrid.at(arguments := system.symbols())
    results = [parts.sources, parts.times, sensitivity(system, arguments, parts.sources)]
    return ca.Function("signals", arguments, results, list("xzupt"), ["sources", "times", "sizes"])


@lru_cache(maxsize=16)
def _slopes(system: System) -> ca.Function:
    """(x, z, u, p, t) -> the sizes of the sources' slopes by u and t, through which those bring their rounding."""
    arguments = system.symbols()
    slopes = ca.jacobian(_signals(system)(*arguments)[0], ca.vertcat(arguments[2], arguments[4]))
    return ca.Function("slopes", arguments, [ca.vec(ca.densify(ca.fabs(slopes)))], list("xzupt"), ["slopes"])


def _measure(least: Array, largest: Array) -> Array:
    """The size that a stretch's errors are held against. A signal that has run away must not set it for its start."""
    return np.clip(30 * least, 1e-5 * largest, largest)


class History:
    """The past of an `opened` system's sources. It sets that system's last parameters, in the `point`."""

    def __init__(self, system: System, point: Point, rtol: float) -> None:
        self._system, self._point, self._tolerance = system, point, _NOISE * rtol
        self._terms = point.p[-_WIDTH * len(system.delays) :].reshape(-1, _WIDTH)
        self._signals, first = _signals(system), self._terms[:, 2].copy()
        self._starts, self._pieces = [-np.inf], [Curve.constant(0.0, 1.0, first)]
        self._sizes, self._ahead, self._size_ahead = [np.abs(first)], self._pieces[0], np.abs(first)
        arguments = system.symbols()
        moving = ca.vertcat(*arguments[:3], arguments[4])
        self._varies = np.array(ca.which_depends(self._signals(*arguments)[1], moving, 1, True))
        self._slopes, self._peaks = _slopes(system), np.zeros(len(point.u) + 1)  # of the inputs and time
        self._spans = np.zeros((len(first), 2))  # of the past that each polynomial covers

    def refresh(self, slack: float) -> None:
        """Give each delayed variable its value of this instant, which a source that has just jumped may change."""
        now = self._point.t[0]
        for _ in self._terms:  # each round passes a jump through one more delay of no time
            sources, times, sizes = self._now()
            self._ahead, self._size_ahead = Curve.constant(now, now, sources), np.fmax(np.abs(sources), sizes)
            values = [self._at(row, np.array([now - time + slack]))[0] for row, time in enumerate(times)]
            self._terms[:, 1:], self._terms[:, 1], self._terms[:, 2] = 0.0, 1.0, values
            if times.min() > slack:
                break

    def cover(self, end: float, slack: float, overlap: bool) -> tuple[float, bool]:
        """Set the polynomials for a window from now. Return how far towards `end` they hold, and whether they are good.

        With `overlap` they may reach past the present, to what `foresee` was last told.
        """
        now, times, good = self._point.t[0], self._now()[1], True
        for row, time in enumerate(times):
            start = now - time
            stop = start + (end - now) * (2 if self._varies[row] else 1)
            if self._varies[row]:  # it may grow faster than time
                start = max(2 * start - stop, min(start, self._starts[bisect_right(self._starts, start + slack) - 1]))
            if overlap and stop > now:
                curve = self._fit(row, start, min(stop, end))
                good &= self._matches(row, curve)
            else:
                curve = self._longest(row, start, now if self._varies[row] else min(stop, now), slack)
                end = end if self._varies[row] else min(end, curve.end + time)
            self._spans[row] = curve.start, curve.end
            half = (curve.end - curve.start) / 2
            self._terms[row] = curve.start + half, half or 1.0, *curve.terms[:, 0]
        return end, good

    @property
    def shortest(self) -> float:
        """Of the dead times, now."""
        return float(self._now()[1].min())

    def beyond(self, rows: Array, slack: float) -> Array:
        """For each row of a point's values, whether a dead time that varies has left what its polynomial covers."""
        if not self._varies.any():
            return np.zeros(len(rows), dtype=bool)
        past = rows[:, -1:] - along(self._signals, rows)[1]
        return (self._varies & ((past < self._spans[:, 0] - slack) | (past > self._spans[:, 1] + slack))).any(axis=1)

    def foresee(self, rows: Array) -> tuple[bool, bool]:
        """Take in a window's rows at the `NODES`. Say whether they resolve the sources, and agree with those before."""
        sources, _, sizes = along(self._signals, rows)
        curve, before = Curve.through(rows[0, -1], rows[-1, -1], sources), self._ahead.at(rows[:, -1])
        sizes = np.fmax(np.abs(sources), sizes)
        point, count = self._point, len(self._point.x) + len(self._point.z)
        given = np.column_stack([rows[:, count : count + len(point.u)], rows[:, -1]])
        self._peaks = np.fmax(self._peaks, np.abs(given).max(axis=0))
        rounding = (
            np.nan_to_num(along(self._slopes, rows[:1])[0].reshape(len(self._peaks), -1), posinf=0).T @ self._peaks
        )
        self._ahead = curve
        self._size_ahead = _measure(sizes[0], sizes.max(axis=0)) + 1e-14 * rounding / self._tolerance
        allowed = self._tolerance * self._size_ahead
        return bool((curve.error <= allowed).all()), bool((np.abs(sources - before) <= allowed / _NOISE).all())

    def keep(self, end: float) -> None:
        """What was foreseen has happened, up to `end`."""
        self._starts.append(self._ahead.start)
        self._pieces.append(self._ahead)
        self._sizes.append(self._size_ahead)
        self._ahead = Curve.constant(end, end, self._ahead.at(end))

    def _now(self) -> list[Array]:
        signals = self._point.evaluate(self._signals)
        for row in np.flatnonzero(~(signals[1] >= -1e-9 * np.abs(signals[1]).max())):
            raise SolverError(
                f"At {moment(self._system, self._point.t[0])}, {self._system.delays[row]} is {signals[1][row]:g}. "
                "It must not be negative."
            )
        return signals

    def _at(self, row: int, times: Array) -> Array:
        """A source at times in rising order."""
        places = [bisect_right(self._starts, time) - 1 for time in times]
        pieces = (
            self._ahead if time >= self._ahead.start else self._pieces[k] for time, k in zip(times, places, strict=True)
        )
        return np.array([piece.at(time)[row] for piece, time in zip(pieces, times, strict=True)])

    def _fit(self, row: int, start: float, end: float, slack: float = 0.0) -> Curve:
        times = np.clip(start + (end - start) * NODES, start + slack, end - slack)
        return Curve.through(start, end, self._at(row, times)[:, None])

    def _matches(self, row: int, curve: Curve, slack: float = 0.0) -> bool:
        """Also in the middle of each piece that it spans, however short."""
        first, last = (bisect_right(self._starts, time) for time in (curve.start + slack, curve.end - slack))
        edges = np.array(
            [
                curve.start,
                *self._starts[first:last],
                *[self._ahead.start] * bool(curve.end > self._ahead.start),
                curve.end,
            ]
        )
        sizes = [*self._sizes[first - 1 : max(first, last)], *[self._size_ahead] * bool(curve.end > self._ahead.start)]
        size = _measure(*np.sort([one[row] for one in sizes])[[0, -1]])
        middles, allowed = (edges[:-1] + edges[1:]) / 2, self._tolerance * size
        return bool(
            curve.error[0] <= allowed and np.abs(curve.at(middles)[:, 0] - self._at(row, middles)).max() <= allowed
        )

    def _longest(self, row: int, start: float, stop: float, slack: float) -> Curve:
        """One polynomial for the past from `start`, over as many pieces towards `stop` as it can follow."""
        first, count = bisect_right(self._starts, start + slack), 1

        def over(count: int) -> Curve:
            last = first + count - 1
            return self._fit(row, start, min(stop, self._starts[last]) if last < len(self._starts) else stop, slack)

        best = over(count)
        while best.end < stop and self._matches(row, longer := over(count := 2 * count), slack):
            best = longer
        return best
