"""Reading back what `Record.to_csv` and the live log wrote, exactly."""

import io
import warnings

import pandas as pd

from flowsheet.common.errors import DataError
from flowsheet.common.units import conversion
from flowsheet.records.reading.assembly import stated_units
from flowsheet.records.reading.bulk import EXACT_FLOATS
from flowsheet.records.reading.headings import time_unit_of
from flowsheet.records.reading.table import Job
from flowsheet.records.record import Record
from flowsheet.records.stored import TEXT, Header, unguarded, whole_row_time


def read_own(content: bytes, header: Header, job: Job) -> Record | None:
    """The record in a file of our own format; None if it was edited into something that needs the general reader."""
    end = content.rfind(b"\n") + 1
    whole = content if not end or whole_row_time(content[end:], len(header.units)) is not None else content[:end]
    units = ["", *header.units.values()]
    numeric = [place for place, unit in enumerate(units) if unit != TEXT]
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            frame = pd.read_csv(
                io.BytesIO(whole),
                header=0,
                names=range(len(units) + 1),
                index_col=False,
                dtype={place: float if place in numeric else object for place in range(len(units) + 1)},
                keep_default_na=False,
                na_values={place: [""] for place in numeric},
                **EXACT_FLOATS,
            )
        if (frame[len(units)] != "").any():
            return None
        columns = {
            name: frame[place].map(unguarded).to_numpy(object) if unit == TEXT else frame[place].to_numpy()
            for place, (name, unit) in enumerate(header.units.items(), 1)
        }
        timed = bool(time_unit_of(header.time_unit))
        time = frame[0].to_numpy() * (conversion(header.time_unit, "s")[0] if timed else 1.0)
        known = {name: unit for name, unit in header.units.items() if unit != TEXT} | stated_units(list(columns), job)
        record = Record(time, columns, units=known, time_unit="s" if timed else header.time_unit, start=header.start)
    except (ValueError, DataError, pd.errors.ParserWarning):
        return None
    if content[len(whole) :].strip():
        job.notes.append("Left out the last line, which is cut short.")
    return record
