"""The QP of a condensed prediction. Its variables are each block's corrections, then a point in each zone."""

import casadi as ca
import numpy as np

from flowsheet.common.names import choose
from flowsheet.runtime.program import Call
from flowsheet.runtime.qp import QP_SOLVERS
from mpc.condensing import Condenser
from mpc.prediction import OUTPUTS
from mpc.problem import Problem, across


class Quadratic:
    """Operations, in the order of use after the condenser's `linearize`.

    coast:     the free_ slots: outputs and blocks' inputs with no correction
    respond:   the responses, which do not depend on the present state
    assemble, solve:  the QP
    """

    def __init__(self, problem: Problem, condenser: Condenser, solver: str) -> None:
        self._problem, self._condenser = problem, condenser
        self._m, self._blocks = len(problem.frame.moved), len(problem.blocks)
        self._points = len(problem.zoned) * problem.horizon
        self.coast, self.respond = self._coast(), condenser.respond()
        rows, lower, upper, penalty = (ca.vertcat(*parts) for parts in zip(*self._rows(), strict=True))
        variables = condenser.width + self._points
        self.solve = problem.program.quadratic("qp", variables, lower.numel(), choose("qp", solver, QP_SOLVERS))
        self.assemble = self._assemble(
            ca.horzcat(rows, ca.DM.zeros(lower.numel(), self._points)), lower, upper, penalty
        )

    def result(self) -> tuple[ca.MX, ca.MX, list[ca.MX]]:
        """The nodes, inputs and outputs that the QP's solution predicts."""
        corrections = self._problem.program["qp_solution"][: self._condenser.width]
        return self._condenser.sweep(ca.reshape(corrections, self._m, self._blocks))

    def of_blocks(self, inputs: ca.MX) -> ca.MX:
        """The manipulated inputs of each block, from all inputs of each interval."""
        return inputs[self._problem.frame.moved, self._problem.starts]

    def memory(self) -> dict[str, ca.MX]:
        """The multipliers one sample later, which start the next QP near its solution."""
        problem = self._problem
        later: list[int] = []
        by_interval = np.minimum(np.arange(problem.horizon) + 1, problem.horizon - 1)
        by_block = np.array(problem.block_of)[by_interval[problem.starts]]
        by_change = np.maximum(by_block[1:] - 1, 0)
        layout = [(self._m, by_block), (len(problem.zoned), by_interval), (len(problem.limited), by_interval)]
        layout += [(problem.economics.lower.size, np.zeros(1, dtype=int)), (len(problem.rated), by_change)]
        for size, columns in [*layout, (self._m * self._condenser.stabilize, by_block)]:
            later += (len(later) + size * np.array(columns, dtype=int)[:, None] + np.arange(size)).ravel().tolist()
        return {"qp_multipliers": problem.program["qp_multipliers"][later]}

    def _coast(self) -> Call:
        _, inputs, outputs = self._condenser.sweep(ca.MX(ca.DM.zeros(self._m, self._blocks)))
        values = {f"free_{name}": value for name, value in zip(OUTPUTS, outputs, strict=True)}
        return self._problem.program.assign("coast", {**values, "free_inputs": self.of_blocks(inputs)})

    def _change_response(self) -> ca.MX | ca.DM:
        width, m = self._condenser.width, self._m
        return self._condenser.input_response() @ ca.sparsify(ca.DM(np.eye(width) - np.eye(width, k=m)))

    def _rows(self) -> list[tuple[ca.MX, ca.MX, ca.MX, ca.MX]]:
        """(matrix, lower, upper, penalty) of the soft limits, the rate limits and, with feedback, the input limits."""
        problem, slots, m = self._problem, self._problem.program, self._m
        response = slots["limited_response"]
        if problem.economics.lower.size:
            last = slots["economic_response"][:, -len(problem.economics.names) :]
            response = ca.horzcat(response, last @ problem.terminal(slots["free_economic"])[1].T)
        free = problem.soft_values(slots["free_limited"], slots["free_economic"])
        rows = [(response.T, *(limit - free for limit in problem.soft_limits()), problem.penalties())]

        def add_hard(response: ca.MX, free: ca.MX, limits: tuple[ca.MX, ca.MX]) -> None:
            hard = ca.DM(np.full(free.numel(), np.inf))
            rows.append((ca.densify(response).T, *(ca.vec(limit - free) for limit in limits), hard))

        if problem.rated and self._blocks > 1:
            later = [block * m + row for block in range(1, self._blocks) for row in problem.rated]
            pick = ca.DM.eye(self._condenser.width)[:, later]
            free = problem.changes(slots["free_inputs"])[problem.rated, 1:]
            add_hard(self._change_response() @ pick, free, problem.change_range())
        if self._condenser.stabilize:
            add_hard(self._condenser.input_response(), slots["free_inputs"], problem.input_range())
        return rows

    def _assemble(self, rows: ca.MX, row_lower: ca.MX, row_upper: ca.MX, penalty: ca.MX) -> Call:
        problem, slots = self._problem, self._problem.program
        hessian, gradient = self._objective()
        values = {"hessian": hessian, "gradient": gradient, "rows": rows, "penalty": penalty}
        values |= {"row_lower": row_lower, "row_upper": row_upper}
        nearest = problem.targets(slots["free_tracked"])[len(problem.frame.tracked) :, :]
        for name, limit, edge, unbounded in zip(
            ("lower", "upper"), problem.input_range(), ("zone_min", "zone_max"), (-np.inf, np.inf), strict=True
        ):
            bound = (
                ca.DM(np.full(limit.shape, unbounded)) if self._condenser.stabilize else limit - slots["free_inputs"]
            )
            values[name] = ca.veccat(bound, across(slots[edge], problem.horizon) - nearest)
        return slots.assign("assemble", {f"qp_{name}": value for name, value in values.items()})

    def _objective(self) -> tuple[ca.MX, ca.MX]:
        """The Gauss-Newton Hessian and the gradient."""
        problem, slots, horizon = self._problem, self._problem.program, self._problem.horizon
        weights = 2 * ca.vec(across(slots["moves"], self._blocks))
        response = self._change_response()
        weighted = response @ ca.diag(weights)
        hessian, gradient = weighted @ response.T, weighted @ ca.vec(problem.changes(slots["free_inputs"]))
        if problem.economics.has_cost:
            response = slots["economic_response"]
            arguments = problem.economic_arguments(slots["free_economic"])
            slopes, roots = problem.economics.quadratic.map(horizon)(*arguments)
            curved = response @ ca.diagcat(*ca.horzsplit(roots, roots.size1())).T
            hessian, gradient = hessian + curved @ curved.T, gradient + response @ ca.vec(slopes)
        if not problem.tracked:
            return hessian, gradient
        weights, response = 2 * ca.vec(across(slots["track"], horizon)), slots["tracked_response"]
        errors = ca.vec(slots["free_tracked"] - problem.targets(slots["free_tracked"]))
        weighted = response @ ca.diag(weights)
        hessian, gradient = ca.mac(weighted, response.T, ca.densify(hessian)), weighted @ errors + gradient
        if not self._points:
            return hessian, gradient
        zoned = np.flatnonzero(np.tile([name in problem.zoned for name in problem.tracked], horizon)).tolist()
        coupling = -weighted @ ca.DM.eye(weights.numel())[:, zoned]
        hessian = ca.blockcat(hessian, coupling, coupling.T, ca.densify(ca.diag(weights[zoned])))
        return hessian, ca.vertcat(gradient, -(weights * errors)[zoned])
