"""The text of an export's files."""

import re
import textwrap
from collections.abc import Mapping
from itertools import groupby

import jinja2

from flowsheet.codegen.definitions import c_file
from flowsheet.codegen.source import Source
from flowsheet.export.assembly import GROUPS, assemble
from flowsheet.export.layout import Field, public_fields
from flowsheet.export.parts import Part
from flowsheet.export.recording import Event, record, status_of
from flowsheet.export.text import comment, literal
from flowsheet.online.status import MEANINGS, STATUS_NAMES
from flowsheet.program.program import Program

_ROUTINES = {
    "model.evaluate": "Compute the variables and any right-hand side at the present state, inputs and time.",
    "model.linearize": "Compute A and B, the Jacobians of the right-hand side.",
    "model.step": "Advance the state and the time by one interval.",
    "model.linearize_step": "Compute step_A and step_B, the exact Jacobians of the next step, without taking it.",
    "estimator.predict": "Move one interval on, with the inputs held over it.",
    "estimator.correct": "Take in the measurements of the present time.",
    "estimator.step": "Predict with the inputs just held, then correct.",
    "estimator.correct_late": "Take in measurements that were sampled earlier, at sampling_time.",
    "estimator.evaluate": "Compute the variables from the estimate. Returns the status of the call before.",
    "controller.step": "Compute the move for the state.",
    "controller.prepare": "Do the work of the next step that needs no new state. Returns the status of the last step.",
    "controller.feedback": "Compute the move for the state: quickly after prepare, and otherwise as a whole step.",
}


def render(name: str, parts: Mapping[str, Part]) -> dict[str, str]:
    """Each file's name and text."""
    program = assemble(parts)
    fields = public_fields(program, parts)
    source = Source(program, {_internal(routine): operations for routine, operations in program.routines.items()})
    shown = sum(field.slot.size for field in fields.values())
    events = record(program, parts, fields)
    context = {
        "name": name,
        "NAME": name.upper(),
        "parts": parts,
        "fields": fields,
        "groups": GROUPS,
        "statuses": [(STATUS_NAMES[status].upper(), int(status), meaning) for status, meaning in MEANINGS.items()],
        "routines": {routine: _ROUTINES.get(routine, "") for routine in program.routines},
        "status_cells": {routine: program.slots[status_of(routine)].offset for routine in program.routines},
        "data_size": program.start.size,
        "size": program.start.size + source.work_size,
        "private_size": program.start.size + source.work_size - shown,
        "runs": _runs(program),
        "code": _code(source, name),
        "events": events,
        "example": {
            slot: _typical(field, program, events) for slot, field in fields.items() if field.group == "signal"
        },
    }
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("flowsheet.export"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"comment": comment, "block": _block, "literal": literal, "internal": _internal}
    environment.filters["function"] = lambda routine: f"{name}_{routine.replace('.', '_')}"
    files = ("name.h", "name.c", "example.c", "check.c", "Makefile", "CMakeLists.txt", "README.md")
    return {file.replace("name", name): environment.get_template(f"{file}.jinja").render(context) for file in files}


def _internal(routine: str) -> str:
    return f"run{routine.title().replace('.', '').replace('_', '')}"  # no underscore, so no export's name gives it


def _block(text: str, indent: int = 0) -> str:
    """A wrapped comment."""
    lines = textwrap.wrap(comment(text), 114 - indent, break_long_words=False, break_on_hyphens=False)
    return "/* " + f"\n{' ' * indent} * ".join(lines) + " */"


def _runs(program: Program) -> list[tuple[int, str]]:
    """The first values, as counts of equal ones."""
    return [(len(list(run)), value) for value, run in groupby(map(literal, program.start.tolist()))]


def _typical(field: Field, program: Program, events: list[Event]) -> list[tuple[str, float]]:
    """Each member of a struct with the first value that the recording gave it, or else its start, rounded."""
    values = dict(zip(map(field.path, range(field.slot.size)), program.start[field.slot.span].tolist(), strict=True))
    values |= {
        event.target: event.value for event in reversed(events) if event.kind == "set" and event.target in values
    }
    return [(path, float(f"{value:.4g}")) for path, value in values.items()]


def _code(source: Source, name: str) -> str:
    """The kernels and the routines as one text, with the export's name on the kernels' symbols."""
    text = "\n".join([*map(c_file, ("kernels.h", *source.kernels)), source.whole()])
    return re.sub(r"\bfs_", f"{name}_fs_", re.sub(r"(?m)^#include .*\n+", "", text))
