"""The checkpoint file: an algorithm's memory, and enough about its model and options to refuse a stranger's."""

import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowsheet.common.errors import DataError
from flowsheet.common.files import PathLike, read_document, write_atomically
from flowsheet.common.names import listing
from flowsheet.compiler.system import System, column_of, names_of
from flowsheet.program.slots import Slot

_VERSION = 2
_ENVELOPE = ("format", "version", "checksum")


def write_sealed(path: PathLike, kind: str, content: Mapping[str, Any]) -> None:
    """Store `content` with its checksum. A live run does so at every sample, so it is encoded only once."""
    text = _canonical(content)
    envelope = json.dumps({"format": f"flowsheet {kind}", "version": _VERSION, "checksum": _checksum(text)})
    write_atomically(path, f"{envelope[:-1]},\n {text[1:]}\n")


def read_sealed(path: PathLike, kind: str) -> dict[str, Any]:
    """What `write_sealed` stored, if it is whole."""
    document = read_document(path, kind, _VERSION)
    content = {part: value for part, value in document.items() if part not in _ENVELOPE}
    if document.get("checksum") != _checksum(_canonical(content)):
        raise DataError(f"{path} is damaged: its content does not match its checksum.")
    return content


def pack(identity: Mapping[str, Any], slots: Mapping[str, NDArray[np.float64]]) -> dict[str, Any]:
    return {**identity, "slots": {name: _encode(values) for name, values in slots.items()}}


def unpack(content: Mapping[str, Any], identity: Mapping[str, Any], path: PathLike) -> dict[str, NDArray[np.float64]]:
    """The stored slots, if they were packed by the same algorithm, options and model."""
    try:
        if difference := _difference(content, identity):
            raise DataError(f"{path} is from another {difference}. Restore it where it was saved, or start afresh.")
        return {name: np.array(values, dtype=float) for name, values in content["slots"].items()}
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise DataError(f"{path} is damaged: {error!r}.") from error


def upgraded(stored: NDArray[np.float64] | None, slot: Slot, start: NDArray[np.float64]) -> NDArray[np.float64] | None:
    """A slot's stored values. Rows that version 1 lacks are filled in from the program's `start`."""
    (rows, columns), old = slot.shape, np.empty(0) if stored is None else stored
    if not slot.added or old.shape != ((rows - slot.added) * columns,):
        return stored
    whole = start[slot.span].reshape(slot.shape, order="F").copy()
    whole[: rows - slot.added] = old.reshape((rows - slot.added, columns), order="F")
    return whole.ravel(order="F")


def identity_of(algorithm: str, options: Mapping[str, Any], system: System) -> dict[str, Any]:
    """What a checkpoint must share with the object that restores it, as plain JSON values."""
    model = {
        "time unit": system.time_unit,
        "states": names_of(system.states),
        "inputs": names_of(system.inputs),
        "units": [signal.unit for signal in (*system.states, *system.inputs)],
        "parameters": dict(zip(names_of(system.parameters), _encode(column_of(system.parameters)), strict=True)),
        "probe": _encode(_probe(system)),
    }
    return json.loads(json.dumps({"algorithm": algorithm, "options": options, "model": model}))


def _probe(system: System) -> NDArray[np.float64]:
    """The right-hand side at an arbitrary point. Unlike a hash of the code, it outlives a new compiler or CasADi."""
    points = []
    for signals in (system.states, system.algebraics, system.inputs):
        low, high = column_of(signals, "min"), column_of(signals, "max")
        share = 0.3 + 0.4 * (0.618 * np.arange(len(signals)) % 1)
        start = np.where(np.isfinite(low), low, np.minimum(0, high - 1))
        points.append(start + share * np.where(np.isfinite(high), high - start, 1))
    return system.dynamics(*points, column_of(system.parameters), 0.7)[0].full().ravel()


def _difference(stored: Mapping[str, Any], own: Mapping[str, Any]) -> str:
    if stored["algorithm"] != own["algorithm"]:
        return f"algorithm: {stored['algorithm']}, and this is {own['algorithm']}"
    theirs, ours = stored["model"], own["model"]
    for part in ("states", "inputs", "units"):
        if theirs[part] != ours[part]:
            return f"model: its {part} are {listing(theirs[part])}, and here they are {listing(ours[part])}"
    if theirs["time unit"] != ours["time unit"]:
        return f"model: its time unit is {theirs['time unit']!r}, and here it is {ours['time unit']!r}"
    for name, value in theirs["parameters"].items():
        if name in ours["parameters"] and not _close(value, ours["parameters"][name]):
            return f"model: its parameter {name!r} is {value}, and here it is {ours['parameters'][name]}"
    if not _close(theirs["probe"], ours["probe"]):
        return "model: the names agree, but the equations differ"
    for name in own["options"] | stored["options"]:  # in our order, which has the plainest first
        if name in stored["options"] and (value := stored["options"][name]) != own["options"].get(name):
            return f"configuration: its {name} is {value!r}, and here it is {own['options'].get(name)!r}"
    return ""


def _close(first: Any, second: Any) -> bool:
    first, second = np.array(first, dtype=float), np.array(second, dtype=float)
    return first.shape == second.shape and np.allclose(first, second, 1e-7, 1e-300, equal_nan=True)


def _encode(values: NDArray[np.float64]) -> list[float | str]:
    """Strict JSON has no NaN or infinity, so those become text."""
    return [value if math.isfinite(value) else str(value) for value in values.tolist()]


def _canonical(content: Mapping[str, Any]) -> str:
    return json.dumps(content, sort_keys=True)


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
