"""The QP of a condensed prediction. Its variables are each block's corrections, then a point in each zone."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from flowsheet.common.names import choose
from flowsheet.online.guards import all_finite
from flowsheet.online.status import Status
from flowsheet.program.operations import SOLVED, Operation
from flowsheet.program.quadratic import QP
from flowsheet.program.slots import Assignments
from flowsheet.solvers.qp import QP_SOLVERS
from mpc.condensing import Condenser
from mpc.plan import Plan, Solver, solver_outcome
from mpc.problem import Outputs, Problem, Trajectory, across


class Quadratic:
    """min w' hessian w / 2 + gradient' w, with hessian = 2 (R track R' + D moves D') and the cost's own curvature.

    R and D are the responses of the tracked outputs and of the moves. After the condenser's `linearize`, `coast` sets
    `free` and `free_inputs`, the outputs and the blocks' inputs with no correction. After its `respond` too, `assemble`
    poses the `qp`, and `solve` solves it at the prices that hold its soft rows.
    """

    def __init__(self, problem: Problem, condenser: Condenser, solver: str) -> None:
        self._problem, self.condenser, program = problem, condenser, problem.program
        self._m, self._blocks = len(problem.frame.moved), len(problem.blocks)
        self._points = len(problem.zoned) * problem.horizon
        trajectory, outputs = condenser.sweep(ca.MX(ca.DM.zeros(self._m, self._blocks)))
        inputs = self.of_blocks(trajectory.held)
        self.free, self.free_inputs = program.scratches("free", outputs), program.scratch("free_inputs", inputs)
        self.coast = program.assign("coast", {self.free: outputs, self.free_inputs: inputs})
        rows, lower, upper, penalty = (ca.vertcat(*parts) for parts in zip(*self._rows(), strict=True))
        self.qp = qp = QP(
            program, "qp", condenser.width + self._points, lower.numel(), choose("qp", solver, QP_SOLVERS)
        )
        self.penalties = qp.penalty[: problem.soft_sizes.size]
        self.assemble = program.pose(
            "assemble",
            {
                (qp.hessian, qp.gradient): self._objective(),
                (qp.lower, qp.upper): self._bounds(),
                qp.rows: ca.horzcat(rows, ca.DM.zeros(lower.numel(), self._points)),
                (qp.row_lower, qp.row_upper, qp.penalty): (lower, upper, penalty),
            },
        )
        self.solve = [qp.solve, *self._repricing(penalty)]

    def _repricing(self, penalty: ca.MX) -> list[Operation]:
        qp, count, problem = self.qp, self._problem.soft_sizes.size, self._problem
        if not count:
            return []
        edges = np.cumsum([0, qp.solution.numel(), count, qp.penalty.numel() - count]).tolist()
        of_bounds, own, of_hard = ca.vertsplit(qp.multipliers, edges)
        broken = ca.logic_and(ca.fabs(own) >= self.penalties, own != 0)
        # The multipliers of broken rows follow their prices, which is a better start.
        warm = ca.vertcat(of_bounds, ca.if_else(broken, ca.sign(own) * penalty[:count], own), of_hard)
        again = (problem.program.assign("reprice", {qp.penalty: penalty, qp.multipliers: warm}), qp.solve)
        return problem.pricing.settle(
            again, (qp.solution, qp.multipliers, qp.status, qp.penalty), broken, qp.status == SOLVED
        )

    def once(self, plan: Plan, preparation: Sequence[Operation]) -> Solver:
        """One QP a sample, after a `preparation` that leaves the condenser's responses."""
        values = {plan.candidate: plan.proposal(*self.result()), plan.outcome: self.outcome()}
        solve = (self.coast, self.assemble, *self.solve, self._problem.program.assign("expand", values))
        about = self.condenser.prediction.about
        return Solver([*preparation, *solve], about.algebraics, about.inaccurate)

    def result(self) -> tuple[Trajectory, Outputs]:
        """What the QP's solution predicts."""
        return self.condenser.sweep(ca.reshape(self.qp.solution[: self.condenser.width], self._m, self._blocks))

    def outcome(self) -> ca.MX:
        """The status that the QP gives the step."""
        sound = all_finite(self.qp.gradient, *self.free)
        return ca.if_else(sound, solver_outcome(self.qp.status), int(Status.MODEL_FAILED))

    def of_blocks(self, inputs: ca.MX) -> ca.MX:
        """The manipulated inputs of each block, from all inputs of each interval."""
        return inputs[self._problem.frame.moved, self._problem.starts]

    def memory(self) -> Assignments:
        """The multipliers one sample later, which start the next QP near its solution."""
        problem = self._problem
        later: list[int] = []
        by_interval = np.minimum(np.arange(problem.horizon) + 1, problem.horizon - 1)
        by_block = np.array(problem.block_of)[by_interval[problem.starts]]
        by_change = np.maximum(by_block[1:] - 1, 0)
        layout = [(self._m, by_block), (len(problem.zoned), by_interval), (len(problem.limited), by_interval)]
        layout += [(problem.economics.lower.size, np.zeros(1, dtype=int)), (len(problem.rated), by_change)]
        for size, columns in [*layout, (self._m * self.condenser.stabilize, by_block)]:
            later += (len(later) + size * np.array(columns, dtype=int)[:, None] + np.arange(size)).ravel().tolist()
        return {self.qp.multipliers: self.qp.multipliers[later]}

    def _change_response(self) -> ca.MX | ca.DM:
        width, m = self.condenser.width, self._m
        return self.condenser.input_response() @ ca.sparsify(ca.DM(np.eye(width) - np.eye(width, k=m)))

    def _rows(self) -> list[tuple[ca.MX, ca.MX, ca.MX, ca.MX]]:
        """(matrix, lower, upper, penalty) of the soft limits, the rate limits and, with feedback, the input limits."""
        problem, responses, m = self._problem, self.condenser.responses, self._m
        response = responses.limited
        if problem.economics.lower.size:
            last = responses.economic[:, -len(problem.economics.names) :]
            response = ca.horzcat(response, last @ problem.terminal(self.free.economic)[1].T)
        free = problem.soft_values(self.free.limited, self.free.economic)
        rows = [(response.T, *(limit - free for limit in problem.soft_limits()), problem.penalties())]

        def add_hard(response: ca.MX, free: ca.MX, limits: tuple[ca.MX, ca.MX]) -> None:
            hard = ca.DM(np.full(free.numel(), np.inf))
            rows.append((ca.densify(response).T, *(ca.vec(limit - free) for limit in limits), hard))

        if problem.rated and self._blocks > 1:
            later = [block * m + row for block in range(1, self._blocks) for row in problem.rated]
            pick = ca.DM.eye(self.condenser.width)[:, later]
            free = problem.changes(self.free_inputs)[problem.rated, 1:]
            add_hard(self._change_response() @ pick, free, problem.change_range())
        if self.condenser.stabilize:
            add_hard(self.condenser.input_response(), self.free_inputs, problem.input_range())
        return rows

    def _bounds(self) -> tuple[ca.MX, ...]:
        """The lower and the upper ones. With feedback the inputs' limits are rows instead."""
        problem, bounds = self._problem, []
        nearest = problem.targets(self.free.tracked)[len(problem.frame.tracked) :, :]
        for limit, edge, unbounded in zip(problem.input_range(), problem.zone_range, (-np.inf, np.inf), strict=True):
            bound = ca.DM(np.full(limit.shape, unbounded)) if self.condenser.stabilize else limit - self.free_inputs
            bounds.append(ca.veccat(bound, across(edge, problem.horizon) - nearest))
        return tuple(bounds)

    def _objective(self) -> tuple[ca.MX, ca.MX]:
        """The Gauss-Newton Hessian and the gradient."""
        problem, responses, horizon = self._problem, self.condenser.responses, self._problem.horizon
        weights = 2 * ca.vec(across(problem.moves, self._blocks))
        response = self._change_response()
        weighted = response @ ca.diag(weights)
        hessian, gradient = weighted @ response.T, weighted @ ca.vec(problem.changes(self.free_inputs))
        if problem.economics.has_cost:
            response = responses.economic
            arguments = problem.economic_arguments(self.free.economic)
            slopes, roots = problem.economics.quadratic.map(horizon)(*arguments)
            curved = response @ ca.diagcat(*ca.horzsplit(roots, roots.size1())).T
            hessian, gradient = hessian + curved @ curved.T, gradient + response @ ca.vec(slopes)
        if not problem.tracked:
            return hessian, gradient
        weights, response = 2 * ca.vec(across(problem.track, horizon)), responses.tracked
        errors = ca.vec(self.free.tracked - problem.targets(self.free.tracked))
        weighted = response @ ca.diag(weights)
        hessian, gradient = ca.mac(weighted, response.T, ca.densify(hessian)), weighted @ errors + gradient
        if not self._points:
            return hessian, gradient
        zoned = np.flatnonzero(np.tile([name in problem.zoned for name in problem.tracked], horizon)).tolist()
        coupling = -weighted @ ca.DM.eye(weights.numel())[:, zoned]
        hessian = ca.blockcat(hessian, coupling, coupling.T, ca.densify(ca.diag(weights[zoned])))
        return hessian, ca.vertcat(gradient, -(weights * errors)[zoned])
