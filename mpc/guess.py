"""The trajectory from which NMPC starts: the last solution one sample on, or else the present state held."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from flowsheet.compiler.system import column_of
from flowsheet.online.guards import all_finite, clip
from flowsheet.online.status import Status
from flowsheet.runtime.program import Operation, Repeat
from mpc.plan import shifted
from mpc.problem import Problem, across


class Guess:
    """Declares the memory `nodes` and `held`."""

    def __init__(self, problem: Problem) -> None:
        self._problem, slots = problem, problem.program
        slots.declare("nodes", "memory", np.zeros(slots["plan_states"].shape))
        slots.declare("held", "memory", np.zeros(slots["plan_inputs"].shape))
        slots.declare("warm", "memory", 0.0)
        self._restart = slots.assign("restart", dict(zip(("nodes", "held"), self.cold(), strict=True)))

    def cold(self) -> tuple[ca.MX, ca.MX]:
        """The nodes and inputs of a plant that stays where it is."""
        problem, slots, frame = self._problem, self._problem.program, self._problem.frame
        moved = across(clip(frame.previous, *frame.window()), problem.horizon)
        return across(slots["state"], problem.horizon + 1), frame.all_inputs(moved, slots["input_path"])

    def start(self) -> list[Operation]:
        """Keep the warm guess, unless the plant is nowhere near it or it ends well outside the model's bounds."""
        problem, slots, frame = self._problem, self._problem.program, self._problem.frame
        x, expected = slots["state"], slots["nodes"][:, 0]
        reach = (ca.DM(problem.state_sizes()) + ca.fmin(ca.fabs(x), ca.fabs(expected))) / 2
        lost = ca.logic_or(1 - slots["warm"], ca.norm_1(ca.fabs(x - expected) > reach) > 0)
        slack, last = problem.state_sizes() / 10, slots["nodes"][:, -1]
        low, high = column_of(problem.system.states, "min") - slack, column_of(problem.system.states, "max") + slack
        lost = ca.logic_or(lost, ca.norm_1(last != clip(last, ca.DM(low), ca.DM(high))) > 0)
        held = frame.all_inputs(slots["held"][frame.moved, :], slots["input_path"])
        check = slots.assign("check_guess", {"lost": lost} | ({"held": held} if frame.unmoved else {}))
        return [check, Repeat("lost", 1, (self._restart,))]

    def or_cold(self, linearize: Sequence[Operation]) -> list[Operation]:
        """`linearize`, and again from the cold guess if the model fails on the warm one."""
        slots = self._problem.program
        check = slots.assign("check_model", {"lost": 1 - all_finite(slots["gaps"], slots["factors"], slots["slopes"])})
        return [*linearize, check, Repeat("lost", 1, (self._restart, *linearize))]

    def following(self) -> dict[str, ca.MX]:
        """The guess for the next sample. An unfinished search is kept, so that it goes on there."""
        problem, slots = self._problem, self._problem.program
        unfinished = ca.logic_and(slots["usable"], slots["outcome"] == int(Status.ITERATION_LIMIT))
        nodes, inputs = slots["new_states"], slots["new_inputs"]
        warm = ca.logic_or(slots["success"], ca.logic_and(unfinished, all_finite(nodes, inputs)))
        later = [min(problem.starts[block] + 1, problem.horizon - 1) for block in problem.block_of]
        return {"nodes": shifted(nodes), "held": inputs[:, later], "warm": warm}
