"""A system with events and dead times, in the form that a sampled algorithm predicts with.

Each event gets a hidden state, its latch, which says whether its condition was true. A delayed signal that is known
exactly, as an input is to an estimator, is read from a window of further inputs, which the caller feeds from a buffer.
Any other has a line of hidden states: a cell for each sample, which an event shifts on.
"""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from flowsheet.common.signal import Signal
from flowsheet.common.sizes import NUMBERS
from flowsheet.compiler.expressions import column, scalars
from flowsheet.compiler.hybrid import Event
from flowsheet.compiler.intervals import Ranges
from flowsheet.compiler.problem import Quantity, Role
from flowsheet.compiler.system import System, column_of
from flowsheet.compiler.taps import Opening
from flowsheet.discrete.algebraic import Observer
from flowsheet.language.flat import Origin

WINDOW = 4  # values: the one before the present one, that, and the next two
EARLY = 1e-7  # of a sample, by which a delayed jump comes early, so that rounding cannot lose it between two samples
NEVER = 1e150
_MOST_CELLS_A_SAMPLE = 4
_POINTS = np.array([0, 0.5, 1])  # of a cell, at which a signal that moves is kept


class Window(NamedTuple):
    row: int  # among the system's delays
    first: int  # its place among the inputs: the values, then the time at which each but the first began
    longest: float


class Sampled(NamedTuple):
    """`system` has the model's states and inputs first, and no delays."""

    system: System
    windows: tuple[Window, ...] = ()
    primed: Observer | None = None  # of the model's own arguments: all the states, if nothing has ever changed
    room: tuple[float, ...] = ()  # the longest that each dead time may become; infinite for one with a window


@lru_cache(maxsize=16)
def sampled(system: System, dt: float, known: Collection[str] | None = None, width: int = WINDOW) -> Sampled:
    """A delay whose source depends only on parameters and the `known` inputs has a window, if any are given."""
    if not system.hybrid:
        return Sampled(system)
    opening, windows = Opening(system), []
    (x, z, u, _, t), parts = opening.arguments, opening.parts
    declared = [column_of(group) for group in (system.states, system.algebraics, system.inputs, system.parameters)]
    uncertain = ca.vertcat(x, z, t, *(u[row] for row, one in enumerate(system.inputs) if one.name not in (known or ())))
    first_times = system.hybrid.function(*declared, 0)[3].nonzeros()
    longest = [_longest(opening, row, first, dt) for row, first in enumerate(first_times)]
    values, lined = {}, []
    for row, delay in enumerate(system.delays):
        if known is None or _uses(parts.sources[row], uncertain):
            lined.append(row)
            continue
        windows.append(Window(row, opening.count("inputs"), longest[row]))
        tap, name = system.algebraics[delay.tap], delay.origin.text
        own = opening.add("inputs", [replace(tap, name=f"{name}.value[{k}]") for k in range(width)])
        stamps = opening.add("inputs", [Signal(f"{name}.since[{k}]", value=NEVER, nominal=dt) for k in range(1, width)])
        values[row] = own[0]
        for value, stamp in zip(scalars(own)[1:], scalars(stamps), strict=True):
            values[row] = ca.if_else(t - parts.times[row] + EARLY * dt >= stamp, value, values[row])

    lines = _Lines(opening, dt, {row: (first_times[row], longest[row]) for row in lined})
    values |= lines.values
    events = (*system.events, *lines.events)
    latches = opening.add("states", [Signal(f"event({k + 1}).latch", nominal=1.0) for k in range(len(events))])
    opening.rates += [ca.SX(0)] * len(events)
    parts = parts._replace(
        conditions=ca.vertcat(parts.conditions, *lines.conditions),
        values=ca.vertcat(parts.values, *lines.shifted),
        doubts=column(lines.doubts),
    )
    result = opening.system([values[row] for row in range(len(system.delays))], parts)
    assert result.hybrid
    hybrid = replace(result.hybrid, events=events, delays=(), hidden=len(result.states) - len(system.states))
    primed = ca.Function("primed", opening.arguments, [ca.vertcat(x, *lines.first, ca.SX.zeros(latches.shape))])
    room = tuple(time if row in lined else np.inf for row, time in enumerate(longest))
    return Sampled(replace(result, hybrid=hybrid), tuple(windows), Observer(system, primed), room)


class _Lines:
    """Over each cell a source's moments are integrated. When the cell ends, they give the polynomial that is kept.

    A source that can only step, as a held input does, has one number a cell, and is exact. Any other has a parabola.
    """

    def __init__(self, opening: Opening, dt: float, delays: dict[int, tuple[float, float]]) -> None:
        """`delays` has the first and the longest time of each, by its row."""
        self.values: dict[int, ca.SX] = {}
        self.events, self.conditions, self.doubts = list[Event](), list[ca.SX](), list[ca.SX]()
        self.shifted, self.first = list[ca.SX](), list[ca.SX]()
        if not delays:
            return
        self._opening, (x, z, _, _, t), parts = opening, opening.arguments, opening.parts
        moving = ca.vertcat(
            z, t, *(state for state, rate in zip(scalars(x), opening.rates, strict=True) if not rate.is_zero())
        )
        moves = {row: _uses(parts.sources[row], moving) for row in delays}
        shortest = min((first for row, (first, _) in delays.items() if moves[row] and first > 0), default=dt)
        self._cell = dt / min(math.ceil(dt / shortest - 1e-9), _MOST_CELLS_A_SAMPLE)
        start = opening.count("states")
        self._phase = self._add([Signal("delay.phase", nominal=1.0)], [1 / self._cell], ca.SX(0))
        self.shifted.append(self._phase - 1)
        by_source: dict[int, list[int]] = {}
        for row in delays:
            by_source.setdefault(parts.sources[row].element_hash(), []).append(row)
        for rows in by_source.values():
            self._line(rows, max(delays[row][1] for row in rows), _POINTS if moves[rows[0]] else _POINTS[:1])
        self.events.append(Event("a cell ends", Origin("", "", 0), tuple(range(start, opening.count("states")))))
        self.conditions.append(self._phase >= 1 - EARLY / 10)

    def _add(self, signals: list[Signal], rates: list[ca.SX], first: ca.SX) -> ca.SX:
        self._opening.rates += map(ca.SX, rates)
        self.first += [first] * len(signals)
        return self._opening.add("states", signals)

    def _line(self, rows: list[int], longest: float, points: np.ndarray) -> None:
        opening, phase, size = self._opening, self._phase, len(points)
        delay, source = opening.old.delays[rows[0]], opening.parts.sources[rows[0]]
        tap, count = (
            replace(opening.old.algebraics[delay.tap], min=-np.inf, max=np.inf),
            math.ceil(longest / self._cell) + 1,
        )
        NUMBERS.check(2 * (count * size) ** 2, f"At this dt, {delay},", "numbers", "Lengthen dt, or lower its max.")
        signals = [replace(tap, name=f"{delay.origin.text}.moment[{k}]", value=0.0) for k in range(size)]
        moments = self._add(signals, [source * phase**k / self._cell for k in range(size)], ca.SX(0))
        signals = [replace(tap, name=f"{delay.origin.text}.past[{k}]") for k in range(count * size)]
        line = self._add(signals, [0] * len(signals), source)
        powers, orders = np.vander(points, increasing=True), np.arange(size)
        newest = ca.DM(powers @ np.linalg.inv(1 / (1 + orders + orders[:, None]))) @ moments
        self.shifted += [ca.SX.zeros(size), newest, line[: (count - 1) * size, 0]]
        for row in rows:
            time = opening.parts.times[row] / self._cell
            age = time - phase
            cell = ca.fmin(ca.floor(age - EARLY), count - 1)
            kept = ca.reshape(line, size, count) @ (cell == ca.DM(np.arange(count)))
            value = ca.dot(
                ca.DM(np.linalg.inv(powers)) @ kept, ca.vertcat(*((cell + 1 - age) ** k for k in range(size)))
            )
            # Within the cell that is under way, between the end of the last and the present.
            recent = source if size == 1 else source + (line[size - 1] - source) * time / ca.fmax(phase, 1e-9)
            self.values[row] = ca.if_else(cell >= 0, value, recent)
            self.doubts.append(ca.logic_or(time > count, time < -1e-3))


def _uses(expression: ca.SX, symbols: ca.SX) -> bool:
    return bool(symbols.numel()) and ca.depends_on(expression, symbols)


def _longest(opening: Opening, row: int, first: float, dt: float) -> float:
    """What the declarations allow. Where they do not say, there is room for the dead time to grow."""
    system, time = opening.old, opening.parts.times[row]
    if time.is_constant():
        return float(time)
    groups = (system.states, system.algebraics, system.inputs, system.parameters, [Signal("time")])
    roles: tuple[Role, ...] = ("unknown", "unknown", "input", "parameter", "time")
    quantities = {
        symbol.element_hash(): Quantity(symbol, signal, role)
        for symbols, signals, role in zip(opening.arguments, groups, roles, strict=True)
        for symbol, signal in zip(scalars(symbols), signals, strict=True)
    }
    declared = system.delays[row].longest
    if not _uses(time, ca.vertcat(*opening.arguments[:3], opening.arguments[4])):
        return min(declared, 2 * first + 2 * dt)
    bound = min(declared, Ranges(quantities).of(time)[1])
    return bound if bound < np.inf else 4 * first + 10 * dt
