"""What the stages of reading hand to each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flowsheet.common.units import Quantity

STRINGS = np.dtypes.StringDType()
Row = tuple[int, list[str]]  # a line's number and its cells


@dataclass
class Job:
    """The options of one reading, as `read_record` describes them, and what it has to tell the user."""

    time: str | Sequence[str] | None = None
    time_unit: str | None = None
    dt: Quantity | None = None
    date_order: str | None = None
    timezone: Any = None
    names: Sequence[str] | None = None
    units: Mapping[str, str] | None = None
    tag: str | None = None
    missing: Any = None
    good: Any = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    notes: list[str] = field(default_factory=list)


@dataclass(eq=False)
class Column:
    """Cells under one heading: trimmed text, or floats where the source has settled them."""

    name: str
    unit: str
    cells: np.ndarray
    lines: np.ndarray  # where each cell stands in the source
    named: bool = True

    @property
    def is_numbers(self) -> bool:
        return self.cells.dtype.kind == "f"

    def filled(self) -> np.ndarray:
        return ~np.isnan(self.cells) if self.is_numbers else self.cells != ""

    def at(self, row: int | np.integer) -> str:
        """A cell and its place, for a message."""
        return f"{str(self.cells[row])[:60]!r} on line {self.lines[row]} of column {self.name!r}"


@dataclass(eq=False)
class Series:
    """A column, the time of each of its cells, and which of them are marked as bad."""

    column: Column
    time: np.ndarray
    bad: np.ndarray | None = None


def as_list(option: Any) -> list[Any]:
    """An option that takes one value or several."""
    if option is None:
        return []
    return list(option) if isinstance(option, list | tuple | set | frozenset | np.ndarray) else [option]


def counted(number: int | np.integer, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
