"""A problem over a horizon as one sparse nonlinear program, by collocation or by multiple shooting."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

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


class _Transcription(ABC):
    """Its unknowns are the problem's variables and then its own stages, each of which brings an equation."""

    def __init__(self, problem: dict[str, Any], iterations: int, tolerance: float, **derivatives: ca.Function) -> None:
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
        with quiet():
            self._solver = ca.nlpsol("nlp", "ipopt", problem, options | derivatives)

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

    @abstractmethod
    def _stages(self, guess: Array, data: Array) -> Array:
        """Their scaled first values."""

    @abstractmethod
    def _is_accurate(self, found: Array, data: Array) -> bool: ...


class Shooting(_Transcription):
    """IPOPT on a `step` that locates switches, and so is no set of equations. The model's curvature is left out."""

    def __init__(self, horizon: Horizon, step: Step, iterations: int, tolerance: float) -> None:
        self._horizon, self._advance = horizon, step.advance.map(horizon.length)
        self._sizes = np.tile(column_of(step.system.states, "nominal")[:, None], horizon.length)
        variables, data = horizon.intervals.sx_in()
        stages, sizes = ca.SX.sym("stages", *self._sizes.shape), ca.DM(self._sizes)
        cost, rows = horizon.problem(variables, data, stages * sizes)
        x, _, u, *_ = horizon.intervals.call([variables, data])
        unknowns, slopes = ca.veccat(variables, stages), step.jacobians.map(horizon.length)
        A, B = (ca.SX.sym("slopes", slopes.sparsity_out(index)) for index in (3, 4))
        each = zip(*(ca.horzsplit_n(part, horizon.length) for part in (A, B, x, u)), strict=True)
        tangent = ca.veccat(rows, stages - ca.horzcat(*(a @ dx + b @ du for a, b, dx, du in each)) / sizes)
        weight, prices = ca.SX.sym("weight"), ca.SX.sym("prices", tangent.numel())
        curvature = ca.hessian(weight * cost + ca.dot(prices[: rows.numel(), 0], rows), unknowns)[0]
        hessian = ca.Function("hessian", [unknowns, data, weight, prices], [ca.triu(curvature)])
        own = ca.Function("own", [unknowns, data], [cost, rows, variables, stages])
        jacobian = ca.Function("jacobian", [unknowns, data, A, B], [ca.jacobian(tangent, unknowns)])

        unknowns, data = own.mx_in()
        cost, rows, variables, stages = own(unknowns, data)
        arguments = horizon.intervals.call([variables, data])[:6]
        reached, _, _, A, B = slopes(*arguments)
        linearized = [ca.veccat(rows, stages - reached / sizes), jacobian(unknowns, data, A, B)]
        rows = ca.veccat(rows, stages - self._advance(*arguments)[0] / sizes)
        problem = {"x": unknowns, "p": data, "f": cost, "g": ca.densify(rows)}
        derivatives = {"jac_g": ca.Function("slopes", [unknowns, data], linearized), "hess_lag": hessian}
        super().__init__(problem, iterations, tolerance, **derivatives)

    def _stages(self, guess: Array, data: Array) -> Array:
        return np.nan_to_num(self._run(guess, data)[0].full() / self._sizes).ravel(order="F")

    def _is_accurate(self, found: Array, data: Array) -> bool:
        return not self._run(found[: -self._sizes.size], data)[2].full().any()

    def _run(self, variables: Array, data: Array) -> list[ca.DM]:
        return self._advance.call(self._horizon.intervals.call([variables, data])[:6])


class Collocation(_Transcription):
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
        problem = {"x": unknowns, "p": data, "f": cost, "g": ca.densify(ca.veccat(rows, residuals))}
        super().__init__(problem, iterations, tolerance)

    def _stages(self, guess: Array, data: Array) -> Array:
        """An adaptive step fills them in, which gets IPOPT through a sharp transient."""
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
