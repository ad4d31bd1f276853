"""The constrained extended Kalman filter."""

import casadi as ca

from estimators.algebra import any_of
from estimators.bounds import Bounded, Bounds
from estimators.frame import Frame, Recursion
from estimators.gaussian import Correction, discrete_prediction, factor_for_bounds
from flowsheet.online.guards import all_finite
from flowsheet.online.status import Status
from flowsheet.runtime.program import SOLVED, Operation, Repeat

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
        within = bounds.clip(advance["state"])
        advance |= {"state": within, "excess": advance["state"] - within}

        update = Correction(frame, excess).values()
        free, within = update["state"], bounds.clip(update["state"])
        outside = any_of(free != within)
        if bounds.computed:
            outside = ca.logic_or(outside, bounds.violated_at(frame.at(within)))
        update |= {"state": within, "free_state": free, "excess": ca.MX.zeros(frame.n), "outside": outside}
        correct = program.assign("update", update, expand=frame.small)
        return Recursion(
            [program.assign("advance", advance, expand=frame.small_step)],
            [correct, Repeat("outside", 1, _projection(frame, bounds, self._qp))],
        )


def _projection(frame: Frame, bounds: Bounds, qp: str) -> tuple[Operation, ...]:
    """Solve the QP; with limits on computed variables, linearise them anew until the answer stays."""
    program, free = frame.program, frame["free_state"]
    solve = program.quadratic("bounds", frame.n, bounds.size, qp)
    start = program.assign("factor", {"factor": factor_for_bounds(frame, frame["covariance"]), "unsettled": 1})
    pose = program.assign("pose", bounds.nearest(*bounds.linearized(frame.at(frame["state"]), free, frame["factor"])))

    moved = free + frame["factor"] @ frame["bounds_solution"]
    solved = ca.logic_and(frame["bounds_status"] == SOLVED, all_finite(moved))
    state = ca.if_else(solved, bounds.clip(moved), frame["state"])
    unsettled = any_of(ca.fabs(state - frame["state"]) > _SETTLED * frame.nominal)
    status = frame.flag(1 - solved, Status.SOLVER_FAILED)
    take = program.assign("take", {"state": state, "unsettled": unsettled, "status": status})
    if not bounds.computed:
        return start, pose, solve, take
    violated = bounds.violated_at(frame.at(frame["state"]))
    check = program.assign("check", {"status": frame.flag(violated, Status.LIMIT_VIOLATED)})
    return start, Repeat("unsettled", _MOST_LINEARIZATIONS, (pose, solve, take)), check
