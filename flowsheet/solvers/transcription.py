"""A problem over a horizon as one sparse nonlinear program. An implicit step's stages become collocation."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from flowsheet.common.quiet import quiet
from flowsheet.compiler.system import column_of
from flowsheet.discrete.fixed import FixedStep
from flowsheet.discrete.step import Step
from flowsheet.program.operations import BAD_NUMBERS, INFEASIBLE, ITERATION_LIMIT, SOLVED

Array = NDArray[np.float64]

_OUTCOMES = {
    "Solve_Succeeded": SOLVED,
    "Solved_To_Acceptable_Level": SOLVED,
    "Search_Direction_Becomes_Too_Small": SOLVED,
    "Maximum_Iterations_Exceeded": ITERATION_LIMIT,
    "Infeasible_Problem_Detected": INFEASIBLE,
}


class Horizon(NamedTuple):
    """A problem that leaves open how the model is integrated. Both functions are of (variables, data), and expanded.

    intervals: gives the step's (x, z, u, p, t, dt) and then a guess for x within it, with a column for each interval
    problem:   also takes the state that each interval reaches, and gives (cost, rows)
    """

    intervals: ca.Function
    problem: ca.Function

    @property
    def length(self) -> int:
        return self.intervals.size2_out(0)


class Transcription:
    """IPOPT on the equations of a `fixed` step, whose solution is checked against the model's own `step`."""

    def __init__(self, horizon: Horizon, step: Step, fixed: FixedStep, iterations: int, tolerance: float) -> None:
        self._horizon, self._step, self._fixed, self._tolerance = horizon, step, fixed, tolerance
        self._advance, system = step.advance.map(horizon.length), step.system
        sizes = column_of((*system.states, *system.algebraics), "nominal")
        self._sizes = np.tile(sizes[:, None], (fixed.scheme.stages * fixed.substeps, horizon.length))

        variables, data = horizon.intervals.sx_in()
        x, _, *held, _ = horizon.intervals.call([variables, data])
        stages = ca.SX.sym("stages", *self._sizes.shape)
        residuals, reached = fixed.equations.map(horizon.length)(
            stages * self._sizes if stages.numel() else [], x, *held
        )
        cost, rows = horizon.problem(variables, data, reached)
        unknowns = ca.veccat(variables, stages)
        self._reached = ca.Function("reached", [unknowns, data], [reached])
        options = {
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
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
        problem = {"x": unknowns, "p": data, "f": cost, "g": ca.densify(ca.veccat(rows, residuals))}
        with quiet():
            self._solver = ca.nlpsol("nlp", "ipopt", problem, options)

    def solve(self, guess: Array, data: Array, limits: Sequence[Array]) -> tuple[Array, int, bool]:
        """The solution, the status, and whether the integration is accurate along that solution."""
        stages = self._stages(guess, data)
        further = (np.full(stages.size, value) for value in (-np.inf, np.inf, 0, 0))
        bounds = dict(zip(("lbx", "ubx", "lbg", "ubg"), map(np.append, limits, further), strict=True))
        try:
            with quiet():
                found = self._solver(x0=np.append(guess, stages), p=data, **bounds)["x"].full().ravel()
        except RuntimeError:  # limits that cross, or are NaN
            return guess, BAD_NUMBERS, True
        status = _OUTCOMES.get(self._solver.stats()["return_status"], BAD_NUMBERS)
        if not np.isfinite(found).all():
            return guess, BAD_NUMBERS, True
        return found[: guess.size], status, status != SOLVED or self._is_accurate(found, data)

    def _stages(self, guess: Array, data: Array) -> Array:
        """Their scaled first values. An adaptive step fills them in, which gets IPOPT through a sharp transient."""
        if not self._sizes.size:
            return np.empty(0)
        x, z, u, p, t, dt, near = self._horizon.intervals.call([guess, data])
        points, count = [], self._fixed.substeps
        for index in range(count):
            points.append(ca.vertcat(near, z).full())
            if self._step is not self._fixed:
                x, solved, _ = self._advance(x, z, u, p, t + dt * index / count, dt / count)
                found = ca.vertcat(x, solved).full()
                points[-1] = np.where(np.isfinite(found), found, points[-1])
        stages = np.vstack([np.tile(point, (self._fixed.scheme.stages, 1)) for point in points])
        return (stages / self._sizes).ravel(order="F")

    def _is_accurate(self, found: Array, data: Array) -> bool:
        system = self._step.system
        arguments = self._horizon.intervals.call([found[: found.size - self._sizes.size], data])[:6]
        true, _, inaccurate = self._advance(*arguments)
        peaks = ca.fmax(ca.fabs(arguments[0]), ca.fabs(true))
        allowed = (
            self._step.allowance.of(system, peaks).full()
            + self._tolerance * column_of(system.states, "nominal")[:, None]
        )
        errors = np.abs((self._reached(found, data) - true).full())
        return bool((errors <= allowed).all()) and not inaccurate.full().any()
