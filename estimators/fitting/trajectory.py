"""A model's free run over a record, with exact derivatives by the fitted parameters and the first state."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from flowsheet.compiler.system import System, column_of, functions_of, names_of
from flowsheet.discrete.adaptive import AdaptiveStep
from flowsheet.discrete.algebraic import observe
from flowsheet.discrete.choice import discretize
from flowsheet.model.calls import bind
from flowsheet.model.domain import HAIR, extended
from flowsheet.model.values import Array

_FIRST_TOLERANCE = 1e-5


def _with_parameters_as_inputs(system: System, names: Sequence[str]) -> System:
    """The system with the named parameters and inputs as its last inputs, since a step has derivatives by those."""
    x, z, u, p, t = arguments = system.symbols()
    symbols = dict(zip(names_of(system.inputs + system.parameters), ca.vertcat(u, p).elements(), strict=True))
    inputs = (*(s for s in system.inputs if s.name not in names), *map(system.signal, names))
    parameters = tuple(s for s in system.parameters if s.name not in names)
    u, p = (ca.vertcat(ca.SX(0, 1), *(symbols[s.name] for s in group)) for group in (inputs, parameters))
    rhs, residual = system.dynamics(*arguments)
    dynamics, outputs = functions_of([x, z, u, p, t], rhs, residual, system.outputs(*arguments))
    hybrid = system.hybrid_in([x, z, u, p, t], arguments)
    return replace(system, inputs=inputs, parameters=parameters, dynamics=dynamics, outputs=outputs, hybrid=hybrid)


class Run(NamedTuple):
    """A row for each time. Slopes are by (parameters, first state), and empty unless asked for."""

    outputs: Array
    states: Array  # one step after each time
    output_slopes: Array
    state_slopes: Array  # of the last row of `states`


class Simulator:
    """Runs a system whose last `fitted` inputs are parameters, reading `names`."""

    def __init__(self, system: System, fitted: int, names: Sequence[str], dt: float, tolerance: float) -> None:
        self.system, self._fitted, self._names, self._dt, self._tolerance = system, fitted, names, dt, tolerance
        self._step = discretize(system, dt, tolerance=tolerance) if system.states else None
        self._directions = fitted + len(system.states)
        self._observer = observe(system, names)
        self._one = lru_cache(self._one_row)
        self._over = lru_cache(maxsize=16)(lambda rows, slopes: self._one(slopes).mapaccum("run", rows, 3))

    @cached_property
    def refined(self) -> "Simulator | None":
        """The same with a tighter tolerance, unless it is exact."""
        if not isinstance(self._step, AdaptiveStep):
            return None
        return Simulator(self.system, self._fitted, self._names, self._dt, self._tolerance / 30)

    def run(self, x: Array, z: Array, theta: Array, time: Array, inputs: Array, slopes: bool) -> Run:
        """From the state `x`, over all but the last of `time`, which only ends the last step."""
        rows, n, directions = len(time) - 1, len(x), self._directions * slopes
        p = column_of(self.system.parameters)
        given = np.hstack([inputs, np.tile(np.append(theta, p), (rows, 1)), time[:-1, None], np.diff(time)[:, None]])
        seeds = np.eye(self._directions)[:directions, self._fitted :].copy()
        shapes = {"x": (n,), "z": z.shape, "S": (directions, n), "y": (len(self._names),)}
        shapes["dy"] = (directions, len(self._names))
        results = {name: np.empty((rows, *shape)) for name, shape in shapes.items()}
        function = self._over(rows, slopes)
        arguments = dict(zip(function.name_in(), (x.copy(), z.copy(), seeds, np.ascontiguousarray(given)), strict=True))
        bind(function, arguments, dict(zip(function.name_out(), results.values(), strict=True)))()
        return Run(results["y"], results["x"], results["dy"].transpose(0, 2, 1), results["S"][-1].T)

    def _one_row(self, slopes: bool) -> ca.Function:
        """(x, z, S, given) -> the next (x, z, S), and this row's (y, dy), where S is the slope of x."""
        system, fitted = self.system, self._fitted
        n, m = len(system.states), len(system.inputs)
        x, guess = ca.MX.sym("x", n), ca.MX.sym("z", len(system.algebraics))
        S, given = ca.MX.sym("S", n, self._directions * slopes), ca.MX.sym("given", m + len(system.parameters) + 2)
        u, p, t, dt = ca.vertsplit(given, [0, m, given.numel() - 2, given.numel() - 1, given.numel()])

        def chained(by_state: ca.MX, by_input: ca.MX) -> ca.MX:
            direct = ca.horzcat(_finite(by_input[:, m - fitted :]), ca.MX(by_state.size1(), n))
            return _finite(by_state) @ S + direct

        y, z, *by = (self._observer.jacobians if slopes else self._observer.values)(x, guess, u, p, t)
        dy = chained(*by) if slopes else ca.MX(len(self._names), 0)
        following, carried = x, S
        if self._step:
            following, z, _, *by = (self._step.jacobians if slopes else self._step.advance)(x, z, u, p, t, dt)
            carried = chained(*by) if slopes else S
            if system.sample_time:  # it would take a sample between two rows of the same time
                following, carried = ca.if_else(dt > 0, following, x), ca.if_else(dt > 0, carried, S)
        function = ca.Function("row", [x, guess, S, given], [ca.densify(v) for v in (following, z, carried, y, dy)])
        small = self._step is None or self._step.small
        return function.expand("row", {"cse": True}) if small and not system.algebraics else function


def _finite(slopes: ca.MX) -> ca.MX:
    """An infinite slope, as at an empty tank, would spoil every later one."""
    return ca.if_else(ca.fabs(slopes) < np.inf, slopes, 0) if slopes.nnz() else slopes


@lru_cache(maxsize=8)
def simulator(system: System, parameters: tuple[str, ...], sensors: tuple[str, ...], dt: float) -> Simulator:
    """A first simulator, whose accuracy a fit checks on the record itself."""
    system = _with_parameters_as_inputs(extended(system, HAIR), parameters)
    return Simulator(system, len(parameters), [system.sensed.get(name, name) for name in sensors], dt, _FIRST_TOLERANCE)
