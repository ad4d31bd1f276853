"""A model, an estimator and a controller, each as a program of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from flowsheet.common.errors import ModelError, SolverError
from flowsheet.common.signal import Signal
from flowsheet.compiler.system import System, column_of, names_of
from flowsheet.discrete.algebraic import observe, right_hand_side
from flowsheet.discrete.choice import discretize
from flowsheet.discrete.sampling import sampled
from flowsheet.model.initial import guessed_point, starting_point
from flowsheet.model.model import system_of
from flowsheet.online.algorithm import Algorithm
from flowsheet.online.estimator import Estimator
from flowsheet.online.status import Status
from flowsheet.program.operations import Call, Host
from flowsheet.program.program import Program
from flowsheet.program.slots import Role

ESTIMATE = ("state", "algebraics", "held_inputs", "parameters", "time")  # an estimator's (x, z, u, p, t)


@dataclass(frozen=True)
class Part:
    """`program.start` is what the exported init restores."""

    program: Program
    system: System
    dt: float | None
    title: str
    whole: System | None = None  # an estimator's, with its hidden states


def algorithm_part(algorithm: Algorithm) -> Part:
    """A copy of the algorithm's program that starts from its present memory and tuning."""
    original, program, kind = algorithm._program, Program(), type(algorithm).__name__
    for operation in original.operations():
        if isinstance(operation, Host):
            raise ModelError(f"This {kind} cannot be exported: {operation.reason.rstrip('.')}.")
    program.slots, program.routines = dict(original.slots), dict(original.routines)
    program.start = algorithm._data.copy()
    for slot in program.slots.values():
        if slot.role in ("scratch", "cache"):
            program.start[slot.span] = original.start[slot.span]
    return Part(program, system_of(algorithm.model), algorithm.dt, kind)


def estimator_part(estimator: Estimator) -> Part:
    """With a routine that gives the variables, as reading an Estimate by name does."""
    part = replace(algorithm_part(estimator), whole=estimator._layout.whole)
    if variables := _computed(part.system):
        function = observe(estimator._layout.whole, names_of(variables)).values
        arguments = function.mx_in()
        values = ca.Function("variables", arguments, function.call(arguments)[:1])
        _declare(part.program, "variables", "result", variables, "the other variables, as of the last evaluate")
        part.program.routine("evaluate", [Call(values, ESTIMATE, ("variables",))])
    return part


def model_part(system: System, dt: float | None) -> Part:
    """The right-hand side, the step over `dt`, and the Jacobians of each. A static model has only its variables."""
    program, variables = Program(), _computed(system)
    if system.hybrid and dt is not None:  # its hidden states are shown with the others
        system = sampled(system, dt).system
    arguments = (system, None, column_of(system.inputs), column_of(system.parameters))
    try:
        start = starting_point(*arguments)
    except SolverError:  # the caller may yet set a state at which the model holds
        start = guessed_point(*arguments)
    program.declare("status", "result", 0.0, description="how the last call went")
    point = [
        _declare(program, "state", "signal", system.states, "the state, which a step advances", start.x),
        program.declare("algebraics", "memory", start.z),
        _declare(program, "inputs", "signal", system.inputs, "the inputs, held over a step"),
        _declare(program, "parameters", "tuning", system.parameters, "the model's parameters"),
        program.declare("time", "signal", 0.0, units=[system.time_unit], description="a step advances it"),
    ]
    _declare(program, "variables", "result", variables, "the other variables, as of the last evaluate")
    values, z = observe(system, names_of(variables)).values(*point)
    if not system.states and not system.hybrid:
        _guarded(program, "evaluate", {"variables": values, "algebraics": z})
        return Part(program, system, None, system.name)

    if dt is None:
        raise ModelError("The model's step needs an interval. Give dt, as in export_c(path, model=model, dt=5.0).")
    results, interval = {"variables": values, "algebraics": z}, ca.MX(dt)
    if system.kind == "continuous":
        description = "the length of a step"
        interval = program.declare("interval", "signal", dt, units=[system.time_unit], description=description)
        field = right_hand_side(system)
        rates = [Signal(state.name, state.unit and f"({state.unit})/{system.time_unit}") for state in system.states]
        _declare(program, "derivatives", "result", rates, "the right-hand side, as of the last evaluate")
        results["derivatives"] = field.values(*point)[0]
        _jacobians(program, system, "linearize", "", "the right-hand side", field.jacobians(*point)[2:])
    _guarded(program, "evaluate", results)
    step = discretize(system, dt)
    x, z, inaccurate = step.advance(*point, interval)
    _guarded(program, "step", {"state": x, "algebraics": z, "time": point[-1] + interval}, inaccurate)
    *_, inaccurate, A, B = step.jacobians(*point, interval)
    _jacobians(program, system, "linearize_step", "step_", "the next state", [A, B], inaccurate)
    return Part(program, system, dt, system.name)


def _computed(system: System) -> list[Signal]:
    given = set(names_of((*system.states, *system.inputs, *system.parameters)))
    return [signal for signal in system.variables if signal.name not in given]


def _declare(
    program: Program, name: str, role: Role, signals: Sequence[Signal], description: str, start: ArrayLike | None = None
) -> ca.MX:
    if start is None:
        start = np.zeros(len(signals)) if role == "result" else column_of(signals)
    units = [signal.unit for signal in signals]
    return program.declare(name, role, start, labels=names_of(signals), units=units, description=description)


def _jacobians(
    program: Program, system: System, routine: str, prefix: str, of: str, both: Sequence[ca.MX], inaccurate: ca.MX = 0
) -> None:
    """They are stored transposed, which C reads as [row][column]."""
    values = {}
    for name, matrix, by, signals in zip("AB", both, ("state", "input"), (system.states, system.inputs), strict=True):
        description = f"[i][j] is the slope of entry i of {of} by {by} j, as of the last {routine}"
        program.declare(
            prefix + name, "result", np.zeros(matrix.T.shape), labels=names_of(signals), description=description
        )
        values[prefix + name] = matrix.T
    _guarded(program, routine, values, inaccurate)


def _guarded(program: Program, routine: str, values: dict[str, ca.MX], inaccurate: ca.MX = 0) -> None:
    """A routine that keeps its results only if all of them are finite."""
    values = {name: ca.densify(value) for name, value in values.items() if value.numel()}
    sound = ca.fabs(ca.sum1(ca.veccat(ca.MX(0), *values.values()))) < np.inf
    slots = program.symbols
    kept = {slots[name]: ca.if_else(sound, value, slots[name]) for name, value in values.items()}
    status = ca.if_else(sound, inaccurate * int(Status.INACCURATE), int(Status.MODEL_FAILED))
    program.routine(routine, [program.assign(routine, {**kept, slots["status"]: status})])
