"""From the time on a clock to an instant, across changes of summer time. Times are in microseconds since 1970."""

from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from flowsheet.common.errors import DataError
from flowsheet.records.reading.table import Column, Job

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR
# CST, IST and BST each name several zones. BST and CST are here for logs that change to or from GMT and CDT.
_HOURS_EAST = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "BST": 1,
    "CET": 1,
    "MEZ": 1,
    "CEST": 2,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "MSK": 3,
    "JST": 9,
    "KST": 9,
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
    "EST": -5,
    "EDT": -4,
    "CST": -6,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
}
_DIFFER_BY_COUNTRY = ("CST", "BST")


def find_zone(name: str | tzinfo) -> tzinfo:
    try:
        return name if isinstance(name, tzinfo) else ZoneInfo(name)
    except (KeyError, ValueError, TypeError, OSError) as error:
        raise DataError(f"Unknown timezone {name!r}. Give a name such as 'Europe/Berlin' or 'UTC'.") from error


def zone_offset(abbreviation: str, has_offset: bool) -> int | None:
    """What a zone's letters add to a stamp's stated offset; None if the stamp does not tell its zone."""
    if has_offset:
        return 0
    hours = _HOURS_EAST.get(abbreviation.upper())
    return None if hours is None else hours * HOUR


def to_utc(
    local: np.ndarray, offsets: np.ndarray, zoned: np.ndarray, column: Column, job: Job
) -> tuple[np.ndarray, tzinfo | None]:
    """Instants, and the offset of the earliest; the clock times and None where the zone is unknown."""
    if np.ptp(offsets) == 0 and str(column.cells[0]).endswith(_DIFFER_BY_COUNTRY):
        zoned = np.zeros_like(zoned)
    if (wrong := abs(offsets) >= DAY).any():
        raise DataError(f"{column.at(wrong.argmax())} has an impossible offset from UTC.")
    if not zoned.all():
        if job.timezone is not None:
            offsets = np.where(zoned, offsets, _offsets(local, zoned, column, job))
        elif zoned.any():
            raise DataError(f"{column.at(zoned.argmin())} has no zone, while other times have. Give its timezone=.")
        else:
            _check_summer_time(local, column, job)
            return local, None
    instants = local - offsets
    return instants, timezone(timedelta(microseconds=int(offsets[instants.argmin()])))


def _offsets(local: np.ndarray, zoned: np.ndarray, column: Column, job: Job) -> np.ndarray:
    index, zone = pd.DatetimeIndex(local.astype("datetime64[us]")), find_zone(job.timezone)
    summer, winter = (
        index.tz_localize(zone, ambiguous=np.full(len(local), flag), nonexistent="NaT").tz_convert(None).to_numpy()
        for flag in (True, False)
    )
    if (skipped := np.isnat(summer) & ~zoned).any():
        raise DataError(
            f"{column.at(skipped.argmax())} does not exist in {zone}, as the clocks went forward. "
            "If the logger ignores summer time, give timezone='UTC'."
        )
    instants, later = np.minimum(summer, winter), np.maximum(summer, winter)
    order = _oldest_first(local)
    twice = np.flatnonzero((later > instants)[order])
    for run in np.split(twice, np.flatnonzero(np.diff(twice) > 1) + 1) if twice.size else []:
        second = order[run[_second_pass(local[order], run) :]]
        instants[second] = later[second]
    return local - instants.astype("datetime64[us]").astype(np.int64)


def _second_pass(local: np.ndarray, run: np.ndarray) -> int:
    """Where, in a run of rows in the hour that comes twice, the clock was put back."""
    if (back := np.flatnonzero(np.diff(local[run]) < 0)).size:
        return int(back[0]) + 1
    if run[0] == 0:
        return 0
    rows_an_instant = (local == local[run[0] - 1]).sum()
    return len(run) // 2 if np.ptp(local[run]) == 0 and len(run) == 2 * rows_an_instant else len(run)


def _oldest_first(local: np.ndarray) -> np.ndarray:
    steps, rows = np.diff(local), np.arange(len(local))
    return rows if (steps > 0).sum() >= (steps < 0).sum() else rows[::-1]


def _check_summer_time(local: np.ndarray, column: Column, job: Job) -> None:
    """Look for a step of one hour in the small hours of a Sunday in spring or autumn."""
    order = _oldest_first(local)
    steps, after = np.diff(local[order]), local[order][1:]
    if not (steps > 0).any() or (steps < 0).sum() > len(steps) / 4:
        return
    usual = np.median(steps[steps > 0])
    month = after.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64) % 12 + 1
    night = (after // DAY % 7 == 3) & (after % DAY < 4.5 * HOUR) & np.isin(month, (3, 4, 9, 10, 11))
    repeated = (steps == 0) & ((steps == 0).sum() == 1) if usual == HOUR else steps < 0
    remedy = "Give the plant's timezone=, such as 'Europe/Berlin', or timezone='UTC' if it has no summer time."
    if (back := night & repeated & (abs(steps - usual + HOUR) <= usual)).any():
        raise DataError(f"The clock goes back an hour at {column.at(order[back.argmax() + 1])}. {remedy}")
    if usual <= HOUR and (ahead := night & (abs(steps - usual - HOUR) <= usual / 2)).any():
        job.notes.append(f"The clock skips an hour at {column.at(order[ahead.argmax() + 1])}. {remedy}")
