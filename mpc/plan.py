"""The frame of every predictive step: keep a solver's plan, or fall back on the last one."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from flowsheet.online.guards import all_finite
from flowsheet.online.status import Status
from flowsheet.program.operations import ITERATION_LIMIT, SOLVED, Operation, when
from flowsheet.program.slots import Assignments
from mpc.problem import Outputs, Problem, Trajectory


class Candidate(NamedTuple):
    """A plan as a solver leaves it."""

    trajectory: Trajectory
    errors: ca.MX  # of the tracked outputs
    excess: ca.MX  # of each soft row over its limits


class Solver(NamedTuple):
    """Operations that set a plan's `candidate` and `outcome`."""

    operations: Sequence[Operation]
    algebraics: ca.MX  # z at the present state, once they have run
    inaccurate: ca.MX  # whether the model's step was, anywhere along the candidate
    salvaged: ca.MX | float = 0  # whether the candidate is of use in spite of the outcome


def shifted(columns: ca.MX) -> ca.MX:
    """Without the first column, and with the last one twice."""
    end = columns.size2()
    return ca.horzcat(ca.horzsplit(columns, [0, 1, end])[1], ca.horzsplit(columns, [0, end - 1, end])[1])


def solver_outcome(status: ca.MX) -> ca.MX:
    """The step's status for a solver's."""
    failure = ca.if_else(status == ITERATION_LIMIT, int(Status.ITERATION_LIMIT), int(Status.SOLVER_FAILED))
    return (status != SOLVED) * failure


class Plan:
    """The last good plan, which is memory, and the `candidate` for the next with its `outcome`, a status."""

    def __init__(self, problem: Problem) -> None:
        self.problem, program, system, horizon = problem, problem.program, problem.system, problem.horizon
        self.exists, self.time = program.declare("planned", "memory", 0.0), program.declare("plan_time", "memory", 0.0)
        self.trajectory = Trajectory(
            program.declare("plan_states", "memory", np.zeros((len(system.states), horizon + 1))),
            program.declare("plan_inputs", "memory", np.zeros((len(system.inputs), horizon))),
        )
        self.excess = program.declare("plan_excess", "memory", np.zeros(problem.soft_sizes.size))
        self.algebraics = program.declare("algebraics", "memory", problem.frame.start.z)
        errors = np.zeros((len(problem.tracked), horizon))
        self.candidate = program.scratches("new", Candidate(self.trajectory, errors, self.excess))
        self.outcome, self.success = program.scratch("outcome"), program.scratch("success")
        self._failure, self._verdict = program.scratch("failure"), program.scratch("verdict")

    def proposal(self, trajectory: Trajectory, outputs: Outputs) -> Candidate:
        """The value of `candidate` for a trajectory."""
        problem = self.problem
        excess = problem.excess(problem.soft_values(outputs.limited, outputs.economic))
        return Candidate(trajectory, outputs.tracked - problem.targets(outputs.tracked), excess)

    def step(self, solver: Solver, memory: Assignments, learnt: Sequence[Operation] = ()) -> list[Operation]:
        """A whole routine. `learnt` runs once `success` is known, if the solver ran, and `memory` is always set."""
        frame, assign = self.problem.frame, self.problem.program.assign
        new = self.candidate
        excess = new.excess * self.problem.noticeable(new.excess)
        kept = {self.trajectory: new.trajectory, self.excess: excess, self.algebraics: solver.algebraics}
        keep = assign("keep_plan", {**kept, self.time: frame.good_time, self.exists: 1})
        decide = assign("decide", self._decision(solver, excess))
        wanted = ca.if_else(self.exists, self.trajectory.held[frame.moved, 0], frame.previous)
        return [
            frame.screen,
            *self.problem.catch_up,
            assign("presume_failure", {self._failure: 1, self._verdict: 0} | self.problem.pricing.begin()),
            when(frame.usable, *solver.operations, decide, when(self.success, keep), *learnt),
            when(self._failure, assign("shift_plan", self._one_sample_on())),
            frame.close(wanted, self._verdict),
            assign("remember", memory),
        ]

    def _decision(self, solver: Solver, excess: ca.MX) -> Assignments:
        solved = ca.logic_or(self.outcome == 0, solver.salvaged)
        success = ca.logic_and(solved, all_finite(*self.candidate.trajectory, self.candidate.errors))
        remark = ca.fmax(
            (ca.norm_1(excess) > 0) * int(Status.LIMIT_VIOLATED), self._saturated() * int(Status.SATURATED)
        )
        remark = ca.fmax(remark, solver.inaccurate * int(Status.INACCURATE))
        failure = ca.if_else(solved, int(Status.MODEL_FAILED), self.outcome)
        verdict = ca.if_else(success, ca.fmax(remark, self.outcome), failure)
        return {self.success: success, self._failure: 1 - success, self._verdict: verdict}

    def _one_sample_on(self) -> Assignments:
        horizon, size = self.problem.horizon, len(self.problem.limited) * self.problem.horizon
        limited, terminal = ca.vertsplit(self.excess, [0, size, self.excess.numel()])
        return {
            self.trajectory: tuple(map(shifted, self.trajectory)),
            self.excess: ca.veccat(shifted(ca.reshape(limited, -1, horizon)) if size else limited, terminal),
            self.time: self.problem.frame.good_time,
        }

    def _saturated(self) -> ca.MX:
        """An input stays at a limit through the plan's second half, and most of the error is still there at its end."""
        problem, (low, high) = self.problem, self.problem.frame.input_range
        if not problem.tracked:
            return ca.MX(0)
        late = self.candidate.trajectory.held[problem.frame.moved, problem.horizon // 2 :]
        mean, margin = ca.sum2(late) / late.size2(), ca.DM(1e-6 * problem.input_sizes())
        at_limit = ca.norm_1(ca.logic_or(mean <= low + margin, mean >= high - margin)) > 0
        first, final = (ca.dot(problem.track, self.candidate.errors[:, column] ** 2) for column in (0, -1))
        noticeable = ca.dot(problem.track, ca.DM((1e-3 * problem.frame.nominal(problem.tracked)) ** 2))
        return ca.logic_and(at_limit, final > ca.fmax(first / 4, noticeable))
