"""Words for what went wrong at a point."""

from collections.abc import Sequence

import numpy as np

from flowsheet.common.errors import SolverError
from flowsheet.common.signal import Signal
from flowsheet.compiler.diagnosis import describe_row, find_nonfinite
from flowsheet.compiler.system import System
from flowsheet.model.assumptions import broken_at
from flowsheet.model.calls import Point
from flowsheet.model.values import Array


def undefined_at(system: System, point: Point) -> str | None:
    """Sentences on the first equation that has no value at `point`, if there is one."""
    rates, (values,) = np.concatenate(point.evaluate(system.dynamics)), point.evaluate(system.outputs)
    if np.isfinite(rates).all() and not np.isnan(values).any():
        return None
    return find_nonfinite(system, point.x, point.z, point.u, point.p, point.t[0]) or "A value is not finite."


def unmet(system: System, row: int) -> str:
    """A sentence on a row of (rhs, residual) that a search could not bring to zero."""
    return f"Furthest from being met is {describe_row(system, row)}."


def at_bounds(signals: Sequence[Signal], values: Array) -> str:
    """A sentence on the variables that a search has pressed against their limits, or ""."""
    pressed = [
        f"{signal.name!r} is at its {side} of {limit:g}"
        for signal, value in zip(signals, values, strict=True)
        for side, limit in (("min", signal.min), ("max", signal.max))
        if abs(value - limit) <= 1e-6 * signal.nominal
    ]
    return f" {'; '.join(pressed[:4])}." if pressed else ""


def moment(system: System, time: float) -> str:
    return f"time {time:.6g} {system.time_unit}".rstrip()


def failure(system: System, point: Point, cause: str | None = None) -> SolverError:
    """The error for a run that cannot go on from `point`."""
    notes = system.structure.notes if system.structure else ()
    opening = f"The simulation failed at {moment(system, point.t[0])}. {cause or undefined_at(system, point)}"
    return SolverError("\n".join([opening, *broken_at(system, point)[:3], *notes]))
