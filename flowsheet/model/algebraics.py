"""Solve a system's algebraic loops at a point."""

from functools import lru_cache

import casadi as ca
import numpy as np

from flowsheet.common.errors import SolverError
from flowsheet.common.names import listing
from flowsheet.common.quiet import quiet
from flowsheet.compiler.system import System, column_of, names_of
from flowsheet.model.calls import Point
from flowsheet.model.diagnosis import at_bounds, moment, undefined_at, unmet
from flowsheet.model.newton import Equations

_MISSED = 1e-6  # of an equation's largest term


@lru_cache(maxsize=16)
def _equations(system: System) -> Equations:
    x, z, u, p, t = system.symbols()
    return Equations(z, ca.vertcat(x, u, p, t), system.dynamics(x, z, u, p, t)[1], system.algebraics)


@lru_cache(maxsize=16)
def _newton_step(system: System) -> ca.Function:
    arguments = system.symbols()
    residual = system.dynamics(*arguments)[1]
    linear = ca.Function("linear", arguments, [ca.jacobian(residual, arguments[1]), residual])
    symbols = linear.mx_in()
    slopes, missed = linear(*symbols)
    return ca.Function("newton_step", symbols, [-ca.solve(slopes, missed, "csparse"), ca.norm_inf(missed)])


def settle(system: System, point: Point) -> None:
    """Move `point.z` from a guess to a solution."""
    if not system.algebraics:
        return
    root = _equations(system).solve(point.z, np.concatenate([point.x, point.u, point.p, point.t]))
    point.z[:] = root.values
    if not root.converged:
        cause = undefined_at(system, point) or unmet(system, len(system.states) + root.worst)
        raise SolverError(
            f"Cannot solve the algebraic loop for {listing(names_of(system.algebraics))} at "
            f"{moment(system, point.t[0])}. {cause}{at_bounds(system.algebraics, point.z)} "
            "Check that a solution exists there, or give a better guess in initial=."
        )


class Follower:
    """Keeps `point.z` on its solution while the point moves a little at a time, at little cost."""

    def __init__(self, system: System, point: Point) -> None:
        self._system, self._point, self._step = system, point, np.zeros(len(point.z))
        self._floor, self._lower, self._upper = (column_of(system.algebraics, key) for key in ("nominal", "min", "max"))
        self._floor *= 1e-5
        self._missed = np.zeros(1)
        if system.algebraics:
            self._compute = point.bind(_newton_step(system), self._step, self._missed)

    def __call__(self) -> None:
        if self._step.size:
            guess = self._point.z.copy()
            if not self._contracts():
                self._point.z[:] = guess
                settle(self._system, self._point)

    def _contracts(self) -> bool:
        """Take full Newton steps for as long as each is far shorter than the last."""
        z, last = self._point.z, np.inf
        scale = np.abs(z) + self._floor
        with quiet():
            while last > 1e-9:
                try:
                    self._compute()
                except RuntimeError:
                    return False
                if not (length := np.abs(self._step / scale).max()) < last / 2:
                    return False
                z += self._step
                last = length
        # On an infinite slope, as of a root at zero, the step is short however large the miss.
        return bool(self._missed[0] < _MISSED and ((z >= self._lower) & (z <= self._upper)).all())
