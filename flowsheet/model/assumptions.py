"""Warnings where a result leaves the range in which its model holds."""

import logging
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np

from flowsheet.common.names import listing
from flowsheet.compiler.system import System
from flowsheet.model.diagnosis import moment
from flowsheet.model.values import Array

_MOST_WARNINGS = 6


def warn_of_assumptions(system: System, values: Mapping[str, Any], times: Array | None = None) -> None:
    """`values` has each variable at the `times`, or at rest. A parameter that it lacks has its declared value."""
    if system.structure is None or not (assumptions := system.structure.assumptions).remarks:
        return
    declared = {signal.name: signal.value for signal in system.parameters}
    known = ChainMap({"time": 0.0 if times is None else times}, values, declared)  # type: ignore[arg-type]
    broken = assumptions.conditions(known, 1 if times is None else len(times)) == 0
    first, groups = broken.argmax(axis=1), dict[str, list[int]]()
    for row in sorted(np.flatnonzero(broken.any(axis=1)), key=first.__getitem__):
        groups.setdefault(assumptions.remarks[row][0], []).append(row)
    for message, rows in list(groups.items())[:_MOST_WARNINGS]:
        _, block, (file, line) = assumptions.remarks[rows[0]]
        when = "At the steady state" if times is None else f"From {moment(system, times[first[rows[0]]])}"
        others = list(dict.fromkeys(assumptions.remarks[row][1] for row in rows))[1:]
        more = f" So too in {listing(others)}." if others else ""
        where = repr(block) if block else system.name
        logging.getLogger("flowsheet").warning("%s, in %s (%s:%d): %s%s", when, where, file, line, message, more)
