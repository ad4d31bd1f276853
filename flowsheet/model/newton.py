"""A scaled, sparse Newton method that keeps inside bounds and copes with singular Jacobians."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from flowsheet.common.signal import Signal
from flowsheet.compiler.system import column_of
from flowsheet.model.calls import jacobian
from flowsheet.model.values import Array

_TOLERANCE = 1e-11  # on each residual, relative to the size of its equation's terms
_ROUNDING = 1e-9  # accepted when no step improves on it
_UNCLEAR = 1e9  # a condition number
_ITERATIONS = 60
_CONTINUATION_STEPS = 30
_RELAXATION_STEPS = 150
_STRIDE, _LONGEST_STEP = 1.0, 3.0  # in each unknown's own size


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

    @property
    def worst(self) -> int:
        return int(np.abs(self.misfit).argmax())


class Equations:
    """residual(unknowns, data) = 0, with the scales and bounds of `signals`. Unknowns left open move least."""

    def __init__(self, unknowns: ca.SX, data: ca.SX, residual: ca.SX, signals: Sequence[Signal]) -> None:
        self._residual = ca.Function("residual", [unknowns, data], [ca.densify(residual)])
        self._jacobian = ca.Function("jacobian", [unknowns, data], [jacobian(residual, unknowns)])
        # One directional derivative, with uneven weights so that terms do not cancel, sizes the terms in the data.
        weights = np.random.default_rng(0).uniform(0.5, 1.5, data.numel())
        self._terms = ca.Function("terms", [unknowns, data], [ca.jtimes(residual, data, data * weights)])
        self._declared = column_of(signals)
        self.nominal, self.lower, self.upper = (column_of(signals, key) for key in ("nominal", "min", "max"))

    def residual(self, values: Array, data: Array) -> Array:
        return self._residual(values, data).full().ravel()

    def solve(self, guess: Array, data: Array) -> Root:
        """Newton's method from `guess`, then from beside it, warily, and by continuation: the best that any reaches."""
        best = self.newton(guess, data)
        if best.converged and self._is_on_a_plateau(best.values, guess, data):
            edge = self.newton(guess, data, iterations=3 * _ITERATIONS, wary=True)
            best = edge if edge.converged else best
        beside = self._inside(np.clip(guess, self.lower, self.upper), 0.1)
        # The last solution may lie where a slope is infinite, as a pressure does beside a shut valve.
        for start, wary in ((beside, False), (guess + (self._declared - guess) / 10, False), (guess, True)):
            if not best.converged:
                trial = self.newton(start, data, iterations=(1 + 2 * wary) * _ITERATIONS, wary=wary)
                best = min(best, trial, key=lambda root: root.error)
        if not best.converged:
            best = min(best, self._continuation(self._inside(guess, 1e-3), data), key=lambda root: root.error)
        return best

    def newton(
        self, guess: Array, data: Array, offset: Array | float = 0.0, iterations: int = _ITERATIONS, wary: bool = False
    ) -> Root:
        """Damped Newton steps towards residual = `offset`.

        `wary` ones keep off plateaus, where a slope is lost. A root may lie at the edge of one, as in a pinch.
        """
        values = np.clip(guess, self.lower, self.upper)
        residual = self.residual(values, data) - offset
        # A slope that grows without end, as that of sqrt(h) near 0, must not make every residual look small.
        usual = abs(self.slopes(self._inside(values, 1e-3), data)) @ self.nominal
        for remaining in reversed(range(iterations)):
            slopes, scale = self.slopes(values, data), self.scale(values)
            size = abs(slopes) @ np.abs(values) + np.minimum(abs(slopes) @ self.nominal, usual)
            size += np.nan_to_num(np.abs(self._terms(values, data).full().ravel()), posinf=0.0)
            size = np.where(size > 0, size, np.abs(residual) + 1e-300)
            root = Root(values, residual / size)
            if root.error == 0 or not np.isfinite(root.error) or not remaining:
                break
            matrix, rows = _equilibrated(slopes, scale)
            step = scale * _least_step(matrix, residual / rows)
            # A small residual can hide a slow mode or a trace species, so the step must have died out too.
            if root.error <= _TOLERANCE and np.all(np.abs(step) <= 1e-12 * np.abs(values) + 1e-20 * scale):
                break
            if (
                better := self._line_search(root, step, data, offset, size, int(np.count_nonzero(slopes.data)) * wary)
            ) is None:
                break
            values, residual = better
        return root

    def relax(self, guess: Array, data: Array, states: int) -> Root:
        """Pseudo-transient continuation (Kelley and Keyes, 1998), where the first residuals are the `states`' rates.

        Each step is one Newton step of the implicit Euler method, and they lengthen for as long as they move little.
        So it follows the plant roughly, and strides over a start-up that an accurate run could not get through.
        """
        from scipy.sparse import csc_matrix

        diagonal = np.arange(states)
        mass = csc_matrix((np.ones(states), (diagonal, diagonal)), (len(self.residual(guess, data)), len(guess)))
        values = np.clip(guess, self.lower, self.upper)
        rates = np.abs(self.slopes(values, data).diagonal()[:states])
        best, length = self.newton(values, data, iterations=1), 1 / (rates.max(initial=0.0) or 1.0)
        for count in range(1, _RELAXATION_STEPS + 1):
            residual, scale = self.residual(values, data), self.scale(values)
            matrix, rows = _equilibrated(csc_matrix(self.slopes(values, data) - mass / length), scale)
            step = _least_step(matrix, np.nan_to_num(residual) / rows)
            moved = np.abs(step[:states]).max(initial=0.0)
            trial = np.clip(
                values + scale * step / max(1.0, np.abs(step).max() / _LONGEST_STEP), self.lower, self.upper
            )
            if not np.isfinite(self.residual(trial, data)).all():
                length /= 4
                continue
            values = trial
            length *= np.clip(_STRIDE / (moved or _STRIDE / 10), 0.5, 3.0)
            if moved < 1e-4 or count % 25 == 0:
                best = min(best, self.newton(values, data, iterations=15), key=lambda root: root.error)
                if best.converged or not np.isfinite(length):
                    break
        return self.newton(best.values, data) if best.converged else best

    def poles(self, values: Array, data: Array, states: int, loops: int) -> NDArray[np.complex128]:
        """The eigenvalues at a solution. Unknowns and residuals begin with those of the `states`, then the `loops`."""
        scale, size = self.scale(values), states + loops
        slopes = (self.slopes(values, data).toarray() * scale)[:size, :size]
        matrix = slopes[:states, :states]
        if loops:
            through = np.linalg.lstsq(slopes[states:, states:], slopes[states:, :states], rcond=1e-15)[0]
            matrix = matrix - slopes[:states, states:] @ through
        return np.linalg.eigvals(matrix / scale[:states, None])

    def is_clear(self, values: Array, data: Array) -> bool:
        """Whether rounding leaves no doubt that a solution is the only one nearby."""
        from scipy.sparse.linalg import splu

        matrix, _ = _equilibrated(self.slopes(values, data), self.scale(values))
        if self.undetermined(values, data).any():
            return False
        # A pivot may be far from zero though the matrix is singular. What the inverse does to a probe cannot hide that.
        probe = np.random.default_rng(0).standard_normal(len(values))
        try:
            return matrix.shape[0] > len(values) or bool(np.abs(splu(matrix).solve(probe)).max() < _UNCLEAR)
        except (RuntimeError, ValueError):
            return False

    def undetermined(self, values: Array, data: Array) -> NDArray[np.bool_]:
        """Which unknowns could move away from a solution without upsetting an equation."""
        matrix, _ = _equilibrated(self.slopes(values, data), self.scale(values))
        probe = np.random.default_rng(0).uniform(1.0, 2.0, len(values))
        return np.abs(probe + _least_step(matrix, matrix @ probe)) > 1e-3

    def scale(self, values: Array) -> Array:
        return np.maximum(self.nominal, np.abs(values))

    def _is_on_a_plateau(self, values: Array, guess: Array, data: Array) -> bool:
        """Then any point near it is a solution too, and the one at its edge is the limit of those beside it."""
        here, before = (np.count_nonzero(self._jacobian(point, data).nonzeros()) for point in (values, guess))
        return bool(here < before and self.undetermined(values, data).any())

    def _inside(self, values: Array, fraction: float) -> Array:
        """`values`, with those on a bound or at zero moved off it."""
        margin = np.minimum(fraction * self.nominal, (self.upper - self.lower) / 4) * np.linspace(1, 1.5, len(values))
        return np.clip(np.where(values == 0, margin, values), self.lower + margin, self.upper - margin)

    def slopes(self, values: Array, data: Array) -> Any:
        matrix = self._jacobian(values, data)
        if not matrix.is_regular():
            matrix = self._jacobian(self._inside(values, 1e-9), data)
        sparse = matrix.sparse()
        sparse.data[~np.isfinite(sparse.data)] = 0.0
        return sparse

    def _line_search(
        self, root: Root, step: Array, data: Array, offset: Array | float, size: Array, fewest_slopes: int
    ) -> tuple[Array, Array] | None:
        # Stopping short of a bound keeps clear of the infinite slopes that tend to sit on it.
        least, most = (root.values + 0.99 * (bound - root.values) for bound in (self.lower, self.upper))
        for length in 0.5 ** np.arange(3 if root.error <= _TOLERANCE else 30):
            trial = np.clip(root.values + length * step, least, most)
            if fewest_slopes and np.count_nonzero(self.slopes(trial, data).data) < fewest_slopes:
                continue
            residual = self.residual(trial, data) - offset
            with np.errstate(over="ignore"):
                if np.linalg.norm(residual / size) <= (1 - 1e-4 * length) * np.linalg.norm(root.misfit):
                    return trial, residual
        return None

    def _continuation(self, guess: Array, data: Array) -> Root:
        """Shrink the residual at the guess to nothing, in steps that Newton's method can follow."""
        values, left, stride = guess, 1.0, 0.1
        start = self.residual(guess, data)
        for _ in range(_CONTINUATION_STEPS):
            if left == 0 or stride < 1e-3 or not np.isfinite(start).all():
                break
            target = max(left - stride, 0.0)
            root = self.newton(values, data, target * start, iterations=8)
            values, left, stride = (root.values, target, 2 * stride) if root.converged else (values, left, stride / 4)
        return self.newton(values, data)


def _equilibrated(slopes: Any, scale: Array) -> tuple[Any, Array]:
    """The Jacobian by scaled unknowns with rows of unit size, and what each row was divided by."""
    matrix = slopes.copy()
    matrix.data *= np.repeat(scale, np.diff(matrix.indptr))
    rows = np.bincount(matrix.indices, np.abs(matrix.data), matrix.shape[0]).astype(float)
    rows[rows == 0] = 1.0
    matrix.data /= rows[matrix.indices]
    matrix.eliminate_zeros()
    return matrix, rows


def _least_step(matrix: Any, residual: Array) -> Array:
    """The Newton step, or the shortest least-squares step where the Jacobian is singular or not square."""
    from scipy.sparse import bmat, identity
    from scipy.sparse.csgraph import structural_rank
    from scipy.sparse.linalg import splu

    rows, columns = matrix.shape
    if rows == columns == structural_rank(matrix.tocsr()):
        try:
            factors = splu(matrix)
            if np.abs(factors.U.diagonal()).min() > 1e-12:
                return factors.solve(-residual)
        except RuntimeError:
            pass
    damping = 1e-8
    system = bmat([[damping * identity(columns), matrix.T], [matrix, -damping * identity(rows)]], format="csc")
    return splu(system).solve(np.concatenate([np.zeros(columns), -residual]))[:columns]
