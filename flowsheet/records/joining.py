"""Several logs of one run, such as the historian's and the laboratory's, on one clock."""

import logging
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from flowsheet.common.errors import DataError
from flowsheet.common.names import listing
from flowsheet.records.record import Record, is_text

_DECIMALS = 6  # of a second, so that one instant stays one row


def joined(sources: Sequence[str], records: Sequence[Record]) -> Record:
    """A row for each time of any record, in seconds. Columns of one name become one, in the first one's unit."""
    if not records:
        raise DataError("The list of logs to join is empty.")
    start, offsets = _clock(sources, records)
    units: dict[str, str] = {}
    for record in records:
        units |= {name: unit for name, unit in record.units.items() if not units.get(name)}
    times = [
        np.round(Record(record.time, {}, time_unit=record.time_unit).convert({"time": "s"}).time + offset, _DECIMALS)
        for record, offset in zip(records, offsets, strict=True)
    ]
    time = np.unique(np.concatenate(times))
    columns: dict[str, np.ndarray] = {}
    for source, record, own in zip(sources, records, times, strict=True):
        try:
            converted = record.convert({name: units[name] for name, unit in record.units.items() if unit})
            for name in record:
                _enter(columns, name, converted[name], time, np.searchsorted(time, own))
        except DataError as error:
            raise DataError(f"Cannot join {source} to the logs before it. {error}") from error
    return Record(time, columns, units=units, start=start)


def _enter(columns: dict[str, np.ndarray], name: str, values: np.ndarray, time: np.ndarray, rows: np.ndarray) -> None:
    column = columns.setdefault(name, np.full(len(time), "" if is_text(values) else np.nan, dtype=values.dtype))
    if is_text(column) != is_text(values):
        raise DataError(f"The column {name!r} holds text in one and numbers in another. Rename it with names=.")
    given = values != "" if is_text(values) else ~np.isnan(values)
    rows, values = rows[given], values[given]
    if not is_text(values):
        earlier = column[rows]
        if (clashes := rows[~np.isnan(earlier) & ~np.isclose(earlier, values, rtol=1e-9, atol=0)]).size:
            raise DataError(
                f"The column {name!r} has two values at {time[clashes[0]]:g} s. Join only logs of one run; "
                "if these are two instruments, rename one with names=."
            )
    column[rows] = values


def _clock(sources: Sequence[str], records: Sequence[Record]) -> tuple[datetime | None, list[float]]:
    """The earliest start, and the seconds from it to each record's."""
    starts = [record.start for record in records if record.start]
    if not starts:
        # The reader counts times of day from the first row, so they would be shifted against each other.
        if len(at_zero := [s for s, r in zip(sources, records, strict=True) if len(r) and not r.time[0]]) > 1:
            logging.getLogger("flowsheet").warning(
                "%s have no dates, so their first rows are taken to be of the same moment.", listing(at_zero)
            )
        return None, [0.0] * len(records)
    if undated := [source for source, record in zip(sources, records, strict=True) if not record.start]:
        raise DataError(
            f"Cannot join the logs: {listing(undated)} has no dates. Give all timestamps, or all elapsed time."
        )
    if len({start.tzinfo is None for start in starts}) > 1:
        raise DataError("Cannot join the logs: only some state a time zone. Give that of the others in timezone=.")
    moments = [start.astimezone(UTC) if start.tzinfo else start for start in starts]
    first = min(moments)
    return starts[moments.index(first)], [(moment - first).total_seconds() for moment in moments]
