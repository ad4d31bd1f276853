"""From a file or a frame to a record, with errors and one warning that name the source."""

import io
import logging
from collections.abc import Callable, Iterator, Mapping
from itertools import chain, islice

from flowsheet.common.errors import DataError, ModelError
from flowsheet.common.files import PathLike
from flowsheet.common.names import choose
from flowsheet.records.reading import workbooks
from flowsheet.records.reading.assembly import assemble
from flowsheet.records.reading.body import gather, headed
from flowsheet.records.reading.bulk import read_bulk
from flowsheet.records.reading.decoding import read_bytes, to_utf8
from flowsheet.records.reading.headings import time_unit_of
from flowsheet.records.reading.layout import SAMPLE_ROWS, find_layout
from flowsheet.records.reading.own_format import read_own
from flowsheet.records.reading.splitting import BLANKS, find_separator, split_heading_line, split_rows
from flowsheet.records.reading.table import Job, Row, as_list
from flowsheet.records.reading.timestamps import DATE_ORDERS
from flowsheet.records.reading.zones import find_zone
from flowsheet.records.record import Record, is_text
from flowsheet.records.stored import parse_header, read_header, unguarded


def run(source: str, job: Job, read: Callable[[], Record]) -> Record:
    """Check the options, read, and tell the user in one warning what was left out or assumed."""
    try:
        _check(job)
        record = read()
    except (DataError, ModelError) as error:
        raise DataError(f"Cannot read {source}: {error}") from error
    if job.notes:
        logging.getLogger("flowsheet").warning("%s: %s", source, " ".join(dict.fromkeys(job.notes)))
    return record


def read_file(path: PathLike, job: Job) -> Record:
    content = read_bytes(path)
    if content.startswith(workbooks.SIGNATURE):
        return _read_rows(workbooks.sheet_rows(content, job), job)
    reshaped = any(option is not None for option in (job.time, job.time_unit, job.dt, job.names, job.tag, job.missing))
    header = read_header(content)
    if header and not reshaped and (record := read_own(content, header, job)) is not None:
        return record
    content = to_utf8(content, job)
    if not content.strip():
        raise DataError("It is empty.")
    job.separator = find_separator(content, job)
    return _read_rows(split_rows(content, job.separator), job, content)


def _read_rows(rows: Iterator[Row], job: Job, content: bytes = b"") -> Record:
    def resplit(line: int, width: int) -> list[str]:
        text = next(islice(io.BytesIO(content), line - 1, None)).decode().strip()
        sign = text[0] if text[0] in "#%" else ""
        first, *rest = split_heading_line(text.lstrip(sign), width) or [""]
        return [f"{sign} {first}".strip(), *rest]

    by_blanks = job.separator == BLANKS
    sample = list(islice((row for row in rows if row[1]), SAMPLE_ROWS))
    layout = find_layout(sample, job, resplit if by_blanks else None)
    long_and_delimited = content and not by_blanks and len(sample) == SAMPLE_ROWS
    bulk = read_bulk(content, sample, layout, job) if long_and_delimited else None
    cells, lines, mark = bulk or (*gather(chain(sample, rows), layout, job, ragged=not by_blanks), None)
    record = assemble(headed(cells, lines, layout.headings, layout.units, job), job, mark)
    if not (header := parse_header(layout.headings)):
        return record
    # A file of our own that was edited, or saved again by a spreadsheet.
    columns = {name: [*map(unguarded, record[name])] if is_text(record[name]) else record[name] for name in record}
    return Record(record.time, columns, units=record.units, start=header.start)


def _check(job: Job) -> None:
    for option in ("time_unit", "tag", "encoding", "sheet", "separator"):
        if not isinstance(getattr(job, option), str | None):
            raise DataError(f"{option}= must be a text, but is {getattr(job, option)!r}.")
    if job.time is not None and job.dt is not None:
        raise DataError("Give time= or dt=, not both.")
    if job.time is not None and len(as_list(job.time)) not in (1, 2):
        raise DataError("time= names one column, or two: a date and a time of day.")
    if job.time_unit is not None:
        if not (unit := time_unit_of(job.time_unit)):
            raise DataError(f"time_unit={job.time_unit!r} is not a unit of time, such as 's', 'min' or 'h'.")
        job.time_unit = unit
    if job.date_order is not None:
        choose("date_order", job.date_order, DATE_ORDERS)
    if job.decimal is not None:
        choose("decimal", job.decimal, (".", ","))
    if job.timezone is not None:
        find_zone(job.timezone)
    if job.separator is not None and (len(job.separator) != 1 or job.separator in '"\r\n'):
        raise DataError(f"separator= is one character, or ' ' for any run of blanks, but is {job.separator!r}.")
    if job.names is not None and not (
        isinstance(job.names, list | tuple) and all(isinstance(n, str) for n in job.names)
    ):
        raise DataError(f"names= is a list with a name for each column, but is {job.names!r}.")
    if job.units is not None and not (
        isinstance(job.units, Mapping) and all(isinstance(u, str) for u in job.units.values())
    ):
        raise DataError(f"units= maps columns to units, as in {{'level': 'cm'}}, but is {job.units!r}.")
