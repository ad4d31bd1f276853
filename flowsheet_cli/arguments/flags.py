"""From flags to the keywords of the Python interface, and back again in messages."""

import logging
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from flowsheet import FlowsheetError, ModelError
from flowsheet.common.options import positive
from flowsheet.model.values import number
from flowsheet_cli.arguments.options import READING

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}
_FLAGGED = (*READING, "columns", "inputs", "segments", "starts", "loss")
# A keyword in a message, with the example that may follow it: {'name': value}, 'text' or a number.
_VALUE = r"'[^']*'|-?\d+(?:\.\d+)?(?:e[+-]?\d+)?"
_KEYWORD = re.compile(rf"(?<![^\s(])({'|'.join(_FLAGGED)})=(?:\{{'([^']*)': ({_VALUE})\}}|({_VALUE}))?")


def quantity(text: str, unit: str, flag: str) -> float:
    """A positive number in `unit`, from "60" or "1 min"."""
    return positive(flag, number(text, unit, flag))


def names_in(given: Sequence[str] | None) -> list[str]:
    """The names of a flag that can be repeated, or take several with commas between them."""
    return [name.strip() for text in given or () for name in text.split(",") if name.strip()]


def pairs_in(given: Sequence[str] | None, flag: str) -> dict[str, str]:
    """Likewise for NAME=VALUE. A comma that no further pair follows belongs to the value."""
    pairs = {}
    for item in (part for text in given or () for part in re.split(r",(?=[^,=]+=)", text)):
        name, _, value = map(str.strip, item.partition("="))
        if not (name and value):
            raise ModelError(f"{flag} takes NAME=VALUE, got {item!r}.")
        pairs[name] = value
    return pairs


def reading_options(declared: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """The case's options for `read_record`, with the flags over them."""
    given = {name: value for name, value in flags.items() if value not in (None, [], ())}
    readers: dict[str, Any] = {
        "time": lambda columns: columns[0] if len(columns) == 1 else columns,
        "dt": _number_or_text,
        "names": lambda text: [name.strip() for name in text.split(",")],
        "units": lambda pairs: {**(declared.get("units") or {}), **pairs_in(pairs, "--units")},
        "missing": _missing,
        "separator": lambda text: _SEPARATORS.get(text, text),
    }
    given = {name: readers[name](value) if name in readers else value for name, value in given.items()}
    replaced = ("time", "dt") if given.keys() & {"time", "dt"} else ()
    return {name: value for name, value in declared.items() if name not in replaced} | given


def _missing(values: Sequence[str]) -> list[float | str] | dict[str, list[float | str]]:
    if not any("=" in value for value in values):
        return list(map(_number_or_text, values))
    if not all("=" in value for value in values):
        raise ModelError("Give every --missing as COLUMN=VALUE, or every one as a bare value for all columns.")
    by_column: dict[str, list[float | str]] = {}
    for column, _, value in (text.rpartition("=") for text in values):
        by_column.setdefault(column.strip(), []).append(_number_or_text(value))
    return by_column


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def as_flags(message: str) -> str:
    """The message with `--date-order dmy` in place of `date_order='dmy'`, and so on."""

    def flag(match: re.Match[str]) -> str:
        keyword, name, paired, alone = match.groups()
        value = f"{name}={paired.strip(chr(39))}" if paired else (alone or "").strip("'")
        example = repr(value) if value in (".", ",") else shlex.quote(value)
        return f"--{keyword.replace('_', '-')}" + f" {example}" * bool(value)

    return _KEYWORD.sub(flag, message)


@contextmanager
def naming_flags() -> Iterator[None]:
    """Let the errors and warnings within recommend flags, in place of keywords."""

    def reword(record: logging.LogRecord) -> bool:
        record.msg, record.args = as_flags(record.getMessage()), ()
        return True

    logger = logging.getLogger("flowsheet")
    logger.addFilter(reword)
    try:
        yield
    except FlowsheetError as error:
        error.args = (as_flags(str(error)),)
        raise
    finally:
        logger.removeFilter(reword)
