"""Nonlinear model predictive control."""

from collections.abc import Sequence

from flowsheet.common.names import choose
from flowsheet.common.options import count, positive
from flowsheet.discrete.choice import TOLERANCE, discretize
from flowsheet.discrete.step import Step
from flowsheet.model.model import Model, system_of
from flowsheet.model.values import Values
from flowsheet.online.status import Status
from flowsheet.runtime.ipopt import check_transcription
from flowsheet.runtime.program import Repeat
from mpc.economics import Formula
from mpc.guess import Guess
from mpc.nlp import solve_with_ipopt
from mpc.prediction import along_guess
from mpc.predictive import PredictiveController, condense, whole_step
from mpc.problem import Problem, block_lengths
from mpc.sqp import Search, one_qp


class NMPC(PredictiveController):
    """Plans with the nonlinear model, by direct multiple shooting (Bock and Plitt, 1984).

    horizon: samples to look ahead; 20 unless `blocks` says otherwise.
    control_horizon, blocks: plan only that many moves, or hold each move for its number of samples.
    track: the weight of each variable's squared error. moves: the manipulated inputs, and the weights of their squared
        changes.
    limits: (low, high) by name. Those of manipulated inputs are hard, and default to the model's min and max. The
        others are soft, by an exact penalty that `priorities` multiplies.
    rates: the largest change of a manipulated input per time unit, or (fall, rise).
    zones: (low, high) for a tracked variable, in place of a set point. Only its distance from the zone costs.
    cost, terminal_cost, terminal_constraint: functions of a mapping of the model's names, and of "<name>.setpoint".
        The first is added at the end of every interval. The last gives a comparison or a list of them, and is soft.
    method: "sqp" is Gauss-Newton SQP with a line search, "rti" one such iteration a sample (Diehl, Bock and Schlöder,
        2005), and "ipopt" an interior-point method with exact second derivatives, which cannot be exported.
    iterations, convergence: the most trial points in a step, and the relative change of the plan that ends it.
    stabilize: predict under a stabilising feedback, which keeps the QP of an unstable plant well conditioned. By
        default, if the model is unstable near its start.
    integrator, substeps, tolerance: how one interval is integrated.
    qp: "auto", "daqp" or "qpoases". backend: "auto", "vm" or "c".
    """

    def __init__(
        self,
        model: Model,
        dt: float,
        *,
        track: Values | None = None,
        moves: Values,
        limits: Values | None = None,
        rates: Values | None = None,
        zones: Values | None = None,
        priorities: Values | None = None,
        cost: Formula | None = None,
        terminal_cost: Formula | None = None,
        terminal_constraint: Formula | None = None,
        horizon: int | None = None,
        control_horizon: int | None = None,
        blocks: Sequence[int] | None = None,
        method: str = "sqp",
        iterations: int = 200,
        convergence: float = 1e-5,
        stabilize: bool | None = None,
        integrator: str = "auto",
        substeps: int | None = None,
        tolerance: float = TOLERANCE,
        qp: str = "auto",
        backend: str = "auto",
    ) -> None:
        choose("method", method, ("sqp", "rti", "ipopt"))
        iterations, convergence = count("iterations", iterations), positive("convergence", convergence)
        problem = Problem(
            system_of(model),
            dt,
            block_lengths(horizon, control_horizon, blocks),
            track=track,
            moves=moves,
            limits=limits,
            rates=rates,
            zones=zones,
            priorities=priorities,
            formulas=(cost, terminal_cost, terminal_constraint),
            condensed=method != "ipopt",
        )
        step = discretize(problem.system, problem.dt, integrator=integrator, substeps=substeps, tolerance=tolerance)
        self._rk4_substeps = step.rk4_substeps
        if method == "ipopt":
            check_transcription(problem.horizon, step.equations.n_instructions())
        guess = Guess(problem)
        if method == "ipopt":
            solve = [*guess.start(), *solve_with_ipopt(problem, step, iterations, convergence)]
            problem.program.routine("step", whole_step(problem, solve, guess.following))
        else:
            _gauss_newton(problem, step, guess, stabilize, qp, (iterations, convergence) if method == "sqp" else None)
        self._lacks_curvature = method != "ipopt" and bool(cost or terminal_cost)
        super().__init__(model, problem, {"method": method}, backend)

    def _report(self, code: float, detail: str = "") -> None:
        if self._lacks_curvature and code in (Status.ITERATION_LIMIT, Status.SOLVER_FAILED):
            detail = "; ".join(filter(None, [detail, "a nearly linear cost needs method='ipopt', or heavier `moves`"]))
        super()._report(code, detail)


def _gauss_newton(
    problem: Problem, step: Step, guess: Guess, stabilize: bool | None, qp: str, search: tuple[int, float] | None
) -> None:
    """The routines of SQP or, without a `search`, of the real-time iteration."""
    slots = problem.program
    condenser, quadratic = condense(problem, along_guess(problem, step), problem.frame.start, stabilize, qp)

    def memory() -> dict[str, object]:
        return {**guess.following(), **quadratic.memory()}

    if search:
        iterations, convergence = search
        solve = [*guess.start(), *Search(problem, quadratic, guess, convergence).operations(condenser, iterations)]
        slots.routine("step", whole_step(problem, solve, memory))
        return
    slots.declare("unprepared", "scratch", 1.0)
    prepare = (
        *guess.start(),
        *guess.or_cold(condenser.linearize),
        quadratic.respond,
        slots.assign("prepared", {"unprepared": 0}),
    )
    solve = [Repeat("unprepared", 1, prepare), *one_qp(problem, quadratic)]
    whole = whole_step(problem, solve, lambda: {**memory(), "unprepared": 1})
    slots.routine("step", whole)
    slots.routine("prepare", [problem.frame.screen, Repeat("usable", 1, prepare)])
    slots.routine("feedback", whole)
