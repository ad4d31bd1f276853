"""Let a run reach or pass a state's bound where the model ends, as sqrt(level) does at an empty tank."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import casadi as ca
import numpy as np

from flowsheet.compiler.system import System, column_of, functions_of

_MARGIN = 1e-3  # of a state's nominal size
HAIR = 1e-6  # likewise: too little for a sensor to see
_NOISE = 0.02  # likewise

_OfDepth = Callable[[ca.SX, float], ca.SX | float]  # of how far a state is inside its bound, and the margin


@lru_cache(maxsize=16)  # so that controllers of one model share their integrator
def extended(system: System, share: float = _MARGIN) -> System:
    """The same system, except within a margin of its edges, which is this `share` of the state's nominal size.

    There the equations see the state approach its bound smoothly and never reach it. A controller can then start from
    an empty tank, and try plans that would drain one.
    """
    return _seeing(system, share, lambda depth, margin: depth <= margin, _approach)


@lru_cache(maxsize=16)
def tolerant(system: System, share: float) -> System:
    """The same system, except that a state past an edge by less than this `share` of its nominal size counts as on it.

    A tank that runs dry gets there by the solver's error alone. One that is pumped further down is still an error.
    """
    return _seeing(system, share, lambda depth, margin: ca.logic_and(depth < 0, depth > -margin), lambda *_: 0)


@lru_cache(maxsize=16)
def rounded(system: System) -> System:
    """As `extended` by a hair, but only as far past an edge as noise may take an estimate.

    Further out the equations still fail, which tells an estimator to start again from the bound.
    """
    return _seeing(
        system, HAIR, lambda depth, margin: ca.logic_and(depth <= margin, depth > -margin * _NOISE / HAIR), _approach
    )


def _approach(depth: ca.SX, margin: float) -> ca.SX:
    return margin**2 / (2 * margin - depth)


def _seeing(system: System, share: float, near: _OfDepth, instead: _OfDepth) -> System:
    """`near` an edge, the equations see another depth `instead`.

    An edge is a state's bound at which the equations are finite and beyond which they are not.
    """
    x, *others = arguments = system.symbols()
    seen, sizes = ca.SX(x), column_of(system.states, "nominal")
    for side, inward in (("min", 1), ("max", -1)):
        for row, bound in enumerate(column_of(system.states, side)):
            beyond, margin = bound - inward * _MARGIN * sizes[row], share * sizes[row]
            if np.isfinite(bound) and not _finite(system, row, beyond) and _finite(system, row, bound):
                depth = inward * (seen[row] - bound)
                seen[row] = ca.if_else(near(depth, margin), bound + inward * instead(depth, margin), seen[row])
    if ca.is_equal(seen, x):
        return system
    values = ca.vertsplit(system.outputs(seen, *others))
    for state, symbol in zip(system.states, ca.vertsplit(x), strict=True):
        values[system.positions[state.name]] = symbol
    rhs, residual = system.dynamics(seen, *others)
    dynamics, outputs = functions_of(arguments, rhs, residual, ca.vertcat(*values))
    if hybrid := system.hybrid:  # a condition must still see a state reach its bound
        conditions = hybrid.at(arguments).conditions
        hybrid = hybrid.rewritten(arguments, hybrid.at([seen, *others])._replace(conditions=conditions))
    return replace(system, dynamics=dynamics, outputs=outputs, hybrid=hybrid)


def _finite(system: System, row: int, value: float) -> bool:
    """Whether the equations can be evaluated at the declared start, with one state at `value`."""
    point = [column_of(group) for group in (system.states, system.algebraics, system.inputs, system.parameters)]
    point[0][row] = value
    return all(part.is_regular() for part in system.dynamics(*point, 0))
