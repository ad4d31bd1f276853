"""Tables with one row for each tag and time."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from flowsheet.common.errors import DataError
from flowsheet.common.names import listing
from flowsheet.records.matching import folded, require_column
from flowsheet.records.reading.cells import Kind, groups, spread, usual_kind
from flowsheet.records.reading.headings import clean, split_headings, unit_in_cell
from flowsheet.records.reading.table import STRINGS, Column, Job, Series

_TAG = re.compile(
    r"(?:tag|var|variable|signal|point|item|sensor|channel|parameter|metric|messstelle)(?:name|id)?|name|id"
)
_VALUE = re.compile(r"(?:var|tag|process|mess)?(?:value|val|wert|valeur|valor)|reading|pv")
_UNIT = re.compile(r"(?:eng|engineering)?units?|uom|eu|einheit")
_LOGGER_EVENT = re.compile(r"\$RT_\w+\$")  # WinCC's marks of the runtime's start, stop and row count


def find_tag(columns: list[Column], time: np.ndarray, job: Job) -> Column | None:
    """The column that says which signal each row is about, if the table is in long form."""
    if job.tag is not None:
        by_name = {column.name: column for column in columns}
        return by_name[require_column(job.tag, by_name)]
    worded = [column for column in columns if _holds_words(column) and not _is(column, _UNIT)]
    worded = [column for column in worded if not _is(column, _VALUE) and column.filled().mean() > 0.9]
    has_value = any(_is(column, _VALUE) for column in columns)
    named = [column for column in (*worded, *columns) if _is(column, _TAG)]
    if named and named[0] in worded and (has_value or _takes_turns(named[0], columns)):
        return named[0]
    # Tags may be numbers, but an id that differs on every row counts rows.
    if named and has_value and len(pd.unique(named[0].cells.astype(object))) <= len(time) / 2:
        return named[0]
    if not worded and not named:
        return None
    instants = len(pd.unique(time))
    for column in named + worded:
        pairs = pd.DataFrame({"time": time, "tag": column.cells.astype(object)}).drop_duplicates()
        if len(pairs) >= 1.4 * instants and len(pairs) >= 0.9 * len(time) and pairs["tag"].nunique() <= len(time) / 2:
            return column
    return None


def split_by_tag(
    tag: Column, columns: list[Column], time: np.ndarray, bad: dict[Column, np.ndarray], job: Job
) -> Iterator[Series]:
    """A series for each tag; or for each tag and column, named "tag.column", where there are several of values."""
    values = _value_columns(columns, tag)
    if not values:
        raise DataError(f"There is no column of values beside the tags in {tag.name!r}.")
    unit_column = next((column for column in columns if _is(column, _UNIT) and not column.is_numbers), None)
    tagged = _rows_by_tag(tag, job)
    headings = split_headings(list(tagged))
    if len({name for name, _ in headings}) < len(headings):
        headings = [(heading, unit) for heading, (_, unit) in zip(tagged, headings, strict=True)]
    for (name, own_unit), rows in zip(headings, tagged.values(), strict=True):
        unit = own_unit or (_one_unit(unit_column, rows, name) if unit_column else "")
        for column in values:
            full_name = name if len(values) == 1 else f"{name}.{column.name}"
            part = Column(full_name, unit or column.unit, column.cells[rows], column.lines[rows])
            yield Series(part, time[rows], bad[column][rows] if column in bad else None)


def _takes_turns(tag: Column, columns: list[Column]) -> bool:
    """Whether one column of numbers is shared between tags, and not merely labelled with the name of a run."""
    return len(_value_columns(columns, tag)) == 1 and bool((tag.cells != tag.cells[0]).any())


def _rows_by_tag(tag: Column, job: Job) -> dict[str, np.ndarray]:
    texts = np.strings.replace(tag.cells.astype(STRINGS), ".0", "") if tag.is_numbers else tag.cells
    tagged: dict[str, np.ndarray] = {}
    for text, rows in groups(texts):
        if not (name := clean(text)):
            job.notes.append(f"Left out {len(rows)} of the rows for having no tag, first line {tag.lines[rows[0]]}.")
        elif not _LOGGER_EVENT.fullmatch(name):
            tagged[name] = np.union1d(tagged[name], rows) if name in tagged else rows
    return tagged


def _value_columns(columns: list[Column], tag: Column) -> list[Column]:
    others = [column for column in columns if column is not tag and not _is(column, _UNIT)]
    named = [column for column in others if _is(column, _VALUE)]
    return named[:1] or [column for column in others if not _holds_words(column) and column.filled().any()]


def _one_unit(column: Column, rows: np.ndarray, name: str) -> str:
    units = sorted({unit_in_cell(text) for text in set(column.cells[rows].tolist())} - {""})
    if len(units) > 1:
        raise DataError(f"The tag {name!r} comes in several units: {listing(units)}. Export it in one.")
    return units[0] if units else ""


def _is(column: Column, pattern: re.Pattern[str]) -> bool:
    return bool(pattern.fullmatch(folded(column.name)))


def _holds_words(column: Column) -> bool:
    return not column.is_numbers and usual_kind(spread(column.cells)) is Kind.WORD
