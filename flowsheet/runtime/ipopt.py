"""A nonlinear program solved by IPOPT, as an operation on a program's slots."""

from typing import Any

import casadi as ca
import numpy as np

from flowsheet.common.quiet import quiet
from flowsheet.common.sizes import IPOPT
from flowsheet.runtime.program import BAD_NUMBERS, INFEASIBLE, ITERATION_LIMIT, SOLVED, Host, Program, Views

_OUTCOMES = {
    "Solve_Succeeded": SOLVED,
    "Solved_To_Acceptable_Level": SOLVED,
    "Search_Direction_Becomes_Too_Small": SOLVED,
    "Maximum_Iterations_Exceeded": ITERATION_LIMIT,
    "Infeasible_Problem_Detected": INFEASIBLE,
}
_ARGUMENTS = {"x0": "guess", "p": "data", "lbx": "lower", "ubx": "upper", "lbg": "row_lower", "ubg": "row_upper"}


def check_transcription(horizon: int, operations: int) -> None:
    """Refuse a problem too large to write out, with so many operations for each interval."""
    IPOPT.check(horizon * operations, f"A horizon of {horizon:,}", "operations in IPOPT's problem", "Shorten it.")


def nonlinear_program(
    program: Program, name: str, problem: ca.Function, *, iterations: int = 200, tolerance: float = 1e-8
) -> Host:
    """Declare the slots of a problem, and return the operation that solves it.

    `problem` is (variables, data) -> (cost, rows), all columns. Each slot is scratch, and named `name`_part. Assign
    guess and data, and any of lower, upper (at first unbounded), row_lower and row_upper (at first zero). The
    operation sets solution, which is the guess unless the status is SOLVED or ITERATION_LIMIT, and status.
    """
    variables, rows = problem.numel_in(0), problem.numel_out(1)
    starts = {
        "guess": np.zeros(variables),
        "data": np.zeros(problem.numel_in(1)),
        "lower": np.full(variables, -np.inf),
        "upper": np.full(variables, np.inf),
        "row_lower": np.zeros(rows),
        "row_upper": np.zeros(rows),
        "solution": np.zeros(variables),
        "status": np.zeros(1),
    }
    for part, start in starts.items():
        program.declare(f"{name}_{part}", "scratch", start)
    reason = "IPOPT does not generate stand-alone C. Use method='sqp', which solves the same problem"
    return Host(_Ipopt(name, problem, iterations, tolerance), reason)


class _Ipopt:
    """Keeps nothing between solves, so copies of an algorithm may share it."""

    def __init__(self, name: str, problem: ca.Function, iterations: int, tolerance: float) -> None:
        self._definition = (name, problem, iterations, tolerance)
        self._name = name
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
            self._solver = ca.nlpsol(name, "ipopt", {"x": x, "p": p, "f": cost, "g": ca.densify(rows)}, options)

    def __call__(self, views: Views) -> None:
        arguments = {argument: views[f"{self._name}_{part}"] for argument, part in _ARGUMENTS.items()}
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
        views[f"{self._name}_solution"][:] = solution
        views[f"{self._name}_status"][0] = status

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._definition
