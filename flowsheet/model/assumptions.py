"""Warnings where a result leaves the range in which its model holds."""

import logging
from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np

from flowsheet.common.names import listing
from flowsheet.compiler.system import System
from flowsheet.model.calls import Point
from flowsheet.model.values import Array

_MOST_WARNINGS = 6


def is_delicate(system: System) -> bool:
    """Whether it has algebraic loops that may have no solution where what it assumes is not so."""
    return bool(system.algebraics) and system.structure is not None and bool(system.structure.assumptions.remarks)


def broken_at(system: System, point: Point) -> list[str]:
    """A sentence for each thing that the model assumes and that is not so at a point."""
    if system.structure is None or not system.structure.assumptions.remarks:
        return []
    assumptions = system.structure.assumptions
    values = dict(zip(system.positions, point.evaluate(system.outputs)[0], strict=True))
    held = assumptions.conditions(values | {"time": point.t[0]})[:, 0]
    return list(
        dict.fromkeys(f"In {block!r}: {message}" for message, block, _ in compress(assumptions.remarks, held == 0))
    )


def warn_of_assumptions(system: System, values: Mapping[str, Any], times: Array | None = None) -> None:
    """`values` has each variable at the `times`, or at rest. A parameter that it lacks has its declared value."""
    if system.structure is None or not (assumptions := system.structure.assumptions).remarks:
        return
    declared = {signal.name: signal.value for signal in system.parameters}
    known = {**declared, **values, "time": 0.0 if times is None else times}
    broken = assumptions.conditions(known, 1 if times is None else len(times)) == 0
    first, groups = broken.argmax(axis=1), dict[str, list[int]]()
    for row in sorted(np.flatnonzero(broken.any(axis=1)), key=first.__getitem__):
        groups.setdefault(assumptions.remarks[row][0], []).append(int(row))
    for message, rows in list(groups.items())[:_MOST_WARNINGS]:
        _, block, (file, line) = assumptions.remarks[rows[0]]
        when = "At the steady state" if times is None else f"From time {times[first[rows[0]]]:.6g} {system.time_unit}"
        others = list(dict.fromkeys(assumptions.remarks[row][1] for row in rows))[1:]
        more = f" So too in {listing(others)}." if others else ""
        where = repr(block) if block else system.name
        logging.getLogger("flowsheet").warning("%s, in %s (%s:%d): %s%s", when, where, file, line, message, more)
