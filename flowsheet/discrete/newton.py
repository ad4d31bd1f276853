"""Newton's method as a pure function with a bounded number of iterations, so that it generates plain C."""

from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from flowsheet.discrete.elimination import LinearSolver
from flowsheet.discrete.looping import unless_done, until_done

MOST_ITERATIONS = 33
_LAST_STEP = 1e-7  # convergence is quadratic, so the error after a step this small is near rounding
_TRACE = 1e-6  # of an unknown's typical size, below which its own value is no measure


class Root:
    """Solves `equations`, a function (unknowns, known) -> (residual, Jacobian). `scale` is each unknown's typical size.

    solve: (guess, known) -> (unknowns, factors). The unknowns are all NaN if Newton's method fails. The factors, for
           `linear.solve`, are those of the Jacobian before the last, negligible step.
    """

    def __init__(self, equations: ca.Function, scale: NDArray[np.float64], own_pivot: Sequence[bool]) -> None:
        self.linear = LinearSolver(equations.sparsity_out(1), own_pivot)
        guess, known = equations.mx_in()
        residual, jacobian = equations(guess, known)
        outputs = [ca.densify(residual), self.linear.factor(jacobian)]
        factorize, size = self.simplified(ca.Function("factorize", [guess, known], outputs)), scale.size

        progress, stale = ca.MX.sym("progress", 4 + 2 * size), ca.MX.sym("factors", outputs[1].numel())
        residual, factors = factorize(progress[4 : 4 + size], known)
        updated = self.simplified(_update(scale))(progress, residual, self.linear.solve(factors, residual))
        iterate = ca.Function("iterate", [progress, stale, known], [updated, factors])
        first = iterate(ca.vertcat(0, 1, np.inf, np.inf, guess, ca.DM.zeros(size)), ca.MX.zeros(stale.shape), known)
        last, factors = unless_done(until_done(iterate, MOST_ITERATIONS - 1), [*first, known])
        solution = last[4 : 4 + size] + ca.if_else(last[0] == 1, 0, np.nan)
        self.solve = ca.Function("newton", [guess, known], [solution, factors])

    def simplified(self, function: ca.Function) -> ca.Function:
        """As straight-line code, which is faster, unless the problem is so large that it would be slow to compile."""
        return function.expand(function.name(), {"cse": True}) if self.linear.unrolled else function


def _update(scale: NDArray[np.float64]) -> ca.Function:
    """Take the new Newton step from the trial point, or go halfway back if the trial was worse in every way.

    Progress is (1 if solved or 2 if hopeless, damping, last residual, last step size, trial, step).
    """
    size = scale.size
    progress, residual, step = ca.MX.sym("progress", 4 + 2 * size), ca.MX.sym("r", size), ca.MX.sym("step", size)
    _, damping, last_error, last_length, trial, last_step = ca.vertsplit(progress, [*range(5), 4 + size, 4 + 2 * size])
    error = ca.sumsqr(residual)
    length, own = (ca.sumsqr(step / (ca.fabs(trial) + ca.DM(share * scale))) for share in (1, _TRACE))
    better = ca.logic_or(ca.logic_or(error < last_error, length < last_length), damping < 1e-3)
    accept = ca.logic_and(length < np.inf, better)
    # The test is on the root mean square, so that a large model is not held to a tighter one. The typical sizes may be
    # far too large, so they only count once the steps have stopped shrinking, as at the level of rounding.
    solved = ca.if_else(length > 0.9 * last_length, length, own) < size * _LAST_STEP**2
    taken = ca.vertcat(solved, 1, error, length, trial - step, step)
    hopeless = last_length == np.inf  # there is no earlier point to go back to
    halved = ca.vertcat(2 * hopeless, damping / 2, last_error, last_length, trial + damping / 2 * last_step, last_step)
    return ca.Function("update", [progress, residual, step], [ca.if_else(accept, taken, halved)])
