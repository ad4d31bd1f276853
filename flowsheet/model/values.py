"""From a user's mapping of names to numbers in the model's units.

A mapping that a user wrote (a dict) is checked name by name. Any other mapping is taken for a result, such as an
estimate, a move or a steady state, and the names in it that do not apply are passed over.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from flowsheet.common.errors import ModelError
from flowsheet.common.names import listing, unknown
from flowsheet.common.signal import Signal
from flowsheet.common.units import Quantity, magnitude
from flowsheet.compiler.system import System, column_of, names_of

Array = NDArray[np.float64]
Values = Mapping[str, Any]


def elements_of(name: str, known: Iterable[str]) -> list[str]:
    """The known names that are elements of the vector `name`."""
    return [element for element in known if element.endswith("]") and element.rpartition("[")[0] == name]


def members(system: System, name: str, what: str) -> list[str]:
    """The scalar names that `name` stands for: itself, or the elements of a vector."""
    if name in system.positions:
        return [name]
    if not (elements := elements_of(name, system.positions)):
        raise ModelError(f"{what}: {unknown(name, system.positions)}")
    return elements


def scalar_names(system: System, names: str | Sequence[str] | Values, what: str) -> list[str]:
    """One name or several, with vectors spelt out and repeats dropped."""
    listed = [names] if isinstance(names, str) else names
    try:
        return list(dict.fromkeys(member for name in listed for member in members(system, name, what)))
    except TypeError:
        raise ModelError(f"{what} must be a list of names, not {names!r}.") from None


def spread(system: System, mapping: Values | None, what: str) -> dict[str, Any]:
    """The mapping by scalar name, values untouched. A vector takes one value for all, a list, or a dict by index."""
    if mapping is None:
        return {}
    if not hasattr(mapping, "keys"):
        hint = " To start at rest, give model.steady_state()." * (isinstance(mapping, str) and mapping == "steady")
        raise ModelError(f"{what} must map names to values, as in {{'name': 1.0}}; got {mapping!r}.{hint}")
    if not isinstance(mapping, dict):
        return {name: mapping[name] for name in mapping.keys() if name in system.positions}  # noqa: SIM118
    whole: dict[str, Any] = {}
    for name, value in mapping.items():
        if name not in system.positions:
            whole |= _elements(name, members(system, name, what), value, what)
    return whole | {name: value for name, value in mapping.items() if name in system.positions}


def _elements(name: str, elements: list[str], value: Any, what: str) -> dict[str, Any]:
    if isinstance(value, dict):
        given = {f"{name}[{index}]": item for index, item in value.items()}
        for element in given.keys() - set(elements):
            raise ModelError(f"{what}: {unknown(element, elements)}")
        return given
    if not isinstance(value, list | tuple) and not getattr(value, "ndim", 0):
        return dict.fromkeys(elements, value)
    if len(value) != len(elements):
        raise ModelError(f"{what}: {name!r} has {len(elements)} elements, and {len(value)} values were given.")
    return dict(zip(elements, value, strict=True))


def number(value: Quantity, unit: str, what: str, *, difference: bool = False, finite: bool = True) -> float:
    """One value as a float in `unit`."""
    result = magnitude(value, unit, what, difference=difference)
    if not isinstance(result, float):
        if result.size != 1:
            raise ModelError(f"{what}: expected one number, got {result.size}.")
        result = float(result.item())
    if finite and not np.isfinite(result):
        raise ModelError(f"{what}: expected a finite number, got {result}.")
    return result


def expand(
    system: System, mapping: Values | None, what: str, *, difference: bool = False, finite: bool = True
) -> dict[str, float]:
    """The mapping by scalar name, in declared units. `what` names the argument in errors."""
    return {
        name: number(value, system.signal(name).unit, f"{what}[{name!r}]", difference=difference, finite=finite)
        for name, value in spread(system, mapping, what).items()
    }


def role(system: System, name: str) -> str:
    """What a name is, for a message."""
    groups = {"a state": system.states, "an input": system.inputs, "a parameter": system.parameters}
    return next((word for word, signals in groups.items() if name in names_of(signals)), "a computed variable")


def require_among(system: System, names: Any, signals: Sequence[Signal], what: str) -> None:
    """Refuse any of `names` that is not one of `signals`."""
    allowed = dict.fromkeys(names_of(signals))
    for name in names:
        if name not in allowed:
            remedy = f"Choose from {listing(allowed)}." if allowed else "This model has none."
            raise ModelError(f"{what}: {name!r} is {role(system, name)}, so it cannot be given here. {remedy}")


def vector(
    system: System,
    signals: Sequence[Signal],
    mapping: Values | None,
    what: str,
    *,
    default: ArrayLike | None = None,
    difference: bool = False,
    finite: bool = True,
    others: bool = False,
) -> Array:
    """One number for each of `signals`: the mapping's, else `default`, else the declared value.

    With `others`, a dict may also hold names of the model that are not among `signals`.
    """
    given = spread(system, mapping, what)
    if isinstance(mapping, dict) and not others:
        require_among(system, given, signals, what)
    result = column_of(signals) if default is None else np.array(np.broadcast_to(default, len(signals)), dtype=float)
    for row, signal in enumerate(signals):
        if signal.name in given:
            label = f"{what}[{signal.name!r}]"
            result[row] = number(given[signal.name], signal.unit, label, difference=difference, finite=finite)
    return result
