"""A scaled, sparse Newton method that keeps inside bounds and copes with singular Jacobians."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from flowsheet.model.values import Array

_TOLERANCE = 1e-11  # on each residual, relative to the size of its equation's terms
_ROUNDING = 1e-8  # accepted when no step improves on it
_ITERATIONS = 60


@dataclass(frozen=True)
class Root:
    """Where a search ended."""

    values: Array
    misfit: Array  # each residual relative to the size of its equation's terms

    @property
    def error(self) -> float:
        return float(np.nan_to_num(np.abs(self.misfit), nan=np.inf, posinf=np.inf).max(initial=0.0))

    @property
    def converged(self) -> bool:
        return self.error <= _ROUNDING


class Equations:
    """residual(unknowns, data) = 0. Where that leaves unknowns open, they move as little as they can."""

    def __init__(self, unknowns: ca.SX, data: ca.SX, residual: ca.SX, nominal: Array, lower: Array, upper: Array):
        self._residual = ca.Function("residual", [unknowns, data], [ca.densify(residual)])
        self._jacobian = ca.Function("jacobian", [unknowns, data], [ca.jacobian(residual, unknowns)])
        self.nominal, self.lower, self.upper = nominal, lower, upper

    def residual(self, values: Array, data: Array) -> Array:
        return self._residual(values, data).full().ravel()

    def jacobian(self, values: Array, data: Array) -> Any:
        """The sparse Jacobian; taken a hair inside the bounds where it is infinite, as for sqrt(h) at h = 0."""
        matrix = self._jacobian(values, data)
        if not matrix.is_regular():
            inward = np.where(values >= self.upper, -1.0, 1.0) * np.linspace(1.0, 2.0, len(values))
            matrix = self._jacobian(values + 1e-9 * self.nominal * inward, data)
        sparse = matrix.sparse()
        sparse.data[~np.isfinite(sparse.data)] = 0.0
        return sparse

    def solve(self, guess: Array, data: Array) -> Root:
        """Damped Newton steps from `guess`."""
        from scipy.sparse import diags

        values = np.clip(guess, self.lower, self.upper)
        residual = self.residual(values, data)
        for remaining in reversed(range(_ITERATIONS)):
            scale = np.maximum(self.nominal, np.abs(values))
            jacobian = self.jacobian(values, data) @ diags(scale)
            size = np.asarray(abs(jacobian).sum(axis=1)).ravel()
            size[size == 0] = 1.0
            root = Root(values, residual / size)
            if root.error == 0 or not np.isfinite(root.error) or not remaining:
                break
            step = scale * _newton_step(diags(1 / size) @ jacobian, root.misfit)
            better = self._line_search(values, step, data, size, np.linalg.norm(root.misfit))
            if better is None:
                break
            values, residual = better
            # A small residual can hide a slow mode or a trace species, so the step must have died out too.
            if root.error <= _TOLERANCE and np.all(np.abs(step) <= 1e-6 * np.abs(values) + 1e-14 * scale):
                return Root(values, residual / size)
        return root

    def _line_search(
        self, values: Array, step: Array, data: Array, size: Array, norm: Any
    ) -> tuple[Array, Array] | None:
        # Stopping short of a bound keeps clear of the infinite slopes that tend to sit on it.
        least, most = values + 0.99 * (self.lower - values), values + 0.99 * (self.upper - values)
        for length in 0.5 ** np.arange(30):
            trial = np.clip(values + length * step, least, most)
            residual = self.residual(trial, data)
            with np.errstate(over="ignore"):
                if np.linalg.norm(residual / size) <= (1 - 1e-4 * length) * norm:
                    return trial, residual
        return None


def _newton_step(jacobian: Any, residual: Array) -> Array:
    """The Newton step, or the shortest least-squares step where the Jacobian is singular or not square."""
    from scipy.sparse import bmat, identity
    from scipy.sparse.csgraph import structural_rank
    from scipy.sparse.linalg import splu

    rows, columns = jacobian.shape
    if rows == columns == structural_rank(jacobian.tocsr()):
        try:
            factors = splu(jacobian.tocsc())
            if np.abs(factors.U.diagonal()).min() > 1e-13:
                return factors.solve(-residual)
        except RuntimeError:
            pass
    damping = 1e-8
    system = bmat([[damping * identity(columns), jacobian.T], [jacobian, -damping * identity(rows)]], format="csc")
    return splu(system).solve(np.concatenate([np.zeros(columns), -residual]))[:columns]


def equations_in(unknowns: ca.SX, data: ca.SX, residual: ca.SX, signals: Any) -> Equations:
    """Equations whose unknowns take their scales and bounds from `signals`."""
    nominal, lower, upper = (np.array([getattr(s, key) for s in signals], float) for key in ("nominal", "min", "max"))
    return Equations(unknowns, data, residual, nominal, lower, upper)
