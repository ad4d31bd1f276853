"""From cells to numbers, with the decimal mark that the file itself shows."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from flowsheet.common.errors import DataError
from flowsheet.records.reading.cells import decimal_marks, match_number, match_stamp, means_no_value, shapes
from flowsheet.records.reading.headings import known_unit
from flowsheet.records.reading.table import Column, Job

_SWITCH = {"true": 1.0, "on": 1.0, "yes": 1.0, "wahr": 1.0, "false": 0.0, "off": 0.0, "no": 0.0, "falsch": 0.0}
_FEW_WORDS = 3


@dataclass
class Survey:
    """A column's cells sorted into numbers and words, and what they show of the decimal mark."""

    column: Column
    numbers: list[tuple[re.Match[str], np.ndarray]] = field(default_factory=list)
    words: Counter[str] = field(default_factory=Counter)
    proofs: dict[str, int] = field(default_factory=dict)  # for a mark, a row that can only be read with it
    doubts: dict[str, int] = field(default_factory=dict)  # for a mark, a row such as 1,234
    unit: str = ""

    @property
    def is_text(self) -> bool:
        others = [count for word, count in self.words.items() if not means_no_value(word)]
        numbers = sum(len(rows) for _, rows in self.numbers)
        return sum(others) > numbers and (not numbers or len(others) > _FEW_WORDS)


def survey(column: Column, stated: Iterable[str] = ()) -> Survey:
    """Sort a column's cells. `stated` are words that the user says mean no value."""
    found = Survey(column, unit=column.unit)
    if column.is_numbers:
        found.words += Counter(inf=int(np.isinf(column.cells).sum()))
        return found
    numbers = []
    for shape, rows in shapes(column.cells):
        if (match := match_number(shape)) and not match_stamp(shape):
            numbers.append((match, rows))
        elif shape:
            found.words.update(column.cells[rows].tolist())
    units = [_suffix(match, column.cells[rows[0]]) for match, rows in numbers]
    if len(set(units)) == 1 and not column.unit:
        found.unit = units[0] or ""
    for (match, rows), unit in zip(numbers, units, strict=True):
        if unit in ("", found.unit):
            found.numbers.append((match, rows))
            _weigh(match, rows, found)
        else:
            found.words.update(column.cells[rows].tolist())
    for word in stated:
        if count := found.words.pop(word, 0):
            found.words[f"bad ({word})"] = count
    return found


def settled_mark(surveys: Iterable[Survey]) -> str | None:
    """The decimal mark, if all the columns that prove one agree."""
    marks = {mark for found in surveys if not found.is_text for mark in found.proofs}
    return marks.pop() if len(marks) == 1 else None


def to_values(found: Survey, file_mark: str | None, job: Job) -> np.ndarray:
    """Floats, with NaN for gaps and words; or the cells as they are, for a column of text."""
    cells = found.column.cells
    if found.column.is_numbers:
        return np.where(np.isinf(cells), np.nan, cells)
    values = np.full(len(cells), np.nan)
    if found.is_text:
        if not all(word.lower() in _SWITCH or means_no_value(word) for word in found.words) or found.numbers:
            return cells.astype(object)
        for word in [word for word in found.words if word.lower() in _SWITCH]:
            values[cells == word] = _SWITCH[word.lower()]
            del found.words[word]
        return values
    mark = job.decimal or _decimal_mark(found, file_mark, job)
    for match, rows in found.numbers:
        if mark not in decimal_marks(match["digits"]):
            raise DataError(f"{found.column.at(rows[0])} is not a number with decimal={mark!r}.")
        values[rows] = _parsed(cells[rows], match, mark)
    values[np.isinf(values)] = np.nan
    return values


def _suffix(match: re.Match[str], cell: str) -> str | None:
    """The unit that follows a number: "" for none, and None for a word that is not a unit."""
    return (known_unit(cell[match.start("suffix") :]) or None) if match["suffix"] else ""


def _weigh(match: re.Match[str], rows: np.ndarray, found: Survey) -> None:
    digits = match["digits"]
    marks, used = decimal_marks(digits), digits.strip("9")
    if len(marks) == 1:
        found.proofs.setdefault(marks, rows[0])
    elif used in (".", ","):
        # Thousands are not grouped after a leading zero, or before an exponent.
        zero = np.strings.find(found.column.cells[rows], "0") == match.start("digits")
        if zero.any() or match["exponent"]:
            found.proofs.setdefault(used, rows[zero.argmax()])
        else:
            found.doubts.setdefault(used, rows[0])


def _decimal_mark(found: Survey, file_mark: str | None, job: Job) -> str:
    column = found.column
    if len(found.proofs) == 2:
        point, comma = (column.at(found.proofs[mark]) for mark in ".,")
        raise DataError(f"{point} has a decimal point, and {comma} a decimal comma. Write them all in one way.")
    if mark := next(iter(found.proofs), file_mark):
        for other, row in found.doubts.items():
            if other != mark and not found.proofs:
                job.notes.append(f"{column.at(row)} was read as thousands, as other columns have decimal={mark!r}.")
        return mark
    # A point is decimal unless something speaks for thousands: the semicolons of a comma locale, or 987 by 1.024.
    hundreds = any(match["digits"] == "999" for match, _ in found.numbers) and job.separator != ","
    if "," in found.doubts or ("." in found.doubts and (job.separator == ";" or hundreds)):
        used = "," if "," in found.doubts else "."
        other = "." if used == "," else ","
        raise DataError(
            f"{column.at(found.doubts[used])} is ambiguous. Give decimal={used!r} if {used!r} is the decimal mark, "
            f"or decimal={other!r} if it groups thousands."
        )
    return "."


def _parsed(cells: np.ndarray, match: re.Match[str], mark: str) -> np.ndarray:
    """Cells of one shape as floats, correctly rounded."""
    shape = match.string
    if re.fullmatch(rf"[-+]?9*[{mark}]?9*(?:[eE][-+]?9+)?", shape):
        return (np.strings.replace(cells, ",", ".") if "," in shape else cells).astype(float)
    grouping = {sign for sign in match["digits"] if sign not in ("9", mark)}
    spelling = str.maketrans({mark: ".", "−": "-", "d": "e", "D": "e", **dict.fromkeys(grouping)})
    first, last = match.start("digits"), match.start("close")
    values = np.array([float(cell[first:last].translate(spelling)) for cell in cells.tolist()])
    return -values if re.search(r"[-−–(]", match["sign"] + match["close"]) else values
