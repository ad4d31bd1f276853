"""What the switches did along a window that the solver has run through without regard to them.

A solver sees one switch by its error control. But it may stride over two at once and lose the pulse between them, so
it must stop there; and it knows nothing of events.
"""

from typing import NamedTuple

import numpy as np

from flowsheet.compiler.switches import Mask, Switches
from flowsheet.model.calls import along
from flowsheet.model.values import Array

_NOISE = 100.0  # times the solver's tolerance, within which a switch is taken to stay on its side


class Finding(NamedTuple):
    """With neither, the window stands."""

    stop: float | None = None  # the window must be run again, only to here
    row: int | None = None  # it stands up to the row before this one, and an event's condition may change in between


def scan(switches: Switches, rows: Array, rtol: float, slack: float) -> Finding:
    """`rows` are a point's values, from the window's start. Times within `slack` of each other count as one."""
    sides, arguments, sizes = along(switches.function, rows)
    times, band = rows[:, -1], _NOISE * rtol * sizes
    if not (flips := sides[1:] != sides[:-1]).any() and len(rows) < 3:
        return Finding()
    if (unsure := (np.abs(arguments) < band) & ~switches.triggers & ~switches.stairs)[1:].any():
        unsure[0] = False
        sure = np.maximum.accumulate(np.where(unsure, 0, np.arange(len(rows))[:, None]), axis=0)
        sides = np.take_along_axis(sides, sure, axis=0)
        flips = sides[1:] != sides[:-1]
    triggered = np.flatnonzero(flips[:, switches.triggers].any(axis=1))
    last = triggered[0] + 1 if triggered.size else len(rows) - 1
    watched = switches.triggers | switches.timed
    passed = (times[: last + 1], sides[: last + 1], arguments[: last + 1])
    crossings, stairs = _crossings(*passed, switches.stairs), switches.stairs
    watched &= ~switches.stairs
    stops = [_near_miss(times, arguments[:, watched], band[:, watched], slack)]
    if (
        steps := _crossings(passed[0], passed[1][:, stairs], passed[2][:, stairs], stairs[stairs])
    ).size and not stairs.all():
        # Other arguments may jump with a stair, as that of t % 100 < 1 does, so it gets an instant of its own.
        ahead = steps.min() - times[0] > 2 * slack
        stops.append(float(steps.min()) - slack if ahead else times[0] + 3 * slack)
    elif (later := crossings[crossings > crossings.min(initial=np.inf) + 4 * slack]).size:
        stops.append(float(crossings.min() + later.min()) / 2)
    elif crossings.size and _hides_another(switches, rows, sides, band, crossings[0]):
        stops.append(float(crossings[0]))
    if (stop := min(stops)) < times[last] - 4 * slack:
        return Finding(stop=stop)
    return Finding(row=int(last) if triggered.size else None)


def _hides_another(switches: Switches, rows: Array, sides: Array, band: Array, time: float) -> bool:
    """Whether at one switch's crossing another is on a side that it has at neither row, as in |x - 5| < 1."""
    cell = min(int(np.searchsorted(rows[:, -1], time, side="right")), len(rows) - 1)
    before, after = rows[cell - 1 : cell + 1]
    there = before + (after - before) * (time - before[-1]) / (after[-1] - before[-1])
    side, argument, _ = along(switches.function, there[None])
    return bool(((side != sides[cell - 1 : cell + 1]).all(axis=0) & (np.abs(argument) > band[cell])).any())


def _crossings(times: Array, sides: Array, arguments: Array, stairs: Mask) -> Array:
    """When the switches cross, by straight lines between the rows."""
    cells, columns = np.nonzero(sides[1:] != sides[:-1])
    before, after, width = arguments[cells, columns], arguments[cells + 1, columns], np.diff(times)[cells]
    level = np.where(stairs[columns], np.where(after > before, np.floor(before) + 1, np.ceil(before) - 1), 0.0)
    with np.errstate(all="ignore"):
        crossings = times[cells] + width * np.clip(np.nan_to_num((level - before) / (after - before), nan=0.5), 0, 1)
        climbs = stairs[columns] & (np.abs(sides[cells + 1, columns] - sides[cells, columns]) > 1)
        return np.append(crossings, (crossings + width / np.abs(after - before))[climbs])


def _near_miss(times: Array, arguments: Array, band: Array, slack: float) -> float:
    """The first time at which an argument may pass zero and come back between two rows, by a parabola through three."""
    if len(times) < 3 or not arguments.size:
        return np.inf
    first, middle, last = times[:-2, None], times[1:-1, None], times[2:, None]
    with np.errstate(all="ignore"):
        slopes = np.diff(arguments, axis=0) / np.diff(times)[:, None]
        curvature = np.diff(slopes, axis=0) / (last - first)
        turn = (first + middle) / 2 - slopes[:-1] / (2 * curvature)
        extreme = arguments[:-2] + (turn - first) * (slopes[:-1] + curvature * (turn - middle))
        ends = np.where(turn < middle, arguments[:-2], arguments[2:]), arguments[1:-1]
        side = np.sign(ends[0] + ends[1])
        gap = np.minimum(side * ends[0], side * ends[1])
        suspect = (gap >= 0) & (side * extreme < gap / 2) & (gap - side * extreme > band[1:-1] * 1e-4)
        suspect &= (turn > first + slack) & (turn < last - slack)
    return float(turn[suspect].min(initial=np.inf))
