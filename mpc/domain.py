"""Let predictions pass a state's bound where the model ends, as sqrt(level) does at an empty tank."""

from dataclasses import replace
from functools import lru_cache

import casadi as ca
import numpy as np

from flowsheet.compiler.system import System, column_of
from flowsheet.model.linear import functions_of

_MARGIN = 1e-3  # of a state's nominal size


@lru_cache(maxsize=16)  # so that controllers of one model share their integrator
def extended(system: System) -> System:
    """The same system, except within a margin of those bounds at which it is finite and beyond which it is not.

    There the equations see the state approach its bound smoothly and never reach it. A controller can then start from
    an empty tank, and try plans that would drain one.
    """
    x, *others = arguments = system.symbols()
    seen, margins = ca.SX(x), _MARGIN * column_of(system.states, "nominal")
    for side, inward in (("min", 1), ("max", -1)):
        for row, bound in enumerate(column_of(system.states, side)):
            margin = margins[row]
            if np.isfinite(bound) and not _finite(system, row, bound - inward * margin) and _finite(system, row, bound):
                depth = inward * (seen[row] - bound)
                seen[row] = ca.if_else(depth > margin, seen[row], bound + inward * margin**2 / (2 * margin - depth))
    if ca.is_equal(seen, x):
        return system
    values = ca.vertsplit(system.outputs(seen, *others))
    for state, symbol in zip(system.states, ca.vertsplit(x), strict=True):
        values[system.positions[state.name]] = symbol
    rhs, residual = system.dynamics(seen, *others)
    dynamics, outputs = functions_of(arguments, rhs, residual, ca.vertcat(*values))
    return replace(system, dynamics=dynamics, outputs=outputs)


def _finite(system: System, row: int, value: float) -> bool:
    """Whether the equations can be evaluated at the declared start, with one state at `value`."""
    point = [column_of(group) for group in (system.states, system.algebraics, system.inputs, system.parameters)]
    point[0][row] = value
    return all(part.is_regular() for part in system.dynamics(*point, 0))
