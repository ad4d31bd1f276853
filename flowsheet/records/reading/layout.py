"""Where the header ends and the data begins, and what the header calls each column."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from statistics import median_low

from flowsheet.common.errors import DataError
from flowsheet.records.reading.cells import Kind, is_value, kind_of, means_no_value, usual_kind
from flowsheet.records.reading.headings import clean, is_unit, split_headings, time_heading, time_unit_of, unit_in_cell
from flowsheet.records.reading.table import Job, Row

SAMPLE_ROWS = 1000
_UNIT_LABEL = re.compile(r"(?i)(?:(?:eng\.? ?)?units?|einheit):?")
_MOST_SAMPLE_CELLS = 50_000
_COMMENT = re.compile(r"(?:#+|//|%|!|;|\*)\s*")


@dataclass
class Layout:
    """A table as its first rows show it."""

    first: int  # the line on which the data begins
    width: int  # columns up to the last that is in use
    cells: int  # cells in a usual row, which may end in empty ones
    anchor: int  # the column by which a row of data is told from other lines
    kinds: list[Kind]
    header: list[list[str]]
    headings: list[str]
    units: list[str]

    def is_anchored(self, cells: Sequence[str]) -> bool:
        return len(cells) > self.anchor and kind_of(cells[self.anchor]) is self.kinds[self.anchor]


def find_layout(sample: Sequence[Row], job: Job, resplit: Callable[[int, int], list[str]] | None = None) -> Layout:
    """Find the table in the first rows. `resplit` gives a line's cells again, for a table of a known width."""
    sample = sample[: max(100, _MOST_SAMPLE_CELLS // max((len(cells) for _, cells in sample), default=1))]
    rows = [(line, trimmed) for line, cells in sample if any(trimmed := [cell.strip() for cell in cells])]
    valued = [cells for _, cells in rows if any(map(is_value, cells)) and not is_comment(cells)]
    if not valued:
        raise DataError("It holds no rows of numbers. If it does, give their separator=.")
    body = _usual_rows(valued)
    size = len(body[0])
    kinds = [usual_kind(column) for column in zip(*body[-200:], strict=True)]
    layout = Layout(0, size, size, _anchor(body, kinds), kinds, [], [], [])
    first = _first_data_row(rows, body, layout)
    layout.first = rows[first][0]
    above = rows[:first] if resplit is None else [(line, resplit(line, size)) for line, _ in rows[:first]]
    used = [index for index, column in enumerate(zip(*body, strict=True)) if sum(map(bool, column)) > len(body) / 2]
    layout.header = _header_rows([cells for _, cells in above], len(used))
    headings, units = _names_and_units(layout.header)
    last = max([*used, layout.anchor]) + 1
    if job.names is None and headings and (len(headings) < last or (resplit and len(headings) != size)):
        raise DataError(
            f"Its header has {len(headings)} names, but line {layout.first} has {last} cells. If a separator also "
            "stands inside names or numbers, quote them; or give separator=, or all the columns' names=."
        )
    layout.width = max(last, _extent(headings)) if headings else max(map(_extent, body))
    layout.headings, layout.units = ((texts + [""] * layout.width)[: layout.width] for texts in (headings, units))
    layout.kinds = (kinds + [Kind.EMPTY] * layout.width)[: layout.width]
    if job.names is None and not headings and above and resplit and _count(above[-1][1]) > 1:
        job.notes.append(f"Line {above[-1][0]} does not fit as a header. Name the columns with names=.")
    return layout


def name_columns(headings: Sequence[str], units: Sequence[str]) -> list[tuple[str, str]]:
    """A distinct name and a unit for each column. `units` are those of a unit row."""
    split = split_headings(headings)
    pairs = [
        (name, own) if not unit or (own == unit and heading[-1] in ")]") else (heading, unit)
        for heading, unit, (name, own) in zip(headings, units, split, strict=True)
    ]
    counts = Counter(name for name, _ in pairs)
    names = [heading if counts[name] > 1 else name for heading, (name, _) in zip(headings, pairs, strict=True)]
    counts = Counter(names)
    return [
        (f"{name} (column {place})" if name and counts[name] > 1 else name or f"column {place}", unit)
        for place, (name, (_, unit)) in enumerate(zip(names, pairs, strict=True), 1)
    ]


def is_comment(cells: Sequence[str]) -> bool:
    """Whether a row starts with a comment sign, and not with a spreadsheet's "#N/A"."""
    if not cells or not _COMMENT.match(cells[0]):
        return False
    return cells[0] in ("#", "//") or not means_no_value(cells[0])


def _usual_rows(valued: list[list[str]]) -> list[list[str]]:
    """The rows that have the width of the data. Wide rows count for more, as notes above a table are narrow."""
    weights: Counter[int] = Counter()
    for cells in valued:
        weights[len(cells)] += sum(map(is_value, cells))
    size = weights.most_common(1)[0][0]
    return [cells for cells in valued if len(cells) == size]


def _anchor(body: list[list[str]], kinds: list[Kind]) -> int:
    shares = [sum(kind_of(cells[index]) is kind for cells in body[-200:]) for index, kind in enumerate(kinds)]
    candidates = [index for index, kind in enumerate(kinds) if kind in (Kind.STAMP, Kind.NUMBER)]
    if not candidates:
        raise DataError("It holds no column of numbers. If it does, give its separator=.")
    return max(candidates, key=lambda index: (shares[index] > len(body[-200:]) / 2, kinds[index] is Kind.STAMP))


def _first_data_row(rows: list[Row], body: list[list[str]], layout: Layout) -> int:
    """Notes above the header may look like data, so look below the widest line that precedes a full row."""
    usual = median_low(sum(map(is_value, cells)) for cells in body)
    anchored = [layout.is_anchored(cells) and not is_comment(cells) for _, cells in rows]
    full = next(
        (index for index, (_, cells) in enumerate(rows) if anchored[index] and sum(map(is_value, cells)) >= usual),
        anchored.index(True),
    )
    others = [index for index in range(full) if not anchored[index] and not _is_gappy_data(rows[index][1])]
    top = max(others, key=lambda index: (not is_comment(rows[index][1]), _count(rows[index][1])), default=-1)
    below = range(top + 1, full + 1)
    return next(
        index
        for index in below
        if anchored[index] or _is_gappy_data(rows[index][1]) or (top >= 0 and _is_faulted_data(rows[index][1], layout))
    )


def _is_faulted_data(cells: list[str], layout: Layout) -> bool:
    """Whether a row under the header is numbers, but for a word such as "Tripped" in its first column."""
    if layout.kinds[layout.anchor] is not Kind.NUMBER or is_comment(cells) or any(map(_names_time, cells)):
        return False
    others = [cell for index, cell in enumerate(cells) if cell and index != layout.anchor]
    return bool(others) and all(map(is_value, others)) and not time_unit_of(cells[0])


def _is_gappy_data(cells: Sequence[str]) -> bool:
    """Whether a row is only numbers and gaps. A row of dashes is a rule or a row of units."""
    said = [cell for cell in cells if cell.strip("-–—_*#. ")]
    return bool(said) and all(kind_of(cell) is Kind.NUMBER or means_no_value(cell) for cell in said)


def _header_rows(above: list[list[str]], used: int) -> list[list[str]]:
    """The lines above the data that are wide enough to be about its columns, the last such block of them."""
    plain = [cells for cells in above if not is_comment(cells) and not re.fullmatch(r"[-=_+|: ]*", "".join(cells))]
    wide = [cells for cells in plain if _count(cells) + (not cells[0]) > used / 2 and not cells[0].startswith("sep=")]
    commented = [[_uncommented(cells[0]), *cells[1:]] for cells in above if is_comment(cells)]
    if not any(_count(cells) >= used for cells in wide):
        wide = [cells for cells in commented if _count(cells) >= used][-2:] or wide
    if not wide:
        return []
    # A row of units, or of group names, may be mostly empty.
    sparse = [cells for cells in plain if any(cells[1:]) and len(cells) >= used and not any(map(is_value, cells))]
    block = [cells for cells in plain if cells in wide or cells in sparse] if wide[0] in plain else wide
    if wide[0] in plain and is_comment(above[-1]) and all(map(is_unit, commented[-1])):
        block.append(commented[-1])
    return [[clean(cell) for cell in cells] for cells in block[-12:]]


def _uncommented(cell: str) -> str:
    bare = _COMMENT.sub("", cell, count=1)
    return cell if cell == f"%{bare}" and not _names_time(bare) else bare  # "%CO2" is a name


def _names_and_units(header: list[list[str]]) -> tuple[list[str], list[str]]:
    if not header:
        return [], []
    candidates = [index for index, cells in enumerate(header) if index == 0 or not _is_unit_row(cells)]
    widest = max(_count(header[index]) for index in candidates)
    chosen = max(candidates, key=lambda index: _merit(header[index], widest, index))
    headings = header[chosen]
    others = header[chosen + 1 :] + header[:chosen][::-1]
    # Above the names, a row may as well be a note, so all of it must be units.
    possible = header[chosen + 1 :] + [cells for cells in header[:chosen][-1:] if all(map(is_unit, cells))]
    unit_row = next((cells for cells in possible if _is_unit_row(cells) and len(cells) >= len(headings) - 1), [])
    for cells in others:
        if cells is not unit_row:
            headings = _told_apart(headings, cells)
    units = ["" if _UNIT_LABEL.fullmatch(cell) else unit_in_cell(cell) for cell in unit_row]
    return headings, units


def _merit(cells: list[str], widest: int, index: int) -> tuple[bool, bool, bool, int, int]:
    """How likely a header row is the one with the names."""
    filled = [cell for cell in cells if cell]
    wide = len(filled) >= max(widest - 1, min(widest, 2))
    names_time = any(map(_names_time, filled)) and not any(kind_of(cell) is Kind.STAMP for cell in filled)
    wordy = not any(map(is_value, filled)) and not filled[0].endswith(":")
    return wide, names_time, wordy, len(set(filled)), -index if widest > 2 else index


def _names_time(heading: str) -> bool:
    name = re.split(r"\s*[(\[]", heading)[0]
    is_time, unit = time_heading(name)
    return name == "t" or (is_time and not (unit and name.isalpha()))


def _is_unit_row(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    if not filled or any(map(_names_time, filled)):
        return False
    said = [cell for cell in cells[1:] if cell] or filled
    led = _UNIT_LABEL.fullmatch(cells[0]) or (
        time_unit_of(cells[0]) and len(cells[0]) > 1 and not any(map(is_value, said))
    )
    return bool(led) or sum(map(is_unit, said)) >= len(said) / 2


def _told_apart(headings: list[str], other: list[str]) -> list[str]:
    """Complete empty and repeated names from another header row, whose cells may span several columns."""
    counts = Counter(headings)
    own = (other + [""] * len(headings))[: len(headings)]
    spanned: Iterator[str] = accumulate(own, lambda left, cell: cell or left)
    return [
        cell if not heading else f"{group} {heading}".strip() if counts[heading] > 1 else heading
        for heading, cell, group in zip(headings, own, spanned, strict=True)
    ]


def _count(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))


def _extent(cells: Sequence[str]) -> int:
    return max((place for place, cell in enumerate(cells, 1) if cell), default=0)
