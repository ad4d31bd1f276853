"""The parts of an export as one program, laid out as the header's struct, with the step that joins them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace

import casadi as ca

from flowsheet.common.errors import ModelError
from flowsheet.common.names import listing
from flowsheet.discrete.algebraic import observe
from flowsheet.export.parts import ESTIMATE, Part
from flowsheet.program.operations import Call, Operation, Repeat, Solve
from flowsheet.program.program import Program
from flowsheet.program.slots import Slot

_SHOWN_MEMORY = ("time", "state", "covariance")
GROUPS = {
    "signal": "Set before a call",
    "result": "Read after a call",
    "tuning": "Tuning, free to change between calls",
}


def group_of(slot: Slot) -> str | None:
    """Under which of GROUPS the header shows a slot. None if it is private."""
    if not slot.size or not slot.description:
        return None
    if slot.role == "memory":
        return "result" if slot.name.rpartition(".")[2] in _SHOWN_MEMORY else None
    return slot.role if slot.role in GROUPS else None


def assemble(parts: Mapping[str, Part]) -> Program:
    """Slots and routines are named "<part>.<name>", but for "step", which is one whole sample, and its "status"."""
    whole = Program()
    order = [*GROUPS, None]
    slots = [(name, slot) for name, part in parts.items() for slot in part.program.slots.values()]
    shown = [
        pair
        for name in parts
        for group in order[:-1]
        for pair in slots
        if (pair[0], group_of(pair[1])) == (name, group)
    ]
    for name, slot in shown + [pair for pair in slots if group_of(pair[1]) is None]:
        start = parts[name].program.start[slot.span].reshape(slot.shape, order="F")
        whole.declare(
            f"{name}.{slot.name}", slot.role, start, labels=slot.labels, units=slot.units, description=slot.description
        )
    for name, part in parts.items():
        renamed: dict[int, Operation] = {}
        for routine, operations in part.program.routines.items():
            whole.routine(f"{name}.{routine}", _renamed(operations, name, renamed))
    whole.declare("status", "scratch", 0.0)
    whole.routine("step", _sample(whole, parts))
    return whole


def _renamed(operations: Sequence[Operation], part: str, done: dict[int, Operation]) -> tuple[Operation, ...]:
    """`done` keeps an operation that several routines share as one."""

    def within(names: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"{part}.{name}" for name in names)

    for operation in operations:
        if id(operation) in done:
            continue
        match operation:
            case Call(function, reads, outputs, copies, raises):
                pairs = tuple((f"{part}.{source}", f"{part}.{target}") for source, target in copies)
                done[id(operation)] = Call(function, within(reads), within(outputs), pairs, within(raises))
            case Repeat(flag, limit, body):
                done[id(operation)] = Repeat(f"{part}.{flag}", limit, _renamed(body, part, done))
            case Solve():
                names = [field.name for field in fields(Solve) if field.name != "solver"]
                slots = within([getattr(operation, name) for name in names])
                done[id(operation)] = replace(operation, **dict(zip(names, slots, strict=True)))
    return tuple(done[id(operation)] for operation in operations)


def _sample(whole: Program, parts: Mapping[str, Part]) -> list[Operation]:
    """As `Loop` takes a sample. A model is stepped only when it is exported alone."""

    def then_status(part: str, routine: str, *, first: bool = False) -> list[Operation]:
        status = (
            whole.symbols[f"{part}.status"]
            if first
            else ca.fmax(whole.symbols["status"], whole.symbols[f"{part}.status"])
        )
        return [*whole.routines[f"{part}.{routine}"], _assign(whole, "status", {"status": status})]

    if "estimator" not in parts:
        only = "controller" if "controller" in parts else "model"
        return then_status(only, "step" if f"{only}.step" in whole.routines else "evaluate", first=True)

    labels, given = whole.slots["estimator.inputs"].labels, whole.symbols["estimator.inputs"]
    moved = whole.slots["controller.move"].labels if "controller" in parts else ()
    whole.scratch("given_inputs", given)
    whole.declare("started", "memory", 0.0)
    # Over the interval just past, the moves were as they are now, and any other input as it was at the last sample.
    past = _overlaid(whole.symbols["estimator.held_inputs"], labels, _by_name(whole, "estimator.inputs", moved))
    rewind = _assign(whole, "rewind", {"estimator.inputs": past, "given_inputs": given})
    resume = _assign(
        whole, "resume", {"estimator.inputs": whole.symbols["given_inputs"] if labels else given, "started": 1}
    )
    operations = [
        _assign(whole, "begin", {"status": 0}),
        Repeat("started", 1, (rewind, *then_status("estimator", "predict"), resume)),
        *then_status("estimator", "correct"),
        _assign(whole, "estimated", {"started": 1, "estimator.status": whole.symbols["status"]}),
    ]
    if "controller" in parts:
        apply = _assign(
            whole, "apply", {"estimator.inputs": _overlaid(given, labels, _by_name(whole, "controller.move"))}
        )
        operations += [_hand_over(whole, parts["estimator"], parts["controller"]), *then_status("controller", "step")]
        operations.append(apply)
    return operations


def _hand_over(whole: Program, estimator: Part, controller: Part) -> Call:
    """Give the controller the time, its state, the inputs, and any of its parameters that are estimated."""
    clocks = [f"{part.dt:g} {part.system.time_unit}" for part in (estimator, controller)]
    if estimator.system.time_unit != controller.system.time_unit or not math.isclose(
        estimator.dt or 0, controller.dt or 0
    ):
        raise ModelError(
            f"The estimator steps every {clocks[0]} and the controller every {clocks[1]}, so they cannot share a step. "
            "Give both the same dt, or export each on its own."
        )
    known, slots = estimator.system.positions, ("controller.state", "controller.parameters", "controller.inputs")
    if missing := [name for name in whole.slots["controller.state"].labels if name not in known]:
        raise ModelError(
            f"The controller needs {listing(missing)}, which the estimator's model does not have. "
            "Build both on the same model, or export each on its own."
        )
    held = (*whole.slots["estimator.state"].labels, *whole.slots["estimator.inputs"].labels)
    wanted = [name for slot in slots for name in whole.slots[slot].labels if slot == slots[0] or name in held]
    names = list(dict.fromkeys(wanted))
    point = (whole.symbols[f"estimator.{name}"] for name in ESTIMATE)
    values = observe(estimator.whole or estimator.system, names).values(*point)[0]
    found = {name: values[row] for row, name in enumerate(names)}
    handed = {slot: _overlaid(whole.symbols[slot], whole.slots[slot].labels, found) for slot in slots}
    handed["controller.time"] = whole.symbols["estimator.time"]
    return _assign(whole, "hand_over", handed, expand=not estimator.system.algebraics)


def _assign(whole: Program, name: str, values: Mapping[str, ca.MX | float], expand: bool = False) -> Call:
    return whole.assign(name, {whole.symbols[slot]: value for slot, value in values.items()}, expand=expand)


def _by_name(program: Program, slot: str, among: Sequence[str] | None = None) -> dict[str, ca.MX]:
    labels = program.slots[slot].labels
    return {name: program.symbols[slot][row] for row, name in enumerate(labels) if among is None or name in among}


def _overlaid(column: ca.MX, labels: Sequence[str], values: Mapping[str, ca.MX]) -> ca.MX:
    return ca.vertcat(
        ca.MX(0, 1), *(values[name] if name in values else column[row] for row, name in enumerate(labels))
    )
