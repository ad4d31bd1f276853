"""The trajectory from which NMPC starts: the last solution one sample on, or else the present state held."""

import casadi as ca
import numpy as np

from flowsheet.compiler.system import column_of
from flowsheet.online.guards import all_finite, clip
from flowsheet.online.status import Status
from flowsheet.program.operations import Call, Operation, when
from flowsheet.program.slots import Assignments
from mpc.condensing import Condenser
from mpc.plan import Plan, shifted
from mpc.problem import Trajectory, across


class Guess:
    """Its `trajectory` is memory, and is where a search keeps its trial."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._problem, program = plan, plan.problem, plan.problem.program
        self.trajectory = Trajectory(
            program.declare("nodes", "memory", np.zeros(plan.trajectory.nodes.shape)),
            program.declare("held", "memory", np.zeros(plan.trajectory.held.shape)),
        )
        self._warm, self._lost = program.declare("warm", "memory", 0.0), program.scratch("lost")
        self._restart = program.assign("restart", {self.trajectory: self.cold()})

    def cold(self) -> Trajectory:
        """That of a plant which stays where it is."""
        frame, horizon = self._problem.frame, self._problem.horizon
        moved = across(clip(frame.previous, *frame.window()), horizon)
        return Trajectory(across(self._problem.state, horizon + 1), frame.all_inputs(moved, frame.input_path))

    def start(self) -> list[Operation]:
        """Keep the warm guess, unless the plant is nowhere near it or it ends well outside the model's bounds."""
        problem, frame, (nodes, held) = self._problem, self._problem.frame, self.trajectory
        x, expected = self._problem.state, nodes[:, 0]
        reach = (ca.DM(problem.state_sizes()) + ca.fmin(ca.fabs(x), ca.fabs(expected))) / 2
        lost = ca.logic_or(1 - self._warm, ca.norm_1(ca.fabs(x - expected) > reach) > 0)
        slack, last = problem.state_sizes() / 10, nodes[:, -1]
        low, high = column_of(problem.system.states, "min") - slack, column_of(problem.system.states, "max") + slack
        values = {self._lost: ca.logic_or(lost, ca.norm_1(last != clip(last, ca.DM(low), ca.DM(high))) > 0)}
        if frame.unmoved:
            values[held] = frame.all_inputs(held[frame.moved, :], frame.input_path)
        return [problem.program.assign("check_guess", values), when(self._lost, self._restart)]

    def or_cold(self, condenser: Condenser) -> list[Operation]:
        """Linearise, and again from the cold guess if the model fails on the warm one."""
        prediction, linearize = condenser.prediction, condenser.linearize
        sound = all_finite(prediction.about.gaps, prediction.factors, prediction.slopes)
        check = self._problem.program.assign("check_model", {self._lost: 1 - sound})
        return [*linearize, check, when(self._lost, self._restart, *linearize)]

    def follow(self) -> Call:
        """The guess for the next sample, from the candidate. An unfinished search is kept, so that it goes on there."""
        plan, problem, (nodes, held) = self._plan, self._problem, self._plan.candidate.trajectory
        unfinished = ca.logic_and(plan.outcome == int(Status.ITERATION_LIMIT), all_finite(nodes, held))
        later = [min(problem.starts[block] + 1, problem.horizon - 1) for block in problem.block_of]
        following, warm = Trajectory(shifted(nodes), held[:, later]), ca.logic_or(plan.success, unfinished)
        return problem.program.assign("follow", {self.trajectory: following, self._warm: warm})

    def memory(self) -> Assignments:
        """After a sample with no state, the guess is out of date."""
        return {self._warm: self._warm * self._problem.frame.usable}
