"""The CSV format that records and live logs are written in.

    time [s],level [cm],status [text],# flowsheet record 1 start=2024-03-01T08:00:00+01:00
    0.0,8.25,ok,

The version heads a last, empty column, so the file is a plain table to spreadsheets and pandas, and every whole
row ends in a comma.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from flowsheet.common.errors import DataError
from flowsheet.common.files import PathLike, write_atomically
from flowsheet.common.units import Difference, is_difference, is_temperature
from flowsheet.records.record import Record, is_text

VERSION = 1
_DIFFERENCE = " difference"  # after the unit of a difference of temperatures
TEXT = "text"  # in place of a unit
_MARK = re.compile(r"# flowsheet record (\d{1,9})(?: start=(\S+))?.*")
_HEADING = re.compile(r"(.*) \[([^\[\]]*)\]", re.DOTALL)
# A spreadsheet set up for semicolons or tabs starts a cell after each of those too.
_CELL_START = r"(?:^|(?<=[;\t\r\n]))"
_RISKY = re.compile(_CELL_START + r"""(?=['\t\r]|[\s"]*[=+\-@＝＋－＠])""")
_GUARD = re.compile(_CELL_START + "'")
_ROWS_AT_ONCE = 20_000


@dataclass(frozen=True)
class Header:
    """What the first line of a file says. A text column has the unit `TEXT`."""

    units: Mapping[str, str]
    time_unit: str
    start: datetime | None = None

    def line(self) -> str:
        headings = [_heading(name, unit) for name, unit in [("time", self.time_unit), *self.units.items()]]
        start = f" start={self.start.isoformat()}" if self.start else ""
        return ",".join([*map(text_cell, headings), f"# flowsheet record {VERSION}{start}"]) + "\n"


def parse_header(cells: list[str]) -> Header | None:
    """The header that these cells of a first line spell, or None if they are not of this format."""
    if len(cells) < 2 or not (mark := _MARK.fullmatch(cells[-1])):
        return None
    if int(mark[1]) > VERSION:
        raise DataError(
            f"It has record format version {mark[1]}, and this release reads up to {VERSION}. Upgrade flowsheet."
        )
    try:
        start = datetime.fromisoformat(mark[2]) if mark[2] else None
    except ValueError as error:
        raise DataError(f"Its header is damaged: the start {mark[2]!r} is not a date and time.") from error
    (time, time_unit), *columns = (_name_and_unit(unguarded(cell)) for cell in cells[:-1])
    units = dict(columns)
    return Header(units, time_unit, start) if time == "time" and len(units) == len(columns) and all(units) else None


def read_header(content: bytes) -> Header | None:
    """The header at the start of a file's content, or None if it is not of this format."""
    if not content.startswith(b"time"):
        return None
    try:
        return parse_header(next(csv.reader(io.TextIOWrapper(io.BytesIO(content), "utf-8", "replace", newline=""))))
    except csv.Error:
        return None


def write_record(record: Record, path: PathLike) -> Path:
    """`Record.to_csv`."""
    units = {name: TEXT if is_text(record[name]) else unit for name, unit in record.units.items()}
    content = io.BytesIO()
    try:
        content.write(Header(units, record.time_unit, record.start).line().encode())
        content.writelines(block.encode() for block in _blocks(record))
    except UnicodeEncodeError as error:
        raise DataError(f"Cannot write {path}: {error.object[error.start]!r} is not a valid character.") from error
    return write_atomically(path, content.getvalue())


def row_line(cells: Iterable[str]) -> str:
    """One row of the file."""
    return ",".join(cells) + ",\n"


def whole_row_time(line: bytes, columns: int) -> float | None:
    """The time on a line, if the line is a whole row."""
    with suppress(csv.Error, ValueError):
        cells = next(csv.reader([line.decode()], strict=True), [])
        if len(cells) == columns + 2 and not cells[-1]:
            return float(cells[0])
    return None


def number_cell(value: float) -> str:
    """The shortest text that reads back as the same number; empty for a missing one."""
    if value != value:
        return ""
    return "-1e999" if (text := repr(value)) == "-inf" else text  # a spreadsheet takes -inf for a formula


def text_cell(text: str) -> str:
    """Text as a cell that no spreadsheet evaluates."""
    guarded = _RISKY.sub("'", text.replace("\0", "\ufffd"))
    return '"' + guarded.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', guarded) else guarded


def unguarded(cell: str) -> str:
    """The text that `text_cell` was given."""
    return _GUARD.sub("", cell) if "'" in cell else cell


def _blocks(record: Record) -> Iterator[str]:
    columns = [record.time, *(record[name] for name in record)]
    for first in range(0, len(record), _ROWS_AT_ONCE):
        parts = [column[first : first + _ROWS_AT_ONCE] for column in columns]
        cells = [map(text_cell if is_text(part) else number_cell, part.tolist()) for part in parts]
        yield "".join(map(row_line, zip(*cells, strict=True)))


def _heading(name: str, unit: str) -> str:
    if isinstance(unit, Difference) and is_temperature(unit) and not is_difference(str(unit)):
        unit += _DIFFERENCE
    return f"{name} [{unit}]" if unit or _HEADING.fullmatch(name) else name


def _name_and_unit(heading: str) -> tuple[str, str]:
    name, unit = (match[1], match[2]) if (match := _HEADING.fullmatch(heading)) else (heading, "")
    return name, Difference(unit.removesuffix(_DIFFERENCE)) if unit.endswith(_DIFFERENCE) else unit
