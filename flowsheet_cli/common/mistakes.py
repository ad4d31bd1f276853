"""An exception in the user's terms: what is wrong, and on which line of their own file."""

import linecache
import os
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from flowsheet_cli.common.catalog import EXAMPLES, HOME, PACKAGES

Place = tuple[str, int]


class CommandError(Exception):
    """A fault that is found before `flowsheet` itself can be imported."""


@contextmanager
def blaming(path: Path, line: int | None) -> Iterator[None]:
    """Charge an error to the line that gave the settings, if it passes through none of the user's code."""
    try:
        yield
    except Exception as error:
        if line:
            vars(error).setdefault("_place", (str(path), line))
        raise


def explain(error: Exception) -> str:
    """The message for an error that ended a command."""
    own = _place(error)
    place = own or vars(error).get("_place")
    if _is_deliberate(error):
        message = str(error)
    elif isinstance(error, OSError) and error.strerror:
        message = f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    else:
        # The interpreter's own wording, which from Python 3.12 suggests the nearest name.
        lines = traceback.format_exception_only(error)
        message = (lines[-1] if isinstance(error, SyntaxError) else "".join(lines)).strip()
        if own is None:
            message += "\nThis may be a fault in flowsheet. Add --traceback to see where it arose."
    if place is None:
        return message
    file, line = place
    source = linecache.getline(file, line).strip()
    return f"{message}\n  at {_short(file)}:{line}" + (f"\n    {source[:200]}" if source else "")


def _is_deliberate(error: Exception) -> bool:
    # By name, since importing flowsheet may be the very thing that failed.
    return any(kind.__name__ in ("FlowsheetError", "CommandError") for kind in type(error).__mro__)


def _place(error: Exception) -> Place | None:
    if isinstance(error, SyntaxError) and error.filename and _is_users(error.filename):
        return error.filename, error.lineno or 1
    frames = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    places = [(file, line) for file, line in frames if _is_users(file)]
    return places[-1] if places else None


def _is_users(file: str) -> bool:
    path = Path(file).resolve()
    installed = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")]
    foreign = [*installed, *(HOME / package for package in (*PACKAGES, "flowsheet_cli"))]
    if not path.is_file():
        return False
    return path.is_relative_to(EXAMPLES) or not (
        "site-packages" in path.parts or any(map(path.is_relative_to, foreign))
    )


def _short(file: str) -> str:
    return os.path.relpath(file) if Path(file).resolve().is_relative_to(Path.cwd().resolve()) else file
