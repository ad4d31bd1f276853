"""From a pandas data frame to a record."""

from dataclasses import fields, replace
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from flowsheet.common.errors import DataError
from flowsheet.common.keywords import MisspeltReadingOption, misspelt_keyword
from flowsheet.records.reading.assembly import assemble, stated_units
from flowsheet.records.reading.body import headed
from flowsheet.records.reading.headings import clean, is_unit, unit_in_cell
from flowsheet.records.reading.sources import run
from flowsheet.records.reading.table import STRINGS, Job
from flowsheet.records.record import Record

_FILE_OPTIONS = ("separator", "encoding", "sheet", "notes")


def read_frame(frame: Any, options: dict[str, Any]) -> Record:
    """`Record.from_pandas`."""
    known = [option.name for option in fields(Job) if option.name not in _FILE_OPTIONS]
    if stray := [option for option in options if option not in known]:
        raise misspelt_keyword(stray[0], known, kind=MisspeltReadingOption)
    job = Job(**options)
    return run("the data frame", job, lambda: _read(frame, job))


def _read(frame: Any, job: Job) -> Record:
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"It is a {type(frame).__name__}, not a pandas DataFrame.")
    if "time_unit" in frame.attrs and frame.index.name == "time" and replace(job, units=None) == Job():
        return _as_written(frame, job)
    if frame.empty:
        raise DataError("It is empty.")
    labelled = [(label, frame.iloc[:, place]) for place, label in enumerate(frame.columns)]
    for level, name in reversed(list(enumerate(frame.index.names))):
        index = frame.index.get_level_values(level)
        if name is not None or index.dtype.kind not in "iu":
            labelled.insert(0, (name or ("time" if index.dtype.kind in "mM" else ""), index.to_series()))
    headings, units = (list(texts) for texts in zip(*(_heading(*pair, frame.attrs) for pair in labelled), strict=True))
    cells = [_cells(series) for _, series in labelled]
    return assemble(headed(cells, np.arange(1, len(frame) + 1), headings, units, job), job)


def _as_written(frame: pd.DataFrame, job: Job) -> Record:
    """The inverse of `Record.to_pandas`, also after rows or columns were picked."""
    frame = frame.sort_index(kind="stable")
    columns = {str(name): series.to_numpy() for name, series in frame.items()}
    units = {name: unit for name, unit in frame.attrs.get("units", {}).items() if name in columns}
    start = datetime.fromisoformat(frame.attrs["start"]) if frame.attrs.get("start") else None
    units |= stated_units(list(columns), job)
    return Record(frame.index, columns, units=units, time_unit=frame.attrs["time_unit"], start=start)


def _heading(label: Any, series: pd.Series, attrs: dict[Any, Any]) -> tuple[str, str]:
    unit = attrs.get("time_unit", "") if label == "time" else attrs.get("units", {}).get(label, "")
    parts = [clean(str(part)) for part in (label if isinstance(label, tuple) else [label])]
    parts = [part for part in parts if part and not part.startswith("Unnamed: ")]
    if len(parts) > 1 and is_unit(parts[-1]):
        unit = unit_in_cell(parts.pop())
    return " ".join(parts), "s" if series.dtype.kind == "m" else unit


def _cells(series: pd.Series) -> np.ndarray:
    if series.dtype.kind == "m":
        return series.dt.total_seconds().to_numpy()
    if series.dtype.kind in "fiub":
        return series.to_numpy(dtype=float, na_value=np.nan)
    if series.dtype.kind == "M":
        return _stamps(series)
    texts = ["" if absent else str(item).replace("\0", "") for item, absent in zip(series, series.isna(), strict=True)]
    return np.strings.strip(np.array(texts, dtype=STRINGS))


def _stamps(series: pd.Series) -> np.ndarray:
    local = series.dt.tz_localize(None)
    texts = np.datetime_as_string(local.to_numpy("datetime64[us]")).astype(STRINGS)
    if series.dt.tz is not None:
        minutes = (local - series.dt.tz_convert(None)).dt.total_seconds().fillna(0).to_numpy(int) // 60
        distinct, places = np.unique(minutes, return_inverse=True)
        offsets = [f"{'-' if east < 0 else '+'}{abs(east) // 60:02}:{abs(east) % 60:02}" for east in distinct]
        texts = np.strings.add(texts, np.array(offsets, dtype=STRINGS)[places])
    return np.where(series.isna(), "", texts)
