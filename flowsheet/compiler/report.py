"""A compiled model as plain text: its states, inputs, sizes, loops and sorted equations."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from math import isfinite
from pathlib import PurePath
from textwrap import TextWrapper
from typing import get_args

from flowsheet.common.signal import Signal
from flowsheet.compiler.structure import Basis, Step, Structure
from flowsheet.compiler.system import System
from flowsheet.compiler.text import count_text, equation_text

_WIDEST_COLUMN = 70
_WIDEST_LIST = 100


def summary(system: System) -> str:
    """One line that says what kind of model this is, and how large."""
    if system.kind == "continuous":
        kind = f"{'DAE' if system.algebraics else 'ODE'}, time in {system.time_unit}"
    else:
        kind = "static" if system.kind == "static" else f"discrete, every {system.sample_time:g} {system.time_unit}"
    groups = {"state": system.states, "input": system.inputs, "parameter": system.parameters}
    if system.algebraics:
        groups["tear variable"] = system.algebraics
    counts = {noun: len(signals) for noun, signals in groups.items()}
    counts |= {noun: len(found) for noun, found in (("event", system.events), ("dead time", system.delays)) if found}
    return f"{system.name}: {kind}; {', '.join(count_text(count, noun) for noun, count in counts.items())}"


def report(system: System, *, limit: int | None = None) -> str:
    """What `flowsheet check` prints. `limit` is the most lines in one section; with none, all variables have sizes."""
    sections = {"States": _signal_lines(system.states), "Inputs": _signal_lines(system.inputs)}
    sections["Events and dead times"] = [str(one) for one in (*system.events, *system.delays)]
    if (structure := system.structure) is not None:
        sized = system.variables if limit is None else [*system.states, *system.inputs]
        sections["Nominal sizes"] = _size_lines(sized, structure.bases)
        sections["Loops"] = _loop_lines(structure.steps) or ["none"]
        sections["Sorted equations"] = _equation_lines(structure, limit)
        sections["Notes"] = list(structure.notes)
    lines = [summary(system)]
    for title, rows in sections.items():
        if limit is not None and len(rows) > limit:
            rows = [*rows[:limit], f"and {len(rows) - limit} more"]
        if rows:
            lines += ["", title, *(f"  {row}" for row in rows)]
    return "\n".join(lines)


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max((len(c) for c in cells if len(c) <= _WIDEST_COLUMN), default=0) for cells in zip(*rows, strict=True)]
    return [
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True) if width or cell).rstrip()
        for row in rows
    ]


def _signal_lines(signals: Sequence[Signal]) -> list[str]:
    return _table(
        [(item.name, f"{item.value:.6g} {item.unit}".strip(), _bounds(item), item.description) for item in signals]
    )


def _bounds(signal: Signal) -> str:
    return ", ".join(
        f"{word} {bound:.6g}" for word, bound in (("min", signal.min), ("max", signal.max)) if isfinite(bound)
    )


def _size_lines(signals: Sequence[Signal], bases: Mapping[str, Basis]) -> list[str]:
    """Guesses come first, so that a limit on the lines keeps them."""
    lines = []
    for basis in get_args(Basis):
        # No-break spaces keep a name with its size.
        sizes = [
            f"{one.name} {one.nominal:.3g}".replace(" ", "\xa0") for one in signals if bases.get(one.name) == basis
        ]
        wrapper = TextWrapper(_WIDEST_LIST, f"{basis}: ", "  ", break_long_words=False, break_on_hyphens=False)
        lines += wrapper.wrap(", ".join(sizes))
    return [line.replace("\xa0", " ") for line in lines]


def _loops(steps: Sequence[Step]) -> list[list[Step]]:
    blocks = (list(block) for _, block in groupby(steps, key=lambda step: step.block))
    return [block for block in blocks if len(block) > 1 or block[0].residual]


def _loop_lines(steps: Sequence[Step]) -> list[str]:
    lines = []
    for number, loop in enumerate(_loops(steps), start=1):
        tears = ", ".join(step.unknown for step in loop if step.residual)
        method = f"solved by iterating on {tears}" if tears else "linear, solved in closed form"
        lines.append(f"loop {number}: {count_text(len(loop), 'equation')}, {method}")
    return lines


def _equation_lines(structure: Structure, limit: int | None) -> list[str]:
    equations = structure.sorted(structure.symbols())
    loops = {loop[0].block: f"loop {number}" for number, loop in enumerate(_loops(structure.steps), start=1)}
    rows = []
    for step, left, right in zip(structure.steps[:limit], equations.left, equations.right, strict=False):
        remarks = [f"{PurePath(step.origin.file).name}:{step.origin.line}", loops.get(step.block, "")]
        remarks.append(("", "differentiated", f"differentiated {step.order} times")[min(step.order, 2)])
        target = "(residual)" if step.residual else step.unknown
        rows.append((target, "<-", equation_text(left, right), ", ".join(filter(None, remarks))))
    return _table(rows) + [""] * (len(structure.steps) - len(rows))  # lines beyond the limit are only counted
