"""Names and units, from the ways in which people head a column."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

from flowsheet.common import units
from flowsheet.common.errors import ModelError
from flowsheet.common.spelling import TIME_UNITS, repaired
from flowsheet.records.matching import folded

_TIME_WORDS = re.compile(
    r"(?:elapsed|rel(?:ative)?|run|sim(?:ulation)?|sample|log|local|utc|unix|process|test)?"
    r"(?:time|zeit|temps|tiempo|tempo|tijd|tid|czas|время|时间|時間)(?:stamp|stempel|string|elapsed|utc)?"
    r"|elapsed|epoch|uhrzeit|heure|hora|laufzeit|(?:date|datum|fecha)(?:[/&-]?(?:time|zeit|uhrzeit|heure|hora))?"
)
_NONE = ("", "-", "--", "–", "none", "n/a")
_UNCONVERTIBLE = re.compile(
    r"(?i).*\w/\w.*|.*[%°].*|(?:m?bar|psi|[kM]?Pa) ?\(?[gü]\)?|[sn]c[cf][mh]|slpm|m(?:btu|lb|bbl|gal)|mm ?WS|pH"
)
_BRACKETED = re.compile(r"(.*?\S)(\s*)(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)|\{([^{}]*)\})")
_TRAILING = re.compile(r"(.*\S)(?:, ?| / | in | (?=[°%]|deg ?[CF]|\w+/\w+$))(\S+)")


def clean(text: str) -> str:
    """Text in one Unicode form, with single plain spaces."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def time_unit_of(text: str) -> str | None:
    """The usual symbol of a unit of time in any spelling, or None."""
    if unit := TIME_UNITS.get(text.lower().rstrip(".")):
        return unit
    try:
        return text if known_unit(text) and units.conversion(text, "s") else None
    except ModelError:
        return None


def time_heading(name: str) -> tuple[bool, str]:
    """Whether a name says that its column is time, and the unit that it includes, as in "time_min"."""
    stem, _, last = re.sub(r"(?:[\s_/.,-]+in)?[\s_/.,-]+|(?<=[a-z])(?=[A-Z])", " ", name).rpartition(" ")
    if last.lower() in TIME_UNITS and (stem == "t" or _TIME_WORDS.fullmatch(folded(stem))):
        return True, TIME_UNITS[last.lower()]
    if len(name) > 3 and name.lower() in TIME_UNITS:
        return True, TIME_UNITS[name.lower()]
    return bool(_TIME_WORDS.fullmatch(folded(name))), ""


@lru_cache(maxsize=1024)
def known_unit(text: str) -> str | None:
    """A unit as a log spells it ("m3/h", "°C", "Bar") in a spelling that converts, or None if it is not one."""
    if text.strip().replace("−", "-").lower() in _NONE:
        return ""
    unit = repaired(text, units.is_unit)  # first, since a log's "C" is no coulomb
    return unit if unit is not None and units.is_unit(unit) else None


def unit_in_cell(cell: str) -> str:
    """The unit in a cell that is meant for one. An unknown unit is kept, so that converting it fails aloud."""
    text = clean(cell)
    if text[:1] + text[-1:] in ("[]", "()", "{}"):
        text = text[1:-1].strip()
    unit = known_unit(text)
    return re.sub(r"[\[\]]", "", text) if unit is None else unit


def is_unit(cell: str) -> bool:
    return cell[:1] + cell[-1:] in ("[]", "()") or known_unit(cell) is not None or _is_other_unit(cell)


def split_headings(headings: Sequence[str]) -> list[tuple[str, str]]:
    """Each heading's name and unit."""
    # c[A] beside c[B] is a vector, while I[A] alone is a current.
    stems = Counter(heading.partition("[")[0] for heading in set(headings) if re.fullmatch(r"\S+\[\w+\]", heading))
    pairs = [(heading, "") if stems[heading.partition("[")[0]] > 1 else _split_heading(heading) for heading in headings]
    # Beside "T (max)", "T (min)" is not in minutes.
    remarked = {name.rpartition("(")[0].strip() for name, _ in pairs if name.endswith("(max)")}
    return [
        (heading, "") if pair[0] in remarked and pair[1] == "min" else pair
        for heading, pair in zip(headings, pairs, strict=True)
    ]


def _split_heading(heading: str) -> tuple[str, str]:
    if len(heading) > 300:
        return heading, ""
    if match := _BRACKETED.fullmatch(heading):
        name, gap, square = match[1], match[2], match[3]
        inside = next(text for text in match.groups()[2:] if text is not None).strip()
        if inside.isdigit() and not (inside == "1" and gap and square):
            return heading, ""
        if (gap and square is not None) or is_unit(inside) or time_heading(name)[0]:
            return name.rstrip("_, "), unit_in_cell(inside)
    elif (match := _TRAILING.fullmatch(heading)) and not match[2].isdigit() and (unit := known_unit(match[2])):
        return match[1], unit
    return heading, ""


def _is_other_unit(text: str) -> bool:
    return len(text) <= 16 and bool(_UNCONVERTIBLE.fullmatch(text))
