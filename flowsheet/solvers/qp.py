"""A program's Solve operation in Python."""

from collections.abc import Callable
from typing import Any

import numpy as np

from flowsheet.program.operations import BAD_NUMBERS, INFEASIBLE, ITERATION_LIMIT, SOLVED, Solve
from flowsheet.program.slots import Views
from flowsheet.solvers.active_set import ActiveSet, Array, Problem
from flowsheet.solvers.third_party_qp import ThirdPartyQP

# "auto" is our own solver. It also decides the problems on which one of the others fails.
QP_SOLVERS = ("auto", "daqp", "qpoases")


def bind_solver(solve: Solve, views: Views) -> Callable[[], None]:
    """A function that solves the QP held in `views`."""
    n, m = views[solve.gradient].size, views[solve.penalty].size
    chosen = None if solve.solver == "auto" else ThirdPartyQP(solve.solver, n, m)

    def attempt() -> tuple[int, Array | float, Array | float]:
        problem = scaled_problem(solve, views)
        if isinstance(problem, int):
            return problem, 0.0, 0.0
        result: ActiveSet | ThirdPartyQP
        if chosen and chosen.solve(problem):
            result, status = chosen, SOLVED
        else:
            result = ActiveSet(problem, views[solve.multipliers] * problem.scale)
            status = result.solve()
        usable = status in (SOLVED, ITERATION_LIMIT)
        return (status, result.x * problem.scale[:n], result.multipliers / problem.scale) if usable else (status, 0, 0)

    def run() -> None:
        with np.errstate(all="ignore"):
            views[solve.status][0], x, views[solve.multipliers][:] = attempt()
            x = np.fmin(np.fmax(x, views[solve.lower]), views[solve.upper])
        views[solve.solution][:] = np.where(np.isfinite(x), x, 0.0)

    return run


def scaled_problem(solve: Solve, views: Views) -> Problem | int:
    """The problem checked, scaled and regularised as qp.c describes, or the status that says why it cannot be."""
    n, penalty = views[solve.gradient].size, views[solve.penalty]
    lower = np.concatenate([views[solve.lower], views[solve.row_lower]])
    upper = np.concatenate([views[solve.upper], views[solve.row_upper]])
    if np.isnan(lower).any() or np.isnan(upper).any() or not (penalty >= 0).all():
        return BAD_NUMBERS
    if ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        return INFEASIBLE
    hessian = views[solve.hessian].reshape(n, n)
    diagonal = hessian.diagonal()
    columns = np.where(diagonal > 0, diagonal, diagonal.max() if diagonal.max() > 0 else 1.0) ** -0.5
    hessian = np.where(np.tri(n, dtype=bool), hessian, hessian.T) * columns * columns[:, None]
    gradient, rows = views[solve.gradient] * columns, views[solve.rows].reshape(penalty.size, n) * columns
    norms = np.sqrt((rows * rows).sum(axis=1))
    if not np.isfinite(hessian.sum() + gradient.sum() + norms.sum()):
        return BAD_NUMBERS
    norms[norms == 0] = 1.0
    scale, normals = np.concatenate([columns, norms]), np.concatenate([np.eye(n), rows / norms[:, None]])
    cap = np.concatenate([np.full(n, np.inf), penalty * norms])
    for added in (0.0, 1e-10, 1e-8, 1e-6, 1e-4):
        definite = hessian + added * normals[:n]
        try:
            factor: Any = np.linalg.cholesky(definite)
        except np.linalg.LinAlgError:
            continue
        if factor.diagonal().min() > 1e-7:
            return Problem(definite, factor, gradient, normals, lower / scale, upper / scale, cap, scale)
    return BAD_NUMBERS
