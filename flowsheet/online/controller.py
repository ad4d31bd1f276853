"""What every controller shares: the step by names, and tuning between steps."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowsheet.common.errors import ModelError
from flowsheet.common.names import listing, nearest
from flowsheet.common.units import magnitude
from flowsheet.model.model import Model, system_of
from flowsheet.model.values import Values, expand, number, spread
from flowsheet.online.algorithm import Algorithm
from flowsheet.online.control_frame import ControlFrame, input_limits, read_rates
from flowsheet.online.estimate import Estimate
from flowsheet.online.limits import Limits, read_limits
from flowsheet.online.move import Move, PlanReader
from flowsheet.online.status import STATUS_NAMES
from flowsheet.program.slots import Range, Symbol

Writes = list[tuple[int, float]]  # positions in the program's array, and their new values

_NUMBERS = frozenset({float, int, np.float64})


class _Signal(NamedTuple):
    """Where set points or inputs go, by name: the present value, and the first of the preview."""

    what: str
    cells: dict[str, int]
    ahead: dict[str, int]


class Controller(Algorithm):
    """Computes the inputs to apply from a state and set points. Every controller has these members."""

    _soft_range: Range | None = None
    _zone_range: Range | None = None

    def __init__(
        self,
        model: Model,
        frame: ControlFrame,
        options: Mapping[str, Any],
        backend: str,
        reader: PlanReader | None = None,
    ) -> None:
        self._system, self._frame, self._reader = system_of(model), frame, reader
        self._parameters, self._reads = frame.parameters, frame.state.slot.labels
        self._preview = frame.preview + 1  # how many elements of a list are used
        self._positions = {name: position for position, name in enumerate(frame.manipulated)}
        ahead = [one.slot.cells for one in (frame.setpoint_preview, frame.input_preview)] if frame.preview else [{}, {}]
        self._setpoints = _Signal("setpoints", frame.setpoints.slot.cells, ahead[0])
        self._inputs = _Signal("inputs", frame.inputs.slot.cells, ahead[1])
        # What a state may hold besides, as the estimate of an augmented model does.
        self._extras = frame.parameters.slot.cells | {name: self._inputs.cells[name] for name in frame.disturbances}
        self._parameter_cells = frozenset(frame.parameters.slot.cells.values())
        self._status_cell, self._time_cell = frame.status.slot.offset, frame.time.slot.offset
        names = {"manipulated inputs": frame.manipulated, "tracked variables": frame.tracked}
        super().__init__(model, frame.dt, frame.program, {**names, **options}, backend)

    @property
    def manipulated(self) -> tuple[str, ...]:
        """The inputs that this controller moves. The model's other inputs are measured disturbances."""
        return tuple(self._positions)

    @property
    def tracked(self) -> tuple[str, ...]:
        """The variables that have a set point."""
        return self._frame.tracked

    @property
    def setpoints(self) -> dict[str, float]:
        """The set points that the next step holds to. At first they are the values at the model's declared start."""
        return dict(zip(self.tracked, self._view(self._frame.good_setpoints).tolist(), strict=True))

    @property
    def limits(self) -> Limits:
        """(low, high) of each manipulated input and each limited variable; infinite where a side is open."""
        return self._pairs(self._frame.input_range) | self._pairs(self._soft_range)

    @property
    def zones(self) -> Limits:
        """(low, high) of each variable that is held in a zone, in place of a set point."""
        return self._pairs(self._zone_range)

    def step(
        self, state: Values, setpoints: Values | None = None, *, inputs: Values | None = None, time: Any = None
    ) -> Move:
        """The move for this sample.

        `state` is an estimate, or any mapping that has the model's states. Disturbances in it are used too, and
        parameters for this one step.
        `inputs` gives measured disturbances, and manipulated inputs that were not applied as the last move asked.
        Set points and disturbances hold until they are given again. A list is a preview: its first value holds now,
        the next from the next sample on, and so on. `time` advances by `dt` when it is not given.
        """
        values, writes = self._read_state(state)
        cells: Any = self._cells
        reader = self._reader
        own_parameters = [(cell, cells[cell]) for cell, _ in writes if cell in self._parameter_cells] if writes else []
        if setpoints is not None:
            self._read_signals(setpoints, self._setpoints, writes)
        if inputs is not None:
            self._read_signals(inputs, self._inputs, writes)
        if time is not None:
            writes.append((self._time_cell, number(time, self._system.time_unit, "time", finite=False)))
        self._state[:] = values
        for cell, value in writes:
            cells[cell] = value
        self._routines["step"]()
        code = cells[self._status_cell]
        snapshot = b"" if reader is None else cells[reader.span].tobytes()
        if own_parameters:
            self._write(own_parameters)
        move = Move(self._positions, self._move.tolist(), STATUS_NAMES[code], reader, snapshot)
        if code != self._reported:
            self._report(code, "; ".join(map(str, move.violations[:3])))
        return move

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._system.name}: moves {listing(self._positions)}, dt = {self._dt:g}>"

    def _attach(self, data: NDArray[np.float64]) -> None:
        super()._attach(data)
        self._state, self._move = self._view(self._frame.state), self._view(self._frame.move)

    def _read_state(self, state: Values) -> tuple[Sequence[float] | NDArray[np.float64], Writes]:
        """The values of the state slot, and what else the mapping has for the model."""
        if type(state) is dict:
            values: list[Any] = [*map(state.get, self._reads)]
            if len(state) == len(values) and _NUMBERS.issuperset(map(type, values)):
                return values, []
        elif type(state) is Estimate:
            if state._layout.states == self._reads:
                return state._state, []
            if self._frame.state.slot.cells.keys() <= state._layout.state_bytes.keys():
                extras = [(self._extras[name], state[name]) for name in state if name in self._extras]
                return self._screened([state[name] for name in self._reads], extras)
        elif not hasattr(state, "keys"):
            raise ModelError(f"state must be an estimate or a mapping of names, not {type(state).__name__}.")
        return self._read_any_state(state)

    def _read_any_state(self, state: Values) -> tuple[list[float], Writes]:
        values = []
        for name in self._reads:
            if (found := self._look_up(state, name)) is None:
                close = nearest(name, [str(key) for key in state.keys() if key not in self._reads])  # noqa: SIM118
                hint = f" It has {listing(close)}." if close else ""
                raise ModelError(f"state: {name!r} is missing.{hint} This controller needs {listing(self._reads)}.")
            values.append(found)
        # An estimate can read every parameter and input, but only its states are estimated.
        listed = set(state) if isinstance(state, Estimate) else self._extras
        extras = {name: self._look_up(state, name) for name in self._extras if name in listed}
        writes = [(self._extras[name], value) for name, value in extras.items() if value is not None]
        return self._screened(values, writes)

    def _screened(self, values: Any, writes: Writes) -> tuple[Any, Writes]:
        """A bad estimate of a parameter or a disturbance counts as a bad state."""
        if all(math.isfinite(value) for _, value in writes):
            return values, writes
        return [math.nan] * len(values), []

    def _look_up(self, state: Values, name: str) -> float | None:
        unit, vector = self._system.signal(name).unit, name.rpartition("[")[0]
        if name in state:
            value = state[name]
        elif vector and isinstance(state, dict) and vector in state:
            value = spread(self._system, {vector: state[vector]}, "state").get(name)
        else:
            return None
        return math.nan if value is None else number(value, unit, f"state[{name!r}]", finite=False)

    def _read_signals(self, given: Values, signal: _Signal, writes: Writes) -> None:
        """Add the writes for set points or inputs."""
        (what, offsets, ahead), cells = signal, self._cells
        if type(given) is dict:
            for name, value in given.items():
                # A preview that is still running has a number, and not NaN, in its first cell.
                if (
                    name not in offsets
                    or type(value) not in _NUMBERS
                    or (name in ahead and cells[ahead[name]] > -math.inf)
                ):
                    break
                writes.append((offsets[name], value))
            else:
                return
        for name, value in spread(self._system, given, what).items():
            if name in offsets:
                writes += self._series(name, value, signal)
            elif isinstance(given, dict):
                self._require(what, [name], offsets, "A zone changes with tune(zones=...)." * (name in self.zones))

    def _series(self, name: str, value: Any, signal: _Signal) -> Writes:
        """One value or a preview, in place of any preview given before."""
        what = f"{signal.what}[{name!r}]"
        if isinstance(value, tuple) and len(value) == 2 and signal is self._setpoints:
            raise ModelError(f"{what}: a pair looks like a zone, which goes in `zones`. Give a preview as a list.")
        series = np.atleast_1d(magnitude(math.nan if value is None else value, self._system.signal(name).unit, what))
        if series.ndim != 1 or not series.size:
            raise ModelError(f"{what}: expected a number, or a list of them for the coming samples; got {value!r}.")
        if series.size > 1 and signal is self._inputs and name in self._positions:
            raise ModelError(f"{what}: a manipulated input has no preview. Give the one value that was applied.")
        writes = [(signal.cells[name], float(series[0]))]
        if name in (ahead := signal.ahead):
            coming = np.where(np.isnan(series), np.inf, series)[1 : self._preview].tolist()
            coming += [math.nan] * (self._preview - 1 - len(coming))
            writes += [(ahead[name] + column * len(ahead), item) for column, item in enumerate(coming)]
        return writes

    def _require(self, what: str, names: Collection[str], allowed: Collection[str], remedy: str = "") -> None:
        for name in names:
            if name not in allowed:
                choices = f"This controller has it for {listing(allowed)}." if allowed else "This controller has none."
                raise ModelError(f"{what} cannot be given for {name!r}. {choices} {remedy}".rstrip())

    def _pairs(self, limits: Range | None) -> Limits:
        if limits is None:
            return {}
        pairs = zip(*(self._view(side).tolist() for side in limits), strict=True)
        return dict(zip(limits.low.slot.labels, pairs, strict=True))

    def _tuning(self, what: str, symbol: Symbol, values: Mapping[str, float]) -> Writes:
        """The writes that put `values` in a slot, by label."""
        self._require(what, values, symbol.slot.cells)
        return [(symbol.slot.cells[name], value) for name, value in values.items()]

    def _pair_tuning(self, what: str, symbols: Range, limits: Limits) -> Writes:
        low, high = ({name: pair[side] for name, pair in limits.items()} for side in (0, 1))
        return self._tuning(what, symbols.low, low) + self._tuning(what, symbols.high, high)

    def _shared_tuning(self, limits: Values | None, rates: Values | None, parameters: Values | None) -> Writes:
        """The writes for what every controller's `tune` takes."""
        system, given = self._system, read_limits(self._system, limits, "limits")
        hard = input_limits(system, {name: pair for name, pair in given.items() if name in self._positions})
        soft = {name: pair for name, pair in given.items() if name not in hard}
        remedy = "Name it in `limits` when the controller is built, if need be as (None, None)."
        self._require("limits", given, self.limits, remedy if self._soft_range else "")
        values = expand(system, parameters, "parameters")
        if not isinstance(parameters, dict):
            values = {name: value for name, value in values.items() if name in self._parameters.slot.cells}
        return [
            *self._pair_tuning("limits", self._frame.input_range, hard),
            *(self._pair_tuning("limits", self._soft_range, soft) if self._soft_range else ()),
            *self._pair_tuning("rates", self._frame.rate_range, read_rates(system, rates)),
            *self._tuning("parameters", self._parameters, values),
        ]

    def _write(self, writes: Writes) -> None:
        for cell, value in writes:
            self._data[cell] = value
