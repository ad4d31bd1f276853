"""The door to the reader, which is loaded on use because it needs pandas."""

import os
from collections.abc import Mapping, Sequence

from flowsheet.common.errors import DataError
from flowsheet.common.files import PathLike
from flowsheet.common.units import Quantity
from flowsheet.records.joining import joined
from flowsheet.records.reading.table import Job
from flowsheet.records.record import Record

Values = float | str | Sequence[float | str]


def read_record(
    path: PathLike | Sequence[PathLike | Record],
    *,
    time: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    dt: Quantity | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    names: Sequence[str] | None = None,
    units: Mapping[str, str] | None = None,
    tag: str | None = None,
    missing: Values | Mapping[str, Values] | None = None,
    good: Values | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Record:
    """Read a log from CSV, TSV, blank-separated text or .xlsx, with its time in seconds.

    The layout is found from the file. Where the file is ambiguous, a `DataError` names the option that settles it.
    Whatever was left out, made missing or assumed is told in one warning. Files over 1 GiB are refused.

    A list of the logs of one run, such as the historian's and the laboratory's, is joined on their times. The options
    apply to every file; for one that needs its own, read it first and put its record in the list.

    Args:
        time: the column that holds time, or the two that hold a date and a time of day.
        time_unit: the unit of the file's elapsed time, and of a bare `dt`.
        dt: the interval between rows, such as 4 or "2 min", for a file with no time column.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/24.
        timezone: the zone of timestamps that state none, such as "Europe/Berlin".
        names: a name for every column, time included, in place of the header.
        units: units by column, where the file has none or wrong ones. Values are not converted.
        tag: the column that names the signal of each row, in long form.
        missing: the numbers or words that a dead sensor gives, for all columns or by column.
        good: the codes in a quality column that mean a good value.
        decimal: "." or ",", for numbers such as 1,234.
        separator: the character between cells; " " stands for any run of blanks.
        encoding: the code page, such as "cp1251".
        sheet: the name of a workbook's sheet.
    """
    options = dict(locals())
    from flowsheet.records.reading.sources import read_file, run

    del options["path"]
    if isinstance(path, list | tuple):
        records = [part if isinstance(part, Record) else read_record(part, **options) for part in path]
        sources = [f"record {n}" if isinstance(part, Record) else os.fspath(part) for n, part in enumerate(path, 1)]
        return joined(sources, records)
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_record takes a path, not a {type(path).__name__}. For a frame, use Record.from_pandas.")
    job = Job(**options)
    return run(os.fspath(path), job, lambda: read_file(path, job))
