"""How fast a model's fastest mode is along a run, which decides whether an explicit step is stable there."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

import casadi as ca
import numpy as np

from flowsheet.common.errors import SolverError
from flowsheet.compiler.system import System, column_of
from flowsheet.model.initial import consistent_start
from flowsheet.model.stepper import Stepper
from flowsheet.model.values import Array

RK4_REACH = 2.78  # time constants in one substep, beyond which rk4 turns a decay into a growth

_SAMPLES = (8, 16, 32, 64, 128, 192, 256, 384, 512)
_RETRIES = 3  # a switch that chatters would otherwise take seconds to give up on
_LARGEST_DENSE = 60  # states

Point = tuple[Array, Array, Array, Array, float]  # x, z, u, p, t


def long_run(system: System, dt: float, u: Array) -> Iterator[Point]:
    """Points of a run from the model's start, until it fails or clearly leaves the states' bounds."""
    p, slack = column_of(system.parameters), 1e-6 * column_of(system.states, "nominal")
    low, high = column_of(system.states, "min") - slack, column_of(system.states, "max") + slack
    try:
        plant = Stepper(system, *consistent_start(system, None, u, p), u, p, rtol=1e-6, retries=_RETRIES)
        for sample in _SAMPLES:
            plant.advance(sample * dt - plant.time)
            if np.any((plant.x < low) | (plant.x > high)):
                return
            yield plant.x.copy(), plant.z.copy(), u, p, plant.time
    except SolverError:
        return


def fastest_rate(system: System, points: Iterable[Point]) -> float:
    """The largest size of a decaying eigenvalue of an ODE at the points. Infinite slopes are skipped."""
    jacobian, fastest = _jacobian(system), 0.0
    for point in points:
        matrix = jacobian(*point).full()
        if np.isfinite(matrix).all():
            # In a large model the diagonal stands in for the eigenvalues, which it equals in a chain of units.
            rates = np.linalg.eigvals(matrix) if len(matrix) <= _LARGEST_DENSE else matrix.diagonal()
            fastest = max(fastest, np.abs(rates[rates.real < 0]).max(initial=0.0))
    return float(fastest)


@lru_cache(maxsize=16)
def _jacobian(system: System) -> ca.Function:
    symbols = system.symbols()
    return ca.Function("jacobian", symbols, [ca.jacobian(system.dynamics(*symbols)[0], symbols[0])])
