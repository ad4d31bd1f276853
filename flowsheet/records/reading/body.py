"""From rows to columns of cells, without the lines that are not data."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from flowsheet.common.errors import DataError
from flowsheet.records.reading.cells import is_value, kind_of, means_no_value, shapes
from flowsheet.records.reading.headings import clean
from flowsheet.records.reading.layout import Layout, is_comment, name_columns
from flowsheet.records.reading.table import STRINGS, Column, Job, Row, counted

MOST_CELLS = 200_000_000
_ROWS_AT_ONCE = 500  # few enough for the garbage collector never to see them


def gather(rows: Iterable[Row], layout: Layout, job: Job, *, ragged: bool) -> tuple[list[np.ndarray], np.ndarray]:
    """The cells of the data by column, and each row's line. With `ragged`, a row may leave out its last cells."""
    fitted, parts, numbers = _fitted(rows, layout, job, ragged), [], []
    while block := list(islice(fitted, _ROWS_AT_ONCE)):
        numbers.append(np.array([line for line, _ in block]))
        parts.append(np.array([cells for _, cells in block], dtype=STRINGS))
        check_cells(len(parts) * _ROWS_AT_ONCE * layout.width)
    if not parts:
        raise DataError("It holds no whole row of numbers.")
    lines = np.concatenate(numbers)
    columns = [np.strings.strip(np.concatenate([part[:, index] for part in parts])) for index in range(layout.width)]
    parts.clear()
    if layout.width == 1 and len(gaps := np.diff(lines)) and gaps.max() > 1:
        job.notes.append(f"Empty lines, first line {lines[gaps.argmax()] + 1}, were not counted as samples.")
    keep = _data_rows(columns, lines, layout, job)
    return (columns, lines) if keep.all() else ([column[keep] for column in columns], lines[keep])


def headed(cells: list[np.ndarray], lines: np.ndarray, headings: list[str], units: list[str], job: Job) -> list[Column]:
    """Columns with their names, without those that have neither a name nor content."""
    kept = [
        index
        for index, heading in enumerate(headings)
        if (heading and not heading.startswith("# flowsheet record"))
        or Column("", "", cells[index], lines).filled().any()
    ]
    cells = [cells[index] for index in kept]
    headings, units = ([texts[index] for index in kept] for texts in (headings, units))
    if job.names is not None:
        if len(job.names) != len(kept):
            raise DataError(f"names= has {len(job.names)} names, but there are {len(kept)} columns, counting time.")
        old = [unit for _, unit in name_columns(headings, units)]
        headings = [clean(name) for name in job.names]
        pairs = [
            (name, unit or was) for (name, unit), was in zip(name_columns(headings, [""] * len(old)), old, strict=True)
        ]
    else:
        pairs = name_columns(headings, units)
    return [
        Column(name, unit, column, lines, named=bool(heading))
        for (name, unit), column, heading in zip(pairs, cells, headings, strict=True)
    ]


def is_footer(cells: list[str]) -> bool:
    """Whether a row below the data starts with a label, as "Total" or "End of report" do."""
    first = next(filter(None, cells))
    return not is_value(first) and not means_no_value(first)


def note_skipped(lines: list[int], job: Job) -> None:
    if lines:
        job.notes.append(f"Left out as not being data: {_lines(lines)}.")


def check_cells(count: int) -> None:
    if count > MOST_CELLS:
        raise DataError(f"It makes more than the limit of {MOST_CELLS:,} cells. Export a shorter period or fewer tags.")


def _fitted(rows: Iterable[Row], layout: Layout, job: Job, ragged: bool) -> Iterator[Row]:
    """The rows from the first of data on, all of the table's width."""
    width, short, remarks = layout.width, [], []
    held: Row | None = None  # a short row, which is a torn line or a footer if no data follows
    for line, cells in rows:
        if line < layout.first:
            continue
        if len(cells) != width or held:
            cells = [cell.strip() for cell in cells]
            if not any(cells) or is_comment(cells):
                continue
            if layout.is_anchored(cells):
                if held:
                    short.append(_checked_short(held, layout, job, ragged))
                    yield held[0], held[1] + [""] * (width - len(held[1]))
                    held = None
                if len(cells) < min(width, layout.cells):
                    held = line, cells
                    continue
            if any(extra := cells[width:]) and any(map(is_value, cells[:width])):
                if any(map(is_value, extra)) and layout.is_anchored(cells):
                    raise DataError(
                        f"Line {line} has {len(cells)} cells, but the table has {width} columns. Two lines may have "
                        "run together, or a number holds the separator: mend the line, or give separator=."
                    )
                remarks.append(line)
            cells = (cells + [""] * width)[:width]
        yield line, cells
    if held and short:
        short.append(held[0])
        yield held[0], held[1] + [""] * (width - len(held[1]))
    elif held:
        job.notes.append(f"Left out line {held[0]}, the last, which is cut short.")
    if short:
        job.notes.append(f"The last cells are absent, and so missing, in {_lines(short)}.")
    if remarks:
        job.notes.append(f"Left out text beyond the last column in {_lines(remarks)}.")


def _checked_short(row: Row, layout: Layout, job: Job, ragged: bool) -> int:
    if not ragged:
        raise DataError(
            f"Line {row[0]} has {len(row[1])} of {layout.width} cells, and blanks do not show which are absent. "
            "Write NaN in the gaps, or export with commas or tabs."
        )
    return row[0]


def _data_rows(columns: list[np.ndarray], lines: np.ndarray, layout: Layout, job: Job) -> np.ndarray:
    """Which rows are data, and not blanks, comments, repeated headers, messages or footers."""
    keep = np.zeros(len(lines), dtype=bool)
    for shape, rows in shapes(columns[layout.anchor]):
        keep[rows] = kind_of(shape) is layout.kinds[layout.anchor]
    if layout.anchor > 0:
        keep &= ~np.strings.startswith(columns[0], "# ")
    last = np.flatnonzero(keep)[-1] if keep.any() else -1
    skipped, blank = [], []
    for row in np.flatnonzero(~keep):
        cells = [str(column[row]) for column in columns]
        words = [cell for cell in cells if cell and not is_value(cell) and not means_no_value(cell)]
        if not any(cells):
            blank += [lines[row]] * bool(row < last)
        elif is_comment(cells) or _repeats_header(cells, layout) or _is_rule(cells):
            continue
        elif row > last and is_footer(cells):
            skipped += [lines[row]] * any(map(is_value, cells))
        elif words and not any(map(is_value, cells)):
            _refuse_second_table(words, lines[row], layout)
            skipped.append(lines[row])
        else:
            keep[row] = True
    note_skipped(skipped, job)
    if blank and job.dt is not None:
        job.notes.append(f"Left out as empty, and not counted as samples: {_lines(blank)}.")
    return keep


def _is_rule(cells: list[str]) -> bool:
    """A line drawn across the table. A dash or three in every cell is a row of gaps."""
    return not "".join(cells).strip("-=_") and (not all(cells) or max(map(len, cells)) > 3)


def _repeats_header(cells: list[str], layout: Layout) -> bool:
    said = [clean(cell) for cell in cells if cell]
    return any(said == [cell for cell in row if cell] for row in layout.header)


def _refuse_second_table(words: list[str], line: int, layout: Layout) -> None:
    if len(words) > 1 and (len(words) == layout.width or any(clean(word) in layout.headings for word in words)):
        raise DataError(f"Line {line} heads a second table, with other columns. Put each table in a file of its own.")


def _lines(lines: list[int]) -> str:
    return f"line {lines[0]}" if len(lines) == 1 else f"{counted(len(lines), 'line')}, first line {lines[0]}"
