"""The globalisation of SQP: a backtracking line search."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from flowsheet.online.guards import finite
from flowsheet.program.operations import Call
from flowsheet.program.slots import Assignments
from mpc.problem import Problem, Trajectory, across
from mpc.quadratic import Quadratic

_SUFFICIENT = 0.2  # of the predicted decrease; a smaller share would let full steps overshoot back and forth
_WIDE_GAP = 0.3  # of the states' sizes


class Merit(NamedTuple):
    """What a point is judged by."""

    cost: ca.MX  # with the gaps closed to first order
    excess: ca.MX  # how far each soft row is beyond its limits, likewise
    gap: ca.MX  # the root mean square of the scaled gaps


def scaled_gap(gaps: ca.MX, sizes: ca.MX) -> ca.MX:
    """The root mean square of the gaps, each relative to its state's size."""
    return ca.sqrt(ca.sumsqr(gaps * across(1 / sizes, gaps.size2())) / max(gaps.numel(), 1))


class LineSearch:
    """The `trial` lies `length` of the way from `base`, the last point accepted, to where its QP's step leads.

        rise = cost - base cost + prices' (excess - base excess)

    It is accepted if rise <= -0.2 length decrease, where `decrease` is what the QP predicted. This merit has no penalty
    on the gaps to tune, and does not cut good steps short near the solution. While the gaps are wide it is a poor
    guide, so a trial with gap < (1 - length / 2) base gap is accepted too.
    """

    def __init__(self, problem: Problem, quadratic: Quadratic, trial: Trajectory, gaps: ca.MX) -> None:
        self._problem, self._quadratic, self.trial, program = problem, quadratic, trial, problem.program
        self.base = program.scratches("base", trial)
        self.merit, self._base_merit = (
            program.scratches(name, Merit(0.0, problem.soft_sizes, 0.0)) for name in ("trial", "base")
        )
        self.length, self._decrease = program.scratch("length"), program.scratch("decrease")
        self._prices = program.scratch("prices", problem.soft_sizes)
        self.accepted, self.rejected = program.scratch("accepted"), program.scratch("rejected")
        self.sound = program.scratch("sound")  # the model held along the trial
        self.judge = self._judge(gaps)

    def begin(self, trial: Trajectory, retreat: Trajectory) -> Assignments:
        """Any sound first trial is accepted. If the model fails there, the search backs off towards `retreat`."""
        points: Assignments = {self.trial: trial, self.base: retreat, self._base_merit: Merit(np.inf, 0, np.inf)}
        return points | {self.length: 1, self._decrease: 0, self._prices: 0}

    def prediction(self, excess: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The prices of the soft rows, and the decrease of the merit by a step after which they have this `excess`."""
        qp, sizes = self._quadratic.qp, ca.DM(self._problem.soft_sizes)
        rows = (qp.solution.numel() + np.arange(sizes.numel())).tolist()
        # The full penalty would reject steps for the curvature of a limit. Twice the multiplier is exact as well.
        dearest = ca.norm_inf(qp.multipliers[rows] * sizes) if rows else 0
        prices = ca.fmin(self._quadratic.penalties, 2 * dearest / sizes)
        decrease = -ca.dot(qp.solution, qp.gradient + qp.hessian @ qp.solution / 2)
        return prices, decrease + ca.dot(prices, self.merit.excess - ca.fabs(excess))

    def take(self, target: Trajectory, prices: ca.MX, decrease: ca.MX) -> Assignments:
        """The accepted trial becomes the base, and the full step to `target` the next trial."""
        points: Assignments = {self.base: self.trial, self._base_merit: self.merit, self.trial: target}
        return points | {self.length: 1, self._decrease: decrease, self._prices: prices}

    def halved(self) -> tuple[Trajectory, ca.MX]:
        """The next `trial` and `length` after a rejection."""
        halfway = ((trial + base) / 2 for trial, base in zip(self.trial, self.base, strict=True))
        return Trajectory(*halfway), self.length / 2

    def _judge(self, gaps: ca.MX) -> Call:
        problem, free, base = self._problem, self._quadratic.free, self._base_merit
        cost = problem.cost(free.tracked, free.economic, self._quadratic.free_inputs)
        excess = ca.fabs(problem.excess(problem.soft_values(free.limited, free.economic)))
        gap = scaled_gap(gaps, ca.fmax(ca.fabs(problem.state), ca.DM(problem.state_sizes())))

        rise = cost - base.cost + ca.dot(self._prices, excess - base.excess)
        # The merit has to rise where the guess broke an input limit.
        share = ca.if_else(self._decrease > 0, _SUFFICIENT, 2)
        allowed = -self.length * self._decrease * share + 1e-13 * ca.fabs(cost)
        cheaper = ca.logic_and(rise <= allowed, gap <= ca.fmax(base.gap, _WIDE_GAP))
        narrower = gap < (1 - self.length / 2) * base.gap
        sound = finite(cost + gap + ca.sumsqr(free.limited))
        accepted = ca.logic_and(sound, ca.logic_or(cheaper, narrower))
        verdict: Assignments = {self.accepted: accepted, self.rejected: 1 - accepted, self.sound: sound}
        return problem.program.assign("judge", verdict | {self.merit: Merit(cost, excess, gap)})
