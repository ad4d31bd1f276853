"""The fallback of SQP."""

import casadi as ca
import numpy as np

from flowsheet.online.guards import finite
from flowsheet.program.operations import Operation, when
from flowsheet.program.slots import Assignments
from mpc.line_search import LineSearch
from mpc.plan import Plan
from mpc.quadratic import Quadratic

_TRUSTED_GAP = 1e-2  # of the states' nominal sizes


class Salvage:
    """A search that fails after it has bettered its first point, the shifted plan, offers the last that it accepted.

    Points are compared by cost + penalties' excess.
    """

    def __init__(self, plan: Plan, quadratic: Quadratic, search: LineSearch) -> None:
        self._plan, self._quadratic, self._search, program = plan, quadratic, search, plan.problem.program
        self._outputs = program.scratches("base", quadratic.free)
        self._first, self._improved = program.scratch("first_merit"), program.scratch("improved")
        self.used = program.scratch("salvaged")

    def begin(self) -> Assignments:
        return {self._first: np.nan, self._improved: 0, self._outputs: 0}

    def note(self) -> Assignments:
        """Of a trial that was accepted, once its QP is posed."""
        trial = self._search.merit
        merit = trial.cost + ca.dot(self._quadratic.penalties, trial.excess)
        return {
            self._outputs: self._quadratic.free,
            self._improved: ca.logic_and(merit < self._first, trial.gap < _TRUSTED_GAP),
            self._first: ca.if_else(finite(self._first), self._first, merit),
        }

    def finish(self) -> list[Operation]:
        plan, assign = self._plan, self._plan.problem.program.assign
        check = assign("check_search", {self.used: ca.logic_and(plan.outcome != 0, self._improved)})
        offer = assign("salvage", {plan.candidate: plan.proposal(self._search.base, self._outputs)})
        return [check, when(self.used, offer)]
