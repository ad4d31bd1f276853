"""States that fall below the solver's absolute tolerance, where that matters.

It does not where a state dies away, since its errors die with it, nor where it is only the error of larger states, as
an integral of no error is. It does where a trace builds up or fades slowly.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from flowsheet.common.errors import SolverError
from flowsheet.common.names import listing
from flowsheet.common.notices import warn
from flowsheet.compiler.system import System, column_of, names_of
from flowsheet.model.calls import Point
from flowsheet.model.integration import SEED, SMALL
from flowsheet.model.seeds import seeds, state_slopes
from flowsheet.model.values import Array

_LOST = 1e-3  # this far below where its tolerance turns absolute, a state has lost three digits
_FORGOTTEN = 10.0  # time constants
_LARGEST_DENSE = 300
_REFINEMENTS = 4
_RUNAWAY = 1e3  # times its size, below zero


Path = TypeVar("Path")
Run = Callable[[System, Point, Array], Path]  # moves the point over the times


def resolved(run: Run[Path], system: System, start: Point, times: Array, rtol: float) -> Path:
    """The result of `run`, repeated on a finer scale for as long as such a state is lost."""
    path, rows, names = None, list[int](), names_of(system.states)
    for left in reversed(range(_REFINEMENTS + 1)):
        point, sizes = start.copy(), column_of(system.states, "nominal")
        try:
            path = run(system, point, times)
        except SolverError:
            crossed = left and ((point.x < 0) & (start.x > 0)).any()
            if not (lost := _on_the_way(run, system, start, times, rtol) if crossed else {}):
                if path is None:
                    raise
                break
        else:
            ran_away = ((point.x < -_RUNAWAY * sizes) & (start.x > 0)).any()
            lost = _on_the_way(run, system, start, times, rtol) if ran_away else {}
            if not (lost := lost or _unresolved(system, point, times[-1] - times[0], rtol)):
                return path
        system, rows = _finer(system, lost), list(lost)
    assert path is not None
    warn(
        f"{listing(names[row] for row in rows)} falls below what the solver could resolve, so the result may be wrong. "
        "Declare its nominal as the least size that matters, and min=0 if it cannot be negative."
    )
    return path


def _on_the_way(run: Run, system: System, start: Point, times: Array, rtol: float) -> dict[int, float]:
    """The first states to be lost as they fade. One that is then taken below zero may run away, as Robertson's do."""
    point = start.copy()
    with suppress(SolverError):
        for duration in (times[-1] - times[0]) * 0.25 ** np.arange(40, -1, -1):
            if times[0] + duration > point.t[0]:
                run(system, point, np.array([point.t[0], times[0] + duration]))
                lost = _unresolved(system, point, duration, rtol)
                if any(start.x[row] > 0 for row in lost):
                    return lost
    return {}


def _unresolved(system: System, end: Point, duration: float, rtol: float) -> dict[int, float]:
    """The rows of the states that are lost at the `end` of a run, and their values."""
    least = column_of(system.states, "nominal") * SMALL * _LOST
    least[seeds(system)] *= SEED
    small = np.flatnonzero(np.abs(end.x) < least)
    if not end.x[small].any():
        return {}
    without = end.copy()
    without.x[small] = 0.0
    slopes = state_slopes(system)(*without.parts).sparse().tocsr()[small]
    slopes.data = np.nan_to_num(slopes.data, posinf=1e100, neginf=-1e100)
    noise = rtol * duration * (abs(slopes) @ np.abs(np.append(without.x, without.z)))
    among = slopes[:, small]
    if len(small) > _LARGEST_DENSE:
        lasting = among.diagonal() * duration > -_FORGOTTEN
    else:
        poles, modes = np.linalg.eig(among.toarray())
        rounding = 1e-14 * np.abs(poles[np.abs(poles) < 1e90]).max(initial=0.0)
        lasting = np.abs(modes[:, (poles.real + rounding) * duration > -_FORGOTTEN]).sum(axis=1) > 1e-9
    return {row: end.x[row] for row in small[lasting & (np.abs(end.x[small]) > noise)].tolist()}


def _finer(system: System, lost: dict[int, float]) -> System:
    """The system with these states scaled to their values, which may still be the solver's error."""
    states = list(system.states)
    for row, value in lost.items():
        states[row] = replace(states[row], nominal=max(abs(value), 1e-9 * states[row].nominal))
    return replace(system, states=tuple(states))
