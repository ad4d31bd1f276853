"""Which columns are time, and the seconds that they stand for."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

import numpy as np

from flowsheet.common.errors import DataError
from flowsheet.common.names import listing
from flowsheet.common.units import conversion, magnitude
from flowsheet.records.matching import folded, require_column
from flowsheet.records.reading.headings import time_unit_of
from flowsheet.records.reading.stamp_columns import (
    Numbers,
    calendar_parts,
    date_and_clock,
    from_parts,
    holds_stamps,
    is_named_time,
    is_time_of_day,
    stamp_cells,
    stamp_columns,
    stated_unit,
)
from flowsheet.records.reading.table import Column, Job, as_list, counted
from flowsheet.records.reading.timestamps import read_stamps

_UNIX_SECONDS = (6e8, 4.2e9)  # 1989 to 2103
_SPREADSHEET_DAYS = (32_000, 74_000)
_SPREADSHEET_1970 = 25_569


@dataclass
class Timing:
    """The time of each row in seconds, NaN where it has none; and the columns that it came from."""

    seconds: np.ndarray
    start: datetime | None
    sources: list[Column]
    elapsed: bool = False


def find_time(columns: list[Column], numbers: Numbers, job: Job) -> Timing:
    """The time of a table's rows. `numbers` reads a column as floats."""
    if job.dt is not None:
        return Timing(interval(job) * np.arange(len(columns[0].cells)), None, [])
    if job.time is not None:
        by_name = {column.name: column for column in columns}
        return read_time([by_name[require_column(name, by_name)] for name in as_list(job.time)], columns, numbers, job)
    if parts := calendar_parts(columns):
        stamps = Column("date", "", from_parts(parts, numbers), parts[0].lines)
        return replace(read_time([stamps], [], numbers, job), sources=parts)
    stamped, counters = stamp_columns(columns, numbers), _elapsed_columns(columns, numbers)
    if len(stamped) == 1 and counters and is_time_of_day(counters[0], stamped[0], numbers, job):
        return read_time([*stamped, counters[0]], columns, numbers, job)
    if stamped and (not counters or _days_in(counters[0], numbers) is not None or not _is_finer(counters[0], stamped)):
        return read_time(stamped, columns, numbers, job)
    if len(counters) > 1 and not _is_plain_time(counters[0]):
        raise DataError(f"Any of {listing(column.name for column in counters)} could be time. Name one with time=.")
    first = columns[0]
    if not counters and not first.named and len(columns) > 1 and _rises(first, numbers):
        if any(column.named for column in columns) and np.array_equal(numbers(first), np.arange(len(first.cells))):
            raise DataError(f"Its first column only counts rows. Give their interval, dt=, or time={first.name!r}.")
        job.notes.append(f"The first column has no name, and was taken as time in {job.time_unit or 's'}.")
        counters = [first]
    if not counters:
        raise DataError(
            f"None of its columns ({listing(column.name for column in columns)}) is clearly time. Name one with "
            "time=, or give the interval between rows, as in dt='4 s'."
        )
    return read_time(counters[:1], columns, numbers, job)


def read_time(sources: list[Column], columns: list[Column], numbers: Numbers, job: Job) -> Timing:
    """The time in one column, or in a date and a time of day."""
    column = sources[0]
    cells = stamp_cells(column, numbers) if len(sources) == 1 else date_and_clock(*sources, numbers=numbers, job=job)
    if cells is None:
        timing = _from_numbers(column, numbers(column), job)
    else:
        column = Column(column.name, column.unit, cells, column.lines)
        witness = next((days for other in columns if (days := _days_in(other, numbers)) is not None), None)
        timing = Timing(*read_stamps(column, job, witness), sources)
        _add_milliseconds(timing, columns, numbers)
    _check_unread(timing.seconds, column, job)
    return timing


def interval(job: Job) -> float:
    """`dt` in seconds."""
    unit = job.time_unit or "s"
    dt = (
        job.dt.total_seconds()
        if isinstance(job.dt, timedelta)
        else magnitude(job.dt, unit, "dt") * conversion(unit, "s")[0]
    )
    if np.ndim(dt) or not 0 < dt < np.inf:
        raise DataError(f"dt must be a positive interval, such as 4 or '30 s', but is {job.dt!r}.")
    return float(dt)


def _elapsed_columns(columns: list[Column], numbers: Numbers) -> list[Column]:
    """Columns of numbers that are headed as time, the likeliest first."""
    found = []
    for column in columns:
        timed = bool(time_unit_of(column.unit))
        if holds_stamps(column) or column.filled().mean() <= 0.5:
            continue
        if is_named_time(column):
            likely = numbers(column).dtype != object
        elif column.name == "t" or (column.name == "T" and timed):
            likely = timed or (not column.unit and (column is columns[0] or _rises(column, numbers)))
        else:
            likely = timed and column is columns[0] and _rises(column, numbers)
        found += [column] * likely
    return sorted(found, key=lambda column: not _is_plain_time(column))


def _is_plain_time(column: Column) -> bool:
    return column.name == "t" or bool(re.match(r"(?i)time\b|elapsed|zeit\b", column.name.replace("_", " ")))


def _rises(column: Column, numbers: Numbers) -> bool:
    if (values := numbers(column)).dtype == object:
        return False
    steps = np.diff(values[~np.isnan(values)])
    return bool(steps.size and (steps > 0).mean() >= 0.8 and (steps < 0).mean() <= 0.05)


def _is_finer(counter: Column, stamped: list[Column]) -> bool:
    """Whether elapsed time tells apart neighbouring rows that have the same stamp."""
    same = np.logical_and.reduce([column.cells[1:] == column.cells[:-1] for column in stamped])
    told_apart = int((same & (counter.cells[1:] != counter.cells[:-1])).sum())
    return counter not in stamped and _is_plain_time(counter) and told_apart > len(same) / 10


def _days_in(column: Column, numbers: Numbers) -> np.ndarray | None:
    """The dates in WinCC's Time_ms, which in spite of its name counts millionths of a day as a spreadsheet does."""
    if folded(column.name) != "timems" or (values := numbers(column)).dtype == object:
        return None
    days = values / 1e6
    return days // 1 - _SPREADSHEET_1970 if _within(days, _SPREADSHEET_DAYS) else None


def _add_milliseconds(timing: Timing, columns: list[Column], numbers: Numbers) -> None:
    for column in columns:
        if folded(column.name) in ("millitm", "msec", "millisecond", "milliseconds"):
            values = numbers(column)
            if values.dtype != object and _within(values, (0, 999)):
                timing.seconds = timing.seconds + np.nan_to_num(values) / 1000
                timing.sources = [*timing.sources, column]


def _from_numbers(column: Column, values: np.ndarray, job: Job) -> Timing:
    if values.dtype == object or np.isnan(values).all():
        raise DataError(f"{column.at(0)} is not a time. Name the column that holds time with time=.")
    stated = stated_unit(column, job)
    unit = time_unit_of(stated) if stated else _implied_unit(column, values)
    if unit is None:
        raise DataError(
            f"The time column {column.name!r} is in {stated!r}, which is not a unit of time. Give time_unit=."
        )
    scale, first = conversion(unit, "s")[0], np.nanmin(values)
    if unit == "d" and _within(values, _SPREADSHEET_DAYS):
        start = datetime(1970, 1, 1) + timedelta(seconds=round((first - _SPREADSHEET_1970) * scale, 3))
        return Timing(np.round((values - first) * scale, 3), start, [column])
    if scale <= 1 and _within(values * scale, _UNIX_SECONDS):
        return Timing(np.round((values - first) * scale, 6), datetime.fromtimestamp(first * scale, UTC), [column])
    return Timing(values * scale, None, [column], elapsed=True)


def _implied_unit(column: Column, values: np.ndarray) -> str:
    """Seconds, unless the numbers are a Unix time or a spreadsheet's date."""
    for unit, scale in (("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9)):
        if _within(values * scale, _UNIX_SECONDS):
            return unit
    if _within(values, _SPREADSHEET_DAYS):
        if re.search("dat|fecha", column.name, re.IGNORECASE):
            return "d"
        if np.nanmax(values) - np.nanmin(values) < 0.5 * (len(values) - 1):
            raise DataError(
                f"{column.at(0)} is ambiguous. Give time_unit='d' if it is a spreadsheet's date, or time_unit='s'."
            )
    return "s"


def _within(values: np.ndarray, limits: tuple[float, float]) -> bool:
    known = values[~np.isnan(values)]
    return bool(known.size and limits[0] <= known.min() and known.max() <= limits[1])


def _check_unread(seconds: np.ndarray, column: Column, job: Job) -> None:
    """Rows with no time are left out aloud, but a time in an unknown spelling is an error."""
    unread = np.flatnonzero(np.isnan(seconds))
    if not unread.size:
        return
    last = np.flatnonzero(~np.isnan(seconds))[-1:].sum()
    garbled = next((row for row in unread[unread < last] if str(column.cells[row])[:1].isdigit()), None)
    if garbled is not None or len(unread) == len(seconds):
        raise DataError(f"{column.at(garbled or unread[0])} is not a time like the others. Mend or remove that line.")
    job.notes.append(f"Left out {counted(len(unread), 'row')} with no time, first {column.at(unread[0])}.")
