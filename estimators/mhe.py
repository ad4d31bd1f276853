"""Moving-horizon estimation."""

from collections.abc import Mapping
from typing import Any, Unpack

import casadi as ca
import numpy as np

from estimators.algebra import diagonal
from estimators.bounds import Bounded, Bounds
from estimators.filter import Options
from estimators.frame import Frame, Recursion
from estimators.gaussian import Correction, discrete_prediction
from estimators.mhe_ipopt import solve_with_ipopt
from estimators.window import Window
from flowsheet.common.names import choose
from flowsheet.common.options import count, positive
from flowsheet.common.sizes import ENTRIES, NUMBERS
from flowsheet.compiler.system import System
from flowsheet.model.model import Model
from flowsheet.online.estimate import Verdict
from flowsheet.online.guards import all_finite
from flowsheet.online.status import Status
from flowsheet.runtime.ipopt import check_transcription
from flowsheet.runtime.program import SOLVED, Operation, Repeat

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

    def _working_system(self, system: System) -> System:
        """The edges stay sharp: a window that rests on a rounded one does not fail, and so is never started afresh."""
        return system

    def _recursion(self, frame: Frame) -> Recursion:
        program, bounds = frame.program, self._bounds(frame)
        self._check_size(frame, bounds)
        window = Window(frame, bounds, self._horizon)
        values = discrete_prediction(frame)
        advance = program.assign("advance", values | {"state": bounds.clip(values["state"])}, expand=frame.small_step)
        shift = program.assign("shift", window.shifted())

        # The extended Kalman correction judges the readings, and gives the newest node its first guess.
        values = Correction(frame).values()
        used = values["verdicts"] == int(Verdict.USED)
        # A second reading from one sensor at one time gets a node of its own, after an interval of no length.
        room = {"repeats": window.repeats(used), "clock": frame["time"], "length": 0}
        update = program.assign("update", values | room | {"state": bounds.clip(values["state"])}, expand=frame.small)
        make_room = Repeat("repeats", 1, (shift,))
        nodes = window.with_readings(frame["verdicts"] == int(Verdict.USED), frame["state"])
        search = {"unsettled": 1, "damping": 1, "last_size": np.inf, "last_states": window.split(nodes).state}
        enter = program.assign("enter", {"nodes": nodes, "outcome": 0} | search)
        solve = self._optimization(frame, bounds, window)
        return Recursion([advance, shift], [update, make_room, enter, *solve, *_conclusion(frame, bounds, window)])

    def _check_size(self, frame: Frame, bounds: Bounds) -> None:
        nodes, n = self._horizon + 1, frame.n
        numbers = 2 * nodes * n**2  # each node's gain and spread
        if self._method == "ipopt":
            check_transcription(self._horizon, frame.step.equations.n_instructions() + n**2)
        else:
            numbers += nodes**2 * n * (n + bounds.size)  # the QP's Hessian and rows
        NUMBERS.check(numbers, f"A horizon of {self._horizon:,}", "numbers in memory", "Shorten it.")

    def _optimization(self, frame: Frame, bounds: Bounds, window: Window) -> list[Operation]:
        """Move the nodes' states to the solution, leave its covariance in `last_covariance`, and set `outcome`."""
        found = window.solve()
        values = dict(zip(("free", "gains", "spreads", "noises", "solved", "last_covariance"), found, strict=True))
        if self._method == "ipopt":
            linearize = frame.program.assign(
                "linearize", {name: values[name] for name in ("noises", "last_covariance")}
            )
            return [linearize, *solve_with_ipopt(frame, bounds, window, self._iterations, self._convergence), linearize]
        del values["noises"]
        limited = _limited(frame, bounds, window, found.free, ca.MX(frame.n, 0))[0]
        linearize = frame.program.assign("linearize", values | {"outside": bounds.violated(limited), "outcome": 0})
        iteration = (linearize, Repeat("outside", 1, _projection(frame, bounds, window, self._qp)))
        move = frame.program.assign("move", self._move(frame, bounds, window))
        if self._method == "rti":
            return [*iteration, move]
        return [Repeat("unsettled", self._iterations, (*iteration, move))]

    def _move(self, frame: Frame, bounds: Bounds, window: Window) -> dict[str, ca.MX]:
        """A Gauss-Newton step: damped while the steps do not shrink, and taken half back where the model fails."""
        states, free = window.nodes.state, frame["free"]
        outcome = frame.flag(1 - all_finite(free, frame["last_covariance"]), Status.MODEL_FAILED, frame["outcome"])
        good, step = outcome == 0, bounds.clip(free) - states
        rounding = ca.repmat(frame.nominal, 1, window.count) + ca.fabs(states)
        scale = (
            ca.repmat(ca.sqrt(diagonal(frame["covariance"])), 1, window.count) + 1e-11 / self._convergence * rounding
        )
        size = ca.mmax(ca.fabs(step) / scale)
        damping = ca.if_else(size < frame["last_size"], ca.fmin(1.25 * frame["damping"], 1), frame["damping"] / 2)
        damping = ca.fmax(damping, 1 / 32)
        last = frame["last_states"]
        stuck = ca.mmax(ca.fabs(last - states) / scale) <= self._convergence
        moved = ca.if_else(good, states + damping * step, frame.inside((states + last) / 2))
        unsettled = ca.if_else(good, size > self._convergence, 1 - stuck) * (self._method == "sqp")
        algebraics = ca.if_else(all_finite(frame["solved"]), frame["solved"], window.nodes.algebraics)
        return {
            "nodes": window.replaced(state=bounds.clip(moved), algebraics=algebraics),
            "last_states": ca.if_else(good, states, last),
            "last_size": ca.if_else(good, size, frame["last_size"]),
            "damping": ca.if_else(good, damping, frame["damping"] / 2),
            "unsettled": unsettled,
            "outcome": frame.flag(unsettled, Status.ITERATION_LIMIT, outcome),
        }

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"horizon": self._horizon, "method": self._method}


def _limited(frame: Frame, bounds: Bounds, window: Window, free: ca.MX, factors: ca.MX) -> tuple[ca.MX, ca.MX]:
    """The limited quantities at each node, and their rows in s. A node that the next one repeats has NaN."""
    values, rows = free, factors
    if bounds.computed:
        column, mean = ca.MX.sym("node", window.matrix.size1()), ca.MX.sym("mean", frame.n)
        factor = ca.MX.sym("factor", frame.n, factors.size2() // window.count)
        outputs = bounds.linearized(window.arguments(window.split(column)), mean, factor)
        one = ca.Function("limited", [column, mean, factor, frame["parameters"]], list(outputs))
        values, rows = one.map(window.count)(window.matrix, free, factors, frame["parameters"])
    distinct = ca.horzcat(window.nodes.length[:-1] > 0, 1)
    return ca.if_else(ca.repmat(distinct, bounds.size, 1), values, np.nan), rows


def _projection(frame: Frame, bounds: Bounds, window: Window, qp: str) -> tuple[Operation, ...]:
    """The QP of one iteration, which is only needed when the free solution breaks a limit."""
    program, count = frame.program, window.count
    solve = program.quadratic("bounds", frame.n * count, bounds.size * count, qp)
    factors = window.factor(frame["gains"], frame["spreads"])
    values, rows = _limited(frame, bounds, window, frame["free"], factors)
    rows = ca.horzcat(*(block.T for block in ca.horzsplit_n(rows, count))).T
    pose = program.assign("pose", bounds.nearest(values, rows))
    change = ca.reshape(frame["bounds_rows"] @ frame["bounds_solution"], bounds.size, count)[: frame.n, :]
    outcome = (frame["bounds_status"] != SOLVED) * int(Status.SOLVER_FAILED)
    return pose, solve, program.assign("take", {"free": frame["free"] + change, "outcome": outcome})


def _conclusion(frame: Frame, bounds: Bounds, window: Window) -> list[Operation]:
    """The estimate is the newest node. If no solution was found, that goes back to the extended Kalman filter's."""
    good = ca.logic_and(frame["outcome"] <= int(Status.ITERATION_LIMIT), all_finite(frame["last_covariance"]))
    state = ca.if_else(good, window.nodes.state[:, -1], frame["state"])
    status = ca.fmax(frame["status"], frame["outcome"])
    if bounds.computed:
        status = frame.flag(bounds.violated_at(frame.at(state)), Status.LIMIT_VIOLATED, status)
    values = {
        "state": state,
        "covariance": ca.if_else(good, frame["last_covariance"], frame["covariance"]),
        "nodes": window.replaced(state=ca.horzcat(window.nodes.state[:, :-1], state)),
        "status": status,
    }
    return [frame.program.assign("conclude", values)]
