"""Columns that say whether other columns' values can be trusted."""

import re
from collections.abc import Iterable

import numpy as np

from flowsheet.common.errors import DataError
from flowsheet.common.names import listing
from flowsheet.records.matching import folded
from flowsheet.records.reading.cells import groups, means_no_value
from flowsheet.records.reading.table import STRINGS, Column, Job, as_list

_WORDS = r"(?:opc|data)?(?:quality|qualität|qual|validity|valid|status|flag)(?:code|flag)?"
_AFTER = re.compile(rf"(?P<owner>.*?)[.:/(\[-]?(?P<word>{_WORDS}|(?<=[.:])q)[)\]]?(?:\(column\d+\)|\.\d+)?")
_BEFORE = re.compile(rf"(?P<word>{_WORDS})[.:/(\[-]?(?P<owner>.+?)[)\]]?")
_GOOD = re.compile(r"good.*|ok|valid|true|yes|gut|normal")
_BAD = re.compile(r"false|no|schlecht|suspect|stale|doubtful|poor|substituted")
_OPC_GOOD = range(192, 220)


def take_quality(columns: list[Column], job: Job) -> tuple[list[Column], dict[Column, np.ndarray]]:
    """The columns that are not about quality, and for each that has a quality column, its bad rows."""
    by_name = {folded(column.name): column for column in columns}
    owners: dict[Column, Column | None] = {}
    codes: dict[Column, dict[str, np.ndarray]] = {}
    for column in columns:
        match = _AFTER.fullmatch(folded(column.name)) or _BEFORE.fullmatch(folded(column.name))
        if match and not column.unit and (not match["owner"] or match["owner"] in by_name):
            found = _codes(column)
            if _is_quality(match["word"], found, job):
                owners[column], codes[column] = by_name.get(match["owner"]), found
    rest = [column for column in columns if column not in owners]
    pooled = {code for found in codes.values() for code in found}
    bad: dict[Column, np.ndarray] = {}
    for column, owner in owners.items():
        good = _good_codes(column, pooled, job)
        flagged = np.zeros(len(column.cells), dtype=bool)
        for code, rows in codes[column].items():
            flagged[rows] = code not in good
        # One bare quality column speaks for the row; several, each for its neighbour on the left.
        left = [other for other in columns[: columns.index(column)] if other not in owners][-1:]
        for target in [owner] if owner else rest if list(owners.values()).count(None) == 1 else left:
            bad[target] = bad.get(target, False) | flagged
    return rest, bad


def _codes(column: Column) -> dict[str, np.ndarray]:
    cells = column.cells.astype(STRINGS) if column.is_numbers else column.cells
    found: dict[str, np.ndarray] = {}
    for text, rows in groups(cells):
        if text and not (column.is_numbers and text == "nan"):
            code = _spelt(text)
            found[code] = np.concatenate([found[code], rows]) if code in found else rows
    return found


def _spelt(code: object) -> str:
    text = re.sub(r"(?<=\d)[.,]0+$", "", str(code).strip().lower())
    return str(int(text, 16)) if re.fullmatch(r"0x[0-9a-f]{1,8}", text) else text


def _is_quality(word: str, codes: Iterable[str], job: Job) -> bool:
    """A status may be the plant's, and a quality the product's: those stay ordinary columns."""
    if any(re.fullmatch(r"-?\d*[.,]\d+", code) for code in codes):
        return False
    if "status" not in word and "flag" not in word.removesuffix("qualityflag"):
        return True
    if job.good is not None:
        return any(_spelt(code) in codes for code in as_list(job.good))
    return any(code.startswith(("good", "bad")) for code in codes)


def _good_codes(column: Column, codes: set[str], job: Job) -> set[str]:
    if job.good is not None:
        return set(map(_spelt, as_list(job.good)))
    numbers = {int(code) for code in codes if re.fullmatch(r"-?\d{1,12}", code)}
    words = codes - set(map(str, numbers))
    good = {word for word in words if _GOOD.fullmatch(word)}
    settled = not words or bool(good) or all(means_no_value(word) or _BAD.fullmatch(word) for word in words)
    if "valid" in column.name.lower() and numbers <= {0, 1, 2}:
        good.add("1")
    elif any(number in _OPC_GOOD for number in numbers):
        good |= set(map(str, _OPC_GOOD))
    elif any(abs(number) >= 2**30 for number in numbers):  # OPC UA keeps the severity in the top two bits
        good |= {str(number) for number in numbers if 0 <= number < 2**30}
    elif len(numbers) == 1 and not words:
        job.notes.append(f"{column.name!r} is {min(numbers)} throughout, which was taken as good. If not, give good=.")
        good |= codes
    elif numbers:
        settled = False
    if not settled:
        raise DataError(
            f"The quality column {column.name!r} holds {listing(sorted(codes))}. Say which of them mean a good "
            "value with good=. If it is a measurement, rename it with names=."
        )
    return good
