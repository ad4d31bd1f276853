"""One live sample: read, estimate and control, and write if that is allowed and safe."""

import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from flowsheet.common.errors import DataError
from flowsheet.common.names import listing
from flowsheet.loop.cycle import Sample
from flowsheet.loop.loop import Loop, channels, fresh_cycle
from flowsheet.loop.performance import FAILURES, SETPOINT
from flowsheet.model.profiles import Profile
from flowsheet.model.values import Values
from flowsheet_cli.live.clock import Clock
from flowsheet_cli.live.driver import Driver, Link
from flowsheet_cli.live.folder import Row
from flowsheet_cli.live.intake import Intake, Readings
from flowsheet_cli.live.rows import MODE, Rows
from flowsheet_cli.live.tags import ENABLE, HEARTBEAT, MOVE, Tags

_log = logging.getLogger("flowsheet")
_LONGEST_PAUSE_SECONDS = 30.0
_LONGEST_GAP = 1_000_000  # samples that an estimator predicts across
_BEATS = 100  # the counter fits a node of any integer type


class Sampler:
    def __init__(
        self,
        loop: Loop,
        driver: Driver,
        tags: Tags,
        clock: Clock,
        *,
        setpoints: Mapping[str, Profile],
        preview: bool,
        timeout: float,
        write: bool,
    ) -> None:
        self._driver, self._tags, self._clock, self._write = driver, tags, clock, write
        self._cycle = cycle = fresh_cycle(loop)
        self._parts = {"estimator": cycle.estimator, "controller": cycle.controller}
        self._source = {"host": driver._host, "speed": tags.speed}
        self._setpoints = setpoints
        self._ahead = tags.dt * np.arange(cycle.controller._preview if cycle.controller and preview else 1)
        self._limits = cycle.controller.limits if cycle.controller else {}
        self._intake = Intake(tags, driver.units, channels(loop), timeout)
        self._scales = {
            name: tags.scale(name, driver.units.get(name + MOVE, driver.units.get(name, "")))
            for name in tags.manipulated
        }
        self.link = Link(driver, _LONGEST_PAUSE_SECONDS / clock.period)
        self.rows = Rows(tags, cycle)
        self._last: int | None = None  # the sample that the memory is of
        self._inputs: dict[str, float] = {}  # as last read or written
        self._entered: dict[str, float] = {}  # the set points last read
        self._rounded: dict[str, tuple[float, float]] = {}  # the last move as it was written, and as it was meant
        self._beat = 0

    def take(self, number: int) -> Row:
        """Take the sample with this number."""
        time, raw = number * self._tags.dt, self.link.read(number)
        interval = self._bridge(number)
        readings = Readings() if raw is None else self._intake.take(time, raw)
        for name, value in readings.settings.items():
            if name != ENABLE:
                (self._entered if name in self._tags.setpoints else self._inputs)[name] = value
        aims = self._aims(time)
        sample = self._step(time, interval, readings, aims)
        mode = self._act(number, readings, sample) if raw is not None else "offline"
        self._last = number
        held = self._inputs | {name + SETPOINT: aim[0] if isinstance(aim, list) else aim for name, aim in aims.items()}
        return {**self.rows.of(readings, held, sample), MODE: mode}

    def snapshot(self) -> dict[str, Any]:
        # The tuning is the case's to say, so that an edit to it takes effect at a restart.
        parts = {role: part and part._snapshot(tuning=False) for role, part in self._parts.items()}
        return {**self._source, "inputs": self._inputs, **self._intake.snapshot(), **parts}

    def resume(self, snapshot: Mapping[str, Any], path: Path) -> None:
        for key, own in self._source.items():
            if snapshot[key] != own:
                raise DataError(f"{path} is from another plant: its {key} is {snapshot[key]!r}, and not {own!r}.")
        for role, part in self._parts.items():
            if part and snapshot[role]:
                part._resume(snapshot[role], path)
            elif part or snapshot[role]:
                raise DataError(f"{path} is from another configuration, {'without' if part else 'with'} its {role}.")
        self._intake.resume(snapshot)
        self._inputs, self._last = dict(snapshot["inputs"]), round(snapshot["time"] / self._tags.dt)

    def _bridge(self, number: int) -> float:
        """The interval to predict over, once what a gap has made worthless is forgotten."""
        estimator, controller, dt = self._cycle.estimator, self._cycle.controller, self._tags.dt
        # A plan or a derivative from before the gap would kick the plant. A fresh controller starts without a bump.
        if controller and self._intake.lapsed((number - 1) * dt, self._tags.sensors):
            controller.reset()
        if self._last is not None and number - self._last <= _LONGEST_GAP:
            return (number - self._last) * dt
        if estimator:
            if self._last is not None:
                _log.warning("The last sample is too long ago to predict from, so the estimator starts afresh.")
            estimator.reset()
            estimator._set_time(number * dt)
        return 0.0

    def _aims(self, time: float) -> Values:
        aims: dict[str, Any] = {}
        for name, profile in self._setpoints.items():
            if name + SETPOINT in self._entered:
                aims[name] = self._entered[name + SETPOINT]
            else:
                coming = profile.at(time + self._ahead).tolist()
                aims[name] = coming if len(coming) > 1 else coming[0]
        return aims

    def _step(self, time: float, interval: float, readings: Readings, aims: Values) -> Sample:
        measurements = {name: readings.measurements.get(name) for name in self._tags.sensors}
        late = {name: age for name, age in readings.ages.items() if age >= self._tags.dt}
        # Told of the rounded move, a controller would take it for an operator's, and never add up small changes.
        meant = {
            name: move
            for name, (written, move) in self._rounded.items()
            if math.isclose(self._inputs[name], written, rel_tol=1e-6)
        }
        self._rounded = {}
        sample = self._cycle.step(time, interval, measurements, self._inputs, aims, meant, late)
        self._intake.used(time, readings, {name for estimate in sample.estimates for name in estimate.rejected})
        for name, status in sample.statuses.items():
            self._intake.vouch(name, time, status not in FAILURES)
        return sample

    def _act(self, number: int, readings: Readings, sample: Sample) -> str:
        """Write what may be written, and name the mode. This is the only way to the driver's `write`."""
        switch = [ENABLE] if self._intake.watches(ENABLE) else []
        unread = [name for name in (*self._tags.manipulated, *switch) if name not in readings.settings]
        # By the time now, and not the sample's: the data have aged while the step ran.
        if stale := dict.fromkeys(unread + self._intake.lapsed(self._clock.now() * self._tags.dt)):
            effect = "Nothing is written" if self._write else "The advice is not to be trusted"
            _log.warning("No good data for %s. %s until there is.", listing(stale), effect, extra={"troubles": stale})
            return "stale"
        if not self._write:
            return "advisory"
        automatic = bool(readings.settings.get(ENABLE, True))
        moves = dict(sample.move or {}) if automatic else {}
        outgoing = {name: self._outgoing(name, value) for name, value in moves.items()}
        self._beat = (self._beat + 1) % _BEATS
        done = self.link.write(number, outgoing, {HEARTBEAT: self._beat})
        for name, value in outgoing.items() if done else ():
            scale, offset = self._scales[name]
            self._inputs[name] = scale * value + offset
            if name in self._driver._whole:
                self._rounded[name] = (self._inputs[name], moves[name])
        return "write_failed" if done < 2 else "automatic" if automatic else "manual"

    def _outgoing(self, name: str, move: float) -> float:
        """In the plant's unit. A whole number is the nearest one that is still within the input's limits."""
        scale, offset = self._scales[name]
        value, low, high = ((one - offset) / scale for one in (move, *self._limits[name]))
        if name not in self._driver._whole:
            return value
        return float(np.clip(round(value), np.ceil(low - 1e-9), np.floor(high + 1e-9)))
