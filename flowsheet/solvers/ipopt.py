"""A nonlinear program solved by IPOPT, as an operation on a program's slots."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from flowsheet.common.quiet import quiet
from flowsheet.common.sizes import IPOPT
from flowsheet.program.operations import BAD_NUMBERS, INFEASIBLE, ITERATION_LIMIT, SOLVED, Host
from flowsheet.program.program import Program
from flowsheet.program.slots import Symbol, Views

_OUTCOMES = {
    "Solve_Succeeded": SOLVED,
    "Solved_To_Acceptable_Level": SOLVED,
    "Search_Direction_Becomes_Too_Small": SOLVED,
    "Maximum_Iterations_Exceeded": ITERATION_LIMIT,
    "Infeasible_Problem_Detected": INFEASIBLE,
}
_ARGUMENTS = ("x0", "p", "lbx", "ubx", "lbg", "ubg")


def check_transcription(horizon: int, operations: int) -> None:
    """Refuse a problem too large to write out, with so many operations for each interval."""
    IPOPT.check(horizon * operations, f"A horizon of {horizon:,}", "operations in IPOPT's problem", "Shorten it.")


class NLP:
    """Set `guess`, `data` and any limits with `Program.pose`, run `solve`, and read `solution` and `status`.

    `problem` is (variables, data) -> (cost, rows), all columns. Unless they are posed, the variables are unbounded and
    the rows are zero. The solution is the guess unless the status is SOLVED or ITERATION_LIMIT.
    """

    def __init__(self, program: Program, problem: ca.Function, *, iterations: int, tolerance: float) -> None:
        def part(label: str, size: int, start: float = 0.0) -> Symbol:
            return program.declare(f"nlp_{label}", "constant", np.full(size, start))

        variables, rows = problem.numel_in(0), problem.numel_out(1)
        self.guess, self.data = part("guess", variables), part("data", problem.numel_in(1))
        self.lower, self.upper = part("lower", variables, -np.inf), part("upper", variables, np.inf)
        self.row_lower, self.row_upper = part("row_lower", rows), part("row_upper", rows)
        self.solution, self.status = program.scratch("nlp_solution", self.guess), program.scratch("nlp_status")
        given = (self.guess, self.data, self.lower, self.upper, self.row_lower, self.row_upper)
        reads, writes = (tuple(one.slot.name for one in part) for part in (given, (self.solution, self.status)))
        reason = "IPOPT does not generate stand-alone C. Use method='sqp', which solves the same problem"
        self.solve = Host(_Ipopt(problem, iterations, tolerance, reads, writes), reason, reads, writes)


class _Ipopt:
    """Keeps nothing between solves, so copies of an algorithm may share it."""

    def __init__(
        self, problem: ca.Function, iterations: int, tolerance: float, reads: Sequence[str], writes: Sequence[str]
    ) -> None:
        self._definition = (problem, iterations, tolerance, reads, writes)
        self._reads, self._writes = reads, writes
        x, p = problem.sx_in() if problem.is_a("SXFunction") else problem.mx_in()
        cost, rows = problem.call([x, p], True, False)
        options = {
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "ipopt": {
                "print_level": 0,
                "sb": "yes",
                "max_iter": iterations,
                "tol": tolerance,
                "mu_strategy": "adaptive",
                "honor_original_bounds": "yes",
                "option_file_name": "",
            },
        }
        with quiet():
            self._solver = ca.nlpsol("nlp", "ipopt", {"x": x, "p": p, "f": cost, "g": ca.densify(rows)}, options)

    def __call__(self, views: Views) -> None:
        arguments = {argument: views[slot] for argument, slot in zip(_ARGUMENTS, self._reads, strict=True)}
        solution, status = arguments["x0"], BAD_NUMBERS
        try:
            with quiet():
                found = self._solver(**arguments)["x"].full().ravel()
        except RuntimeError:  # limits that cross, or are NaN
            pass
        else:
            outcome = _OUTCOMES.get(self._solver.stats()["return_status"], BAD_NUMBERS)
            status = outcome if np.isfinite(found).all() else BAD_NUMBERS
            solution = found if status in (SOLVED, ITERATION_LIMIT) else solution
        views[self._writes[0]][:], views[self._writes[1]][0] = solution, status

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._definition
