"""The quick way through a long, regular table: pandas' C parser. Anything irregular is left to `body.gather`."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from flowsheet.records.reading.body import check_cells, is_footer, note_skipped
from flowsheet.records.reading.cells import Kind, is_value, kind_of, shapes
from flowsheet.records.reading.layout import Layout
from flowsheet.records.reading.numbers import Survey, settled_mark, survey
from flowsheet.records.reading.splitting import split_rows
from flowsheet.records.reading.table import STRINGS, Column, Job, Row

# Before version 3.1, pandas rounds the last digit correctly only when asked.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_SWAP_MARKS = bytes.maketrans(b".,", b",.")
_ROWS_AT_ONCE = 100_000
_LONGEST_FOOTER = 100


def read_bulk(
    content: bytes, sample: Sequence[Row], layout: Layout, job: Job
) -> tuple[list[np.ndarray], np.ndarray, str | None] | None:
    """The cells by column, their lines and the proven decimal mark; or None unless every line is a whole row."""
    surveys = _survey_sample(sample, layout)
    separator, proven = job.separator or ",", job.decimal or settled_mark(surveys)
    if not separator.isascii() or layout.cells < layout.width or not (proven or separator == ","):
        return None
    ends = _places(content + b"\n" * (not content.endswith(b"\n")), "\n")
    starts = np.concatenate([[0], ends[:-1] + 1])
    last, skipped = _before_footer(content, starts, ends, layout, separator)
    rows = np.arange(layout.first - 1, last)
    rows = rows[ends[rows] > starts[rows]]
    marks = _places(content, separator)
    if (np.searchsorted(marks, ends[rows]) - np.searchsorted(marks, starts[rows]) != layout.cells - 1).any():
        return None
    del marks
    check_cells(len(rows) * layout.width)
    plain = [index for index, found in enumerate(surveys) if layout.kinds[index] is Kind.NUMBER and not found.words]
    columns = _columns(content[starts[rows[0]] : ends[rows[-1]]], layout, plain, separator, proven or ".")
    if not columns or len(columns[0]) != len(rows) or not _all_data(columns, layout):
        return None
    note_skipped(skipped, job)
    return columns[: layout.width], rows + 1, proven


def _places(content: bytes, character: str) -> np.ndarray:
    return np.flatnonzero(np.frombuffer(content, np.uint8) == ord(character))


def _survey_sample(sample: Sequence[Row], layout: Layout) -> list[Survey]:
    rows = [cells for line, cells in sample if line >= layout.first and len(cells) == layout.cells]
    cells = np.strings.strip(np.array(rows, dtype=STRINGS).reshape(-1, layout.cells))
    return [survey(Column("", "", column, np.arange(len(rows)))) for column in cells.T[: layout.width]]


def _before_footer(
    content: bytes, starts: np.ndarray, ends: np.ndarray, layout: Layout, separator: str
) -> tuple[int, list[int]]:
    """The last line of data, and the lines of the footer that hold numbers."""
    skipped: list[int] = []
    for line in range(len(ends), max(layout.first, len(ends) - _LONGEST_FOOTER), -1):
        _, cells = next(split_rows(content[starts[line - 1] : ends[line - 1]] + b"\n", separator))
        cells = [cell.strip() for cell in cells]
        if layout.is_anchored(cells) or (any(cells) and not is_footer(cells)):
            return line, skipped
        skipped[:0] = [line] * any(map(is_value, cells))
    return len(ends), []


def _columns(body: bytes, layout: Layout, plain: list[int], separator: str, mark: str) -> list[np.ndarray]:
    """Floats for the columns that are plain numbers all the way down, and text for the others."""
    found: dict[int, list[np.ndarray]] = {index: [] for index in plain if mark != separator}
    try:
        # With the marks swapped, 1.234 among decimal commas is not taken for a plain number.
        spelt = body.translate(_SWAP_MARKS) if mark == "," else body
        for block in _blocks(spelt, layout, separator, list(found), na_values=[""], **EXACT_FLOATS):
            found = {index: parts for index, parts in found.items() if block[index].dtype.kind in "if"}
            for index, parts in found.items():
                parts.append(block[index].to_numpy(float))
        texts: dict[int, list[np.ndarray]] = {index: [] for index in range(layout.cells) if index not in found}
        for block in _blocks(body, layout, separator, list(texts), dtype=object):
            for index, parts in texts.items():
                parts.append(np.strings.strip(block[index].to_numpy().astype(STRINGS)))
    except (ValueError, OverflowError):
        return []
    return [np.concatenate((found if index in found else texts).pop(index)) for index in range(layout.cells)]


def _blocks(body: bytes, layout: Layout, separator: str, wanted: list[int], **options: Any) -> Any:
    if wanted:
        yield from pd.read_csv(
            io.BytesIO(body),
            sep=separator,
            names=range(layout.cells),
            usecols=wanted,
            skipinitialspace=True,
            keep_default_na=False,
            chunksize=_ROWS_AT_ONCE,
            low_memory=False,
            **options,
        )


def _all_data(columns: list[np.ndarray], layout: Layout) -> bool:
    anchor = columns[layout.anchor]
    if any((column != "").any() for column in columns[layout.width :]):
        return False
    if layout.anchor and columns[0].dtype == STRINGS and np.strings.startswith(columns[0], "# ").any():
        return False
    if anchor.dtype.kind == "f":
        return bool(np.isfinite(anchor).all())
    return all(kind_of(shape) is layout.kinds[layout.anchor] for shape, _ in shapes(anchor))
