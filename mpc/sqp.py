"""Gauss-Newton SQP: the loop that joins the linearisation, the QP, the line search and the fallback."""

import casadi as ca
import numpy as np

from flowsheet.online.status import Status
from flowsheet.program.operations import Call, Operation, repeat, when
from flowsheet.program.slots import Assignments
from mpc.guess import Guess
from mpc.line_search import LineSearch, scaled_gap
from mpc.plan import Plan, Solver
from mpc.problem import Trajectory, across, evident
from mpc.quadratic import Quadratic
from mpc.salvage import Salvage

_SHORTEST = 1e-4  # step length


class SQP:
    """From the guess, while `searching`: linearise at the trial and judge it; then solve its QP, or halve the step.

    It has converged if gap <= tolerance, and distance <= tolerance or |decrease| <= tolerance^2 cost / 100. `distance`
    is the largest change of an input in the QP's step, relative to that input's size. The states and
    any input without a range are sized by the plan's own values here, since a nominal size may be far too large.
    """

    def __init__(self, plan: Plan, guess: Guess, quadratic: Quadratic, tolerance: float) -> None:
        self._plan, self._guess, self._quadratic, self._tolerance = plan, guess, quadratic, tolerance
        self._program = plan.problem.program
        self._search = LineSearch(plan.problem, quadratic, guess.trajectory, quadratic.condenser.prediction.about.gaps)
        self._salvage = Salvage(plan, quadratic, self._search)
        self._searching, self._distance = self._program.scratch("searching"), self._program.scratch("distance")

    def solver(self, iterations: int) -> Solver:
        quadratic, condenser, search = self._quadratic, self._quadratic.condenser, self._search
        iteration: tuple[Operation, ...] = (
            *condenser.linearize,
            quadratic.coast,
            search.judge,
            when(search.accepted, condenser.respond, quadratic.assemble, *quadratic.solve, self._advance()),
            when(search.rejected, self._backtrack()),
        )
        loop = repeat(self._searching, iterations, *iteration)
        operations = [*self._guess.start(), self._begin(), loop, *self._salvage.finish()]
        about = condenser.prediction.about
        return Solver(operations, about.algebraics, about.inaccurate, self._salvage.used)

    def _begin(self) -> Call:
        nodes, held = self._guess.trajectory
        nodes = ca.horzcat(self._plan.problem.state, ca.horzsplit(nodes, [0, 1, nodes.size2()])[1])
        values = self._search.begin(Trajectory(nodes, held), self._guess.cold()) | self._salvage.begin()
        values |= {self._distance: np.inf, self._plan.candidate: 0}
        return self._program.assign(
            "begin", values | {self._searching: 1, self._plan.outcome: int(Status.ITERATION_LIMIT)}
        )

    def _advance(self) -> Call:
        """Take the QP's full step as the next trial, or as the solution if it is small."""
        target, outputs = self._quadratic.result()
        candidate = self._plan.proposal(target, outputs)
        prices, decrease = self._search.prediction(candidate.excess)
        distance, failure = self._distance_to(target), self._quadratic.outcome()
        values = self._search.take(target, prices, decrease) | self._salvage.note()
        values |= self._go_on(ca.logic_and(failure == 0, 1 - self._converged(distance, decrease)), failure)
        return self._program.assign(
            "advance_search", values | {self._plan.candidate: candidate, self._distance: distance}
        )

    def _backtrack(self) -> Call:
        """Halve the step. No descent even from a negligible one means an optimum on a kink of the model."""
        search = self._search
        trial, length = search.halved()
        negligible = ca.logic_or(length * self._distance <= self._tolerance, length < _SHORTEST)
        settled = ca.logic_and(negligible, ca.logic_and(search.sound, self._gap() <= 100 * self._tolerance))
        failure = ca.if_else(search.sound, int(Status.SOLVER_FAILED), int(Status.MODEL_FAILED))
        values = self._go_on(ca.logic_and(1 - settled, length >= _SHORTEST), (1 - settled) * failure)
        values[self._plan.candidate] = self._plan.proposal(trial, self._quadratic.free)
        return self._program.assign("backtrack", values | {search.trial: trial, search.length: length})

    def _distance_to(self, target: Trajectory) -> ca.MX:
        problem = self._plan.problem
        moved = self._quadratic.of_blocks(target.held - self._search.trial.held)
        (low, high), guessed = problem.frame.input_range, problem.input_sizes()
        sizes = ca.if_else(high - low < np.inf, guessed, evident(self._quadratic.of_blocks(target.held), guessed))
        return ca.norm_inf(moved / across(sizes, len(problem.blocks)))

    def _gap(self) -> ca.MX:
        gaps = self._quadratic.condenser.prediction.about.gaps
        return scaled_gap(gaps, evident(self._search.trial.nodes, self._plan.problem.state_sizes()))

    def _converged(self, distance: ca.MX, decrease: ca.MX) -> ca.MX:
        merit, tolerance = self._search.merit, self._tolerance
        flat = ca.fabs(decrease) <= tolerance**2 * 1e-2 * ca.fabs(merit.cost)
        return ca.logic_and(ca.logic_or(distance <= tolerance, flat), self._gap() <= tolerance)

    def _go_on(self, searching: ca.MX, otherwise: ca.MX) -> Assignments:
        """A search that is still under way when the loop ends has run out of iterations."""
        outcome = ca.if_else(searching, int(Status.ITERATION_LIMIT), otherwise)
        return {self._searching: searching, self._plan.outcome: outcome}
