"""Running a system whose states are tied by constraints, by putting them back on these from time to time."""

from collections.abc import Collection
from dataclasses import replace

import casadi as ca
import numpy as np

from flowsheet.common.errors import SolverError
from flowsheet.compiler.system import System, names_of
from flowsheet.model.algebraics import settle
from flowsheet.model.calls import Point, point_of
from flowsheet.model.diagnosis import failure
from flowsheet.model.initial import guessed_names
from flowsheet.model.integration import Integrator
from flowsheet.model.newton import Equations
from flowsheet.model.values import Array, Values, expand

_FINER = 100.0
_FIRST, _SHORTEST = 1e-3, 1e-5  # stretches, as shares of a run


class Projection:
    """Moves the states that are not `held` as little as meets the constraints."""

    def __init__(self, system: System, held: Collection[str] = ()) -> None:
        assert system.constraints
        symbols = ca.vertcat(*(arguments := system.symbols()))
        self._moved = [row for row, name in enumerate(names_of(system.states)) if name not in held]
        self._kept = sorted(set(range(symbols.numel())) - set(self._moved))
        signals = [replace(system.states[row], min=-np.inf, max=np.inf) for row in self._moved]
        residual = system.constraints(*arguments)
        self._equations = Equations(symbols[self._moved, 0], symbols[self._kept, 0], residual, signals)

    def __call__(self, values: Array) -> float | None:
        """Change the `values` of a point, and return by how much. None if they cannot be made to meet them."""
        before, data = values[self._moved], values[self._kept]
        if not self._moved:
            return 0.0 if np.abs(self._equations.residual(before, data)).max() < 1e-9 else None
        root = self._equations.newton(before, data, iterations=2)
        if root.error > 1e-13 and not (root := self._equations.newton(before, data)).converged:
            return None
        values[self._moved] = root.values
        return float((np.abs(root.values - before) / self._equations.scale(before)).max())


def start_of_all_states(
    system: System, form: System, initial: Values | None, u: Array, p: Array, t: float
) -> Point | None:
    """The start where `initial` gives states of `form` alone, which may lie beyond the choice that `system` made.

    Of the other states, those that `system` chose keep their declared starts if they can.
    """
    given = expand(system, initial, "initial")
    if not given.keys() <= {*names_of(form.states + form.inputs + form.parameters), *guessed_names(system)}:
        return None
    values = given | dict(zip(names_of(system.inputs + system.parameters), np.append(u, p), strict=True))
    point = point_of(form, values, t)
    for held in ({*given, *names_of(system.states)}, given) if given else ():
        if Projection(form, held)(point.values) is not None:
            settle(form, point)
            return point
    return None


class ProjectingIntegrator(Integrator):
    """Projects as often as keeps the drift below `rtol`. The restarts cost accuracy, so the solver works to less."""

    def __init__(self, system: System, point: Point, rtol: float, curved: tuple[int, ...], degree: int) -> None:
        super().__init__(system, point, max(rtol / _FINER, min(rtol, 1e-12)), curved, degree)
        self._projection, self._stretch, self._projected = Projection(system), 0.0, point.values * np.nan

    def through(self, times: Array) -> Array:
        point, rows = self._point, list[Array]()
        span = times[-1] - point.t[0]
        self._stretch = self._stretch or _FIRST * span
        self._project()  # an input may have stepped
        while len(rows) < len(times):
            end = times[-1] if point.t[0] + 1.1 * self._stretch >= times[-1] else point.t[0] + self._stretch
            inside = times[len(rows) : np.searchsorted(times, end, side="right")]
            rows.extend(super().through(np.union1d(inside, end))[: len(inside)])
            growth = np.sqrt(_FINER * self._rtol / (self._project() or self._rtol))
            self._stretch = max(self._stretch * np.clip(growth, 0.25, 2.0), _SHORTEST * span)
        return np.array(rows)

    def attempt(self, times: Array) -> Array | None:
        try:
            return self.through(times)
        except SolverError:
            return None

    def _project(self) -> float:
        self.drive(point := self._point)
        if np.array_equal(point.values, self._projected):
            return 0.0
        if (moved := self._projection(point.values)) is None:
            raise failure(self._system, point, "No values of the states meet the constraints here.")
        self._projected = point.values.copy()
        return moved
