"""The exceptions that the toolkit raises on purpose."""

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
