"""Predictive control with one linear model and one QP a sample."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from flowsheet.discrete.choice import TOLERANCE, discretize
from flowsheet.model.linear import point_from
from flowsheet.model.model import Model, system_of
from flowsheet.model.values import Values
from flowsheet.runtime.program import Operation, Repeat
from mpc.economics import Formula
from mpc.feedback import is_augmented, point_option
from mpc.prediction import about_point, along_free_response, anchor
from mpc.predictive import PredictiveController, condense, whole_step
from mpc.problem import Problem, block_lengths
from mpc.sqp import one_qp


class SuccessiveLinearMPC(PredictiveController):
    """The EKF-based NLMPC of Lee and Ricker, their equations 16 to 18.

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
        stabilize: bool | None = None,
        integrator: str = "auto",
        substeps: int | None = None,
        tolerance: float = TOLERANCE,
        qp: str = "auto",
        backend: str = "auto",
    ) -> None:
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
        )
        step = discretize(problem.system, problem.dt, integrator=integrator, substeps=substeps, tolerance=tolerance)
        self._rk4_substeps = step.rk4_substeps
        condenser, quadratic = condense(problem, along_free_response(problem, step), problem.frame.start, stabilize, qp)
        solve = [*condenser.linearize, quadratic.respond, *one_qp(problem, quadratic)]
        problem.program.routine("step", whole_step(problem, solve, quadratic.memory))
        super().__init__(model, problem, {}, backend)


class LinearMPC(PredictiveController):
    """Predicts with the model linearised once, at `point`: a steady state or any mapping; by default its start.

    States, set points and moves are absolute values, not deviations. The linearisation follows a change of
    parameters. On a model from `offset_free` or `augment`, the linearisation's error at the present state counts as one
    more constant disturbance, so that an estimator on the nonlinear model leaves no offset.

    The other options are those of NMPC.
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
        point: Values | None = None,
        stabilize: bool | None = None,
        qp: str = "auto",
        backend: str = "auto",
    ) -> None:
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
        )
        system, slots = problem.system, problem.program
        at = point_from(system, point)
        slots.start[slots.slots["parameters"].span] = at.p
        step = discretize(system, problem.dt) if system.kind == "discrete" else None
        condenser, quadratic = condense(problem, about_point(problem, at, step), at, stabilize, qp)
        wanted = ca.vertcat(slots["parameters"], 0)
        used = slots.declare("linearized_for", "scratch", np.full(wanted.numel(), np.nan))
        check = slots.assign("check_model", {"stale": ca.norm_1(used != wanted) > 0, "linearized_for": wanted})
        model_ready: list[Operation] = [check, Repeat("stale", 1, (*condenser.linearize, quadratic.respond))]
        solve = [*model_ready, *([anchor(problem, step)] if is_augmented(system) else []), *one_qp(problem, quadratic)]
        slots.routine("step", whole_step(problem, solve, quadratic.memory))
        super().__init__(model, problem, point_option(at), backend)
