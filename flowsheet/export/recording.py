"""Run the export in CasADi's virtual machine, and note every write, call and result for `make check` to replay."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from flowsheet.common.errors import SolverError
from flowsheet.compiler.system import column_of
from flowsheet.export.layout import Field
from flowsheet.export.parts import Part
from flowsheet.model.stepper import Stepper
from flowsheet.model.values import Array
from flowsheet.program.program import Program
from flowsheet.runtime.vm import Interpreter

SAMPLES = 24

_ALWAYS_COMPARED = ("status", "state", "move")
_MOST_COMPARED = 48  # entries of one field at one time


@dataclass(frozen=True)
class Event:
    """`kind` is "set" or "expect" for a field, or "call" for a routine whose status is `value`."""

    kind: str
    target: str
    value: float
    scale: float = 0.0  # what an error is measured against


def record(program: Program, parts: Mapping[str, Part], fields: Mapping[str, Field]) -> list[Event]:
    """A few steps of the model; and a closed loop with noise, gaps, bad values, new set points and tight limits."""
    recorder = _Recorder(program, parts, fields)
    with np.errstate(all="ignore"):
        if "model" in parts:
            recorder.run_model()
        if parts.keys() - {"model"}:
            recorder.run_loop()
    return recorder.events


class _Recorder:
    def __init__(self, program: Program, parts: Mapping[str, Part], fields: Mapping[str, Field]) -> None:
        self._program, self._parts, self._fields = program, parts, fields
        data = program.start.copy()
        self._values = {name: data[slot.span] for name, slot in program.slots.items()}
        self._start = {name: program.start[slot.span] for name, slot in program.slots.items()}
        self._machine, self._random = Interpreter(program, data), np.random.default_rng(0)
        self.events: list[Event] = []

    def run_model(self) -> None:
        routines = [name for name in self._program.routines if name.startswith("model.")]
        for _ in range(3):
            self._set("model.inputs", self._nudged("model.inputs", 0.05))
            for routine in routines + ["step"] * (len(self._parts) == 1):
                self._call(routine)
            self._expect("model", everything=True)

    def run_loop(self) -> None:
        estimating, controlling = "estimator" in self._parts, "controller" in self._parts
        plant = _Plant(self._parts["estimator" if estimating else "controller"], self._values, estimating)
        signal = "estimator.measurements" if estimating else "controller.state"
        for sample in range(SAMPLES):
            self._set(signal, self._readings(plant.read(), sample) if estimating else plant.read())
            self._disturb(sample, "estimator.inputs" if estimating else "controller.inputs")
            if controlling:
                self._steer(sample)
            self._call("step")
            thorough = sample % 8 == 7
            if thorough and "estimator.evaluate" in self._program.routines:
                self._call("estimator.evaluate")
            for part in ("estimator", "controller"):
                self._expect(part, everything=thorough)
            plant.advance()
            if sample % 2 and "controller.prepare" in self._program.routines:
                self._call("controller.prepare")
        self._run_apart(plant.read())

    def _run_apart(self, readings: Array) -> None:
        """The routines that a whole step does not call by name."""
        if "estimator.sampling_time" in self._values:
            self._set(
                "estimator.sampling_time", self._values["estimator.time"] - self._values["estimator.interval"] / 2
            )
        for routine in self._program.routines:
            part = routine.partition(".")[0]
            if part in ("estimator", "controller"):
                if part == "estimator":
                    self._set("estimator.measurements", self._readings(readings, 0))
                self._call(routine)
                self._expect(part, everything=False)

    def _readings(self, true: Array, sample: int) -> Array:
        noise = np.sqrt(self._values["estimator.sensor_covariance"][:: true.size + 1])
        readings = true + noise * self._random.standard_normal(true.size)
        if sample % 5 == 3:
            readings[sample % true.size] = np.nan
        if sample in (10, 11):
            readings[:] = np.nan if sample == 10 else np.inf
        return readings

    def _disturb(self, sample: int, slot: str) -> None:
        if sample % 6 == 5:
            moved = self._program.slots["controller.move"].labels if "controller" in self._parts else ()
            kept = np.isin(self._program.slots[slot].labels, moved)
            self._set(slot, np.where(kept, self._values[slot], self._nudged(slot, 0.03)))

    def _steer(self, sample: int) -> None:
        """New set points, and for a while limits so near to the last move that they must hold it back."""
        if sample % 8 == 2:
            self._set("controller.setpoints", self._nudged("controller.setpoints", 0.03))
        if sample in (10, 14):
            move, low, high = self._values["controller.move"], "controller.input_min", "controller.input_max"
            reach = 1e-3 * self._sizes("controller.move") if sample == 10 else np.inf
            self._set(low, np.maximum(self._start[low], move - reach))
            self._set(high, np.minimum(self._start[high], move + reach))

    def _nudged(self, slot: str, share: float) -> Array:
        """The slot's first value, moved by about `share` of its size but at most halfway to a bound."""
        system, start = self._parts[slot.partition(".")[0]].system, self._start[slot]
        signals = [system.signal(name) for name in self._program.slots[slot].labels]
        moved = start + share * self._sizes(slot) * self._random.choice([-1, 1], start.size)
        return np.clip(moved, (start + column_of(signals, "min")) / 2, (start + column_of(signals, "max")) / 2)

    def _sizes(self, slot: str) -> Array:
        system = self._parts[slot.partition(".")[0]].system
        labels = self._program.slots[slot].labels
        return np.array([system.signal(name).nominal if name in system.positions else 1.0 for name in labels])

    def _set(self, slot: str, values: ArrayLike) -> None:
        new, old = np.asarray(values, dtype=float), self._values[slot]
        for entry in np.flatnonzero((new != old) & ~(np.isnan(new) & np.isnan(old))).tolist():
            self.events.append(Event("set", self._fields[slot].path(entry), new[entry]))
        old[:] = new

    def _call(self, routine: str) -> None:
        self._machine.bind(self._program.routines[routine])()
        self.events.append(Event("call", routine, self._values[status_of(routine)][0]))

    def _expect(self, part: str, *, everything: bool) -> None:
        for slot, field in self._fields.items():
            result = field.group == "result" or slot == "model.state"
            if field.part == part and result and (everything or field.name in _ALWAYS_COMPARED):
                values = self._values[slot]
                sizes = np.where(np.isfinite(values), np.abs(values), 0.0)
                floor = self._sizes(slot) if field.form == "struct" else sizes.max() if field.form == "matrix" else 1.0
                scales = np.maximum(np.maximum(sizes, floor), np.finfo(float).tiny)
                for entry in np.unique(np.linspace(0, values.size - 1, _MOST_COMPARED).round().astype(int)).tolist():
                    self.events.append(Event("expect", field.path(entry), values[entry], scales[entry]))


def status_of(routine: str) -> str:
    """The slot whose value a routine returns."""
    part, dot, _ = routine.rpartition(".")
    return f"{part}{dot}status"


class _Plant:
    """The estimator's model, or else the controller's, from where that part believes it to be."""

    def __init__(self, part: Part, values: Mapping[str, Array], estimating: bool) -> None:
        system, slots, owner = part.system, part.program.slots, "estimator" if estimating else "controller"
        believed = dict(zip(slots["state"].labels, values[f"{owner}.state"], strict=True))
        x = np.array([believed.get(state.name, state.value) for state in system.states])
        z = values[f"{owner}.algebraics"] if estimating and not system.delays else column_of(system.algebraics)
        names = [system.sensed.get(name, name) for name in slots["measurements"].labels] if estimating else [*believed]
        self._inputs, self._dt = values[f"{owner}.inputs"], part.dt or 0.0
        given = (self._inputs, values[f"{owner}.parameters"], values[f"{owner}.time"][0])
        self._stepper = Stepper(system, x, z, *given, names=names)
        self._last = np.array([system.signal(name).value for name in names])

    def read(self) -> Array:
        """A plant that has failed stands still, which serves as well to compare two computations."""
        with suppress(SolverError):
            self._last = self._stepper.read()
        return self._last

    def advance(self) -> None:
        self._stepper.u[:] = self._inputs
        with suppress(SolverError):
            self._stepper.advance(self._dt)
