"""Limits by name, as estimators and controllers are given them."""

import math
from collections.abc import Mapping
from typing import Any

from flowsheet.common.errors import ModelError
from flowsheet.compiler.system import System
from flowsheet.model.values import members, number

Limits = dict[str, tuple[float, float]]


def read_limits(system: System, mapping: Mapping[str, Any] | None, what: str) -> Limits:
    """(low, high) by scalar name, in declared units. None is no limit, and a vector's pair holds for each element."""
    if mapping is None:
        return {}
    if not isinstance(mapping, Mapping):
        raise ModelError(f"{what} must map names to pairs, as in {{'level': (None, 18.0)}}; got {mapping!r}.")
    vectors_first = sorted(mapping, key=lambda name: name in system.positions)
    return {
        member: read_pair(mapping[name], system.signal(member).unit, f"{what}[{name!r}]")
        for name in vectors_first
        for member in members(system, name, what)
    }


def read_pair(pair: Any, unit: str, what: str, *, difference: bool = False) -> tuple[float, float]:
    """One (low, high), infinite where it says None."""
    if not (isinstance(pair, tuple | list) or getattr(pair, "ndim", 0) == 1) or len(pair) != 2:
        raise ModelError(f"{what}: expected (low, high), with None for no limit; got {pair!r}.")
    low, high = (
        absent if value is None else number(value, unit, what, difference=difference, finite=False)
        for value, absent in zip(pair, (-math.inf, math.inf), strict=True)
    )
    if not (low <= high and low < math.inf and high > -math.inf):
        raise ModelError(f"{what}: no value lies between {low:g} and {high:g}. Give (low, high), in that order.")
    return low, high
