"""Values over time: constants, steps, ramps, random binary sequences, functions and records."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache
from typing import Any, Protocol

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.polynomial.chebyshev import chebpts1
from numpy.typing import ArrayLike

from flowsheet.common.errors import DataError, ModelError
from flowsheet.common.names import listing
from flowsheet.common.signal import Signal
from flowsheet.common.sizes import STEPS
from flowsheet.common.units import Quantity
from flowsheet.compiler.system import System, names_of
from flowsheet.model.values import Array, number, spread
from flowsheet.records.matching import extract, find_column
from flowsheet.records.record import Record

_SAME_TIME = 1e-13  # relative; 3 * 0.1 must count as having reached 0.3
_PROBES = 2000
_MANY_PIECES, _MOST_PIECES = 1000, 20_000


@dataclass(frozen=True)
class Ramp:
    """Straight lines through `{time: value}` points, level before the first and after the last."""

    points: Mapping[Any, Any]


@dataclass(frozen=True)
class PRBS:
    """A pseudo-random binary signal: from time 0, `low` or `high` with equal chance, drawn anew every `period`."""

    low: Quantity
    high: Quantity
    period: Quantity
    _: KW_ONLY
    seed: int = 0


class Profile(Protocol):
    """A value over time in a model's units: a polynomial of `degree` between its breaks."""

    @property
    def degree(self) -> int: ...

    def at(self, times: ArrayLike) -> Array:
        """The values at `times`; at a jump, the new one."""

    def breaks(self, start: float, end: float) -> Array:
        """The times strictly between `start` and `end` that an integrator must not step over."""


def reached(times: ArrayLike) -> Array:
    """`times`, moved on by a rounding error."""
    return np.asarray(times, float) + _SAME_TIME * np.abs(np.asarray(times, float))


def _between(times: Array, start: float, end: float) -> Array:
    return times[(times > start) & (times < end)]


class Steps:
    """Each value holds from its time on; `before` holds until the first."""

    degree = 0

    def __init__(self, times: ArrayLike, values: ArrayLike, before: float) -> None:
        levels = np.concatenate([[before], np.asarray(values, float)])
        changed = np.diff(levels) != 0
        self._times, self._levels = np.asarray(times, float)[changed], np.append(before, levels[1:][changed])

    def at(self, times: ArrayLike) -> Array:
        return self._levels[np.searchsorted(self._times, reached(times), side="right")]

    def breaks(self, start: float, end: float) -> Array:
        return _between(self._times, start, end)


@dataclass(frozen=True)
class _Lines:
    times: Array
    values: Array
    degree = 1

    def at(self, times: ArrayLike) -> Array:
        return np.interp(np.asarray(times, float), self.times, self.values)

    def breaks(self, start: float, end: float) -> Array:
        return _between(self.times, start, end)


@dataclass(frozen=True)
class _Binary:
    levels: Array
    period: float
    seed: int
    what: str
    degree = 0

    def at(self, times: ArrayLike) -> Array:
        self._check_periods(np.asarray(times, float).max(initial=0))
        slots = np.maximum(np.floor(reached(times) / self.period), 0).astype(int)
        draws = np.random.default_rng(self.seed).random(slots.max(initial=0) + 1)
        return self.levels[(draws[slots] < 0.5).astype(int)]

    def breaks(self, start: float, end: float) -> Array:
        self._check_periods(end - min(start, 0))
        times = self.period * np.arange(np.floor(start / self.period), np.ceil(end / self.period) + 1)
        return _between(times[1:][np.diff(self.at(times)) != 0], start, end)

    def _check_periods(self, span: float) -> None:
        STEPS.check(float(span) / self.period, self.what, "periods", "Lengthen the PRBS's period, or check its unit.")


@dataclass(frozen=True)
class _Function:
    """A Python function of time. It is cut at its jumps, and wherever else one polynomial would not follow it."""

    function: Callable[[float], float]
    what: str
    looked_at: Array  # times at which a short pulse is sure to be seen
    degree = 9

    def at(self, times: ArrayLike) -> Array:
        return np.vectorize(self.function, otypes=[float])(times)

    def breaks(self, start: float, end: float) -> Array:
        if self.function(end) != self.function(end):
            raise ModelError(f"{self.what} gives different values for one time. Give noise as a Record or a PRBS.")
        return replace(self, function=cache(self.function))._cuts(start, end)

    def _cuts(self, start: float, end: float) -> Array:
        probes = np.union1d(np.linspace(start, end, _PROBES + 1), _between(self.looked_at, start, end))
        tolerance = 1e-10 * np.abs(self.at(probes)).max()
        shortest = 100 * _SAME_TIME * max(abs(start), abs(end))
        cuts: list[float] = []
        pending = [(start, end)]
        while pending:
            left, right = pending.pop()
            if right - left > shortest and (cut := self._cut(left, right, probes, tolerance)) is not None:
                cuts.append(cut)
                pending += [(left, cut), (cut, right)]
                if len(cuts) > _MOST_PIECES or (len(cuts) == _MANY_PIECES and self._swings(start, end, tolerance)):
                    raise ModelError(
                        f"{self.what} is too rough to follow within the limit of {_MOST_PIECES:,} pieces. "
                        "Give it as steps, or as a Record."
                    )
        return np.sort(cuts)

    def _swings(self, start: float, end: float, tolerance: float) -> bool:
        """Whether it turns more often than the most pieces could. That is much quicker to see than to cut them all."""
        turns = _MOST_PIECES * (self.degree + 1)
        times = np.sort(np.random.default_rng(0).uniform(start, end, 3 * turns))  # even times could alias its period
        changes = np.diff(self.at(times))
        return int(np.count_nonzero(np.diff(changes[np.abs(changes) > 2 * tolerance] > 0))) > turns

    def _cut(self, left: float, right: float, probes: Array, tolerance: float) -> float | None:
        nodes = left + (right - left) * (1 + chebpts1(self.degree + 1)) / 2
        fitted = Chebyshev.fit(nodes, self.at(nodes), self.degree, domain=(left, right))
        margin = _SAME_TIME * max(abs(left), abs(right), right - left)
        checks = np.union1d(
            np.linspace(left + margin, right - margin, 8), _between(probes, left + margin, right - margin)
        )
        checks = np.union1d(checks, nodes)
        values = self.at(checks)
        if np.abs(fitted(checks) - values).max() <= tolerance:
            return None
        steepest = int(np.abs(np.diff(values)).argmax())
        low, high = checks[steepest : steepest + 2]
        while high - low > margin / 100 and low < (middle := (low + high) / 2) < high:
            first, second = np.abs(np.diff(self.at([low, middle, high])))
            low, high = (low, middle) if first > second else (middle, high)
        jumps = abs(self.function(high) - self.function(low)) > tolerance
        return high if jumps else (left + right) / 2


def _points(points: Any, signal: Signal, time_unit: str, what: str) -> tuple[Array, Array]:
    try:
        pairs = [(time, value) for time, value in (points.items() if isinstance(points, Mapping) else points)]
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise ModelError(f"{what}: expected times and values, as in {{0: 1.0, 60: 2.0}}; got {points!r}.")
    times = np.array([number(time, time_unit, f"A time in {what}") for time, _ in pairs])
    values = np.array([number(value, signal.unit, what) for _, value in pairs])
    order = np.argsort(times, kind="stable")
    return times[order], values[order]


def _binary(given: PRBS, signal: Signal, time_unit: str, what: str) -> Profile:
    period = number(given.period, time_unit, f"The period of {what}")
    if period <= 0 or not isinstance(given.seed, int | np.integer) or given.seed < 0:
        raise ModelError(f"{what}: a PRBS needs a positive period and a whole seed of 0 or more; got {given}.")
    return _Binary(
        np.array([number(level, signal.unit, what) for level in (given.low, given.high)]), period, given.seed, what
    )


def _recorded(record: Record, signal: Signal, time_unit: str, what: str) -> Profile:
    time, columns = extract(record, {signal.name: signal.unit}, time_unit=time_unit)
    column = columns[signal.name]
    if not np.isfinite(column).any():
        raise DataError(f"{what}: the record's column {signal.name!r} has no values.")
    return held_over_gaps(time, column)


def held_over_gaps(time: Array, values: Array) -> Steps:
    """Each value holds until the next, and the first also before its time."""
    present = np.isfinite(values)
    return Steps(time[present], values[present], values[present][0])


def _sampled(given: Any, signal: Signal, times: Array | None, what: str) -> Profile:
    if times is None or len(given) != len(times):
        expected = "" if times is None else f"one value for each of the {len(times)} times, or "
        raise ModelError(f"{what} has {len(given)} values. Give {expected}steps as in {{0: 1.0, 60: 2.0}}.")
    values = [number(value, signal.unit, what) for value in given]
    return Steps(times, values, values[0])


def profile(given: Any, signal: Signal, time_unit: str, what: str, times: Array | None = None) -> Profile:
    """What a user gave for one signal. With `times`, that may also be a list of one value for each."""
    if isinstance(given, Record):
        return _recorded(given, signal, time_unit, what)
    if isinstance(given, Ramp):
        return _Lines(*_points(given.points, signal, time_unit, what))
    if isinstance(given, PRBS):
        return _binary(given, signal, time_unit, what)
    if callable(given):

        def value(time: float) -> float:
            return number(given(time), signal.unit, f"{what} at time {time:g}")

        return _Function(value, what, np.empty(0) if times is None else times)
    listed = isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0
    if isinstance(given, Mapping) or (listed and all(isinstance(item, list | tuple | np.ndarray) for item in given)):
        return Steps(*_points(given, signal, time_unit, what), signal.value)
    if listed:
        return _sampled(given, signal, times, what)
    return Steps([], [], number(given, signal.unit, what))


def profiles(
    system: System, given: Any, what: str, times: Array | None = None, usual: Mapping[str, float] | None = None
) -> dict[str, Profile]:
    """A profile for each name in a mapping, or for each of the model's inputs that a Record has a column for.

    Before its first step a schedule has the name's `usual` value, or else its declared one.
    """
    if isinstance(given, Record):
        record = given
        given = {signal.name: record for signal in system.inputs if find_column(signal.name, record.names)}
        if not given:
            raise DataError(
                f"{what}: none of the record's columns ({listing(record.names)}) is an input of the model "
                f"({listing(names_of(system.inputs))}). Rename the columns."
            )
    found = {}
    for name, value in spread(system, given, what).items():
        signal = system.signal(name)
        signal = replace(signal, value=usual.get(name, signal.value)) if usual else signal
        found[name] = profile(value, signal, system.time_unit, f"{what}[{name!r}]", times)
    return found
