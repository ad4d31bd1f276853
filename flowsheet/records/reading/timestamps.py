"""From dates and times of day to instants."""

import re
from collections import defaultdict
from datetime import datetime, timedelta

import numpy as np

from flowsheet.common.errors import DataError
from flowsheet.records.reading.cells import MONTHS, match_stamp, shapes
from flowsheet.records.reading.headings import time_unit_of
from flowsheet.records.reading.table import Column, Job
from flowsheet.records.reading.zones import DAY, HOUR, SECOND, to_utc, zone_offset

DATE_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_DIGIT_FIELDS = ("year", "month", "day", "a", "b", "c", "days", "hour", "minute", "second")
Fields = dict[str, np.ndarray]


def read_stamps(column: Column, job: Job, days: np.ndarray | None = None) -> tuple[np.ndarray, datetime | None]:
    """Seconds since the earliest stamp (NaN where a cell holds none), and that stamp if it has a date.

    `days` are the dates as days since 1970, if another column gives them too.
    """
    fields, matches = _fields(column.cells)
    dated = fields["dated"] > 0
    rows = np.flatnonzero(dated if dated.any() else fields["read"])
    time = np.full(len(column.cells), np.nan)
    if not rows.size:
        return time, None
    if len(rows) < len(time):
        fields = defaultdict(lambda: np.zeros(len(rows), np.int64), {key: part[rows] for key, part in fields.items()})
        column = Column(column.name, column.unit, column.cells[rows], column.lines[rows])
    if not dated.any():
        ticks = _without_dates(fields, matches, column, job)
        time[rows] = (ticks - ticks.min()) / SECOND
        return time, None
    clock = _clock(fields, column, longest=24)
    local = _dates(fields, clock, matches, column, job, None if days is None else days[rows]) * DAY + clock
    ticks, zone = to_utc(local, fields["offset"], fields["zoned"] > 0, column, job)
    time[rows] = (ticks - ticks.min()) / SECOND
    start = datetime(1970, 1, 1) + timedelta(microseconds=int(local[ticks.argmin()]))
    return time, start.replace(tzinfo=zone)


def _fields(cells: np.ndarray) -> tuple[Fields, list[re.Match[str]]]:
    """Every part of every stamp as a whole number, and how each shape of stamp is built."""
    fields: Fields = defaultdict(lambda: np.zeros(len(cells), np.int64))
    matches = {}
    for shape, rows in shapes(cells):
        if not (match := match_stamp(shape)):
            continue
        matches[shape] = match
        parts = {key: text for key, text in match.groupdict().items() if text}
        letters = cells[rows].astype(f"U{len(shape)}").view(np.uint32).reshape(len(rows), -1)
        for key in parts.keys() & {*_DIGIT_FIELDS, "zone_hour", "zone_minute"}:
            fields[key][rows] = _whole(letters, *match.span(key))
        if digits := min(len(parts.get("fraction", "")), 6):
            first = match.start("fraction")
            fields["fraction"][rows] = _whole(letters, first, first + digits) * 10 ** (6 - digits)
        if "name" in parts:
            fields["month"][rows] = MONTHS[parts["name"].lower()]
        if "half" in parts:
            fields["half"][rows] = 1 if parts["half"][0] in "aA" else 2
        if (offset := zone_offset(parts.get("zone", ""), "east" in parts)) is not None:
            shift = (fields["zone_hour"][rows] * 60 + fields["zone_minute"][rows]) * 60 * SECOND
            fields["offset"][rows] = offset + (shift if parts.get("east") == "+" else -shift)
            fields["zoned"][rows] = 1
        fields["read"][rows], fields["dated"][rows] = 1, "day" in parts or "a" in parts
        if "a" in parts:
            fields["unordered"][rows] = 1
    return fields, list(matches.values())


def _whole(letters: np.ndarray, first: int, last: int) -> np.ndarray:
    return (letters[:, first:last].astype(np.int64) - ord("0")) @ 10 ** np.arange(last - first)[::-1]


def _clock(fields: Fields, column: Column, longest: int) -> np.ndarray:
    hour, half = fields["hour"], fields["half"]
    wrong = (hour > np.where(half, 12, longest)) | (fields["minute"] > 59) | (fields["second"] > 60)
    if wrong.any():
        raise DataError(f"{column.at(wrong.argmax())} is not a time of day.")
    hour = np.where(half, hour % 12 + 12 * (half - 1), hour)
    return hour * HOUR + (fields["minute"] * 60 + fields["second"]) * SECOND + fields["fraction"]


def _without_dates(fields: Fields, matches: list[re.Match[str]], column: Column, job: Job) -> np.ndarray:
    """Durations, or times of day that may run past midnight."""
    period = DAY
    if _is_minutes_and_seconds(matches, column, job):
        fields["hour"], fields["minute"], fields["second"] = fields["hour"] // 60, fields["hour"] % 60, fields["minute"]
        period = HOUR
    ticks = _clock(fields, column, longest=10**6) + fields["days"] * DAY
    if ticks.max() < period:
        steps = np.diff(ticks, prepend=ticks[0])
        wrapped = (steps + period // 2) % period - period // 2
        direction = -1 if np.sign(steps).sum() < 0 and np.sign(wrapped).sum() < 0 else 1
        ticks = ticks + direction * period * np.cumsum(direction * steps < -period / 2)
    return ticks


def _is_minutes_and_seconds(matches: list[re.Match[str]], column: Column, job: Job) -> bool:
    if any(match["second"] or match["half"] for match in matches):
        return False
    stated = (job.time_unit or column.unit).lower()
    if any(match["fraction"] for match in matches) or stated.startswith(("mm:", "m:", "min:")):
        return True
    if stated.startswith(("hh:", "h:")) or time_unit_of(stated) in ("h", "min"):
        return time_unit_of(stated) == "min"
    raise DataError(
        f"{column.at(0)} is ambiguous. Give time_unit='h' for hours:minutes, or time_unit='min' for minutes:seconds."
    )


def _dates(
    fields: Fields, clock: np.ndarray, matches: list[re.Match[str]], column: Column, job: Job, known: np.ndarray | None
) -> np.ndarray:
    """Days since 1970, in the one order of day, month and year that the column allows."""
    unordered = [match for match in matches if "a" in match.groupdict()]
    orders = [job.date_order] if job.date_order else list(DATE_ORDERS) if unordered else ["ymd"]
    if len(orders) > 1 and any(len(match["c"]) == 4 or len(match["a"]) == 1 for match in unordered):
        orders.remove("ymd")
    readings = {order: _days(fields, order) for order in orders}
    valid = {order: days for order, (days, wrong) in readings.items() if not wrong.any()}
    if not valid:
        order = min(readings, key=lambda order: readings[order][1].sum())
        how = f" when read {DATE_ORDERS[order]} (date_order={order!r})" if unordered else ""
        raise DataError(f"{column.at(readings[order][1].argmax())} is not a date{how}.")
    if known is not None:
        valid = {order: days for order, days in valid.items() if np.nanmax(abs(days - known)) <= 1} or valid
    valid = {order: days for order, days in valid.items() if _runs_through_midnight(days, clock)} or valid
    gaps = {match["gap"] for match in unordered}
    if "ymd" in valid and "-" not in gaps and np.ptp(valid["ymd"]) >= min(map(np.ptp, valid.values())):
        others = {order: days for order, days in valid.items() if order != "ymd"}
        if any(np.ptp(days) <= np.ptp(valid["ymd"]) for days in others.values()):
            valid = others
    first, *rest = valid.values()
    if all(np.array_equal(first, days) for days in rest):
        return first
    example = column.at(np.argmax(first != rest[0]))
    if gaps == {"."} and list(valid) == ["dmy", "mdy"]:
        job.notes.append(f"{example} was read day first, as is usual with dots. If it is not, give date_order=.")
        return first
    choices = " or ".join(f"date_order={order!r} ({DATE_ORDERS[order]})" for order in valid)
    raise DataError(f"The date {example} is ambiguous. Give {choices}.")


def _days(fields: Fields, order: str) -> tuple[np.ndarray, np.ndarray]:
    """Days since 1970, and which of the dates do not exist."""
    year, month, day = (
        np.where(fields["unordered"], fields["abc"[order.index(key[0])]], fields[key])
        for key in ("year", "month", "day")
    )
    year = np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    first, following = (
        start.astype("datetime64[D]").astype(np.int64) for start in (months, months + np.timedelta64(1, "M"))
    )
    return first + day - 1, (month < 1) | (month > 12) | (day < 1) | (day > following - first) | (year < 1800)


def _runs_through_midnight(days: np.ndarray, clock: np.ndarray) -> bool:
    """Whether the date changes, and each time within an ordinary step of a log that is sampled through the day."""
    steps, changes = abs(np.diff(days * DAY + clock)), np.diff(days) != 0
    within = steps[~changes & (steps > 0)]
    return bool(changes.any() and within.size and steps[changes].max() <= min(3 * np.median(within), DAY / 2))
