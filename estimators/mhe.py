"""Moving-horizon estimation."""

from collections.abc import Mapping
from typing import Any, Unpack

import casadi as ca

from estimators.bounds import Bounded, Bounds
from estimators.filter import Options
from estimators.frame import Frame, Recursion
from estimators.gaussian import Correction, discrete_prediction
from estimators.mhe_ipopt import solve_with_ipopt
from estimators.mhe_sqp import GaussNewton
from estimators.window import Solution, Window
from flowsheet.common.names import choose
from flowsheet.common.options import count, positive
from flowsheet.common.sizes import ENTRIES, NUMBERS
from flowsheet.model.model import Model
from flowsheet.online.estimate import Verdict
from flowsheet.online.guards import all_finite
from flowsheet.online.status import Status
from flowsheet.program.operations import Call, when
from flowsheet.solvers.ipopt import check_transcription

_METHODS = ("sqp", "rti", "ipopt")


class MHE(Bounded):
    """Moving-horizon estimation: the likeliest trajectory over the last `horizon` intervals, within limits.

        min  |x_0 - arrival|^2 / P + sum |x_j+1 - f(x_j, u_j)|^2 / Q + sum |y_j - h(x_j)|^2 / R

    The arrival cost is propagated by a Kalman filter that is linearised along the estimated trajectory, so that on a
    linear model without limits this is the Kalman filter, from the first sample on.

    method:      "sqp" iterates to convergence, "rti" solves one QP a sample, and "ipopt" cannot be exported
    iterations:  the most that "sqp" or "ipopt" takes; then the last iterate serves, with the status "iteration_limit"
    convergence: "sqp" stops at a step below this many standard deviations; the tolerance of "ipopt"

    `limits` and `qp` are as in `ConstrainedEKF`, and hold at every sample of the window. The other keywords are those
    of `EKF`, whose step, cut off at the limits, is the fallback.
    """

    def __init__(
        self,
        model: Model,
        dt: Any,
        *,
        limits: Mapping[str, Any] | None = None,
        horizon: int = 10,
        method: str = "sqp",
        iterations: int = 100,
        convergence: float = 1e-6,
        qp: str = "auto",
        **options: Unpack[Options],
    ) -> None:
        self._horizon, self._method = count("horizon", horizon), choose("method", method, _METHODS)
        ENTRIES.check(self._horizon, "The horizon", "samples", "Shorten it.")
        self._iterations, self._convergence = count("iterations", iterations), positive("convergence", convergence)
        super().__init__(model, dt, limits=limits, qp=qp, **options)

    def _recursion(self, frame: Frame) -> Recursion:
        program, bounds = frame.program, self._bounds(frame)
        self._check_size(frame, bounds)
        window = Window(frame, bounds, self._horizon)
        values = discrete_prediction(frame)
        advance = program.assign(
            "advance", values | {frame.state: bounds.clip(values[frame.state])}, expand=frame.small_step
        )
        shift = program.assign("shift", window.shifted())

        # The extended Kalman correction judges the readings, and gives the newest node its first guess.
        values = Correction(frame).values()
        used = values[frame.verdicts] == int(Verdict.USED)
        # A second reading from one sensor at one time gets a node of its own, after an interval of no length.
        repeats, outcome = program.scratch("repeats"), program.scratch("outcome")
        values |= {repeats: window.repeats(used), frame.clock: frame.time, frame.length: 0}
        update = program.assign("update", values | {frame.state: bounds.clip(values[frame.state])}, expand=frame.small)
        nodes = window.with_readings(frame.verdicts == int(Verdict.USED), frame.state)
        if self._method == "ipopt":
            solution = solve_with_ipopt(frame, bounds, window, outcome, self._iterations, self._convergence)
        else:
            search = GaussNewton(frame, bounds, window, outcome, self._convergence, self._qp)
            solution = search.solution(window.split(nodes).state, self._iterations if self._method == "sqp" else None)
        enter = program.assign("enter", {window.matrix: nodes} | solution.first)
        conclude = _conclusion(frame, bounds, window, outcome, solution)
        return Recursion([advance, shift], [update, when(repeats, shift), enter, *solution.operations, conclude])

    def _check_size(self, frame: Frame, bounds: Bounds) -> None:
        nodes, n = self._horizon + 1, frame.n
        numbers = 2 * nodes * n**2  # each node's gain and spread
        if self._method == "ipopt":
            check_transcription(self._horizon, frame.step, n**2)
        else:
            numbers += nodes**2 * n * (n + bounds.size)  # the QP's Hessian and rows
        NUMBERS.check(numbers, f"A horizon of {self._horizon:,}", "numbers in memory", "Shorten it.")

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"horizon": self._horizon, "method": self._method}


def _conclusion(frame: Frame, bounds: Bounds, window: Window, outcome: ca.MX, solution: Solution) -> Call:
    """The estimate is the newest node. If no solution was found, that goes back to the extended Kalman filter's."""
    covariance = solution.covariance
    good = ca.logic_and(outcome <= int(Status.ITERATION_LIMIT), all_finite(covariance))
    state = ca.if_else(good, window.nodes.state[:, -1], frame.state)
    status = frame.flag(solution.inaccurate, Status.INACCURATE, ca.fmax(frame.status, outcome))
    if bounds.computed:
        status = frame.flag(bounds.violated_at(frame.at(state)), Status.LIMIT_VIOLATED, status)
    values = {
        frame.state: state,
        frame.covariance: ca.if_else(good, covariance, frame.covariance),
        window.matrix: window.replaced(state=ca.horzcat(window.nodes.state[:, :-1], state)),
        frame.status: status,
    }
    return frame.program.assign("conclude", values)
