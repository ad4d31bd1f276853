"""What stops a solver at a comparison in the equations: a jump that it cannot step over, or sliding along it."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from flowsheet.common.errors import SolverError
from flowsheet.compiler.switches import Mask, ramped, switches_of
from flowsheet.compiler.system import System, column_of, functions_of
from flowsheet.model.algebraics import settle
from flowsheet.model.calls import Point
from flowsheet.model.values import Array

_LAYER = 20.0  # times the solver's tolerance
_MOST_TRIED = 4


class Obstacle(NamedTuple):
    row: int  # among the switches
    distance: float  # in time, at the present rates
    slides: bool  # the equations on both sides lead into it
    steady: float  # a time over which the present rates hold, to the solver's tolerance
    hop: float  # and one over which they may stand for those beyond it


@lru_cache(maxsize=16)
def blended(system: System, rows: frozenset[int], rtol: float) -> System:
    """The system with a thin layer at these switches, in which it finds the blend of both sides that stays there.

    As the layer gets thinner this is Filippov's solution.
    """
    *arguments, rhs, residual, values = ramped(system, sorted(rows), _LAYER * rtol)
    dynamics, outputs = functions_of(arguments, rhs, residual, values)
    return replace(system, dynamics=dynamics, outputs=outputs)


def obstacles(system: System, point: Point, drive: Callable[[Point], None], span: float, rtol: float) -> list[Obstacle]:
    """The nearest comparisons that the point is heading for within `span`. `drive` gives a point its time's inputs."""
    switches, nominal = switches_of(system), column_of(system.states, "nominal")

    def moved(start: Point, rates: Array, time: float) -> Point:
        later = start.copy()
        later.x += time * rates
        later.t += time
        drive(later)
        settle(system, later)
        return later

    def heading(at: Point) -> tuple[Array, Array, Array, float]:
        """The rates of the states, the arguments and their rates, and the time in which a state changes by its size."""
        rates, arguments = at.evaluate(system.dynamics)[0], at.evaluate(switches.function)[1]
        scale = 1 / max(np.max(np.abs(rates) / (np.abs(at.x) + 1e-3 * nominal), initial=0.0), 1 / span)
        nudge = max(1e-3 * rtol * scale, 1e-13 * scale, 16 * np.spacing(at.t[0]))
        return rates, arguments, (moved(at, rates, -nudge).evaluate(switches.function)[1] - arguments) / -nudge, scale

    found = []
    try:
        with np.errstate(all="ignore"):
            rates, arguments, speeds, scale = heading(point)
            distances = np.where(
                switches.jumps | switches.stairs, _gaps(arguments, speeds, switches.stairs) / speeds, np.nan
            )
            sides = point.evaluate(switches.function)[0]
            ahead = np.flatnonzero((distances >= 0) & (distances < span))
            for row in ahead[np.argsort(distances[ahead])][:_MOST_TRIED]:
                for share in (1e-7 * rtol, 1e-4 * rtol, 1e-2 * rtol, rtol):
                    least = max(share * scale, 32 * float(np.spacing(point.t[0])))
                    there = moved(point, rates, distances[row] * 1.001 + least)
                    if crossed := there.evaluate(switches.function)[0][row] != sides[row]:
                        break
                *_, beyond, own_scale = heading(there)
                slides = switches.jumps[row] and crossed and beyond[row] * speeds[row] < 0
                hop = max(least, rtol * min(scale, own_scale))
                found.append(Obstacle(int(row), float(distances[row]), bool(slides), max(hop, rtol * scale), hop))
    except SolverError:
        pass
    return found


def _gaps(arguments: Array, speeds: Array, stairs: Mask) -> Array:
    return np.where(stairs, np.floor(arguments) + (speeds > 0), 0.0) - arguments
