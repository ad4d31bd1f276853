"""What a cell's text looks like: a number, a date, a time of day, or a word.

A cell's *shape* is its text with every digit replaced by 9. A long column has few shapes, so patterns are matched
once for each shape, and the digits are then taken from all its cells at once.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from enum import Enum, auto
from functools import lru_cache

import numpy as np
import pandas as pd

_TO_SHAPE = str.maketrans("012345678", "9" * 9)
_CELLS_AT_ONCE = 100_000
_LONGEST_VALUE = 80

NUMBER = re.compile(
    r"""(?P<sign>'?[-+−–]?\ ?|\(|=")
    (?P<digits>9{1,3}(?:[\ \xa0\u202f\u2009'’]999)+(?:[.,]9*)?|[.,]?9[9.,]*)
    (?P<exponent>[eEdD][-+−]?9+)?
    (?P<close>[-)"]?)
    \s?(?P<suffix>(?:[%‰°]|[^\W9_])[^\s,;]{0,11})?""",
    re.VERBOSE,
)
_CLOCK = r"""(?P<hour>9{1,6})(?P<colon>[:.h])(?P<minute>99?)(?:(?P=colon)(?P<second>99?))?(?:[.,:](?P<fraction>9+))?
    \s*(?P<half>[ap]\.?\ ?m\.?)?"""
_ZONE = r"""\s*(?P<zone>z|utc|msk|mes?z|[a-z]{2,4}t)?\s*(?:(?P<east>[-+−])(?P<zone_hour>99?):?(?P<zone_minute>99)?)?
    (?:\s*[\[(][\w/\ +-]+[\])]|\ [a-z]{3,5})?"""
_WEEKDAY = r"(?:[^\W9_]{2,10}\.?,?\s+)??"
_WORD = r"[^\W9_]{3,10}"
_THEN_CLOCK = rf"(?:(?:T|,?\s+(?:at\s)?|[_:-]|\s-\s){_CLOCK}{_ZONE})?"
_STAMPS = [
    re.compile(pattern, re.VERBOSE | re.IGNORECASE)
    for pattern in (
        rf"{_WEEKDAY}(?P<year>9999)(?P<gap>[-/.])\ ?(?P<month>99?)(?P=gap)\ ?(?P<day>99?)\.?{_THEN_CLOCK}",
        rf"{_WEEKDAY}(?P<a>99?)(?P<gap>[-/.])\ ?(?P<b>99?)(?P=gap)\ ?(?P<c>9999|99?){_THEN_CLOCK}",
        rf"{_WEEKDAY}(?P<day>99?)(?:st|nd|rd|th)?[-/.\ ]*(?P<name>{_WORD})[-/.,\ ]*(?P<year>9999|99){_THEN_CLOCK}",
        rf"{_WEEKDAY}(?P<name>{_WORD})[-/.\ ]+(?P<day>99?)(?:st|nd|rd|th)?[-/,\ ]+(?P<year>9999|99){_THEN_CLOCK}",
        rf"(?P<year>9999)[-/\ ](?P<name>{_WORD})[-/\ ](?P<day>99?){_THEN_CLOCK}",
        rf"{_WEEKDAY}(?P<name>{_WORD})\ +(?P<day>99?)\ {_CLOCK}{_ZONE}\ (?P<year>9999)",
        rf"(?P<year>9999)年(?P<month>99?)月(?P<day>99?)日{_THEN_CLOCK}",
        rf"(?P<year>9999)(?P<month>99)(?P<day>99)[T\ ]{_CLOCK}{_ZONE}",
        rf"""(?P<year>9999)(?P<month>99)(?P<day>99)[T_\ -](?P<hour>99)(?P<minute>99)(?P<second>99)?
            (?:[.,](?P<fraction>9+))?{_ZONE}""",
        rf"(?:(?P<days>9+)\ ?d(?:ays?)?,?\ )?(?=9+:){_CLOCK}(?:Z|\ UTC)?",
    )
]
_MONTH_NAMES = (
    "january januar janvier janv enero ene gennaio gen januari jänner",
    "february februar février févr febrero febbraio februari fev",
    "march märz mrz mars marzo maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio mei",
    "june juni juin junio giugno",
    "july juli juillet juil julio luglio",
    "august août agosto augustus",
    "september sept septembre septiembre settembre",
    "october oktober octobre octubre ottobre out",
    "november novembre noviembre",
    "december dezember décembre diciembre dicembre",
)
MONTHS = {
    spelling: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for spelling in (name, name[:3])
    if spelling != "jui"
}
_NO_VALUE = re.compile(
    r"""[-–—?*\#._/\ ]+|\#[A-Z/0!?]+|-?1\.\#\w+|[-+]?(?:nan|inf|infinity)|n[./]?\ ?[adv]\.?|nat|<na>|null|none|nil
    |bad.*|err.*|fault.*|fail.*|invalid|missing|no\ ?(?:data|value|sample|result).*|i/o\ timeout|comm\ ?fail.*
    |shutdown|timeout|offline|over.?range|under.?range|overflow|uncertain.*|questionable|not\ connect.*
    |calc\ failed|scan\ off|pt\ created|intf\ shut|configure|out\ of\ serv.*""",
    re.VERBOSE | re.IGNORECASE,
)


class Kind(Enum):
    EMPTY = auto()
    NUMBER = auto()
    STAMP = auto()  # a date, a time of day, or both
    WORD = auto()


def shape_of(cell: str) -> str:
    return cell.translate(_TO_SHAPE)


def shapes(cells: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each shape in a column with the rows that have it, a block of rows at a time to bound the memory."""
    for first in range(0, len(cells), _CELLS_AT_ONCE):
        block = shape_of("\0".join(cells[first : first + _CELLS_AT_ONCE].tolist())).split("\0")
        for shape, rows in groups(np.array(block, dtype=object)):
            yield shape, rows + first


def groups(texts: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each distinct text, in order of appearance, with the rows that hold it."""
    codes, distinct = pd.factorize(texts.astype(object, copy=False))
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return zip(distinct, rows, strict=False)


@lru_cache(maxsize=4096)
def match_stamp(shape: str) -> re.Match[str] | None:
    if len(shape) <= _LONGEST_VALUE and "9" in shape:
        for pattern in _STAMPS:
            if (match := pattern.fullmatch(shape)) and (match.groupdict().get("name") or "may").lower() in MONTHS:
                return match
    return None


@lru_cache(maxsize=4096)
def match_number(shape: str) -> re.Match[str] | None:
    if len(shape) > _LONGEST_VALUE or not (match := NUMBER.fullmatch(shape)):
        return None
    closers = {"(": (")",), '="': ('"',), "": ("", "-")}.get(match["sign"], ("",))
    return match if match["close"] in closers and decimal_marks(match["digits"]) else None


@lru_cache(maxsize=4096)
def decimal_marks(digits: str) -> str:
    """The decimal marks under which these digits are a number: ".", ",", both, or neither."""
    return "".join(
        mark
        for mark, group in (".,", ",.")
        if re.fullmatch(rf"(?:[^.,]*|9{{1,3}}(?:[{group}]999)+|99?(?:[{group}]99)+[{group}]999)(?:[{mark}]9*)?", digits)
    )


def kind_of(cell: str) -> Kind:
    if not cell:
        return Kind.EMPTY
    shape = shape_of(cell)
    return Kind.STAMP if match_stamp(shape) else Kind.NUMBER if match_number(shape) else Kind.WORD


def usual_kind(cells: Iterable[str]) -> Kind:
    """The commonest kind among the cells that hold something."""
    counts = Counter(kind_of(cell) for cell in cells if cell and not means_no_value(cell))
    return counts.most_common(1)[0][0] if counts else Kind.EMPTY


def spread(cells: np.ndarray) -> list[str]:
    """A few hundred cells from all along a column."""
    return cells[:: len(cells) // 300 + 1].tolist()


def is_value(cell: str) -> bool:
    return kind_of(cell) in (Kind.NUMBER, Kind.STAMP)


def means_no_value(cell: str) -> bool:
    """Whether a word is one that historians and spreadsheets write in place of a number."""
    return bool(_NO_VALUE.fullmatch(cell))
