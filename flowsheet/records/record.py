"""Named columns over time: the result of every simulation, log, estimator run, plan and loop."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flowsheet.common.errors import DataError, ModelError
from flowsheet.common.files import PathLike
from flowsheet.common.names import listing, unknown
from flowsheet.common.units import Difference, conversion, is_difference

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

STD = ".std"
_ELEMENT = re.compile(r"(.+)\[[^\[\]]+\]([^\[\]]*)")


class Event(NamedTuple):
    """One firing of a model's `when`: its time, its condition and block, and the states that it set, by name."""

    time: float
    condition: str
    block: str
    changes: dict[str, float]


class Record:
    """Named columns over time, with their units.

    `record[name]` is a read-only array: floats with NaN where a value is missing, or text. A vector's bare name
    gives one column an element, and a 2-D array in `columns` becomes `name[0]`, `name[1]`, ... The column
    `"<name>.std"` is the standard deviation of `<name>`. `start` is the date and time at which `time` is zero.
    """

    _held: tuple[str, ...] = ()  # columns that keep their value until the next row, and so are drawn as steps
    _events: tuple[Event, ...] = ()

    def __init__(
        self,
        time: ArrayLike,
        columns: Mapping[str, ArrayLike],
        *,
        units: Mapping[str, str] | None = None,
        time_unit: str = "s",
        start: datetime | None = None,
    ) -> None:
        if not hasattr(columns, "items"):
            raise DataError(f"A record's columns map names to values, but a {type(columns).__name__} was given.")
        if start is not None and not isinstance(start, datetime):
            raise DataError(f"A record's start is a datetime, but {start!r} was given.")
        self._time = _checked_time(time)
        self._time_unit = _checked_unit(time_unit, "time")
        self._start = start
        self._columns: dict[str, np.ndarray] = {}
        for name, values in columns.items():
            for element, array in _elements(name, values, len(self._time)):
                if self._columns.setdefault(element, array) is not array:
                    raise DataError(f"The column {element!r} is given twice.")
        self._units = dict.fromkeys(self._columns, "") | self._by_column(units or {})

    @property
    def time(self) -> np.ndarray:
        """The time of each row, in `time_unit`. It never decreases."""
        return _read_only(self._time)

    @property
    def time_unit(self) -> str:
        """The unit of `time`."""
        return self._time_unit

    @property
    def start(self) -> datetime | None:
        """The date and time at which `time` is zero, if the record came with timestamps."""
        return self._start

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns."""
        return tuple(self._columns)

    @property
    def units(self) -> Mapping[str, str]:
        """The unit of every column; "" where it has none."""
        return MappingProxyType(self._units)

    @property
    def events(self) -> tuple[Event, ...]:
        """The events of the run that made this record, each with its `time`, `condition`, `block` and `changes`."""
        return self._events

    def __getitem__(self, name: str) -> np.ndarray:
        members = self._members(name)
        if name in self._columns:
            return _read_only(self._columns[name])
        return _read_only(np.column_stack([self._columns[member] for member in members]))

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and (name in self._columns or name in self._vectors)

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._time)

    def __repr__(self) -> str:
        span = f" from {self._time[0]:g} to {self._time[-1]:g} {self._time_unit}".rstrip() if len(self) else ""
        return f"<Record of {len(self)} rows{span}: {listing(self._columns)}>"

    def convert(self, units: Mapping[str, str]) -> Record:
        """A record with some columns in other units, as in `{"level": "m", "time": "min"}`.

        A standard deviation follows its column.
        """
        if not isinstance(units, Mapping):
            raise ModelError(f"units maps names to units, as in {{'level': 'm', 'time': 'min'}}, but is {units!r}.")
        wanted = dict(units)
        time_unit = self._time_unit if "time" in self else wanted.pop("time", self._time_unit)
        time = _converted(self._time, self._time_unit, _checked_unit(time_unit, "time"), "time")
        targets = {
            name: Difference(unit) if is_difference(self._units[name]) else unit
            for name, unit in self._by_column(wanted).items()
        }
        columns = {name: _converted(self[name], self._units[name], unit, name) for name, unit in targets.items()}
        record = Record(
            time, self._columns | columns, units=self._units | targets, time_unit=time_unit, start=self._start
        )
        moments = _converted(np.array([event.time for event in self._events]), self._time_unit, time_unit, "time")
        record._events = tuple(
            event._replace(time=at) for event, at in zip(self._events, moments.tolist(), strict=True)
        )
        return record

    def plot(
        self,
        names: str | Sequence[str | Sequence[str]] | None = None,
        *,
        units: Mapping[str, str] | None = None,
        path: PathLike | None = None,
    ) -> Figure:
        """Plot columns against time, one panel for each name or inner list of names, and return the figure.

        `units` is as in `convert`. With `path` (.png, .svg, .pdf) the figure is saved. No window opens until
        `matplotlib.pyplot.show()` is called.
        """
        from flowsheet.records.plots import plot_record

        return plot_record(self.convert(units) if units else self, names, path=path, held=self._held)

    def to_csv(self, path: PathLike) -> Path:
        """Write a CSV file, with units in its header, that `read_record` reads back whole."""
        from flowsheet.records.stored import write_record

        return write_record(self, path)

    def to_pandas(self) -> pd.DataFrame:
        """A data frame indexed by time. Its `attrs` hold `units`, `time_unit` and `start`."""
        import pandas as pd

        frame = pd.DataFrame(self._columns, index=pd.Index(self._time, name="time", copy=True), copy=True)
        start = self._start.isoformat() if self._start else None
        frame.attrs.update(units=dict(self._units), time_unit=self._time_unit, start=start)
        return frame

    @staticmethod
    def from_pandas(frame: pd.DataFrame, **options: Any) -> Record:
        """A record from a data frame, read as `read_record` reads a file and with its options.

        Time is the index or a column. A frame from `to_pandas` gives back its record, time unit included.
        """
        from flowsheet.records.reading.frames import read_frame

        return read_frame(frame, options)

    @cached_property
    def _vectors(self) -> dict[str, list[str]]:
        vectors: dict[str, list[str]] = {}
        for name in self._columns:
            if match := _ELEMENT.fullmatch(name):
                vectors.setdefault(match[1] + match[2], []).append(name)
        return vectors

    def _members(self, name: str) -> list[str]:
        """The columns that a name stands for: itself, or the elements of a vector."""
        if name not in self:
            if isinstance(name, str) and name == "time":
                raise DataError("'time' is not a column. Use record.time.")
            raise unknown(name, [*self._columns, *self._vectors], "column", DataError)
        return [name] if name in self._columns else self._vectors[name]

    def _by_column(self, units: Mapping[str, str]) -> dict[str, str]:
        """Units by column, handed down from a vector to its elements and from a column to its deviation."""
        given = {member: _checked_unit(unit, name) for name, unit in units.items() for member in self._members(name)}
        return given | {
            name + STD: given.get(name + STD, unit) for name, unit in given.items() if name + STD in self._columns
        }


def members(record: Record, name: str) -> list[str]:
    """The columns that `name` stands for: itself, or the elements of a vector."""
    return record._members(name)


def is_text(values: np.ndarray) -> bool:
    """Whether a record's column holds text."""
    return values.dtype == object


def _converted(values: np.ndarray, source: str, target: str, name: str) -> np.ndarray:
    if source == target:
        return values
    if not source or is_text(values):
        raise DataError(f"{name!r} has no unit, so it cannot be shown in {target!r}.")
    try:
        target = target or "dimensionless"
        scale, offset = conversion(source, Difference(target) if name.endswith(STD) else target)
    except ModelError as error:
        raise DataError(f"{name!r}: {error}") from error
    return scale * values + offset


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def _checked_unit(unit: object, name: str) -> str:
    if not isinstance(unit, str) or re.search(r"[\[\]\r\n]", unit):
        raise DataError(f"The unit of {name!r} must be a text without brackets, such as 'L/min', but is {unit!r}.")
    return unit


def _checked_time(time: Any) -> np.ndarray:
    try:
        if hasattr(time, "magnitude") or np.asarray(time).dtype.kind in "mM":
            raise TypeError
        array = np.array(time, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError("A record's time is plain numbers. For timestamps, use Record.from_pandas.") from error
    if array.ndim != 1 or not np.isfinite(array).all():
        raise DataError("A record's time must be a one-dimensional sequence of finite numbers.")
    if (back := np.flatnonzero(np.diff(array) < 0)).size:
        row = back[0] + 1
        raise DataError(f"Time goes back from {array[row - 1]:g} to {array[row]:g} at row {row}. Sort the rows.")
    return array


def _elements(name: object, values: Any, rows: int) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(name, str) or not name:
        raise DataError(f"A column's name must be a text, but is {name!r}.")
    array = _checked_values(name, values)
    if array.ndim not in (1, 2) or len(array) != rows:
        raise DataError(f"The column {name!r} has shape {array.shape}, but there are {rows} times.")
    if array.ndim == 1:
        yield name, array
    else:
        stem, suffix = (name.removesuffix(STD), STD) if name.endswith(STD) else (name, "")
        yield from ((f"{stem}[{index}]{suffix}", column) for index, column in enumerate(array.T))


def _checked_values(name: str, values: Any) -> np.ndarray:
    if hasattr(values, "magnitude"):
        raise DataError(f"The column {name!r} is a quantity. Give its magnitude, and its unit in units=.")
    try:
        array = np.asarray(values)
        if array.dtype.kind in "UT":
            return array.astype(object)
        if array.dtype == object and any(isinstance(item, str) for item in array.flat):
            texts = ["" if item is None or item != item else str(item) for item in array.flat]
            return np.array(texts, dtype=object).reshape(array.shape)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        return np.array(array, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"The column {name!r} is neither real numbers nor text: {error}.") from error
