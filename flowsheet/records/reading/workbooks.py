"""From an .xlsx workbook to rows of cells."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, time, timedelta
from decimal import Decimal
from itertools import islice
from typing import Any

from flowsheet.common.errors import DataError
from flowsheet.common.names import listing, unknown
from flowsheet.records.matching import find_column
from flowsheet.records.reading.cells import is_value
from flowsheet.records.reading.decoding import check_size
from flowsheet.records.reading.layout import SAMPLE_ROWS
from flowsheet.records.reading.table import Job, Row

SIGNATURE = b"PK\x03\x04"


def sheet_rows(content: bytes, job: Job) -> Iterator[Row]:
    """The rows of the sheet that holds the data, as text that can be read in only one way."""
    try:
        import openpyxl
    except ImportError as error:
        raise DataError("Reading a workbook needs openpyxl: pip install 'flowsheet[xlsx]'.") from error
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
            workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheet = _data_sheet(workbook, job)
        width = max((len(cells) for _, cells in islice(_rows(sheet), SAMPLE_ROWS)), default=0)
        yield from ((line, cells + [""] * (width - len(cells))) for line, cells in _rows(sheet))
    except DataError:
        raise
    except Exception as error:  # a damaged archive surfaces as any kind of error from zipfile, XML or openpyxl
        raise DataError(f"It is damaged, or is an archive but not an .xlsx workbook ({error}).") from error


def _data_sheet(workbook: Any, job: Job) -> Any:
    sheets = {sheet.title: sheet for sheet in workbook.worksheets}
    if job.sheet is not None:
        if not (title := find_column(job.sheet, sheets)):
            raise unknown(job.sheet, sheets, "sheet", DataError)
        return sheets[title]
    visible = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
    tables = [title for title in visible if _holds_table(sheets[title])] or visible[:1]
    if len(tables) > 1:
        raise DataError(f"Several sheets hold data: {listing(tables)}. Choose one with sheet=.")
    return sheets[tables[0]]


def _holds_table(sheet: Any) -> bool:
    return sum(sum(map(is_value, cells)) > 1 for _, cells in islice(_rows(sheet), SAMPLE_ROWS)) > 1


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # the size that a sheet states is often wrong
    for line, row in enumerate(sheet.iter_rows(), 1):
        cells = [_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, cells


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    # Written without a decimal mark, a true number cannot be confused by text cells such as "1,5" beside it.
    percent = cell.number_format.endswith("%") and not cell.number_format.endswith("\\%")
    sign, digits, exponent = Decimal(repr(value)).scaleb(2 * percent).as_tuple()
    return "-" * sign + "".join(map(str, digits)) + (f"e{exponent}" if exponent else "") + "%" * percent
