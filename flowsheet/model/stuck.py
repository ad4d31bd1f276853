"""Why an integrator can get no further."""

from collections.abc import Callable

import numpy as np

from flowsheet.common.errors import SolverError
from flowsheet.common.names import listing
from flowsheet.compiler.diagnosis import describe_row, find_pole
from flowsheet.compiler.system import System, column_of, names_of
from flowsheet.model.algebraics import settle
from flowsheet.model.calls import Point
from flowsheet.model.diagnosis import undefined_at


def why_stuck(system: System, point: Point, stretch: float, drive: Callable[[Point], None]) -> str:
    """The solver stops just short of the trouble, so this looks ahead. `drive` gives a point its time's inputs."""
    if np.abs(point.x).max() > 1e100:  # whatever overflowed first
        return _unbounded(system, point, int(np.abs(point.x).argmax()))
    if found := undefined_at(system, point):
        return found
    rates = point.evaluate(system.dynamics)[0]
    speed = np.abs(rates) / np.maximum(np.abs(point.x), column_of(system.states, "nominal"))
    fastest = int(speed.argmax())
    state, ahead = system.states[fastest], point
    for reach in stretch * 4.0 ** np.arange(24):
        if reach * speed[fastest] > 0.1:
            break
        ahead = point.copy()
        ahead.x += reach * rates
        ahead.t += min(reach, stretch + 1e-3 * abs(point.t[0]))  # further on, the inputs may have turned
        drive(ahead)
        if found := undefined_at(system, ahead):
            return found
    later = point.copy()
    later.t += max(1e-6 * abs(point.t[0]), stretch)
    drive(later)
    if found := find_pole(system, point.parts, later.parts) or find_pole(system, point.parts, ahead.parts):
        return found
    if abs(point.x[fastest]) > 1e6 * state.nominal:
        return _unbounded(system, point, fastest)
    try:
        settle(system, later)
    except SolverError as error:
        given = zip(
            system.inputs + system.parameters, np.append(point.u, point.p), np.append(later.u, later.p), strict=True
        )
        return "".join(f"{signal.name!r} has reached {now:.6g}. " for signal, now, then in given if now != then) + str(
            error
        )
    stuck = (
        f"The solver cannot get further; {state.name!r} changes fastest, at a value of {point.x[fastest]:.6g}, by "
        f"{describe_row(system, fastest)}."
    )
    switch = "a switch that flips back and forth (use the smooth functions)"
    if not system.algebraics:
        return f"{stuck} Look for {switch}."
    return (
        f"{stuck} The loop for {listing(names_of(system.algebraics))} may have no single solution here. Look for a "
        f"flow of zero, a quotient 0/0 (for a log-mean difference use log_mean), or {switch}."
    )


def _unbounded(system: System, point: Point, row: int) -> str:
    return f"{system.states[row].name!r} grows without bound: it has reached {point.x[row]:.3g}. Check its balance."
