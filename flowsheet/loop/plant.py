"""The simulated plant of a closed loop: a model, its scheduled changes, its noise and its instruments."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from flowsheet.common.errors import ModelError
from flowsheet.compiler.system import System, column_of, names_of
from flowsheet.loop.sensor import Channel, stream
from flowsheet.model.forms import carried_over, simulated_form
from flowsheet.model.initial import starting_point
from flowsheet.model.profiles import Profile
from flowsheet.model.steady import steady_point
from flowsheet.model.stepper import Stepper
from flowsheet.model.values import Array, Values, require_among
from flowsheet.records.record import Event


class SimulatedPlant:
    """Runs from sample to sample over `times`. `truth` has a row for each, and a column for each of `names`."""

    def __init__(
        self,
        system: System,
        times: Array,
        *,
        names: Sequence[str],
        schedule: Mapping[str, Profile],
        initial: Values | Literal["steady"] | None,
        sensors: Mapping[str, Channel],
        process_noise: Mapping[str, float],
        seed: int,
    ) -> None:
        self.names, self.sample, self.recorded = list(names), 0, 0
        self.truth = np.full((times.size, len(self.names)), np.nan)
        self.readings = {name: np.full(times.size, np.nan) for name in sensors}  # by the sample that they are of
        self._times, self._columns = times, {name: column for column, name in enumerate(self.names)}
        self.channels = sensors
        self._errors = {name: channel.errors(seed) for name, channel in sensors.items()}
        self._inputs = {name: row for row, name in enumerate(names_of(system.inputs))}
        self._bounds = [(column_of(part, "min"), column_of(part, "max")) for part in (system.states, system.inputs)]

        u, p = (
            np.array([float(schedule[s.name].at(0.0)) if s.name in schedule else s.value for s in signals])
            for signals in (system.inputs, system.parameters)
        )
        start = steady_point(system, None, u, p, 0.0) if initial == "steady" else starting_point(system, initial, u, p)
        require_among(system, process_noise, (*system.states, *system.inputs), "process_noise")
        form, rates = simulated_form(system, schedule, times[0], times[-1])
        if form is not system:
            system, start = form, carried_over(system, start, form)
            self._inputs = {name: row for row, name in enumerate(names_of(system.inputs))}
            start.u[len(u) :] = [rate.at(0.0) for rate in rates.values()]
        self._stepper = Stepper(system, start.x, start.z, start.u, p, names=self.names)
        self._schedule(system, {**schedule, **rates})

        self._state_noise, self._input_noise = (
            _noise(names_of(signals), process_noise, times.size, seed) for signals in (system.states, system.inputs)
        )

    @property
    def events(self) -> Sequence[Event]:
        return self._stepper.events

    def read(self) -> Array:
        """The true values at this sample, before the move. Call it once a sample: the sensors read too."""
        self._now = self._stepper.read()
        for name, errors in self._errors.items():
            self.readings[name][self.sample] = self._now[self._columns[name]] + next(errors)
        return self._now

    def values(self, names: Sequence[str]) -> dict[str, float]:
        """True values, as of the last `read`."""
        return {name: float(self._now[self._columns[name]]) for name in names}

    def arrivals(self) -> tuple[dict[str, float], dict[str, float]]:
        """Each sensor's reading that arrives now, NaN if none does, and the age of each late one."""
        rows = {name: self.sample - sensor.lag for name, sensor in self.channels.items()}
        readings = {name: float(self.readings[name][row]) if row >= 0 else np.nan for name, row in rows.items()}
        late = (name for name, row in rows.items() if row < self.sample and not np.isnan(readings[name]))
        return readings, {name: float(self._times[self.sample] - self._times[rows[name]]) for name in late}

    def apply(self, move: Mapping[str, Any]) -> None:
        """Set inputs, as far as the plant's own limits allow, and record the sample."""
        low, high = self._bounds[1]
        for name, value in move.items():
            row = self._inputs[name]
            self._stepper.u[row] = min(max(value, low[row]), high[row])
        self.truth[self.sample] = self._stepper.read() if move else self._now
        self.recorded = self.sample + 1

    def advance(self) -> None:
        """Go to the next sample, stopping at each scheduled change."""
        stepper, commanded = self._stepper, self._stepper.u.copy()
        for piece in range(self._first_piece[self.sample], self._first_piece[self.sample + 1]):
            stepper.u[:] = commanded
            for array, row, _, middles in self._scheduled:
                array[row] = middles[piece]
            if self._input_noise is not None:
                stepper.u += self._input_noise[self.sample]
            stepper.advance(self._edges[piece + 1] - stepper.time)
        if self._state_noise is not None:
            shaken, (low, high) = stepper.x + self._state_noise[self.sample], self._bounds[0]
            stepper.x[:] = np.clip(shaken, np.minimum(low, stepper.x), np.maximum(high, stepper.x))
        self.sample += 1
        stepper.u[:] = commanded
        for array, row, samples, _ in self._scheduled:
            array[row] = samples[self.sample]

    def _schedule(self, system: System, schedule: Mapping[str, Profile]) -> None:
        """Cut the run at every sample and break. A ramp or a function is held at its value in the middle of a piece."""
        times = self._times
        breaks = np.concatenate([np.zeros(0), *(profile.breaks(times[0], times[-1]) for profile in schedule.values())])
        shares = breaks / (times[1] - times[0])
        self._edges = np.union1d(times, breaks[np.abs(shares - shares.round()) > 1e-9])
        self._first_piece = np.searchsorted(self._edges, times)
        middles = (self._edges[:-1] + self._edges[1:]) / 2
        places = {name: (self._stepper.u, row) for name, row in self._inputs.items()}
        places |= {name: (self._stepper.p, row) for row, name in enumerate(names_of(system.parameters))}
        for name in schedule.keys() - places.keys():
            raise ModelError(f"{name!r} cannot be scheduled: it is neither an input nor a parameter of the plant.")
        self._scheduled = [
            (*places[name], profile.at(times), profile.at(middles)) for name, profile in schedule.items()
        ]


def _noise(names: Sequence[str], deviations: Mapping[str, float], samples: int, seed: int) -> Array | None:
    if not deviations.keys() & set(names):
        return None
    columns = [deviations.get(name, 0.0) * stream(seed, "process", name).standard_normal(samples) for name in names]
    return np.column_stack(columns)
