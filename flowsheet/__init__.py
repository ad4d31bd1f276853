"""Equation-based process models for simulation, estimation and predictive control, with C export."""

from flowsheet.common.errors import DataError, FlowsheetError, ModelError, SolverError
from flowsheet.records.record import Record

__all__ = ["DataError", "FlowsheetError", "ModelError", "Record", "SolverError"]
