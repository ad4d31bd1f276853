"""From columns of cells to a record: values, gaps, and one sorted time axis."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from functools import cache

import numpy as np

from flowsheet.common.errors import DataError
from flowsheet.common.names import listing
from flowsheet.records.matching import require_column
from flowsheet.records.reading.body import check_cells
from flowsheet.records.reading.headings import unit_in_cell
from flowsheet.records.reading.long_form import find_tag, split_by_tag
from flowsheet.records.reading.numbers import settled_mark, survey, to_values
from flowsheet.records.reading.quality import take_quality
from flowsheet.records.reading.stamp_columns import Numbers, holds_stamps, is_named_time
from flowsheet.records.reading.table import Column, Job, Series, as_list, counted
from flowsheet.records.reading.times import Timing, find_time, read_time
from flowsheet.records.record import Record, is_text
from flowsheet.records.stored import TEXT

_USUAL_DEAD_VALUES = (-9999.0, -999.9, -999.0, -999.25, -99999.0, -32768.0)
_SHORTEST_RUN = 3


def assemble(columns: list[Column], job: Job, mark: str | None = None) -> Record:
    """The record that a table stands for. `mark` is the decimal mark of any columns that are numbers already."""
    surveyed = cache(survey)
    mark = mark or settled_mark(surveyed(column) for column in columns if not holds_stamps(column))

    @cache
    def numbers(column: Column) -> np.ndarray:
        found = surveyed(column)
        column.unit = found.unit  # its cells may state it, as in "30 min"
        return to_values(found, mark, job)

    series, timing = _all_series(columns, numbers, job)
    if not series:
        raise DataError("It holds times, but no values. If it does, give its separator=.")
    names = [item.column.name for item in series]
    stated = _stated_missing(names, job)
    values, units, lost = {}, {}, {}
    for item, name in zip(series, names, strict=True):
        words = tuple(word for word in stated[name] if isinstance(word, str))
        found = survey(item.column, words) if words else surveyed(item.column)
        textual = item.column.unit == TEXT
        values[name] = item.column.cells.astype(object) if textual else to_values(found, mark, job)
        units[name] = "" if is_text(values[name]) else found.unit
        if not is_text(values[name]):
            lost[name] = found.words + _blank_out(values[name], item, stated[name], job)
    _note_missing(lost, job)
    time, aligned = _on_one_axis(series, values, timing.elapsed, job)
    return Record(time, aligned, units=units | stated_units(names, job), start=timing.start)


def stated_units(names: list[str], job: Job) -> dict[str, str]:
    given = job.units or {}
    if "time" in given and "time" not in names:
        raise DataError("Give the unit of time as time_unit=, and not in units=.")
    return {require_column(name, names): unit_in_cell(unit) for name, unit in given.items()}


def _all_series(columns: list[Column], numbers: Numbers, job: Job) -> tuple[list[Series], Timing]:
    if blocks := _blocks_with_own_time(columns, job):
        return _side_by_side(blocks, numbers, job)
    timing = find_time(columns, numbers, job)
    rest, bad = take_quality([column for column in columns if column not in timing.sources], job)
    if tag := find_tag(rest, timing.seconds, job):
        if job.dt is not None:
            raise DataError(f"It has a row for each tag in {tag.name!r}, so dt= cannot time it. Give time= instead.")
        return list(split_by_tag(tag, rest, timing.seconds, bad, job)), timing
    return [Series(column, timing.seconds, bad.get(column)) for column in rest], timing


def _blocks_with_own_time(columns: list[Column], job: Job) -> list[list[Column]]:
    """Trend exports repeat a time column before each signal."""
    if job.time is not None or job.dt is not None:
        return []
    places = [index for index, column in enumerate(columns) if holds_stamps(column) or is_named_time(column)]
    if len(places) < 2 or places[0] != 0 or (np.diff([*places, len(columns)]) < 2).any():
        return []
    stems = {re.sub(r"\(column \d+\)|[\d.\s]", "", columns[index].name) for index in places}
    regular = len(set(np.diff([*places, len(columns)]))) == 1 and all(holds_stamps(columns[index]) for index in places)
    running = all(len(set(columns[index].cells[:3].tolist())) > 1 for index in places)
    if len(stems) > 1 and not (regular and running):
        return []
    return [columns[first:last] for first, last in zip(places, [*places[1:], len(columns)], strict=True)]


def _side_by_side(blocks: list[list[Column]], numbers: Numbers, job: Job) -> tuple[list[Series], Timing]:
    # The shorter blocks end in empty rows, which are no loss.
    timings = [read_time(block[:1], block, numbers, replace(job, notes=[])) for block in blocks]
    starts: list[datetime] = [timing.start for timing in timings if timing.start]
    if not all(timing.elapsed for timing in timings) and (
        len(starts) < len(timings) or len({start.tzinfo is None for start in starts}) > 1
    ):
        raise DataError("It has several time columns that cannot be lined up. Name the one to use with time=.")
    start, series = min(starts, default=None), []
    for block, timing in zip(blocks, timings, strict=True):
        shift = (timing.start - start).total_seconds() if timing.start and start else 0.0
        rest, bad = take_quality(block[1:], job)
        time = np.round(timing.seconds + shift, 6) if start else timing.seconds
        if untimed := sum((column.filled() & np.isnan(time)).sum() for column in rest):
            job.notes.append(f"Left out {counted(untimed, 'value')} with no time in {block[0].name!r}.")
        series += [Series(column, time, bad.get(column)) for column in rest]
    return series, replace(timings[0], start=start)


def _stated_missing(names: list[str], job: Job) -> dict[str, list[float | str]]:
    if isinstance(job.missing, Mapping):
        given = {require_column(name, names): values for name, values in job.missing.items()}
    else:
        given = dict.fromkeys(names, job.missing)
    return {name: [_number_or_word(value) for value in as_list(given.get(name))] for name in names}


def _number_or_word(value: float | str) -> float | str:
    try:
        return float(value.replace(",", ".") if isinstance(value, str) else value)
    except ValueError:
        return str(value).strip()
    except TypeError as error:
        raise DataError(f"missing= takes numbers and words, but holds {value!r}.") from error


def _blank_out(values: np.ndarray, item: Series, stated: list[float | str], job: Job) -> Counter[str]:
    """Make dead-sensor values and values of bad quality missing, and count them."""
    reasons = [(f"{value:g}", values == value) for value in stated if isinstance(value, float)]
    lost: Counter[str] = Counter()
    for reason, rows in reasons + ([] if item.bad is None else [("bad quality", item.bad)]):
        lost[reason] += int((rows & ~np.isnan(values)).sum())
        values[rows] = np.nan
    lowest = np.fmin.reduce(values, initial=np.inf)
    if lowest in _USUAL_DEAD_VALUES and not ((values > lowest) & (values < 0.9 * lowest)).any():
        job.notes.append(
            f"{item.column.name!r} holds {lowest:g}. If that marks a dead sensor, give missing={lowest:g}."
        )
    return lost


def _note_missing(lost: dict[str, Counter[str]], job: Job) -> None:
    parts = [
        f"{reasons.total()} in {name!r} ({listing(reason for reason, _ in reasons.most_common(3))})"
        for name, reasons in lost.items()
        if reasons.total()
    ]
    if parts:
        total = sum(reasons.total() for reasons in lost.values())
        more = f", and more in {counted(len(parts) - 8, 'other column')}" if len(parts) > 8 else ""
        job.notes.append(f"{counted(total, 'value')} became missing: {', '.join(parts[:8])}{more}.")


def _on_one_axis(
    series: list[Series], values: dict[str, np.ndarray], elapsed: bool, job: Job
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """All the distinct times in order, and each series on them. Of values at one time, the last in the file stays."""
    clocks = {id(item.time): item.time for item in series}
    if len(clocks) == 1 and (np.diff(series[0].time) > 0).all() and not np.isnan(series[0].time[0]):
        return series[0].time, values
    axis = np.unique(np.concatenate(list(clocks.values())))
    axis = axis[~np.isnan(axis)]
    check_cells(len(axis) * len(series))
    places = {key: np.searchsorted(axis, time) for key, time in clocks.items()}
    aligned, replaced = {}, []
    for item in series:
        own = values[item.column.name]
        textual = is_text(own)
        rows = np.flatnonzero((own != "" if textual else ~np.isnan(own)) & ~np.isnan(item.time))
        slots = places[id(item.time)][rows]
        last = np.full(len(axis), -1)
        np.maximum.at(last, slots, rows)
        column = np.where(last >= 0, own[last], "" if textual else np.nan)
        replaced.append(item.column.lines[rows[column[slots] != own[rows]]])
        aligned[item.column.name] = column
        if elapsed and not textual:
            _refuse_restart(item.time[rows], own[rows], item.column.lines[rows])
    if (lines := np.unique(np.concatenate(replaced))).size:
        job.notes.append(
            f"Times repeat with other values: the last was kept, and {counted(len(lines), 'row')} gave way, first "
            f"line {lines[0]}. If a column tells the signals apart, name it with tag=."
        )
    return axis, aligned


def _refuse_restart(time: np.ndarray, values: np.ndarray, lines: np.ndarray) -> None:
    """Sorting would shuffle two runs into each other, if a logger started counting again."""
    back = np.flatnonzero(np.diff(time) < 0) + 1
    if not back.size or back[0] < _SHORTEST_RUN or len(back) > len(time) / (2 * _SHORTEST_RUN):
        return
    first, second = slice(back[0]), slice(back[0], back[1] if len(back) > 1 else None)
    overlap = (time[second] >= time[0]) & (time[second] <= time[back[0] - 1])
    if time[back[0]] < time[1] and overlap.sum() >= _SHORTEST_RUN:
        differing = np.interp(time[second], time[first], values[first]) != values[second]
        if differing[overlap].mean() > 0.5:
            raise DataError(
                f"Time starts again on line {lines[back[0]]}, with other values. Put each run in a file of its own, "
                "or give dt= to read them as one, or tag= if a column tells them apart."
            )
