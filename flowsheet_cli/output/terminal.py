"""What the command prints. Text is never read as markup, and cannot steer the terminal."""

import logging
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from flowsheet_cli.output.grids import MARKS, Grid

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_PIPE_WIDTH = 200  # so that a table in a file keeps a row on one line
_MOST_ROWS = 40
_remarks: ContextVar[list[str]] = ContextVar("remarks")


def visible(text: object) -> str:
    """Text with its control characters spelt out."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(text))


def say(text: object = "", style: str = "") -> None:
    """Print a result."""
    _console().print(_literal(text, style), soft_wrap=True)


def stage(text: str) -> None:
    """Tell what is being done now."""
    _console(stderr=True).print(_literal(f"{text} ...", "dim"), soft_wrap=True)


def complain(message: str, label: str = "Error", colour: str = "red") -> None:
    """Print an error or a warning."""
    _console(stderr=True).print(Text.assemble((f"{label}: ", f"bold {colour}"), _literal(message)), soft_wrap=True)


def show(grid: Grid) -> None:
    """Print a table."""
    if grid.caption:
        say(grid.caption, "italic")
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading, numeric in zip(grid.headings, grid.numeric, strict=True):
        table.add_column(_literal(heading), justify="right" if numeric else "left", overflow="fold")
    for row in grid.texts[:_MOST_ROWS]:
        table.add_row(*(_literal(cell, MARKS.get(cell.partition(",")[0], "") * grid.marked) for cell in row))
    _console().print(table)
    if len(grid.rows) > _MOST_ROWS:
        say(f"and {len(grid.rows) - _MOST_ROWS} more rows")
    say()


@contextmanager
def reporting_warnings() -> Iterator[None]:
    """Print each of the toolkit's warnings once, as it comes, and keep it for the report."""
    from flowsheet.common.repeats import Repeats  # not before: this module also reports a shadowed `flowsheet`

    logger, handler, token = logging.getLogger("flowsheet"), _Warnings(logging.WARNING), _remarks.set([])
    logger.addHandler(handler)
    try:
        with Repeats():
            yield
    finally:
        logger.removeHandler(handler)
        _remarks.reset(token)


def warnings_so_far() -> Sequence[str]:
    """Each distinct warning of this command."""
    return _remarks.get([])


class _Warnings(logging.Handler):
    _MOST_KEPT = 100  # a live run never ends

    def emit(self, record: logging.LogRecord) -> None:
        message, kept = record.getMessage(), _remarks.get([])
        complain(message, "Warning", "yellow")
        if len(kept) < self._MOST_KEPT:
            kept.append(message)


def _literal(text: object, style: str = "") -> Text:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return Text(visible(text).encode(encoding, "backslashreplace").decode(encoding), style)


def _console(stderr: bool = False) -> Console:
    piped = not (sys.stderr if stderr else sys.stdout).isatty()
    return Console(stderr=stderr, width=_PIPE_WIDTH if piped else None, highlight=False)
