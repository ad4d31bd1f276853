"""Newton's method as a pure function with a bounded number of iterations, so that it generates plain C."""

from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from flowsheet.discrete.elimination import LinearSolver

_DOUBLINGS = 5  # at most 2**5 iterations
_LAST_STEP = 1e-7  # convergence is quadratic, so the error after a step this small is near rounding


class Root:
    """Solves `equations`, a function (unknowns, known) -> (residual, Jacobian). `scale` is each unknown's typical size.

    solve:     (guess, known) -> unknowns, all NaN if Newton's method fails
    factorize: (unknowns, known) -> (residual, factors of its Jacobian), for `linear.solve`
    """

    def __init__(self, equations: ca.Function, scale: NDArray[np.float64], own_pivot: Sequence[bool]) -> None:
        self.linear = LinearSolver(equations.sparsity_out(1), own_pivot)
        guess, values = equations.mx_in()
        residual, jacobian = equations(guess, values)
        outputs = [ca.densify(residual), self.linear.factor(jacobian)]
        self.factorize = self.simplified(ca.Function("factorize", [guess, values], outputs))

        size = scale.size
        iterate = self._iteration(scale)
        for level in range(_DOUBLINGS):
            iterate = _twice_unless_done(iterate, level)
        last = iterate(ca.vertcat(0, 1, np.inf, np.inf, guess, ca.DM.zeros(size)), values)
        self.solve = ca.Function("newton", [guess, values], [last[4 : 4 + size] + ca.if_else(last[0], 0, np.nan)])

    def simplified(self, function: ca.Function) -> ca.Function:
        """As straight-line code, which is faster, unless the problem is so large that it would be slow to compile."""
        return function.expand(function.name(), {"cse": True}) if self.linear.unrolled else function

    def _iteration(self, scale: NDArray[np.float64]) -> ca.Function:
        """(progress, known) -> progress, which is (done, damping, last residual, last step size, trial, step)."""
        size = scale.size
        progress, known = ca.MX.sym("progress", 4 + 2 * size), ca.MX.sym("known", self.factorize.size1_in(1))
        residual, factors = self.factorize(progress[4 : 4 + size], known)
        updated = self.simplified(_update(scale))(progress, residual, self.linear.solve(factors, residual))
        return ca.Function("iterate", [progress, known], [updated])


def _update(scale: NDArray[np.float64]) -> ca.Function:
    """Take the new Newton step from the trial point, or go halfway back if the trial was worse in every way."""
    size = scale.size
    progress, residual, step = ca.MX.sym("progress", 4 + 2 * size), ca.MX.sym("r", size), ca.MX.sym("step", size)
    _, damping, last_error, last_length, trial, last_step = ca.vertsplit(progress, [*range(5), 4 + size, 4 + 2 * size])
    error, length = ca.sumsqr(residual), ca.sumsqr(step / (ca.fabs(trial) + ca.DM(scale)))
    better = ca.logic_or(ca.logic_or(error < last_error, length < last_length), damping < 1e-3)
    accept = ca.logic_and(length < np.inf, better)
    # The test is on the root mean square, so that a large model is not held to a tighter one.
    taken = ca.vertcat(length < size * _LAST_STEP**2, 1, error, length, trial - step, step)
    halved = ca.vertcat(0, damping / 2, last_error, last_length, trial + damping / 2 * last_step, last_step)
    return ca.Function("update", [progress, residual, step], [ca.if_else(accept, taken, halved)])


def _twice_unless_done(iterate: ca.Function, level: int) -> ca.Function:
    """A function has no loop that can end early, but nested halves skip all the rest at the cost of one test each."""
    progress, known = iterate.mx_in()
    skip = ca.Function("skip", [progress, known], [progress])
    first = iterate(progress, known)
    second = ca.Function.if_else(f"rest{level}", skip, iterate)(first[0], first, known)
    return ca.Function(f"iterate{level}", [progress, known], [second])
