"""The moving-horizon problem by damped Gauss-Newton steps."""

import casadi as ca
import numpy as np

from estimators.algebra import diagonal
from estimators.bounds import Bounds
from estimators.frame import Frame
from estimators.gaussian import Values
from estimators.window import Solution, Window
from flowsheet.online.guards import all_finite
from flowsheet.online.status import Status
from flowsheet.program.operations import SOLVED, Operation, repeat, when
from flowsheet.program.slots import Symbol

_SETBACKS = 8
_ON_A_KINK = 0.004  # standard deviations


class GaussNewton:
    """Each iteration solves the linearised problem for `free`, brings that within the limits, and moves towards it.

        states = states + damping (free - states)

    It has converged once `size`, the largest such step in standard deviations, is within the tolerance. The damping
    halves while the steps do not shrink, and the states go half way back where the model fails. On a kink, as at an
    empty tank, the steps hardly shrink: after a number of such `setbacks`, a move far within the noise ends the search.
    """

    def __init__(
        self, frame: Frame, bounds: Bounds, window: Window, outcome: Symbol, tolerance: float, qp: str
    ) -> None:
        self._frame, self._bounds, self._window = frame, bounds, window
        self._outcome, self._tolerance, scratch = outcome, tolerance, frame.program.scratch
        found = window.solve()._replace(noises=ca.MX(0, 1))
        self._pass, outside = frame.program.scratches("pass", found), scratch("outside")
        limited = _limited(frame, bounds, window, found.free, ca.MX(frame.n, 0))[0]
        linearize = frame.program.assign(
            "linearize", {self._pass: found, outside: bounds.violated(limited), outcome: 0}
        )
        self._direction = (linearize, when(outside, *self._projection(qp)))
        self._unsettled, self._damping = scratch("unsettled"), scratch("damping")
        self._setbacks = scratch("setbacks")
        self._last_size, self._last_states = scratch("last_size"), scratch("last_states", found.free)

    def solution(self, states: ca.MX, iterations: int | None) -> Solution:
        """From these `states` of the nodes. With no `iterations` it takes one, and does not ask for convergence."""
        first = {self._unsettled: 1, self._damping: 1, self._last_size: np.inf, self._last_states: states}
        first[self._setbacks] = 0
        once = (*self._direction, self._frame.program.assign("move", self._move(iterations is not None)))
        operations = [repeat(self._unsettled, iterations, *once)] if iterations else once
        return Solution(operations, self._pass.covariance, self._pass.inaccurate, first)

    def _projection(self, solver: str) -> tuple[Operation, ...]:
        """The QP of one iteration, which is only needed when the free solution breaks a limit."""
        frame, bounds, count, free = self._frame, self._bounds, self._window.count, self._pass.free
        factors = self._window.factor(self._pass.gains, self._pass.spreads)
        values, rows = _limited(frame, bounds, self._window, free, factors)
        pose, qp = bounds.nearest(values, ca.horzcat(*(block.T for block in ca.horzsplit_n(rows, count))).T, solver)
        change = ca.reshape(qp.rows @ qp.solution, bounds.size, count)[: frame.n, :]
        outcome = (qp.status != SOLVED) * int(Status.SOLVER_FAILED)
        return pose, qp.solve, frame.program.assign("take", {free: free + change, self._outcome: outcome})

    def _move(self, converges: bool) -> Values:
        frame, window, found, clip = self._frame, self._window, self._pass, self._bounds.clip
        states, last, scale = window.nodes.state, self._last_states, self._scale()
        outcome = frame.flag(1 - all_finite(found.free, found.covariance), Status.MODEL_FAILED, self._outcome)
        good, step = outcome == 0, clip(found.free) - states
        size = ca.mmax(ca.fabs(step) / scale)
        damping = ca.if_else(size < self._last_size, ca.fmin(1.25 * self._damping, 1), self._damping / 2)
        damping = ca.fmax(damping, 1 / 32)
        stuck = ca.mmax(ca.fabs(last - states) / scale) <= self._tolerance
        moved = ca.if_else(good, states + damping * step, frame.inside((states + last) / 2))
        setbacks = self._setbacks + good * (size > 0.9 * self._last_size)
        enough = ca.fmax(self._tolerance, _ON_A_KINK / damping * (setbacks >= _SETBACKS))
        unsettled = ca.if_else(good, size > enough, 1 - stuck) * converges
        algebraics = ca.if_else(all_finite(found.algebraics), found.algebraics, window.nodes.algebraics)
        return {
            window.matrix: window.replaced(state=clip(moved), algebraics=algebraics),
            self._last_states: ca.if_else(good, states, last),
            self._last_size: ca.if_else(good, size, self._last_size),
            self._damping: ca.if_else(good, damping, self._damping / 2),
            self._setbacks: setbacks,
            self._unsettled: unsettled,
            self._outcome: frame.flag(unsettled, Status.ITERATION_LIMIT, outcome),
        }

    def _scale(self) -> ca.MX:
        """Each state's standard deviation, and enough more that rounding cannot keep the search from settling."""
        frame, window = self._frame, self._window
        rounding = ca.repmat(frame.nominal, 1, window.count) + ca.fabs(window.nodes.state)
        return ca.repmat(ca.sqrt(diagonal(frame.covariance)), 1, window.count) + 1e-11 / self._tolerance * rounding


def _limited(frame: Frame, bounds: Bounds, window: Window, free: ca.MX, factors: ca.MX) -> tuple[ca.MX, ca.MX]:
    """The limited quantities at each node, and their rows in s. A node that the next one repeats has NaN."""
    values, rows = free, factors
    if bounds.computed:
        column, mean = ca.MX.sym("node", window.matrix.size1()), ca.MX.sym("mean", frame.n)
        factor = ca.MX.sym("factor", frame.n, factors.size2() // window.count)
        outputs = bounds.linearized(window.arguments(window.split(column)), mean, factor)
        one = ca.Function("limited", [column, mean, factor, frame.parameters], list(outputs))
        values, rows = one.map(window.count)(window.matrix, free, factors, frame.parameters)
    distinct = ca.horzcat(window.nodes.length[:-1] > 0, 1)
    return ca.if_else(ca.repmat(distinct, bounds.size, 1), values, np.nan), rows
