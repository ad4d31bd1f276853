"""Columns that hold timestamps, also in parts or as bare digits, as text that `read_stamps` takes."""

import re
from collections.abc import Callable
from itertools import takewhile

import numpy as np

from flowsheet.common.errors import DataError
from flowsheet.common.names import listing
from flowsheet.common.units import conversion
from flowsheet.records.matching import folded
from flowsheet.records.reading.cells import Kind, match_stamp, shape_of, spread, usual_kind
from flowsheet.records.reading.headings import time_heading, time_unit_of
from flowsheet.records.reading.table import STRINGS, Column, Job

Numbers = Callable[[Column], np.ndarray]
_PARTS = (
    "year jahr",
    "month monat",
    "day tag",
    "hour hours stunde",
    "minute minutes min",
    "second seconds sec sekunde",
)


def holds_stamps(column: Column) -> bool:
    return not column.is_numbers and usual_kind(spread(column.cells)) is Kind.STAMP


def is_named_time(column: Column) -> bool:
    name = re.sub(r"\s*(?:\(column \d+\)|\.\d+)$", "", column.name)
    name = re.split(r"\s*[(\[]", name)[0]
    return time_heading(name)[0] or (name == "t" and name != column.name and bool(time_unit_of(column.unit or "s")))


def stamp_columns(columns: list[Column], numbers: Numbers) -> list[Column]:
    """A column with dates and times of day, or one of each, or else whichever there is."""
    ranked = sorted(columns, key=lambda column: not is_named_time(column))
    texts = {column: cells for column in ranked if (cells := stamp_cells(column, numbers)) is not None}
    texts = {column: cells for column, cells in texts.items() if (cells != "").mean() > 0.5 or is_named_time(column)}
    dates = [column for column, cells in texts.items() if _has(cells, "date")]
    clocks = [column for column, cells in texts.items() if _has(cells, "clock")]
    if both := [column for column in dates if column in clocks]:
        return both[:1]
    return dates[:1] + clocks[:1]


def stamp_cells(column: Column, numbers: Numbers) -> np.ndarray | None:
    """A column's cells if they are stamps, with digits such as 20240301 or 20240301083000 set apart."""
    if holds_stamps(column):
        return column.cells
    if not is_named_time(column) or time_unit_of(column.unit) or (values := numbers(column)).dtype == object:
        return None
    known = values[~np.isnan(values)]
    for scale, clock in ((1, ""), (1e4, " %H%M"), (1e6, " %H%M%S")):
        if known.size and (known % 1 == 0).all() and known.min() > 1990e4 * scale and known.max() < 2100e4 * scale:
            if not clock and not re.search("dat|fecha", column.name, re.IGNORECASE):
                return None
            digits = ["" if value != value else str(int(value)) for value in values.tolist()]
            spelt = [
                text and f"{text[:8]} {text[8:]}" if clock else text and f"{text[:4]}-{text[4:6]}-{text[6:]}"
                for text in digits
            ]
            return np.array(spelt, dtype=STRINGS)
    return None


def _has(cells: np.ndarray, part: str) -> bool:
    """Whether stamps have a "date", or a "clock" that is not always midnight."""
    for cell in spread(cells):
        if match := match_stamp(shape_of(cell)):
            groups = match.groupdict()
            dated = bool(groups.get("day") or groups.get("a"))
            if dated if part == "date" else groups["hour"] and (not dated or cell[match.start("hour") :].strip("0:.")):
                return True
    return False


def date_and_clock(first: Column, second: Column, *, numbers: Numbers, job: Job) -> np.ndarray:
    """Dates beside times of day. A spreadsheet's date carries a midnight, and may stand only where it changes."""
    dates, clocks = stamp_cells(first, numbers), stamp_cells(second, numbers)
    if dates is not None and clocks is None:
        clocks = _clock_cells(second, numbers, job)
    if dates is None or clocks is None:
        raise DataError(f"{first.name!r} and {second.name!r} are not a date and a time of day.")
    if not _has(dates, "date"):
        dates, clocks = clocks, dates
    if (np.strings.find(dates, ":") >= 0).any():
        dates = np.array([re.sub(r"[T ]0?0:00[0:.]*$", "", date) for date in dates.tolist()], dtype=STRINGS)
    dates = dates[np.maximum.accumulate(np.where(dates != "", np.arange(len(dates)), 0))]
    return np.where(clocks != "", np.strings.add(np.strings.add(dates, " "), clocks), "")


def calendar_parts(columns: list[Column]) -> list[Column]:
    """Columns of the year, month and day, and of as many of hour, minute and second as follow."""
    by_name = {folded(column.name): column for column in columns}
    parts = list(takewhile(bool, (next((by_name[n] for n in names.split() if n in by_name), None) for names in _PARTS)))
    return [part for part in parts if part] if len(parts) >= 3 else []


def from_parts(parts: list[Column], numbers: Numbers) -> np.ndarray:
    values = [numbers(part) for part in parts]
    if any(part.dtype == object for part in values):
        raise DataError(f"{listing(part.name for part in parts)} are not all numbers. Name the time column with time=.")
    rows = np.column_stack(values + [np.zeros(len(values[0]))] * (len(_PARTS) - len(parts))).tolist()
    spelling = "{:g}-{:02g}-{:02g} {:02g}:{:02g}:{:09.6f}"
    return np.array(["" if np.isnan(sum(row)) else spelling.format(*row) for row in rows], dtype=STRINGS)


def is_time_of_day(column: Column, dates: Column, numbers: Numbers, job: Job) -> bool:
    """Whether numbers beside a date are its time of day, and not time elapsed since the first row."""
    cells = stamp_cells(dates, numbers)
    if cells is None or _has(cells, "clock"):
        return False
    restarts = (np.diff(numbers(column)) < 0) & (cells[1:] != cells[:-1])
    return bool(restarts.any()) or folded(column.name) == "hour" or _is_packed_clock(column, numbers(column), job)


def _clock_cells(column: Column, numbers: Numbers, job: Job) -> np.ndarray | None:
    """Times of day from numbers: 83000 for 08:30:00, or so many hours or seconds since midnight."""
    if (values := numbers(column)).dtype == object:
        return None
    if _is_packed_clock(column, values, job):
        if np.nanmax(values) < 1e4:
            raise DataError(
                f"{column.at(np.nanargmax(values))} could be hours and minutes, or minutes and seconds. Write it with "
                "colons, or give time_unit= if it counts one unit."
            )
        seconds = values // 1e4 * 3600 + values // 100 % 100 * 60 + values % 100
    elif unit := time_unit_of(stated_unit(column, job)):
        seconds = np.round(values * conversion(unit, "s")[0], 6)
    else:
        raise DataError(f"{column.name!r} is a time of day in an unknown unit. Give time_unit=.")
    spelt = [f"{t // 3600:.0f}:{t // 60 % 60:02.0f}:{t % 60:09.6f}" if t == t else "" for t in seconds.tolist()]
    return np.array(spelt, dtype=STRINGS)


def stated_unit(column: Column, job: Job) -> str:
    return job.time_unit or column.unit or time_heading(column.name)[1]


def _is_packed_clock(column: Column, values: np.ndarray, job: Job) -> bool:
    known = values[~np.isnan(values)]
    digits = (known % 1 == 0) & (known % 100 < 60) & (known // 100 % 100 < 60) & (known >= 0) & (known <= 240000)
    return bool(not time_unit_of(stated_unit(column, job)) and digits.all() and (known >= 100).any())
