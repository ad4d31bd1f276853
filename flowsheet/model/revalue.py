"""A system with other declared values, given directly or from a saved fit."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from flowsheet.common.errors import DataError, ModelError
from flowsheet.common.files import PathLike, read_document
from flowsheet.compiler.system import System, names_of
from flowsheet.model.calls import Point
from flowsheet.model.initial import guessed_point, standing_starts, warn_of_unmet_starts
from flowsheet.model.values import expand, vector

FIT_VERSION = 1


def with_values(system: System, values: Any) -> System:
    """See `Model.with_values`."""
    if isinstance(values, str | os.PathLike):
        values = _fitted(values)
    elif isinstance(values, Fitted):
        values = _with_units(values, values.units)
    given = expand(system, values, "values")
    u, p = (vector(system, group, given, "values", others=True) for group in (system.inputs, system.parameters))
    point = guessed_point(system, given, u, p)
    if type(values) is dict:
        _require_usable(system, given, point.x.tolist() != [state.value for state in system.states])
        warn_of_unmet_starts(system, values, point)
    return replace(at_point(system, point), computed_starts=standing_starts(system, given))


def at_point(system: System, point: Point) -> System:
    """The system with the point's values as its declared ones."""
    declared = system.states + system.algebraics + system.inputs + system.parameters
    new = dict(zip(names_of(declared), point.values.tolist(), strict=False))
    groups = ("states", "algebraics", "inputs", "parameters", "variables")
    changes: dict[str, Any] = {
        group: tuple(replace(s, value=new[s.name]) if s.name in new else s for s in getattr(system, group))
        for group in groups
    }
    return replace(system, **changes)


def _require_usable(system: System, given: dict[str, float], states_moved: bool) -> None:
    declared = set(names_of(system.states + system.algebraics + system.inputs + system.parameters))
    for name, value in given.items():
        signal = system.signal(name)
        if not signal.min <= value <= signal.max:
            raise ModelError(f"values: {name!r} = {value:g} is outside its limits of {signal.min:g} to {signal.max:g}.")
        if name not in declared and not system.reader([name]).sparsity_jac("x", "values").nnz() and not states_moved:
            raise ModelError(f"values: {name!r} is computed from other values. Set those instead.")


class Fitted(Mapping[str, float]):
    """Base of a fit's result: values by name that must all find a place in the model that loads them."""

    units: Mapping[str, str]


def _with_units(values: Mapping[str, float], units: Mapping[str, str]) -> dict[str, str]:
    return {name: f"{value!r} {units[name]}" for name, value in values.items()}


def _fitted(path: PathLike) -> dict[str, str]:
    document = read_document(path, "fit", FIT_VERSION)
    try:
        entries = document["parameters"]
        return _with_units(*({name: entry[key] for name, entry in entries.items()} for key in ("value", "unit")))
    except (KeyError, TypeError, AttributeError) as error:
        raise DataError(f"{path} is damaged: its parameters cannot be read ({error!r}).") from error
