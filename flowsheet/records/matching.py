"""A record's time and columns, under a consumer's names and in its units."""

import re
import unicodedata
from collections.abc import Collection, Mapping

import numpy as np

from flowsheet.common.errors import DataError, ModelError
from flowsheet.common.names import listing, unknown
from flowsheet.common.units import Difference, conversion
from flowsheet.records.record import STD, Record, is_text


def extract(
    record: Record,
    units: Mapping[str, str],
    *,
    time_unit: str,
    columns: Mapping[str, str] | None = None,
    optional: Collection[str] = (),
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The record's time in `time_unit`, and for each name in `units` its column in that unit.

    `columns` maps a name to the column that holds it, where they differ; entries for other names are ignored.
    Names in `optional` are left out when the record lacks them. A column with no unit is taken to be in the
    unit asked for.
    """
    if not isinstance(record, Record):
        raise DataError(f"Expected a Record, got a {type(record).__name__}. Use read_record or Record.from_pandas.")
    mapped = {name: column for name, column in (columns or {}).items() if name in units}
    # With both `q` and `Q` wanted, the column `Q` must not stand in for `q` too.
    unclaimed = [column for column in record.names if column not in units and column not in mapped.values()]
    exact, found = set(record.names), {}
    for name, unit in units.items():
        if name in mapped:
            column = require_column(mapped[name], record.names)
        elif not (column := name if name in exact else find_column(name, unclaimed) or ""):
            if name in optional:
                continue
            problem = unknown(name, record.names, "column", DataError)
            raise DataError(f"{problem} Say which column holds {name!r}, as in columns={{{name!r}: 'its column'}}.")
        if is_text(values := record[column]):
            example = next((text for text in values if text), "")
            raise DataError(f"The column {column!r} holds text such as {example!r}, but {name!r} needs numbers.")
        target = Difference(unit) if name.endswith(STD) else unit
        scale, offset = _conversion(record.units[column], target, f"The column {column!r}, for {name!r}")
        found[name] = scale * values + offset
    return _conversion(record.time_unit, time_unit, "The record's time")[0] * record.time, found


def folded(name: str) -> str:
    """A name without the differences of case and spacing that people do not mean."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def find_column(name: str, known: Collection[str]) -> str | None:
    """The one known name that is `name` but for case and spacing, or None."""
    if name in known:
        return name
    wanted = folded(name)
    matches = [column for column in known if folded(column) == wanted]
    if len(matches) > 1:
        raise DataError(f"{name!r} could be any of the columns {listing(matches)}. Spell it exactly as one of them.")
    return matches[0] if matches else None


def require_column(name: str, known: Collection[str]) -> str:
    """As `find_column`, but the name may be a whole heading, "Flow (L/min)", and an unknown one is an error."""
    if isinstance(name, str):
        for spelling in (name, re.sub(r"\s*[\[(][^\[\]]*[\])]\s*$", "", name) if " " in name else name):
            if column := find_column(spelling, known):
                return column
    raise unknown(name, known, "column", DataError)


def _conversion(source: str, target: str, what: str) -> tuple[float, float]:
    try:
        return conversion(source, target)
    except ModelError as error:
        raise DataError(f"{what}: {error} If the log's unit is wrong, give the right one in units=.") from error
