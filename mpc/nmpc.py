"""Nonlinear model predictive control."""

from functools import partial
from typing import Any, Unpack

from flowsheet.common.names import choose
from flowsheet.common.options import count, positive
from flowsheet.discrete.choice import TOLERANCE, discretize
from flowsheet.model.model import Model
from flowsheet.online.status import Status
from flowsheet.program.operations import when
from flowsheet.solvers.ipopt import check_transcription
from mpc.guess import Guess
from mpc.nlp import solve_with_ipopt
from mpc.plan import Plan
from mpc.prediction import along_guess
from mpc.predictive import Options, PredictiveController
from mpc.quadratic import Quadratic
from mpc.sqp import SQP


class NMPC(PredictiveController):
    """Plans with the nonlinear model, by direct multiple shooting (Bock and Plitt, 1984).

        min  sum track (y - setpoint)^2 + sum moves du^2 + sum cost + terminal_cost,   x_j+1 = step(x_j, u_j)

    horizon: samples to look ahead; 20 unless `blocks` says otherwise.
    control_horizon, blocks: plan only that many moves, or hold each move for its number of samples.
    track: the weight of each variable's squared error. moves: the manipulated inputs, and the weights of their squared
        changes.
    limits: (low, high) by name. Those of manipulated inputs are hard, and default to the model's min and max. The
        others are soft, by a penalty that rises until they hold. Where they conflict, `priorities` says which gives way
        last, by a factor for each name or for "terminal_constraint".
    rates: the largest change of a manipulated input per time unit, or (fall, rise).
    zones: (low, high) for a tracked variable, in place of a set point. Only its distance from the zone costs.
    cost, terminal_cost, terminal_constraint: functions of a mapping of the model's names, and of "<name>.setpoint".
        The first is added at the end of every interval. The last gives a comparison or a list of them, and is soft.
    method: "sqp" is Gauss-Newton SQP with a line search, "rti" one such iteration a sample (Diehl, Bock and Schlöder,
        2005), and "ipopt" an interior-point method with exact second derivatives, which cannot be exported.
    iterations, convergence: the most trial points in a step, and the relative change of the plan that ends it.
    stabilize: predict under a stabilising feedback, which keeps the QP of an unstable plant well conditioned. By
        default, if the model is unstable near its start.
    integrator, substeps, tolerance: how one interval is integrated. By default that is found at each sample.
    qp: "auto", "daqp" or "qpoases". backend: "auto", "vm" or "c".
    """

    def __init__(
        self,
        model: Model,
        dt: float,
        *,
        method: str = "sqp",
        iterations: int = 200,
        convergence: float = 1e-5,
        integrator: str = "auto",
        substeps: int | None = None,
        tolerance: float = TOLERANCE,
        **options: Unpack[Options],
    ) -> None:
        self._method, self._condensed = choose("method", method, ("sqp", "rti", "ipopt")), method != "ipopt"
        self._iterations, self._convergence = count("iterations", iterations), positive("convergence", convergence)
        self._discretize = partial(discretize, integrator=integrator, substeps=substeps, tolerance=tolerance)
        self._lacks_curvature = method != "ipopt" and bool(options.get("cost") or options.get("terminal_cost"))
        super().__init__(model, dt, **options)

    def _write_routines(self, plan: Plan) -> dict[str, Any]:
        problem = plan.problem
        stepping = partial(self._discretize, problem.system, problem.dt)
        step = stepping()
        if self._method == "ipopt":
            check_transcription(problem.horizon, step)
            guess = Guess(plan)
            solver = solve_with_ipopt(plan, guess, stepping, self._iterations, self._convergence)
            problem.program.routine("step", plan.step(solver, guess.memory(), [guess.follow()]))
            return {"method": self._method}
        guess = Guess(plan)
        quadratic = self._condense(problem, along_guess(plan, step, guess.trajectory), problem.frame.start)
        if self._method == "sqp":
            solver = SQP(plan, guess, quadratic, self._convergence).solver(self._iterations)
            problem.program.routine("step", plan.step(solver, guess.memory() | quadratic.memory(), [guess.follow()]))
        else:
            _real_time_iteration(plan, guess, quadratic)
        return {"method": self._method}

    def _report(self, code: float, detail: str = "") -> None:
        if self._lacks_curvature and code in (Status.ITERATION_LIMIT, Status.SOLVER_FAILED):
            detail = "; ".join(filter(None, [detail, "a nearly linear cost needs method='ipopt', or heavier `moves`"]))
        super()._report(code, detail)


def _real_time_iteration(plan: Plan, guess: Guess, quadratic: Quadratic) -> None:
    """All but the QP can be done in "prepare", before the state is known. A step does it if that was not called."""
    program, frame = plan.problem.program, plan.problem.frame
    unprepared = program.declare("unprepared", "cache", 1.0)
    prepare = [*guess.start(), *guess.or_cold(quadratic.condenser), quadratic.condenser.respond]
    prepare.append(program.assign("prepared", {unprepared: 0}))
    program.keep(prepare)
    memory = guess.memory() | quadratic.memory() | {unprepared: 1}
    whole = plan.step(quadratic.once(plan, [when(unprepared, *prepare)]), memory, [guess.follow()])
    program.routine("step", whole)
    program.routine("prepare", [frame.screen, when(frame.usable, *prepare)])
    program.routine("feedback", whole)
