"""A log that grows a row at a time, and survives its writer being killed."""

import logging
import math
import os
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Self

from flowsheet.common.errors import DataError
from flowsheet.common.files import PathLike, write_atomically
from flowsheet.common.names import listing, unknown
from flowsheet.records.stored import TEXT, Header, number_cell, read_header, row_line, text_cell, whole_row_time

_END_BYTES = 2**20  # how much of each end of a log is read to resume it


class Appender:
    """Appends rows to a file in the format of `Record.to_csv`, creating it or carrying on from its last whole row.

    `units` gives every column's unit, or `TEXT`. A resumed log keeps its own `start`; `last_time` is the time of
    its last row, or None. Each row is on the disk when `append` returns.
    """

    def __init__(
        self, path: PathLike, units: Mapping[str, str], *, time_unit: str = "s", start: datetime | None = None
    ) -> None:
        self._path, self._units = Path(path), dict(units)
        self.start = start
        self.last_time: float | None = None
        header = Header(self._units, time_unit, start)
        try:
            if not self._path.exists() or not self._path.stat().st_size:
                write_atomically(path, header.line())
            self._resume(header)
            self._file = self._path.open("ab", buffering=0)
        except OSError as error:
            raise DataError(f"Cannot write {path}: {error.strerror}.") from error

    def append(self, time: float, values: Mapping[str, float | str | None]) -> None:
        """Add a row. A column that is absent from `values` is missing in it."""
        if stray := [name for name in values if name not in self._units]:
            raise unknown(stray[0], self._units, "column", DataError)
        if not math.isfinite(time) or (self.last_time is not None and time < self.last_time):
            raise DataError(f"Cannot add time {time} to {self._path}, whose last time is {self.last_time}.")
        cells = [_cell(name, values.get(name), unit) for name, unit in self._units.items()]
        self._write(row_line([number_cell(float(time)), *cells]).encode(errors="replace"))
        self.last_time = float(time)

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _write(self, line: bytes) -> None:
        size = os.fstat(self._file.fileno()).st_size
        try:
            while line:
                line = line[self._file.write(line) :]
            os.fsync(self._file.fileno())
        except OSError as error:
            with suppress(OSError):  # on a full disk, half a row must not stay for the next to run into
                self._file.truncate(size)
            raise DataError(f"Cannot write {self._path}: {error.strerror}.") from error

    def _resume(self, wanted: Header) -> None:
        with self._path.open("r+b") as file:
            found = self._checked(file.read(_END_BYTES), wanted)
            self.start, self._units = found.start, dict(found.units)
            offset = file.seek(max(0, file.seek(0, os.SEEK_END) - _END_BYTES))
            *lines, torn = file.read().split(b"\n")
            if not lines:
                raise DataError(f"Cannot add to {self._path}: its end is damaged. Move it away, or log elsewhere.")
            if whole_row_time(torn, len(found.units)) is not None:  # only the line end is lacking
                lines.append(torn)
                file.write(b"\n")
            elif torn:
                file.truncate(file.tell() - len(torn))
                logging.getLogger("flowsheet").warning("%s: dropped the last line, which was cut short.", self._path)
        times = (whole_row_time(line, len(found.units)) for line in reversed(lines[1 if offset else 0 :]))
        self.last_time = next((time for time in times if time is not None), None)

    def _checked(self, beginning: bytes, wanted: Header) -> Header:
        remedy = "Move it away, or log to another file."
        try:
            found = read_header(beginning)
        except DataError as error:
            raise DataError(f"Cannot add to {self._path}: {error}") from error
        if found is None:
            raise DataError(f"Cannot add to {self._path}: it is not a flowsheet log. {remedy}")
        old, new = ({("time", header.time_unit), *header.units.items()} for header in (found, wanted))
        if differing := sorted({name for name, _ in old ^ new}):
            raise DataError(
                f"Cannot add to {self._path}: its columns or units differ in {listing(differing)}. {remedy}"
            )
        return found


def _cell(name: str, value: float | str | None, unit: str) -> str:
    if value is None:
        return ""
    if unit == TEXT:
        return text_cell(" ".join(str(value).splitlines()))  # one row a line, so that a torn row is a torn line
    try:
        return number_cell(float(value))
    except (TypeError, ValueError) as error:
        raise DataError(f"The column {name!r} takes numbers, but was given {value!r}.") from error
