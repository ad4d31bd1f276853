"""Weights and other tuning numbers by name."""

from collections.abc import Mapping

from flowsheet.common.errors import ModelError
from flowsheet.compiler.system import System
from flowsheet.model.values import Values, number, spread


def read_weights(system: System, mapping: Values | None, what: str) -> dict[str, float]:
    """Finite numbers of at least zero, by scalar name."""
    given = spread(system, dict(mapping) if isinstance(mapping, Mapping) else mapping, what)
    weights = {name: number(value, "", f"{what}[{name!r}]") for name, value in given.items()}
    for name, weight in weights.items():
        if weight < 0:
            raise ModelError(f"{what}[{name!r}] must not be negative, got {weight:g}.")
    return weights
