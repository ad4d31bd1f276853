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
from flowsheet.discrete.sampling import EARLY, NEVER, Window, sampled
from flowsheet.model.calls import along, bind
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

    def __init__(
        self, system: System, fitted: int, names: Sequence[str], dt: float, width: int, tolerance: float
    ) -> None:
        """`width` is that of a window on a delayed input."""
        self.system, self._fitted, self._names, self._dt, self._tolerance = system, fitted, names, dt, tolerance
        # A fitted parameter in a delayed signal needs its slopes carried through the dead time.
        known = names_of(system.inputs[: len(system.inputs) - fitted])
        self._width, self._form = width, sampled(system, dt, known, width)
        whole = self._form.system
        self._step = discretize(whole, dt, tolerance=tolerance) if whole.states else None
        self._directions = fitted + len(system.states)
        self._observer = observe(whole, names)
        self._one = lru_cache(self._one_row)
        self._over = lru_cache(maxsize=16)(lambda rows, slopes: self._one(slopes).mapaccum("run", rows, 3))

    @cached_property
    def refined(self) -> "Simulator | None":
        """The same with a tighter tolerance, unless it is exact."""
        if not isinstance(self._step, AdaptiveStep):
            return None
        return Simulator(self.system, self._fitted, self._names, self._dt, self._width, self._tolerance / 30)

    def roomier(self, theta: Array) -> "Simulator | None":
        """The same with longer delay lines, if the dead times at `theta` come near the ends of these."""
        system, given = self.system, len(self.system.inputs) - self._fitted
        if not (hybrid := system.hybrid) or not system.delays:
            return None
        moved = (replace(one, value=value) for one, value in zip(system.inputs[given:], theta.tolist(), strict=True))
        system = replace(system, inputs=(*system.inputs[:given], *moved))
        point = (column_of(group) for group in (system.states, system.algebraics, system.inputs, system.parameters))
        if not (hybrid.function(*point, 0)[3].full().ravel() > 0.7 * np.array(self._form.room)).any():
            return None
        longer = Simulator(system, self._fitted, self._names, self._dt, self._width, self._tolerance)
        return longer if longer._form.room > self._form.room else None

    def run(self, x: Array, z: Array, theta: Array, time: Array, inputs: Array, slopes: bool) -> Run:
        """From the state `x`, over all but the last of `time`, which only ends the last step."""
        rows, own, directions = len(time) - 1, len(x), self._directions * slopes
        p, inputs = column_of(self.system.parameters), np.hstack([inputs, np.tile(theta, (rows, 1))])
        seeds = np.eye(self._directions)[:directions, self._fitted :].copy()
        if primed := self._form.primed:
            windows = [self._window(window, (x, z, inputs, p), time[:-1]) for window in self._form.windows]
            x, z, by_state, by_input = (part.full() for part in primed.jacobians(x, z, inputs[0], p, time[0]))
            seeds = np.hstack([by_input[:, inputs.shape[1] - self._fitted :], by_state]).T[:directions].copy()
            kept = np.isin(names_of(self.system.algebraics), names_of(self._form.system.algebraics))
            x, z, inputs = x.ravel(), z.ravel()[kept], np.hstack([inputs, *windows])
        n, given = len(x), np.hstack([inputs, np.tile(p, (rows, 1)), time[:-1, None], np.diff(time)[:, None]])
        shapes = {"x": (n,), "z": z.shape, "S": (directions, n), "y": (len(self._names),)}
        shapes["dy"] = (directions, len(self._names))
        results = {name: np.empty((rows, *shape)) for name, shape in shapes.items()}
        function = self._over(rows, slopes)
        arguments = dict(zip(function.name_in(), (x.copy(), z.copy(), seeds, np.ascontiguousarray(given)), strict=True))
        bind(function, arguments, dict(zip(function.name_out(), results.values(), strict=True)))()
        return Run(results["y"], results["x"][:, :own], results["dy"].transpose(0, 2, 1), results["S"][-1].T[:own])

    def _window(self, window: Window, point: tuple[Array, ...], time: Array) -> Array:
        """For each row, the values of a delayed input around that row's past, and when they began."""
        assert self.system.hybrid
        x, z, inputs, p = point
        rows = np.column_stack([np.tile(np.append(x, z), (len(time), 1)), inputs, np.tile(p, (len(time), 1)), time])
        values, times = (part[:, window.row] for part in along(self.system.hybrid.function, rows)[2:4])
        changes = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
        values, stamps = values[changes], np.concatenate([[-NEVER], time[changes[1:]], [NEVER]])
        present = np.searchsorted(stamps, time - times + EARLY * self._dt, side="right") - 1
        places = np.maximum(present[:, None] + np.arange(-1, self._width - 1), 0)
        return np.hstack([values[np.minimum(places, len(values) - 1)], stamps[np.minimum(places[:, 1:], len(values))]])

    def _one_row(self, slopes: bool) -> ca.Function:
        """(x, z, S, given) -> the next (x, z, S), and this row's (y, dy), where S is the slope of x."""
        system, fitted, given_inputs = self._form.system, self._fitted, len(self.system.inputs)
        n, m = len(system.states), len(system.inputs)
        x, guess = ca.MX.sym("x", n), ca.MX.sym("z", len(system.algebraics))
        S, given = ca.MX.sym("S", n, self._directions * slopes), ca.MX.sym("given", m + len(system.parameters) + 2)
        u, p, t, dt = ca.vertsplit(given, [0, m, given.numel() - 2, given.numel() - 1, given.numel()])

        def chained(by_state: ca.MX, by_input: ca.MX) -> ca.MX:
            direct = ca.horzcat(
                _finite(by_input[:, given_inputs - fitted : given_inputs]),
                ca.MX(by_state.size1(), len(self.system.states)),
            )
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
def simulator(
    system: System, parameters: tuple[str, ...], sensors: tuple[str, ...], dt: float, width: int
) -> Simulator:
    """A first simulator, whose accuracy a fit checks on the record itself."""
    system = _with_parameters_as_inputs(extended(system, HAIR), parameters)
    return Simulator(
        system, len(parameters), [system.sensed.get(name, name) for name in sensors], dt, width, _FIRST_TOLERANCE
    )
