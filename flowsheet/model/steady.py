"""Steady states, with specifications."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from flowsheet.common.errors import ModelError, SolverError
from flowsheet.common.names import UnknownName, unknown
from flowsheet.common.notices import warn
from flowsheet.compiler.system import System, names_of
from flowsheet.model.algebraics import settle
from flowsheet.model.assumptions import is_delicate, warn_of_assumptions
from flowsheet.model.calls import Point
from flowsheet.model.diagnosis import undefined_at
from flowsheet.model.hybrid.firing import Firing
from flowsheet.model.initial import guessed_point, refuse_idle_values
from flowsheet.model.limits import warn_outside_limits
from flowsheet.model.linear import linearize_with_delays
from flowsheet.model.newton import Root
from flowsheet.model.rest import FREE_MORE, Search
from flowsheet.model.values import Array, Values, elements_of, expand, require_among, scalar_names, spread, vector

_NEAR = 0.1  # of each state's size: an unstable point within this of the start is the one that was meant
_AT_REST = 1e-3  # likewise, for a stable one
_MOST_RESTS = 30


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
    system: System,
    inputs: Values | None,
    initial: Values | None,
    parameters: Values | None,
    fix: Any,
    free: Any,
    nearest: bool,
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
    point = steady_point(system, initial, u, p, 0.0, fixed, freed, nearest)
    (row,) = point.evaluate(system.outputs)
    warn_outside_limits(system, row[None])
    values = dict(zip(system.positions, row.tolist(), strict=True))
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
    nearest: bool = False,
) -> Point:
    """A point at rest, at which the `fixed` variables have their values, by moving the `freed` parts of u and p."""
    point = guessed_point(system, initial, u, p, t)
    rest = partial(_rest, _instant(system), initial, fixed or {}, freed, nearest)
    grows = _heeding_events(system, point, rest) if system.events else rest(point)
    if system.delays and system.states and not nearest:
        poles = linearize_with_delays(system, point, []).poles
        grows = bool((poles.real > 1e-9 * np.abs(poles).max()).any())
    if grows:
        warn(
            "This steady state is unstable: the plant would not stay there by itself. If it is the one that is meant, "
            "ask for it with steady_state(nearest=True)."
        )
    return point


@lru_cache(maxsize=16)
def _instant(system: System) -> System:
    """With no events, and with dead times of none."""
    return replace(system, hybrid=None) if system.hybrid else system


def _heeding_events(system: System, point: Point, rest: Callable[[Point], bool]) -> bool:
    """Fire what is due at the start and at each point of rest, until nothing is."""
    firing = Firing(system, point)
    for number in range(_MOST_RESTS):
        grows, fired = number > 0 and rest(point), len(firing.log)
        settle(system, point)
        while firing.fire():
            settle(system, point)
        if number and len(firing.log) == fired:
            return grows
    cycle = [str(event) for event in system.events if event.condition in {one.condition for one in firing.log[-4:]}]
    raise SolverError(f"The plant never comes to rest, as its events go on: {'; '.join(cycle)}. Simulate it instead.")


def _rest(
    system: System,
    initial: Values | None,
    fixed: Mapping[str, float],
    freed: Sequence[str],
    nearest: bool,
    point: Point,
) -> bool:
    """Move the point to rest, and say whether it is unstable there."""
    search = Search(system, point.copy(), fixed, freed)
    if not search.signals and fixed:
        raise SolverError("No steady state was found, as nothing can move. " + FREE_MORE)
    root = search.first_attempt() if search.signals else Root(np.empty(0), np.empty(0))
    is_bound = bool(fixed or freed or nearest or not system.states)  # where the plant would go does not count
    if search.signals and not search.is_clear(root):
        root = _one_of_many(system, search, root, is_bound)
    elif not is_bound and _may_be_astray(system, search, root, initial):
        root = search.reached_instead(root)
    point.values[:] = search.point(root.values).values
    if found := undefined_at(system, point):
        raise SolverError(f"No steady state was found. {found}")
    return not nearest and search.grows_from(root)


def _may_be_astray(system: System, search: Search, root: Root, initial: Values | None) -> bool:
    """Whether Newton's method may have gone where the plant would not. Of a guess, only the given states count."""
    distances = search.distances(root.values, search.guess)
    if distances.max() <= _AT_REST or search.is_linear():
        return False
    if not search.grows_from(root):
        return not is_delicate(system)  # whose first attempt follows the plant already
    named = np.isin(names_of(system.states), list(spread(system, initial, "initial")))
    return bool(distances[named if named.any() else ~named].max() > _NEAR)


def _one_of_many(system: System, search: Search, root: Root, is_bound: bool) -> Root:
    """With a level or a conserved total the start decides. This also serves where Newton's method found nothing."""
    if root.converged and is_bound:
        return search.nearest(root)
    if system.states and (settled := search.by_running()):
        return search.nearest(settled) if is_bound else settled
    if root.converged:
        return search.nearest(root)
    raise search.failure(root)
