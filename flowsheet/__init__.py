"""Equation-based process models for simulation, estimation and predictive control, with C export."""

from flowsheet.common import keywords as _keywords
from flowsheet.common.errors import DataError, FlowsheetError, ModelError, SolverError
from flowsheet.export.export import export_c
from flowsheet.expressions.events import delay, when
from flowsheet.expressions.functions import (
    acos,
    asin,
    asinh,
    assume,
    atan,
    clip,
    concatenate,
    constant,
    cos,
    cosh,
    der,
    erf,
    exp,
    in_unit,
    log,
    log10,
    log_mean,
    maximum,
    minimum,
    next_value,
    sin,
    sinh,
    slope,
    sqrt,
    tan,
    tanh,
    time,
    where,
)
from flowsheet.expressions.smooth import smooth_abs, smooth_clip, smooth_max, smooth_min, smooth_sqrt, smooth_step
from flowsheet.expressions.table import Table
from flowsheet.language.block import Block, Flowsheet
from flowsheet.language.correlation import Correlation
from flowsheet.language.declarations import Input, Parameter, Variable
from flowsheet.language.fluid import Fluid
from flowsheet.language.ports import HeatPort, HydraulicPort, Inlet, Outlet
from flowsheet.language.remarks import guess, supplied
from flowsheet.loop.ensemble import ensemble
from flowsheet.loop.loop import Loop
from flowsheet.loop.result import compare
from flowsheet.loop.sensor import Sensor
from flowsheet.model.augmentation import Disturbance
from flowsheet.model.model import Model
from flowsheet.model.profiles import PRBS, Ramp
from flowsheet.records.read import read_record
from flowsheet.records.record import Record

__all__ = [
    "PRBS",
    "Block",
    "Correlation",
    "DataError",
    "Disturbance",
    "Flowsheet",
    "FlowsheetError",
    "Fluid",
    "HeatPort",
    "HydraulicPort",
    "Inlet",
    "Input",
    "Loop",
    "Model",
    "ModelError",
    "Outlet",
    "Parameter",
    "Ramp",
    "Record",
    "Sensor",
    "SolverError",
    "Table",
    "Variable",
    "acos",
    "asin",
    "asinh",
    "assume",
    "atan",
    "clip",
    "compare",
    "concatenate",
    "constant",
    "cos",
    "cosh",
    "delay",
    "der",
    "ensemble",
    "erf",
    "exp",
    "export_c",
    "guess",
    "in_unit",
    "log",
    "log10",
    "log_mean",
    "maximum",
    "minimum",
    "next_value",
    "read_record",
    "sin",
    "sinh",
    "slope",
    "smooth_abs",
    "smooth_clip",
    "smooth_max",
    "smooth_min",
    "smooth_sqrt",
    "smooth_step",
    "sqrt",
    "supplied",
    "tan",
    "tanh",
    "time",
    "when",
    "where",
]

_keywords.check_exports(globals())
