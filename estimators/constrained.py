"""The constrained extended Kalman filter."""

import casadi as ca

from estimators.algebra import any_of
from estimators.bounds import Bounded, Bounds
from estimators.frame import Frame, Recursion
from estimators.gaussian import Correction, discrete_prediction, factor_for_bounds
from flowsheet.online.guards import all_finite
from flowsheet.online.status import Status
from flowsheet.program.operations import SOLVED, Operation, repeat, when

_MOST_LINEARIZATIONS = 20
_SETTLED = 1e-9  # of each state's nominal size


class ConstrainedEKF(Bounded):
    """An extended Kalman filter that stays within limits: row CEKF of Salau, Secchi and Trierweiler (2007).

    Its correction w minimises w' P^-1 w + v' R^-1 v, where v = y - h(x) - H w, within the `min` and `max` of the
    model's variables and within `limits`, {name: (low, high)} on any variable. P follows the Riccati recursion.
    `qp` is "auto", "daqp" or "qpoases". The other keywords are those of `EKF`.

    With the free correction x and its covariance L L', that QP is the shortest s that brings x + L s within the limits.
    This form needs no inverse of P, and is only solved when x is outside them. A prediction alone is cut off at the
    states' limits.
    """

    def _recursion(self, frame: Frame) -> Recursion:
        program, bounds = frame.program, self._bounds(frame)
        cut = frame.prior.state - bounds.start
        excess = frame.declare("excess", "memory", cut, frame.system.states, "what the limits cut off the prediction")

        advance = discrete_prediction(frame)
        within = bounds.clip(advance[frame.state])
        advance |= {frame.state: within, excess: advance[frame.state] - within}

        update = Correction(frame, excess).values()
        free, within = update[frame.state], bounds.clip(update[frame.state])
        outside = any_of(free != within)
        if bounds.computed:
            outside = ca.logic_or(outside, bounds.violated_at(frame.at(within)))
        unlimited, broken = program.scratch("free_state", free), program.scratch("outside")
        update |= {frame.state: within, unlimited: free, excess: 0, broken: outside}
        return frame.recursion(advance, update, when(broken, *_projection(frame, bounds, unlimited, self._qp)))


def _projection(frame: Frame, bounds: Bounds, free: ca.MX, solver: str) -> tuple[Operation, ...]:
    """Solve the QP; with limits on computed variables, linearise them anew until the answer stays."""
    program = frame.program
    L, going = program.scratch("factor", frame.covariance), program.scratch("unsettled")
    start = program.assign("factor", {L: factor_for_bounds(frame, frame.covariance), going: 1})
    pose, qp = bounds.nearest(*bounds.linearized(frame.at(frame.state), free, L), solver)

    moved = free + L @ qp.solution
    solved = ca.logic_and(qp.status == SOLVED, all_finite(moved))
    state = ca.if_else(solved, bounds.clip(moved), frame.state)
    unsettled = any_of(ca.fabs(state - frame.state) > _SETTLED * frame.nominal)
    status = frame.flag(1 - solved, Status.SOLVER_FAILED)
    take = program.assign("take", {frame.state: state, going: unsettled, frame.status: status})
    if not bounds.computed:
        return start, pose, qp.solve, take
    violated = bounds.violated_at(frame.at(frame.state))
    check = program.assign("check", {frame.status: frame.flag(violated, Status.LIMIT_VIOLATED)})
    return start, repeat(going, _MOST_LINEARIZATIONS, pose, qp.solve, take), check
