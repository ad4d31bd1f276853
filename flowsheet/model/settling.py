"""Following a plant until it is at rest."""

from collections.abc import Iterator

import numpy as np

from flowsheet.compiler.system import System, column_of
from flowsheet.model.newton import Equations
from flowsheet.model.stepper import Stepper
from flowsheet.model.values import Array

_GROWTH = 4.0  # of each stretch over the last
_DISCRETE_STRETCHES = 8
_ORDER = 4
_TOLERANCE, _FLOOR = 1e-7, 1e-4  # relative, down to this share of a variable's size
_MOST_STEPS = 6000
_LONGEST = 1e100


def stretches(system: System, stepper: Stepper, count: int) -> Iterator[float]:
    """Run for ever longer, with the clock held. Yields the length of each stretch once it is done, and first 0."""
    stepper.settle()
    yield 0.0
    rates = stepper.point.evaluate(system.dynamics)[0]
    speed, start = np.abs(rates / column_of(system.states, "nominal")).max(), stepper.time
    first = system.sample_time or (0.1 / speed if 1e-12 < speed < np.inf else 1.0)
    for duration in first * _GROWTH ** np.arange(_DISCRETE_STRETCHES if system.sample_time else count):
        stepper.time = start
        stepper.advance(duration)
        yield duration


def slow_stretches(equations: Equations, mass: Array, values: Array, data: Array, length: float) -> Iterator[Array]:
    """The values after ever longer stretches of `mass` @ der(values) = residual, from a step of about `length`.

    This goes on where a step is too long for CVODES, whose matrix then loses the slow modes to rounding. It is the
    linearly implicit Euler method with extrapolation (Deuflhard, 1985).
    """
    time, mark = 0.0, length
    for _ in range(_MOST_STEPS):
        scale = np.abs(values) + _FLOOR * equations.nominal
        with np.errstate(all="ignore"):
            better, worse = _extrapolated(equations, mass, values, data, length, scale)
            error = np.nan_to_num(np.abs((better - worse) / scale).max() / _TOLERANCE, nan=np.inf)
        if error <= 1:
            values, time = np.clip(better, equations.lower, equations.upper), time + length
        length *= np.clip(0.9 * max(error, 1e-10) ** (-1 / _ORDER), 0.1, _GROWTH)
        if time >= mark:
            mark = _GROWTH * time
            yield values
        if not 0 < length < _LONGEST:
            return


def _extrapolated(
    equations: Equations, mass: Array, values: Array, data: Array, length: float, scale: Array
) -> tuple[Array, Array]:
    """One step, to the full order and to one less."""
    from scipy.linalg.lapack import dgetrf, dgetrs

    slopes, first, row = equations.slopes(values, data).toarray(), equations.residual(values, data), list[Array]()
    for count in range(1, _ORDER + 1):
        matrix = (mass * (count / length) - slopes) * scale
        sizes = np.abs(matrix).max(axis=1)
        factors, pivots, _ = dgetrf(matrix / sizes[:, None])
        moved = np.zeros(len(values))
        for step in range(count):
            residual = equations.residual(values + moved, data) if step else first
            moved = moved + scale * dgetrs(factors, pivots, residual / sizes)[0]
        last, row = row, [moved]
        for depth, earlier in enumerate(last, 1):
            row.append(row[-1] + (row[-1] - earlier) / (count / (count - depth) - 1))
    return values + row[-1], values + row[-2]
