"""A simulation's own form of a model: with the rates of what is driven, and with no choice of states that could end."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from numpy.typing import ArrayLike

from flowsheet.common.names import listing
from flowsheet.common.notices import warn
from flowsheet.compiler.diagnosis import values_at
from flowsheet.compiler.source import Form
from flowsheet.compiler.system import System, names_of
from flowsheet.model.calls import Point, point_of
from flowsheet.model.profiles import Profile, reached
from flowsheet.model.values import Array

_JUMP = 1e-6  # of a signal's largest value


class _Pieces:
    """A profile as one polynomial between each two `edges`, in a variable that runs from -1 to 1."""

    def __init__(self, edges: Array, terms: Array) -> None:
        self._edges, self._terms, self.degree = edges, terms, len(terms) - 1

    @classmethod
    def of(cls, profile: Profile, start: float, end: float) -> "_Pieces":
        edges, nodes = np.union1d(profile.breaks(start, end), [start, end]), chebpts1(profile.degree + 1)
        values = profile.at(edges[:-1] + np.outer((1 + nodes) / 2, np.diff(edges)))
        return cls(edges, np.linalg.solve(np.vander(nodes), values).astype(float))

    def at(self, times: ArrayLike) -> Array:
        piece = np.searchsorted(self._edges[1:-1], reached(times), side="right")
        left, right = self._edges[piece], self._edges[piece + 1]
        return np.polyval(self._terms[:, piece], (2 * np.asarray(times) - left - right) / (right - left))

    def breaks(self, start: float, end: float) -> Array:
        return self._edges[(self._edges > start) & (self._edges < end)]

    def rate(self) -> "_Pieces":
        terms = self._terms[:-1] * np.arange(self.degree, 0, -1)[:, None] * 2 / np.diff(self._edges)
        return _Pieces(self._edges, terms if self.degree else np.zeros_like(self._terms))

    def jumps(self) -> bool:
        starts, ends = np.polyval(self._terms, -1.0), np.polyval(self._terms, 1.0)
        return bool((np.abs(starts[1:] - ends[:-1]) > _JUMP * np.abs([starts, ends]).max()).any())


def simulated_form(
    system: System, driven: Mapping[str, Profile], start: float, end: float, all_states: bool = False
) -> tuple[System, dict[str, Profile]]:
    """The system to run, and the profiles of the rates that it has as further inputs."""
    structure = system.structure
    if structure is None:
        return system, {}
    end = end if end > start else start + 1e-6 * max(1.0, abs(start))  # a single time has its rates too
    pieces = {name: _Pieces.of(driven[name], start, end) for name in structure.held if name in driven}
    moving = frozenset(name for name, one in pieces.items() if one.degree)
    all_states &= structure.choice_may_end
    form, rates = system, dict[str, Profile]()
    if structure.source and structure.source.dynamics is system.dynamics and (moving or all_states):
        form = _compiled(system, moving, all_states)
    elif moving:
        warn(f"{listing(sorted(moving))} changes inside der() or next_value(), and this model leaves its rate out.")
    stepped = [name for name in names_of(system.parameters) if name in pieces and pieces[name].jumps()]
    for name in names_of(form.inputs[len(system.inputs) :]):
        integral = name[len("der(") : -1]
        rates[name] = pieces[name] = pieces[integral].rate()
        stepped += [integral] if integral in rates and pieces[integral].jumps() else []
    if stepped:
        warn(
            f"{listing(stepped)} steps, and stands inside der() or next_value(). The states do not jump with it, so "
            "what they hold is not conserved. Give it a course with no such step: a short Ramp or, for a rate, a "
            "smooth function. If the states are meant to stay, write it outside."
        )
    return form, rates


def carried_over(system: System, point: Point, form: System) -> Point:
    """A point of `system` as one of its `form`, with the rates at zero."""
    values = values_at(system, point.x, point.z, point.u, point.p, point.t[0])
    return point_of(form, values, point.t[0])


@lru_cache(maxsize=8)
def _compiled(system: System, moving: frozenset[str], all_states: bool) -> System:
    from flowsheet.compiler.pipeline import compile_flat

    assert system.structure and system.structure.source
    signals = {signal.name: signal for signal in system.variables}
    form = compile_flat(system.structure.source.flat, Form(signals, moving, all_states))
    assert form.structure
    return replace(form, structure=replace(form.structure, assumptions=system.structure.assumptions))
