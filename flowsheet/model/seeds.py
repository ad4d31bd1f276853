"""The states that can die down to a trace and grow from it again, as cells or an infection do.

Their errors grow with them, so a run must keep their relative accuracy far below their usual size.
"""

from functools import lru_cache

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from flowsheet.compiler.system import System, column_of
from flowsheet.model.calls import jacobian, point_of

_SAMPLES, _ROUNDS = 24, 6
_MOST_STATES, _LARGEST_DENSE = 2000, 100


@lru_cache(maxsize=16)
def state_slopes(system: System) -> ca.Function:
    """The rates' Jacobian by (x, z)."""
    arguments = system.symbols()
    return ca.Function("slopes", arguments, [jacobian(system.dynamics(*arguments)[0], ca.vertcat(*arguments[:2]))])


@lru_cache(maxsize=16)
def seeds(system: System) -> NDArray[np.bool_]:
    """At random points, find states that stay zero if they all are, and see whether together they would grow."""
    signals = system.states + system.algebraics + system.inputs + system.parameters
    count, random = len(system.states), np.random.default_rng(0)
    found, rates = np.zeros(count, bool), np.empty(count)
    point = point_of(system, {}, 0.0)
    evaluate, usual = point.bind(system.dynamics, rates), point.values[:-1].copy()
    usual[:count] = column_of(system.states, "nominal")
    low, high = (column_of(signals, side) for side in ("min", "max"))
    for _ in range(_SAMPLES * (count <= _MOST_STATES)):
        point.values[:-1] = np.clip(usual * 10 ** random.uniform(-1, 1, len(usual)), low, high)
        living, absent = point.x.copy(), random.random(count) < 0.5
        for _ in range(_ROUNDS):
            point.x[:] = np.where(absent, 0.0, living)
            evaluate()
            if not rates[absent].any():
                break
            absent &= rates == 0
        if absent.any() and not rates[absent].any() and not found[absent].all():
            found[absent] |= _growing(
                state_slopes(system)(*point.parts).sparse()[:, :count][absent][:, absent].toarray()
            )
    return found


def _growing(slopes: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Those in a group of which each feeds the others and which gains."""
    from scipy.sparse.csgraph import connected_components

    slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
    groups = connected_components(slopes > 0, connection="strong")[1]
    growing = slopes.diagonal() > 0
    for group in np.flatnonzero((sizes := np.bincount(groups)) > 1):
        if sizes[group] <= _LARGEST_DENSE:
            poles = np.linalg.eigvals(slopes[np.ix_(groups == group, groups == group)])
            growing[groups == group] |= poles.real.max() > 1e-9 * np.abs(poles).max()
    return growing
