"""What every estimator and controller shares: a running program, its checkpoints and its warnings."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowsheet.common.errors import DataError
from flowsheet.common.files import PathLike
from flowsheet.compiler.system import System
from flowsheet.model.model import Model, system_of
from flowsheet.online.checkpoint import identity_of, pack, read_sealed, unpack, upgraded, write_sealed
from flowsheet.online.status import MEANINGS, STATUS_NAMES, Status
from flowsheet.program.program import Program
from flowsheet.program.slots import Symbol
from flowsheet.runtime.backends import load

_log = logging.getLogger("flowsheet")


class Algorithm:
    """Holds a program's array and nothing else that changes, so a copy, a checkpoint or an export is complete."""

    _system: System  # the equations that the steps work with
    _parameters: Symbol

    def __init__(self, model: Model, dt: float, program: Program, options: Mapping[str, Any], backend: str) -> None:
        """`options` are the JSON values, such as a horizon or the sensors' names, that give the memory its meaning."""
        self._model, self._dt = model, dt
        self._program = program
        self._options = {"dt": dt, **options}
        self._requested_backend = backend
        self._reported = 0.0
        self._identity: dict[str, Any] = {}
        self._attach(program.start.copy())

    @property
    def model(self) -> Model:
        """The model that this was built on."""
        return self._model

    @property
    def dt(self) -> float:
        """The sampling interval, in the model's time unit."""
        return self._dt

    @property
    def backend(self) -> str:
        """How the steps run: "vm" or "c"."""
        return self._backend

    def reset(self) -> None:
        """Forget every step so far. The tuning stays."""
        for slot in self._program.slots.values():
            if slot.role != "tuning":
                self._data[slot.span] = self._program.start[slot.span]
        self._reported = 0.0

    def save(self, path: PathLike) -> None:
        """Write the memory to a checkpoint file, with any tuning that has changed since construction."""
        write_sealed(path, "checkpoint", self._snapshot(tuning=True))

    def restore(self, path: PathLike) -> None:
        """Continue from a checkpoint. One that does not belong here raises DataError and changes nothing."""
        self._resume(read_sealed(path, "checkpoint"), path)

    def _snapshot(self, *, tuning: bool) -> dict[str, Any]:
        """A checkpoint's content, as JSON values."""
        data, start = self._data, self._program.start
        slots = {
            name: data[slot.span]
            for name, slot in self._program.slots.items()
            if slot.role in ("memory", "signal")
            or (tuning and slot.role == "tuning" and not np.array_equal(data[slot.span], start[slot.span], True))
        }
        return pack(self._identify(), slots)

    def _resume(self, snapshot: Mapping[str, Any], path: PathLike) -> None:
        stored, slots = unpack(snapshot, self._identify(), path), self._program.slots
        needed = {name for name, slot in slots.items() if slot.role == "memory"}
        for name in needed:
            if (values := upgraded(stored.get(name), slots[name], self._program.start)) is not None:
                stored[name] = values
        for name in sorted(needed | set(stored)):
            if name not in stored or name not in slots or stored[name].shape != (slots[name].size,):
                raise DataError(f"{path} is from another configuration: its {name!r} does not fit this memory.")
        self.reset()
        for name, values in stored.items():
            self._data[slots[name].span] = values

    def _identify(self) -> dict[str, Any]:
        if not self._identity:
            self._identity = identity_of(type(self).__name__, self._options, system_of(self._model))
        return self._identity

    def _attach(self, data: NDArray[np.float64]) -> None:
        """Bind the program to `data`. A subclass that keeps views or routines of its own extends this."""
        self._data = data
        self._cells = data.data  # sets one number several times faster than NumPy does
        self._slots = self._program.views(data)
        self._backend, self._routines = load(self._program, data, self._requested_backend)

    def _view(self, symbol: Symbol) -> NDArray[np.float64]:
        """What a slot holds now, to read or write."""
        return self._slots[symbol.slot.name]

    def _report(self, code: float, detail: str = "") -> None:
        """Warn once when a step's status turns bad, and not again until it has changed."""
        if code and code != self._reported:
            meaning = MEANINGS[Status(int(code))]
            _log.warning("%s: %s: %s%s.", type(self).__name__, STATUS_NAMES[code], meaning, detail and f" ({detail})")
        self._reported = code

    def __getstate__(self) -> dict[str, Any]:
        bound = ("_cells", "_slots", "_routines")
        return {name: value for name, value in self.__dict__.items() if name not in bound}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._attach(state["_data"].copy())
