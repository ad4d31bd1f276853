"""The slots of a dense QP."""

import numpy as np

from flowsheet.program.operations import Solve
from flowsheet.program.program import Program
from flowsheet.program.slots import Symbol


class QP:
    """Set its parts with `Program.pose`, run `solve`, and read `solution`, `multipliers` and `status`.

    `Solve` states the problem. What is not posed stays as it starts: no objective, no bounds, and hard rows.
    """

    def __init__(self, program: Program, name: str, variables: int, rows: int, solver: str = "auto") -> None:
        def part(label: str, shape: int | tuple[int, int], start: float = 0.0) -> Symbol:
            return program.declare(f"{name}_{label}", "constant", np.full(shape, start))

        self.hessian, self.gradient = part("hessian", (variables, variables)), part("gradient", variables)
        self.lower, self.upper = part("lower", variables, -np.inf), part("upper", variables, np.inf)
        self.rows = part("rows", (rows, variables))
        self.row_lower, self.row_upper = part("row_lower", rows, -np.inf), part("row_upper", rows, np.inf)
        self.penalty = part("penalty", rows, np.inf)
        self.solution = program.scratch(f"{name}_solution", np.zeros(variables))
        self.multipliers = program.declare(f"{name}_multipliers", "memory", np.zeros(variables + rows))
        self.status = program.scratch(f"{name}_status")
        problem = (self.hessian, self.gradient, self.lower, self.upper, self.rows, self.row_lower, self.row_upper)
        symbols = (*problem, self.penalty, self.solution, self.multipliers, self.status)
        self.solve = Solve(*(symbol.slot.name for symbol in symbols), solver=solver)  # type: ignore[misc]
