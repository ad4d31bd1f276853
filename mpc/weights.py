"""Weights and other tuning numbers by name."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flowsheet.common.errors import ModelError
from flowsheet.common.names import listing, unknown
from flowsheet.compiler.system import System
from flowsheet.model.values import Values, number, spread
from flowsheet.online.control_frame import ControlFrame
from flowsheet.program.slots import Symbol

TERMINAL = "terminal_constraint"


def read_weights(system: System, mapping: Values | None, what: str) -> dict[str, float]:
    """Finite numbers of at least zero, by scalar name."""
    given = spread(system, dict(mapping) if isinstance(mapping, Mapping) else mapping, what)
    return {name: _weight(value, f"{what}[{name!r}]") for name, value in given.items()}


def read_priorities(system: System, priorities: Values | None, rows: Sequence[str]) -> tuple[dict[str, float], ...]:
    """Those of variables, and those of the terminal constraint's `rows`, which its bare name gives to all."""
    terminal: dict[str, float] = {}
    if rows and isinstance(priorities, Mapping):
        priorities = dict(priorities)
        for name in [name for name in (TERMINAL, *rows) if name in priorities]:
            factor = _weight(priorities.pop(name), f"priorities[{name!r}]")
            terminal |= dict.fromkeys(rows if name == TERMINAL else [name], factor)
    return read_weights(system, priorities, "priorities"), terminal


def _weight(value: Any, what: str) -> float:
    if (weight := number(value, "", what)) < 0:
        raise ModelError(f"{what} must not be negative, got {weight:g}.")
    return weight


@dataclass(frozen=True)
class Setting:
    """A number that each loop of a controller has. An infinite default is also a value that may be given."""

    description: str
    default: float | None
    least: float = 0.0
    positive: bool = False
    time: bool = False


def read_settings(
    system: System, loops: Sequence[str], settings: Mapping[str, Setting], given: Sequence[Any]
) -> dict[str, dict[str, float]]:
    """For each setting, the values by loop, from None, one number for all, or a mapping."""
    found: dict[str, dict[str, float]] = {}
    for (option, setting), value in zip(settings.items(), given, strict=True):
        found[option] = {}
        by_loop = value if isinstance(value, Mapping) else dict.fromkeys(loops if value is not None else (), value)
        for name, item in by_loop.items():
            if name not in loops:
                raise ModelError(f"{option}: {unknown(name, loops, 'tracked variable')}")
            what, unit = f"{option}[{name!r}]", system.time_unit if setting.time else ""
            found[option][name] = amount = number(item, unit, what, finite=setting.default != math.inf)
            if not amount >= setting.least or (setting.positive and not amount):
                raise ModelError(
                    f"{what} must be {'positive' if setting.positive else 'at least zero'}, got {amount:g}."
                )
    return found


def declare_settings(frame: ControlFrame, settings: Mapping[str, Setting], given: Sequence[Any]) -> list[Symbol]:
    """A tuning slot for each setting, with a row for each tracked variable."""
    symbols = []
    for option, values in read_settings(frame.system, frame.tracked, settings, given).items():
        setting = settings[option]
        if setting.default is None and (missing := [name for name in frame.tracked if name not in values]):
            raise ModelError(f"{option} needs a value for {listing(missing)}.")
        start = np.array([values.get(name, setting.default) for name in frame.tracked], dtype=float)
        units = [frame.system.time_unit if setting.time else ""] * len(start)
        symbols.append(frame.declare(option, "tuning", frame.tracked, start, setting.description, units))
    return symbols
