"""A case's simulated plant, with no end and at any time between samples."""

import math
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from flowsheet.common.options import count
from flowsheet.compiler.system import column_of, names_of
from flowsheet.loop.loop import Loop, changes, channels
from flowsheet.loop.sensor import stream
from flowsheet.model.initial import consistent_start
from flowsheet.model.model import system_of
from flowsheet.model.stepper import Stepper
from flowsheet.model.values import Array, require_among
from flowsheet_cli.live.tags import Tags


class ServedPlant:
    """Has the scenario, sensors and noise that `Loop.run` gives it."""

    def __init__(self, loop: Loop, tags: Tags, scenario: Mapping[str, Any]) -> None:
        system, seed = system_of(loop.plant), count("seed", scenario.get("seed", 0), 0)
        measured, unmeasured = changes(loop, scenario.get("inputs"), scenario.get("disturbances"))
        self._schedule, self._dt, self._sample = measured | unmeasured, tags.dt, 0
        self._names = [name for name in dict.fromkeys((*tags.needed, *tags.disturbances)) if name in system.positions]
        self._channels = {name: one for name, one in channels(loop).items() if name in tags.sensors}
        self._errors = {name: one.errors(seed) for name, one in self._channels.items()}
        self._on_the_way: dict[str, deque[tuple[float, float]]] = {name: deque() for name in self._channels}
        self._arrived: dict[str, tuple[float, float]] = {}

        u, p = (
            np.array([float(self._schedule[s.name].at(0.0)) if s.name in self._schedule else s.value for s in signals])
            for signals in (system.inputs, system.parameters)
        )
        start = consistent_start(system, scenario.get("initial"), u, p)
        self._system, self._stepper = system, Stepper(system, *start, u, p, names=self._names)
        self._places = {name: (self._stepper.u, row) for row, name in enumerate(names_of(system.inputs))}
        self._places |= {name: (self._stepper.p, row) for row, name in enumerate(names_of(system.parameters))}
        require_among(system, self._schedule, (*system.inputs, *system.parameters), "disturbances")
        require_among(system, loop._process_noise, (*system.states, *system.inputs), "process_noise")
        self._noise = {name: (std, stream(seed, "process", name)) for name, std in loop._process_noise.items()}
        self._open_sample()

    def advance_to(self, time: float) -> None:
        while (self._sample + 1) * self._dt <= time:
            self._sample += 1
            self._integrate(self._sample * self._dt)
            x, states = self._stepper.x, self._system.states
            low, high = np.minimum(column_of(states, "min"), x), np.maximum(column_of(states, "max"), x)
            x[:] = np.clip(x + self._draw(names_of(states)), low, high)
            self._open_sample()
        self._integrate(time)

    def apply(self, name: str, value: float) -> None:
        """Set an input, as far as its limits allow."""
        signal, (array, row) = self._system.signal(name), self._places[name]
        if math.isfinite(value):
            array[row] = min(max(value, signal.min), signal.max)

    def read(self) -> dict[str, tuple[float, float]]:
        """Each sensor's and input's value, NaN if it is lost, and the time that it is of."""
        now = self._stepper.time
        values = {name: (value, now) for name, value in self._truth().items()}
        for name, channel in self._channels.items():
            prompt = channel.every == 1 and not channel.lag
            arrived = self._arrived.get(name, (math.nan, now))
            values[name] = (values[name][0] + self._error[name], now) if prompt else arrived
        return values

    def _truth(self) -> dict[str, float]:
        return dict(zip(self._names, self._stepper.read().tolist(), strict=True))

    def _open_sample(self) -> None:
        truth, self._error = self._truth(), {name: next(errors) for name, errors in self._errors.items()}
        for name, queue in self._on_the_way.items():
            queue.append((truth[name] + self._error[name], self._stepper.time))
            if len(queue) > self._channels[name].lag and not math.isnan((reading := queue.popleft())[0]):
                self._arrived[name] = reading
        self._input_noise = self._draw(names_of(self._system.inputs))

    def _draw(self, names: tuple[str, ...]) -> Array:
        noises = (self._noise.get(name) for name in names)
        return np.array([noise[0] * noise[1].standard_normal() if noise else 0.0 for noise in noises])

    def _integrate(self, end: float) -> None:
        stepper = self._stepper
        if end <= stepper.time:
            return
        breaks = {time for profile in self._schedule.values() for time in profile.breaks(stepper.time, end).tolist()}
        commanded = stepper.u.copy()
        for edge in sorted({*breaks, end}):
            self._follow((stepper.time + edge) / 2)
            stepper.u += self._input_noise
            stepper.advance(edge - stepper.time)
            stepper.u[:] = commanded
        self._follow(end)

    def _follow(self, time: float) -> None:
        for name, profile in self._schedule.items():
            array, row = self._places[name]
            array[row] = float(profile.at(time))
