"""The exceptions that the toolkit raises on purpose."""

from linecache import getline
from typing import Any


class FlowsheetError(Exception):
    """Base of every error that the toolkit raises on purpose."""


class ModelError(FlowsheetError):
    """A model, name or option is wrong."""


class DataError(FlowsheetError):
    """A file or record cannot be read or used."""


class SolverError(FlowsheetError):
    """A simulation, steady state or fit failed. From `Loop.run`, `record` has the samples before the failure."""

    record: Any = None


def located(message: object, within: str, place: tuple[str, int], kind: type[ModelError] = ModelError) -> ModelError:
    """An error that ends with its block or function, its file and line, and the source there."""
    file, line = place
    source = getline(file, line).strip()
    error = kind(
        f"{message}\n  in {within + ', ' if within else ''}{file}:{line}" + (f"\n    {source}" if source else "")
    )
    vars(error)["_located"] = True
    return error
