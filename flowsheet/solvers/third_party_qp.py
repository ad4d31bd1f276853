"""A QP with soft rows on DAQP or qpOASES, which know only hard ones.

A soft row's cost is linear below, between and above its limits, so the problem is solved as a series of hard ones, each
with every soft row kept to one of those pieces. That is exact, as slack variables with a quadratic weight would not be.
"""

import io
from contextlib import redirect_stdout

import casadi as ca
import numpy as np

from flowsheet.solvers.active_set import Array, Problem, iteration_limit

_ACCURACY = 1e-8


class ThirdPartyQP:
    """`solver` ("daqp" or "qpoases") for n variables and m rows. `x` and `multipliers` hold the result."""

    def __init__(self, solver: str, n: int, m: int) -> None:
        limit = iteration_limit(n + m)
        options: dict[str, dict[str, object]] = {
            "qpoases": {"printLevel": "none", "nWSR": limit, "terminationTolerance": 1e-14},
            "daqp": {"daqp": {"primal_tol": 1e-10, "iter_limit": limit}},
        }
        shapes = {"h": ca.Sparsity.dense(n, n), "a": ca.Sparsity.dense(m, n)}
        with redirect_stdout(io.StringIO()):  # qpOASES has a banner
            function = ca.conic("qp", solver, shapes, {**options[solver], "error_on_fail": False})
            self._buffer, self._evaluate = function.buffer()
        self._hessian, self._rows = np.zeros((n, n), order="F"), np.zeros((m, n), order="F")
        self._gradient, self.x = np.zeros((2, n))
        self._lower, self._upper, self.multipliers = lower, upper, multipliers = np.zeros((3, n + m))
        inputs = {"h": self._hessian, "g": self._gradient, "a": self._rows, "lbx": lower[:n], "ubx": upper[:n]}
        for name, array in {**inputs, "lba": lower[n:], "uba": upper[n:]}.items():
            self._buffer.set_arg(function.index_in(name), array.ravel(order="F").data)
        for name, array in {"x": self.x, "lam_x": multipliers[:n], "lam_a": multipliers[n:]}.items():
            self._buffer.set_res(function.index_out(name), array.data)

    def solve(self, problem: Problem) -> bool:
        """Move soft rows from piece to piece (-1 below, 0 between, 1 above) while a multiplier asks for it."""
        cap, soft = problem.cap, np.isfinite(problem.cap)
        self._hessian[:], self._rows[:] = problem.hessian, problem.normals[len(self.x) :]
        piece = np.zeros(len(cap))
        solved = self._solve_hard(problem, piece, problem.lower, problem.upper)
        if not solved and soft.any():
            lower, upper = np.where(soft, -np.inf, problem.lower), np.where(soft, np.inf, problem.upper)
            if not self._solve_hard(problem, piece, lower, upper):
                return False
            values = problem.normals @ self.x
            piece = soft * ((values > problem.upper) * 1.0 - (values < problem.lower))
            solved = self._solve_pieces(problem, piece)
        for _ in range(2 * len(cap)):
            force = self.multipliers
            up = np.where(piece == 0, force > cap * (1 + 1e-11), (piece < 0) & (force > 1e-11 * cap))
            down = np.where(piece == 0, force < -cap * (1 + 1e-11), (piece > 0) & (force < -1e-11 * cap))
            if not solved or not (up | down).any():
                return solved
            piece = piece + up - down
            solved = self._solve_pieces(problem, piece)
        return False

    def _solve_pieces(self, problem: Problem, piece: Array) -> bool:
        lower = np.where(piece > 0, problem.upper, np.where(piece < 0, -np.inf, problem.lower))
        upper = np.where(piece < 0, problem.lower, np.where(piece > 0, np.inf, problem.upper))
        return self._solve_hard(problem, np.where(piece == 0, 0.0, piece * problem.cap), lower, upper)

    def _solve_hard(self, problem: Problem, price: Array, lower: Array, upper: Array) -> bool:
        self._lower[:], self._upper[:], self._gradient[:] = lower, upper, problem.gradient + price @ problem.normals
        try:
            with redirect_stdout(io.StringIO()):
                self._evaluate()
        except RuntimeError:
            return False
        self.multipliers += price
        return self._buffer.stats()["success"] and self._is_optimal(problem, self.multipliers - price)

    def _is_optimal(self, problem: Problem, force: Array) -> bool:
        """Both solvers now and then report success with a wrong answer."""
        values, size = problem.normals @ self.x, abs(self.x).max() + 0.01 * abs(self._gradient).max()
        stationarity = abs(self._hessian @ self.x + self._gradient + force @ problem.normals).max()
        pressing = np.where(abs(force) > _ACCURACY * size, force, 0.0)
        above = values - np.where(pressing < 0, self._lower, self._upper)
        below = np.where(pressing > 0, self._upper, self._lower) - values
        return bool(max(stationarity, above.max(), below.max()) <= _ACCURACY * size)
