"""The slots that every controller has, and the guards with which each of its steps opens and closes."""

import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from flowsheet.common.errors import ModelError, SolverError
from flowsheet.common.options import positive
from flowsheet.compiler.system import System, column_of, names_of
from flowsheet.discrete.scan import scan
from flowsheet.model.initial import guessed_point, starting_point
from flowsheet.model.values import members, number, require_among
from flowsheet.online.guards import all_finite, clip, finite
from flowsheet.online.limits import Limits, read_limits, read_pair
from flowsheet.online.status import Status
from flowsheet.program.operations import Call
from flowsheet.program.program import Program
from flowsheet.program.slots import Assignments, Range, Role, Symbol


def input_limits(system: System, limits: Limits) -> Limits:
    """Within the model's min and max, which also take the place of an open side."""
    filled = {}
    for name, (low, high) in limits.items():
        signal = system.signal(name)
        pair = (max(low, signal.min), min(high, signal.max))
        filled[name] = read_pair(pair, signal.unit, f"limits[{name!r}], with the model's min and max")
        # A limit in another unit may pass the bound by rounding alone.
        if any(
            np.isfinite(given) and not math.isclose(given, kept) for given, kept in zip((low, high), pair, strict=True)
        ):
            logging.getLogger("flowsheet").warning(
                f"limits[{name!r}] reaches beyond the input's min and max, so it is taken as "
                f"{pair[0]:g} to {pair[1]:g}. For a wider range, change the input's declaration."
            )
    return filled


def read_rates(system: System, rates: Mapping[str, Any] | None) -> Limits:
    """(fastest fall, fastest rise) per time unit by scalar name, from one number or a pair."""
    if rates is not None and not isinstance(rates, Mapping):
        raise ModelError(f"rates must map inputs to their largest change per {system.time_unit}; got {rates!r}.")
    found = {}
    for name, rate in (rates or {}).items():
        what, paired = f"rates[{name!r}]", isinstance(rate, tuple | list)
        for member in members(system, name, "rates"):
            unit = rate_unit(system, member)
            low, high = read_pair(rate if paired else (None, rate), unit, what, difference=True)
            found[member] = (low if paired else -high, high)
            if not found[member][0] <= 0 <= high:
                raise ModelError(f"{what}: give a positive rate, or (fall, rise) with the fall negative; got {rate!r}.")
    return found


def rate_unit(system: System, name: str) -> str:
    return f"({system.signal(name).unit or 1})/({system.time_unit})"


class ControlFrame:
    """Starts a controller's program. A routine begins with `screen` and ends with `close`.

    The caller writes `state`, `inputs`, `setpoints` and `time`. A controller reads the last three through their good_
    slots, which are finite, and `state` only if it is `usable`.

    `reads` are the variables of the state slot, if not the states. `preview` is the number of intervals to look ahead,
    if any: `input_path` has the disturbances over each, and `setpoint_path` the set points at its end.
    """

    def __init__(
        self,
        system: System,
        dt: float,
        *,
        manipulated: Sequence[str],
        tracked: Sequence[str],
        reads: Sequence[str] | None = None,
        limits: Mapping[str, Any] | None,
        rates: Mapping[str, Any] | None,
        preview: int = 0,
    ) -> None:
        if not manipulated:
            raise ModelError("A controller needs an input to move. Name at least one in `moves`.")
        require_among(system, manipulated, system.inputs, "moves")
        self.system, self.dt, self.preview = system, positive("dt", number(dt, system.time_unit, "dt")), preview
        self.manipulated, self.tracked = tuple(manipulated), tuple(tracked)
        inputs = names_of(system.inputs)
        self.disturbances = tuple(name for name in inputs if name not in manipulated)
        self.moved = [inputs.index(name) for name in self.manipulated]
        self.unmoved = [inputs.index(name) for name in self.disturbances]
        self.limits, self.rates = read_limits(system, limits, "limits"), read_rates(system, rates)
        require_among(system, self.rates, [system.signal(name) for name in manipulated], "rates")
        for name in [] if preview else [name for name in self.limits if name not in manipulated]:
            raise ModelError(f"limits: only a predictive controller can hold {name!r}, which it does not manipulate.")
        self.program = program = Program()
        self._find_start()
        reads = names_of(system.states) if reads is None else reads
        self.state = self.declare(
            "state", "signal", reads, self.start_of(reads), "The plant now, estimated or measured"
        )
        given, aims = self.start_of(inputs), self.start_of(tracked)
        self.inputs = self.declare("inputs", "signal", inputs, given, "Measured disturbances, and the moves as applied")
        self.good_inputs = program.declare("good_inputs", "memory", given)
        self.setpoints = self.declare("setpoints", "signal", tracked, aims, "Set points")
        self.good_setpoints = program.declare("good_setpoints", "memory", aims)
        self.time = program.declare("time", "signal", 0.0, units=[system.time_unit], description="Advances by itself")
        self.good_time = program.declare("good_time", "memory", 0.0)
        if preview:
            self.setpoint_preview = self._declare_preview("setpoint_preview", tracked)
            self.input_preview = self._declare_preview("input_preview", self.disturbances)
        self.input_range, self.rate_range = self._declare_ranges()
        self.move = self.declare("move", "result", manipulated, self.start_of(manipulated), "The inputs to apply")
        self.status = program.declare("status", "result", 0.0, description="How the step went")
        names, values = names_of(system.parameters), column_of(system.parameters)
        self.parameters = self.declare("parameters", "tuning", names, values, "The model's parameters")
        if preview:
            self.setpoint_path = program.scratch("setpoint_path", self.setpoint_preview)
            self.input_path = program.scratch("input_path", self.input_preview)
        self.usable, self._fault = program.scratch("usable"), program.scratch("fault")
        self.screen = self._screen()

    def declare(
        self,
        slot: str,
        role: Role,
        names: Sequence[str],
        start: ArrayLike,
        description: str,
        units: Sequence[str] | None = None,
    ) -> Symbol:
        """A slot with a row for each of the model's `names`, by default in their units."""
        units = [self.system.signal(name).unit for name in names] if units is None else units
        return self.program.declare(slot, role, start, labels=names, units=units, description=description)

    def declare_limits(
        self, prefix: str, limits: Limits, description: str, units: Sequence[str] | None = None
    ) -> Range:
        """Tuning slots, which are stored as `prefix`_min and `prefix`_max."""
        low, high = np.array(list(limits.values())).reshape(-1, 2).T
        return Range(
            self.declare(f"{prefix}_min", "tuning", list(limits), low, f"Lower {description}", units),
            self.declare(f"{prefix}_max", "tuning", list(limits), high, f"Upper {description}", units),
        )

    def held(self, names: Sequence[str]) -> list[str]:
        """The variables that a controller holds for `names`: with their output disturbances, if they have any."""
        return [self.system.controlled.get(name, name) for name in names]

    def nominal(self, names: Sequence[str]) -> np.ndarray:
        return column_of([self.system.signal(name) for name in names], "nominal")

    def start_of(self, names: Sequence[str]) -> np.ndarray:
        """Values at the model's declared start."""
        return np.nan_to_num(self._start_values[[self.system.positions[name] for name in names]], posinf=0, neginf=0)

    @property
    def previous(self) -> ca.MX:
        """The manipulated inputs as they were applied."""
        return self.good_inputs[self.moved, 0]

    def window(self) -> tuple[ca.MX, ca.MX]:
        """What this step's move may be. From outside its limits an input returns at once, whatever its rate limit."""
        low, high = (clip(self.previous + self.dt * rate, *self.input_range) for rate in self.rate_range)
        return low, high

    def all_inputs(self, moved: ca.MX, others: ca.MX) -> ca.MX:
        """The model's inputs in order, from rows for the manipulated ones and rows for the rest."""
        if not self.unmoved and self.moved == sorted(self.moved):
            return moved
        return ca.vertcat(moved, others)[np.argsort(self.moved + self.unmoved).tolist(), :]

    def close(self, wanted: ca.MX, status: ca.MX) -> Call:
        """Limit the move, remember it, and go on to the next sample."""
        move = clip(ca.if_else(finite(wanted), wanted, self.previous), *self.window())
        for limit in self.window():  # a valve that is meant to be shut gets zero, and not a rounding error
            move = ca.if_else(ca.fabs(move - limit) < ca.DM(1e-13 * self.nominal(self.manipulated)), limit, move)
        setpoints, disturbances = self.good_setpoints, self.good_inputs[self.unmoved, 0]
        values: Assignments = {self.move: move, self.status: ca.fmax(status, self._fault)}
        if self.preview:
            setpoints, values[self.setpoint_preview] = _advanced(setpoints, self.setpoint_preview)
            disturbances, values[self.input_preview] = _advanced(disturbances, self.input_preview)
        values[self.inputs] = values[self.good_inputs] = self.all_inputs(move, disturbances)
        values[self.setpoints] = values[self.good_setpoints] = setpoints
        values[self.time] = values[self.good_time] = self.good_time + self.dt
        return self.program.assign("close", values)

    def _find_start(self) -> None:
        system = self.system
        arguments = (system, None, column_of(system.inputs), column_of(system.parameters))
        try:
            self.start = starting_point(*arguments)
        except SolverError:  # the first state may still be one where the model holds
            self.start = guessed_point(*arguments)
        self._start_values = system.outputs(*self.start.parts).full().ravel()

    def _declare_preview(self, slot: str, names: Sequence[str]) -> Symbol:
        unchanged = np.full((len(names), self.preview), np.nan)
        return self.declare(slot, "signal", names, unchanged, "A column for each coming sample; NaN is no change")

    def _declare_ranges(self) -> tuple[Range, Range]:
        free = (-np.inf, np.inf)
        limits = input_limits(self.system, {name: self.limits.get(name, free) for name in self.manipulated})
        rates = {name: self.rates.get(name, free) for name in self.manipulated}
        return (
            self.declare_limits("input", limits, "limits of the moves"),
            self.declare_limits(
                "rate", rates, "limits of their rates", [rate_unit(self.system, name) for name in rates]
            ),
        )

    def _screen(self) -> Call:
        pairs = ((self.inputs, self.good_inputs), (self.setpoints, self.good_setpoints), (self.time, self.good_time))
        values = {good: ca.if_else(finite(given), given, good) for given, good in pairs}
        bad = sum(ca.sum1(1 - finite(given)) for given, _ in pairs)
        if self.preview:
            values[self.setpoint_path] = _paths(values[self.good_setpoints], self.setpoint_preview)[1]
            values[self.input_path] = _paths(values[self.good_inputs][self.unmoved, 0], self.input_preview)[0]
            bad += sum(ca.norm_1(ca.fabs(preview) == np.inf) for preview in (self.setpoint_preview, self.input_preview))
        usable = all_finite(self.state)
        fault = ca.if_else(usable, (bad > 0) * int(Status.BAD_INPUT), int(Status.BAD_STATE))
        return self.program.assign("screen", {**values, self.usable: usable, self._fault: fault})


def _paths(now: ca.MX, preview: ca.MX) -> list[ca.MX]:
    """The values at each coming interval's start, and at its end, with the gaps filled from before."""
    if not now.numel():
        return [preview, preview]
    before, given = ca.SX.sym("before", now.numel()), ca.SX.sym("given", now.numel())
    after = ca.if_else(finite(given), given, before)
    return scan(ca.Function("fill", [before, given], [after, before, after]), now, preview, count=preview.size2())[1:]


def _advanced(now: ca.MX, preview: ca.MX) -> tuple[ca.MX, ca.MX]:
    """The present value and the preview, one sample later."""
    first, rest = ca.horzsplit(preview, [0, 1, preview.size2()])
    return ca.if_else(finite(first), first, now), ca.horzcat(rest, np.full(now.shape, np.nan))
