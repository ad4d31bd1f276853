"""From text to rows of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from flowsheet.common.errors import DataError
from flowsheet.records.reading.cells import is_value, means_no_value
from flowsheet.records.reading.table import Job, Row

BLANKS = " "
_SEPARATORS = ("\t", ";", "|", ",", BLANKS)
_SAMPLE_LINES = 300
_DECLARED = re.compile(rb'"?sep=(.)"?[,;\t]*\n')
_STAMP_OR_WORD = re.compile(
    r'"([^"]*)"|((?:\d+[-/.]\w+[-/.]\d+ +)?\d+:\d[\d:.,]*(?: ?[AaPp][Mm]\b)?(?: ?(?:Z|UTC|[-+]\d\d:\d\d))?(?!\S)|\S+)'
)


def find_separator(content: bytes, job: Job) -> str:
    """The separator that leaves the most numbers and times whole, under a header of the same width."""
    if job.separator:
        return job.separator
    if declared := _DECLARED.match(content):
        return declared[1].decode()
    lines = list(islice((line for line in io.BytesIO(content) if line.strip()), _SAMPLE_LINES))
    sample = b"".join(line[:20_000].rstrip(b"\n") + b"\n" for line in lines)
    return max(_SEPARATORS, key=lambda separator: _fitness(sample, separator))


def split_rows(content: bytes, separator: str) -> Iterator[Row]:
    """Every line's number and cells."""
    lines = io.TextIOWrapper(io.BytesIO(content), "utf-8", "replace", newline="\n")
    if separator == BLANKS:
        yield from enumerate(map(_split_at_blanks, lines), 1)
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(_swallows_rows(cell, separator) for cell in cells):
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"Line {line} opens a quotation mark that is not closed, or is not a row of a table."
        ) from error


def split_heading_line(line: str, width: int) -> list[str]:
    """The cells of a header between blanks, where a name or its unit may hold blanks too."""
    words = re.findall(r'"[^"]*"|\S+', line)
    attached = re.findall(r'"[^"]*"|[^\s(\[]+(?: ?[(\[][^)\]]*[)\]])*|[(\[][^)\]]*[)\]]', line)
    aligned = re.split(r"\s{2,}|\t", line.strip())
    numbered = re.split(r"\s+(?![\s\d(\[])", line.strip())
    closed = re.split(r"(?<=[)\]])\s+", line.strip())
    for cells in (aligned, attached, words, numbered, closed):
        if len(cells) == width + 1 and "date" in cells[0].lower() and "time" in cells[1].lower():
            cells = [f"{cells[0]} {cells[1]}", *cells[2:]]
        if len(cells) == width:
            return [cell.strip('"') for cell in cells]
    return attached


def _split_at_blanks(line: str) -> list[str]:
    if ":" in line or '"' in line:
        return [quoted or bare for quoted, bare in _STAMP_OR_WORD.findall(line)]
    return line.split()


def _swallows_rows(cell: str, separator: str) -> bool:
    return any(separator in line and any(map(is_value, line.split(separator))) for line in cell.split("\n")[1:])


def _fitness(sample: bytes, separator: str) -> tuple[float, bool, float, bool]:
    rows: list[list[str]] = []
    try:
        rows.extend([cell.strip() for cell in cells] for _, cells in split_rows(sample, separator))
    except DataError:
        rows = rows or [[]]
    body = [cells for cells in rows if re.search(r"\d", "".join(cells))][-60:]
    if not any(is_value(cell) for cells in body for cell in cells):
        return 0.0, False, 0.0, False
    weights: Counter[int] = Counter()
    for row in body:
        weights[len(row)] += len(re.findall(r"\d+", " ".join(row)))
    width = weights.most_common(1)[0][0]
    if width == 1 and separator != BLANKS:
        return 0.0, False, 0.0, False
    # A wrong separator leaves digits stuck to the right one.
    cells = [cell for row in body if len(row) == width for cell in row if re.search(r"\d", cell)]
    stuck = sum(
        not is_value(cell) and not means_no_value(cell) and bool(re.search(r'\d"?[,;|\s]|[,;|\t]"?-?\d', cell))
        for cell in cells
    )
    headed = any(len(row) == width and not any(map(is_value, row)) for row in rows)
    # Blanks inside a delimited text cell must not make them look like the better separator.
    whole = 1.0 if separator in "\t;|" and stuck <= len(cells) / 2 else round(1 - stuck / max(len(cells), 1), 1)
    return whole, headed, round(weights[width] / weights.total(), 1), width > 1
