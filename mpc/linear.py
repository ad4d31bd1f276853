"""Predictive control with one linear model and one QP a sample."""

from functools import partial
from typing import Any, Unpack

import casadi as ca
import numpy as np

from flowsheet.compiler.system import names_of
from flowsheet.discrete.choice import TOLERANCE, discretize
from flowsheet.discrete.sampling import sampled
from flowsheet.model.calls import Point
from flowsheet.model.linear import point_from
from flowsheet.model.model import Model
from flowsheet.model.values import Values
from flowsheet.program.operations import when
from mpc.feedback import is_augmented, point_option
from mpc.plan import Plan
from mpc.prediction import about_point, along_free_response
from mpc.predictive import Options, PredictiveController
from mpc.problem import Problem


class SuccessiveLinearMPC(PredictiveController):
    """The EKF-based NLMPC of Lee and Ricker, their equations 16 to 18.

        outputs = free response + responses' du

    The prediction is the nonlinear response to the last input held, plus the moves' effect on the model linearised at
    the present state. With output disturbances this is Garcia's NLQDMC. Their weights are inside the norm, so square
    them. On an unstable plant the free response runs away: keep the horizon short, or use NMPC.

    The options are those of NMPC.
    """

    def __init__(
        self,
        model: Model,
        dt: float,
        *,
        integrator: str = "auto",
        substeps: int | None = None,
        tolerance: float = TOLERANCE,
        **options: Unpack[Options],
    ) -> None:
        self._discretize = partial(discretize, integrator=integrator, substeps=substeps, tolerance=tolerance)
        super().__init__(model, dt, **options)

    def _write_routines(self, plan: Plan) -> dict[str, Any]:
        problem = plan.problem
        step = self._discretize(problem.system, problem.dt)
        quadratic = self._condense(problem, along_free_response(plan, step), problem.frame.start)
        solver = quadratic.once(plan, [*quadratic.condenser.linearize, quadratic.condenser.respond])
        problem.program.routine("step", plan.step(solver, quadratic.memory()))
        return {}


class LinearMPC(PredictiveController):
    """Predicts with the model linearised once, at `point`: a steady state or any mapping; by default its start.

        x_j+1 = x* + drift + A (x_j - x*) + B (u_j - u*)

    States, set points and moves are absolute values, not deviations. The linearisation follows a change of
    parameters. On a model from `offset_free` or `augment`, the linearisation's error at the present state counts as one
    more constant disturbance, so that an estimator on the nonlinear model leaves no offset.

    The other options are those of NMPC.
    """

    def __init__(self, model: Model, dt: float, *, point: Values | None = None, **options: Unpack[Options]) -> None:
        self._point = point
        super().__init__(model, dt, **options)
        del self._point

    def _write_routines(self, plan: Plan) -> dict[str, Any]:
        problem, system, program = plan.problem, plan.problem.system, plan.problem.program
        at, parameters = _whole_point(problem, point_from(problem.model, self._point)), problem.frame.parameters
        parameters.slot.view(program.start)[:] = at.p
        step = discretize(system, problem.dt) if system.kind == "discrete" or system.hybrid else None
        prediction, anchor = about_point(plan, at, step, is_augmented(system))
        quadratic = self._condense(problem, prediction, at)
        linearize = [*quadratic.condenser.linearize, quadratic.condenser.respond]
        program.keep(linearize)
        wanted, stale = ca.vertcat(parameters, 0), program.scratch("stale")
        used = program.declare("linearized_for", "cache", np.full(wanted.numel(), np.nan))
        check = program.assign("check_model", {stale: ca.norm_1(used != wanted) > 0, used: wanted})
        solver = quadratic.once(plan, [check, when(stale, *linearize), *anchor])
        program.routine("step", plan.step(solver, quadratic.memory()))
        return point_option(at)


def _whole_point(problem: Problem, point: Point) -> Point:
    """With the hidden states of a plant that has always been there."""
    form = sampled(problem.model, problem.dt)
    if not form.primed:
        return point
    kept = np.isin(names_of(problem.model.algebraics), names_of(form.system.algebraics))
    return Point(form.primed.values(*point.parts)[0].full().ravel(), point.z[kept], point.u, point.p)
