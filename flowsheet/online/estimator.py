"""What every estimator offers: stepping by name, tuning, and running over a record."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from flowsheet.common.errors import ModelError
from flowsheet.common.names import listing, unknown
from flowsheet.common.units import magnitude
from flowsheet.model.model import Model, system_of
from flowsheet.model.values import Array, Values, number, require_among, spread, vector
from flowsheet.online.algorithm import Algorithm
from flowsheet.online.estimate import Estimate, Layout
from flowsheet.online.estimator_slots import EstimatorSlots
from flowsheet.online.noise import Noise, read_noise, read_sensors
from flowsheet.online.rows import Rows, record_of
from flowsheet.program.slots import Symbol
from flowsheet.records.record import Record

_NUMBERS = (float, int)


class Estimator(Algorithm):
    """Estimates a model's states from its inputs and noisy readings.

    No step raises on bad data or returns NaN: it falls back, sets the estimate's `status` and logs one warning. A
    misspelt name raises ModelError and changes nothing.
    """

    _cells: Any  # a memoryview of floats

    def __init__(self, model: Model, slots: EstimatorSlots, options: Mapping[str, Any], backend: str) -> None:
        self._system, self._layout = system_of(model), Layout(model, slots)
        self._time, self._held_inputs, self._parameters = slots.time, slots.held_inputs, slots.parameters
        self._inputs, self._measurements, self._sampling_time = slots.inputs, slots.measurements, slots.sampling_time
        self._sensor_covariance = slots.sensor_covariance
        self._process_covariance = slots.process_covariance if slots.noise else None
        self._input_cells, self._sensor_cells = slots.inputs.slot.cells, slots.measurements.slot.cells
        self._interval_cell = slots.interval.slot.offset
        super().__init__(model, slots.dt, slots.program, options, backend)

    @property
    def sensors(self) -> dict[str, float]:
        """Each sensor's name, and the standard deviation of its noise."""
        deviations = np.sqrt(self._matrix(self._sensor_covariance).diagonal())
        return dict(zip(self._sensor_cells, deviations.tolist(), strict=True))

    @property
    def estimate(self) -> Estimate:
        """The present estimate."""
        return Estimate(self._layout, self._piece.tobytes())

    def step(self, inputs: Values | None = None, measurements: Values | None = None, *, dt: Any = None) -> Estimate:
        """Predict over one interval with the `inputs` just held, then correct with the `measurements` at its end.

        An input that is left out keeps its last value. A missing measurement is left out, None or NaN. `dt` is the
        length of this interval, if it is not the usual one.
        """
        self._write(inputs, measurements, dt)
        self._routines["step"]()
        return self._result()

    def predict(self, inputs: Values | None = None, *, dt: Any = None) -> Estimate:
        """Move one interval on, with the `inputs` held over it."""
        self._write(inputs, None, dt)
        self._routines["predict"]()
        return self._result()

    def correct(self, measurements: Values | None, *, inputs: Values | None = None, time: Any = None) -> Estimate:
        """Take in `measurements` of the present time. `inputs` are those that changed at this instant.

        With `time` they were sampled earlier, at that time of the estimator's clock and at most `max_delay` ago. The
        result is the present estimate as it would be had they come at once.
        """
        if time is None:
            self._write(inputs, measurements, None)
            self._routines["correct"]()
            return self._result()
        if self._sampling_time is None:
            raise ModelError("A late value needs a window. Construct the estimator with max_delay=, its greatest age.")
        sampled = number(time, self._system.time_unit, "time", finite=False)
        self._write(inputs, measurements, None)
        self._view(self._sampling_time)[0] = sampled
        self._routines["correct_late"]()
        return self._result()

    def tune(
        self, *, parameters: Values | None = None, sensors: Noise | None = None, process_noise: Noise | None = None
    ) -> None:
        """Change parameter values or noise levels from the next step on. What is not named stays."""
        system, changes = self._system, dict[Symbol, Array]()
        if parameters is not None:
            present = self._view(self._parameters)
            changes[self._parameters] = vector(system, system.parameters, parameters, "parameters", default=present)
        if sensors is not None:
            names = tuple(self._sensor_cells)
            noise = read_sensors(system, sensors, names)
            self._require_sensors(noise.names)
            changes[self._sensor_covariance] = noise.over(names, self._matrix(self._sensor_covariance))
        if process_noise is not None:
            changes |= self._process_noise(process_noise)
        self._retune(changes)

    def run(self, record: Record, *, columns: Mapping[str, str] | None = None, variables: Sequence[str] = ()) -> Record:
        """Start afresh at the first row of `record`, and step through it. Afterwards `step` can go on from its end.

        The record needs a column for each sensor, and may have one for each input; `columns` maps a name of the model
        to its column where they differ. The result has the states, the sensors and any further `variables`, each with
        its "<name>.std"; "<sensor>.innovation" with its own; "<sensor>.rejected" if any reading was; and "nis",
        "log_likelihood" and "status".
        """
        rows = Rows(self, record, columns)
        return record_of(self._layout, rows, rows.pieces(self._layout.span), variables)

    def _set_time(self, time: float) -> None:
        self._view(self._time)[0] = time

    def _retune(self, changes: dict[Symbol, Array]) -> None:
        for symbol, value in changes.items():
            self._data[symbol.slot.span] = value.ravel(order="F")

    def _process_noise(self, process_noise: Noise) -> dict[Symbol, Array]:
        if (symbol := self._process_covariance) is None:
            raise ModelError(f"{type(self).__name__} has no process noise to tune.")
        system, names = self._system, symbol.slot.labels
        noise = read_noise(system, process_noise, "process_noise", self._layout.states)
        require_among(system, noise.names, system.states + system.inputs, "process_noise")
        for name in set(noise.names) - set(names):
            raise ModelError(
                f"process_noise: the input {name!r} had none at construction. Name it there, with 0 if need be."
            )
        return {symbol: noise.over(names, self._matrix(symbol))}

    def _matrix(self, symbol: Symbol) -> Array:
        return self._view(symbol).reshape(symbol.slot.shape)

    def _write(self, inputs: Values | None, measurements: Values | None, dt: Any) -> None:
        """Set the signals. Plain numbers under known names take the short way."""
        cells = self._cells
        cells[self._interval_cell] = self._dt if dt is None else number(dt, self._system.time_unit, "dt", finite=False)
        try:
            if inputs is not None:
                places = self._input_cells
                for name, value in inputs.items():
                    cells[places[name]] = value if isinstance(value, _NUMBERS) else self._reading(name, value)
            if measurements is not None:
                places = self._sensor_cells
                for name, value in measurements.items():
                    cells[places[name]] = value if isinstance(value, _NUMBERS) else self._reading(name, value)
            return
        except (AttributeError, KeyError, ModelError, ValueError):
            self._view(self._inputs)[:] = self._view(self._held_inputs)[: len(self._input_cells)]
            self._view(self._measurements)[:] = math.nan
        self._write_checked(inputs, measurements)

    def _write_checked(self, inputs: Values | None, measurements: Values | None) -> None:
        system = self._system
        given, readings = spread(system, inputs, "inputs"), spread(system, measurements, "measurements")
        if isinstance(inputs, dict):
            require_among(system, given, system.inputs, "inputs")
        if isinstance(measurements, dict):
            self._require_sensors(tuple(readings))
        for values, places in ((given, self._input_cells), (readings, self._sensor_cells)):
            for name in values.keys() & places.keys():
                self._cells[places[name]] = self._reading(name, values[name])

    def _reading(self, name: str, value: Any) -> float:
        """A value as the program takes it: NaN if it is missing, and infinity if it is not a number."""
        if value is None:
            return math.nan
        unit = self._system.signal(name).unit
        try:
            return float(np.asarray(magnitude(value, unit, name)).item())
        except (ModelError, OverflowError, ValueError):
            return math.inf

    def _require_sensors(self, names: Sequence[str]) -> None:
        for name in names:
            if name not in self._sensor_cells:
                raise unknown(name, self._sensor_cells, "sensor")

    def _result(self) -> Estimate:
        piece = self._piece
        estimate = Estimate(self._layout, piece.tobytes())
        if piece[0] != self._reported:
            rejected = f"; left out: {listing(estimate.rejected)}" if estimate.rejected else ""
            self._report(piece[0], f"at time {estimate.time:g}{rejected}")
        return estimate

    def _attach(self, data: Array) -> None:
        super()._attach(data)
        self._piece = self._cells[self._layout.span]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_piece"}

    def __repr__(self) -> str:
        counts = f"{len(self._system.states)} states, {len(self._sensor_cells)} sensors"
        return f"<{type(self).__name__} of {self._system.name}: {counts}, dt = {self._dt:g}>"
