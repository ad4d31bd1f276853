"""Warnings where a result lies outside its declared limits."""

import numpy as np

from flowsheet.common.notices import warn
from flowsheet.compiler.system import System, column_of, names_of
from flowsheet.model.diagnosis import moment
from flowsheet.model.values import Array

_SOLVED = 1e-3  # of a variable's size: what may be the solver's error
_GIVEN = 1e-12  # of a limit: what may be that of converting a unit


def warn_outside_limits(system: System, values: Array, times: Array | None = None) -> None:
    """`values` has a row of every variable for each of the `times`, or one at rest. A given value is named first."""
    nominal, lower, upper = (column_of(system.variables, key) for key in ("nominal", "min", "max"))
    given = np.zeros(len(nominal), bool)
    given[[system.positions[name] for name in names_of(system.inputs + system.parameters)]] = True
    beyond = np.maximum(lower - values, values - upper)
    outside = beyond > np.where(given, _GIVEN * np.abs(values), _SOLVED * nominal)
    if not outside.any():
        return
    row = outside.any(axis=1).argmax()
    own = {*names_of(system.states + system.algebraics)}
    column = min(np.flatnonzero(outside[row]), key=lambda at: (not given[at], system.variables[at].name not in own))
    signal = system.variables[column]
    when = "the steady state" if times is None else moment(system, times[row])
    remedy = "Check its unit, or widen them." if times is None else "A simulation does not enforce them."
    warn(
        f"{signal.name!r} is {values[row, column]:.4g} at {when}, outside its limits of {signal.min:g} to "
        f"{signal.max:g}. {remedy}"
    )
