"""Consistent initialisation."""

from functools import lru_cache

import casadi as ca
import numpy as np

from flowsheet.common.errors import SolverError
from flowsheet.common.names import listing
from flowsheet.compiler.system import System, column_of, names_of
from flowsheet.model.newton import Equations, equations_in
from flowsheet.model.values import Array, Values, expand


def consistent_start(system: System, initial: Values | None, u: Array, p: Array, t: float = 0.0) -> tuple[Array, Array]:
    """States and algebraic variables (x, z) that satisfy the equations at time `t`."""
    given = expand(system, initial, "initial")
    x, z = (np.array([given.get(s.name, s.value) for s in group]) for group in (system.states, system.algebraics))
    return x, solve_algebraics(system, x, z, u, p, t)


@lru_cache(maxsize=32)
def _algebraic_equations(system: System) -> Equations:
    x, z, u, p, t = system.symbols()
    return equations_in(z, ca.vertcat(x, u, p, t), system.dynamics(x, z, u, p, t)[1], system.algebraics)


def solve_algebraics(system: System, x: Array, guess: Array, u: Array, p: Array, t: float) -> Array:
    """The z that belongs to (x, u, p, t), sought from `guess`."""
    if not system.algebraics:
        return column_of(())
    root = _algebraic_equations(system).solve(guess, np.concatenate([x, u, p, [t]]))
    if not root.converged:
        raise SolverError(f"Cannot solve for {listing(names_of(system.algebraics))} at time {t:g}.")
    return root.values
