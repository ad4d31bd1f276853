"""Steady states, with specifications."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import compress
from typing import Any

import casadi as ca
import numpy as np

from flowsheet.common.errors import ModelError, SolverError
from flowsheet.common.names import UnknownName, listing, unknown
from flowsheet.compiler.system import System, column_of, names_of
from flowsheet.model.assumptions import broken_at, is_delicate, warn_of_assumptions
from flowsheet.model.calls import Point
from flowsheet.model.diagnosis import at_bounds, undefined_at, unmet
from flowsheet.model.initial import guessed_point, refuse_idle_values
from flowsheet.model.integration import RETRIES
from flowsheet.model.newton import Equations, Root
from flowsheet.model.stepper import Stepper
from flowsheet.model.values import Array, Values, elements_of, expand, require_among, scalar_names, spread, vector

_log = logging.getLogger("flowsheet")
_NEAR = 0.5  # of each state's size: an unstable point within this of the start is the one that was meant
_LARGEST_JUDGED = 700  # states; the eigenvalues are dense
_QUICK = 10  # iterations
_RETRIES = 12  # a plant that runs away would otherwise take minutes to give up on
_FREE_MORE = "Name in free= one input or parameter for each variable in fix=."


class SteadyState(Mapping[str, Any]):
    """The value of every variable, input and parameter at a steady state. A vector's bare name gives an array."""

    def __init__(self, values: Mapping[str, float], units: Mapping[str, str]) -> None:
        self._values, self._units = dict(values), dict(units)

    def __getitem__(self, name: str) -> Any:
        if name in self._values:
            return self._values[name]
        if elements := elements_of(name, self._values):
            return np.array([self._values[element] for element in elements])
        raise unknown(name, self._values, error=UnknownName)

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        width = max(map(len, self._values), default=0)
        return "\n".join(f"{name:{width}}  {value:.6g} {self._units[name]}".rstrip() for name, value in self.items())


def steady_state(
    system: System, inputs: Values | None, initial: Values | None, parameters: Values | None, fix: Any, free: Any
) -> SteadyState:
    """See `Model.steady_state`."""
    u, p = vector(system, system.inputs, inputs, "inputs"), vector(system, system.parameters, parameters, "parameters")
    freed = scalar_names(system, free, "free")
    require_among(system, freed, system.inputs + system.parameters, "free")
    overridden = {*freed, *spread(system, inputs, "inputs"), *spread(system, parameters, "parameters")}
    refuse_idle_values(system, initial, np.append(u, p), overridden)
    fixed = expand(system, fix, "fix")
    for name, value in fixed.items():
        signal = system.signal(name)
        if signal in system.inputs + system.parameters:
            raise ModelError(f"fix: {name!r} is given, not computed. Set it in inputs= or parameters=.")
        if not signal.min <= value <= signal.max:
            raise ModelError(f"fix: {name!r} = {value:g} is outside its limits of {signal.min:g} to {signal.max:g}.")
    point = steady_point(system, initial, u, p, 0.0, fixed, freed)
    values = dict(zip(system.positions, point.evaluate(system.outputs)[0].tolist(), strict=True))
    warn_of_assumptions(system, values)
    return SteadyState(values, {signal.name: signal.unit for signal in system.variables})


def steady_point(
    system: System,
    initial: Values | None,
    u: Array,
    p: Array,
    t: float,
    fixed: Mapping[str, float] | None = None,
    freed: Sequence[str] = (),
) -> Point:
    """A point at rest, at which the `fixed` variables have their values, by moving the `freed` parts of u and p."""
    start = guessed_point(system, initial, u, p, t)
    search = _Search(system, start, fixed or {}, freed)
    if not search.signals:
        if fixed:
            raise SolverError("No steady state was found, as nothing can move. " + _FREE_MORE)
        return search.checked(Root(np.empty(0), np.empty(0)))
    root = search.first_attempt()
    if root.converged and not search.open_in(root).any():
        if fixed or freed or not search.is_astray(root):
            return search.checked(root)
        if not initial and (settled := search.by_running()) and not search.grows_from(settled):
            return search.checked(settled)
        _log.warning("The steady state that was found is unstable: the plant would not stay there by itself.")
        return search.checked(root)
    if root.converged and (fixed or freed):
        return search.checked(search.nearest(root))
    # Where there are many steady states, as with a level or a conserved total, the start decides.
    if system.states and (settled := search.by_running()):
        return search.checked(search.nearest(settled) if fixed or freed else settled)
    if root.converged:
        return search.checked(search.nearest(root))
    raise search.failure(root)


def _run_until_still(system: System, stepper: Stepper, scale: Array) -> Iterator[None]:
    """Yields at the start, and after each stretch."""
    stepper.settle()
    yield
    speed, start = np.abs(stepper.point.evaluate(system.dynamics)[0] / scale).max(), stepper.time
    first = system.sample_time or (0.1 / speed if 1e-12 < speed < np.inf else 1.0)
    for duration in first * 4.0 ** np.arange(8 if system.sample_time else 14):
        before, stepper.time = stepper.x.copy(), start
        stepper.advance(duration)
        yield
        if (np.abs(stepper.x - before) <= 1e-7 * (scale + np.abs(before))).all():
            return


class _Search:
    """The equations of a steady state, in x, z and the freed inputs and parameters."""

    def __init__(self, system: System, start: Point, fixed: Mapping[str, float], freed: Sequence[str]) -> None:
        self._system, self._start, self._fixed, self._freed = system, start, fixed, freed
        x, z, _, _, _ = arguments = system.symbols()
        rhs, residual = system.dynamics(*arguments)
        misses = system.reader(list(fixed))(*arguments) - ca.DM(list(fixed.values()))
        everything = system.states + system.algebraics + system.inputs + system.parameters
        first_given = x.numel() + z.numel()
        sought = np.array([row < first_given or s.name in freed for row, s in enumerate(everything)] + [False])
        self._sought = np.flatnonzero(sought)
        self.signals = tuple(everything[row] for row in self._sought)
        symbols = ca.vertcat(*arguments)
        self.equations = Equations(
            symbols[self._sought.tolist(), 0],
            symbols[np.flatnonzero(~sought).tolist(), 0],
            ca.vertcat(rhs - x if system.kind == "discrete" else rhs, residual, misses),
            self.signals,
        )
        self.data = start.values[~sought]
        self._on_the_way: list[str] = []  # what the model assumes, and was not so when the plant was left to run
        self.guess = np.array([fixed.get(s.name, v) for s, v in zip(self.signals, start.values[sought], strict=True)])

    def first_attempt(self) -> Root:
        """A column that starts from its feed is far from rest, and there Newton's method alone only wastes time."""
        equations, system = self.equations, self._system
        if system.kind == "continuous" and is_delicate(system):
            if (root := equations.newton(self.guess, self.data, iterations=_QUICK)).converged:
                return equations.newton(root.values, self.data)
            if (root := equations.relax(self.guess, self.data, len(system.states))).converged:
                return root
        return equations.solve(self.guess, self.data)

    def point(self, root: Root) -> Point:
        point = self._start.copy()
        point.values[self._sought] = root.values
        return point

    def checked(self, root: Root) -> Point:
        point = self.point(root)
        if found := undefined_at(self._system, point):
            raise SolverError(f"No steady state was found. {found}")
        return point

    def open_in(self, root: Root) -> Any:
        return self.equations.undetermined(root.values, self.data)

    def is_astray(self, root: Root) -> bool:
        """Whether Newton's method has gone far from the start, to a point that the plant would leave."""
        count, nominal = len(self._system.states), self.equations.nominal
        moved = np.abs(root.values - self.guess) / np.maximum(nominal, np.abs(self.guess))
        return bool((moved[:count] > _NEAR).any()) and self.grows_from(root)

    def grows_from(self, root: Root) -> bool:
        count = len(self._system.states)
        if self._system.kind != "continuous" or not 0 < count <= _LARGEST_JUDGED:
            return False
        poles = self.equations.poles(root.values, self.data, count)
        return bool((poles.real > 1e-9 * np.abs(poles).max()).any())

    def nearest(self, root: Root) -> Root:
        """The solution in which the states that nothing determines are back at their start."""
        opened = self.open_in(root)
        if loose := [name for name in compress(names_of(self.signals), opened) if name in self._freed]:
            raise ModelError(
                f"The specification does not determine {listing(loose)}. For each name in free=, fix a variable "
                "that depends on it, or free one name fewer."
            )
        again = self.equations.newton(np.where(opened, self.guess, root.values), self.data)
        return again if again.converged else root

    def by_running(self) -> Root | None:
        """Solve from where the plant gets to by itself."""
        system, start = self._system, self._start
        retries = _RETRIES if is_delicate(system) else RETRIES
        stepper = Stepper(system, start.x, start.z, start.u, start.p, start.t[0], retries=retries)
        scale = column_of(system.states, "nominal")
        with suppress(SolverError):
            for _ in _run_until_still(system, stepper, scale):
                self._on_the_way = broken_at(system, stepper.point) or self._on_the_way
        root = self.equations.newton(stepper.point.values[self._sought], self.data)
        if not root.converged:
            return None
        arrived = np.allclose(root.values[: len(scale)] / scale, stepper.x / scale, rtol=1e-3, atol=1e-3)
        return root if arrived or self._freed or not self.open_in(root).any() else None

    def failure(self, root: Root) -> SolverError:
        system, row = self._system, root.worst
        balances = len(system.states) + len(system.algebraics)
        missed = unmet(system, row) if row < balances else f"{list(self._fixed)[row - balances]!r} misses its value."
        cause = undefined_at(system, self.point(root)) or missed
        if len(self._fixed) > len(self._freed):
            remedy = _FREE_MORE
        elif system.states and self.open_in(root)[: len(system.states)].any():
            remedy = "A state that integrates, such as a level, rests only where its flows balance: name one in free=."
        else:
            remedy = "Check that one exists within the limits, or give a better guess in initial=."
        opening = f"No steady state was found. {cause}{at_bounds(self.signals, root.values)} {remedy}"
        doubts = ["Left to run, the plant leaves the range of its model.", *self._on_the_way[:3]]
        return SolverError("\n".join([opening, *doubts]) if self._on_the_way else opening)
