"""A program's Solve operation, on the QP solvers that CasADi ships."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from flowsheet.runtime.program import BAD_NUMBERS, INFEASIBLE, SOLVED, Solve, Views

QP_SOLVERS = ("auto", "daqp", "qpoases")


def bind_solver(solve: Solve, views: Views) -> Callable[[], None]:
    """A function that solves the QP held in `views`."""
    n, m = views[solve.gradient].size, views[solve.penalty].size
    plugin, options = ("qpoases", {"printLevel": "none"}) if solve.solver == "qpoases" else ("daqp", {})
    options = {**options, "error_on_fail": False}

    def conic(variables: int) -> ca.Function:
        shapes = {"h": ca.Sparsity.dense(variables, variables), "a": ca.Sparsity.dense(m, variables)}
        return ca.conic("qp", plugin, shapes, options)

    hard, soft = conic(n), conic(n + 2 * m)

    def run() -> None:
        hessian, rows = views[solve.hessian].reshape(n, n), views[solve.rows].reshape(m, n)
        gradient, penalty = views[solve.gradient], views[solve.penalty]
        lower, upper = views[solve.lower], views[solve.upper]
        limits = {"lba": views[solve.row_lower], "uba": views[solve.row_upper]}
        if not all(np.isfinite(part).all() for part in (hessian, gradient, rows)):
            views[solve.status][0] = BAD_NUMBERS
            return
        solver = hard
        result = hard(h=hessian, g=gradient, a=rows, lbx=lower, ubx=upper, **limits)
        if not hard.stats()["success"] or (np.abs(result["lam_a"].full().ravel()) > penalty).any():
            solver, price = soft, np.tile(penalty, 2)
            result = soft(
                h=ca.densify(ca.diagcat(hessian, 1e-6 * ca.DM.eye(2 * m))),
                g=np.r_[gradient, np.where(np.isinf(price), 0, price)],
                a=np.c_[rows, np.eye(m), -np.eye(m)],
                lbx=np.r_[lower, np.zeros(2 * m)],
                ubx=np.r_[upper, np.where(np.isinf(price), 0, np.inf)],
                **limits,
            )
        views[solve.status][0] = SOLVED if solver.stats()["success"] else INFEASIBLE
        views[solve.solution][:] = result["x"].full()[:n, 0]
        views[solve.multipliers][:] = np.r_[result["lam_x"].full()[:n, 0], result["lam_a"].full().ravel()]

    return run
