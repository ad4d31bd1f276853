"""Sorts what a driver has read into good, late, repeated and bad values, and knows how long each can be trusted."""

import logging
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from flowsheet.common.errors import ModelError
from flowsheet.common.names import listing
from flowsheet.common.units import magnitude
from flowsheet.loop.sensor import Channel
from flowsheet_cli.live.tags import ENABLE, TIME, Tags


@dataclass
class Readings:
    """The good values of one sample, in the model's units."""

    measurements: dict[str, float] = field(default_factory=dict)  # only the new ones
    ages: dict[str, float] = field(default_factory=dict)
    settings: dict[str, float] = field(default_factory=dict)  # inputs, set points and the enable switch


class Intake:
    """A value lapses `timeout` after it was sampled. A slow sensor has its period and its delay on top of that."""

    def __init__(self, tags: Tags, units: Mapping[str, str], sensors: Mapping[str, Channel], timeout: float) -> None:
        self._tags, self._timeout = tags, timeout
        self._units = {name: units.get(name) or signal.unit for name, signal in tags.signals.items()}
        self._scales = {name: tags.scale(name, unit) for name, unit in self._units.items()}
        self._patience = {name: timeout + (one.every - 1 + one.lag) * tags.dt for name, one in sensors.items()}
        self._settings = (*tags.manipulated, *tags.disturbances, *tags.setpoints, ENABLE)
        self._good_until = dict.fromkeys(tags.needed, -math.inf)
        self._stamps: dict[str, float] = {}
        self._checked = False

    def take(self, time: float, raw: Mapping[str, Any]) -> Readings:
        self._check(raw)
        readings, clock = Readings(), raw.get(TIME)
        now = (clock if isinstance(clock, datetime) else datetime.now(UTC)).timestamp()
        for name in self._tags.sensors:
            value, stamp = self._split(name, raw.get(name))
            if value is None or (stamp is not None and stamp == self._stamps.get(name)):
                continue
            age = 0.0 if stamp is None else max(now - stamp, 0.0) * self._tags.pace
            if age <= self._patience.get(name, self._timeout):
                readings.measurements[name], readings.ages[name] = value, age
                self._stamps |= {} if stamp is None else {name: stamp}
        # A setting keeps the time stamp of its last change, so its age says nothing.
        for name in self._settings:
            if name in raw:
                value, signal = self._split(name, raw[name])[0], self._tags.signals[name]
                if value is not None and name in self._tags.setpoints and not signal.min <= value <= signal.max:
                    value = None
                self.vouch(name, time, value is not None)
                readings.settings |= {} if value is None else {name: value}
        return readings

    def used(self, time: float, readings: Readings, rejected: Collection[str]) -> None:
        """Count the measurements as good data, but for those that the estimator left out."""
        for name, age in readings.ages.items():
            if name not in rejected:
                self._good_until[name] = time - age + self._patience.get(name, self._timeout)

    def vouch(self, name: str, time: float, good: bool) -> None:
        """Watch `name` from now on."""
        self._good_until[name] = time + self._timeout if good else self._good_until.get(name, -math.inf)

    def watches(self, name: str) -> bool:
        return name in self._good_until

    def lapsed(self, time: float, names: Iterable[str] | None = None) -> list[str]:
        return [name for name in (self._good_until if names is None else names) if self._good_until[name] < time]

    def snapshot(self) -> dict[str, Any]:
        until = {name: self._good_until[name] for name in self._tags.sensors if self._good_until[name] > -math.inf}
        return {"good until": until, "stamps": self._stamps}

    def resume(self, snapshot: Mapping[str, Any]) -> None:
        self._good_until |= {name: time for name, time in snapshot["good until"].items() if name in self._tags.sensors}
        self._stamps = dict(snapshot["stamps"])

    def _split(self, name: str, given: Any) -> tuple[float | None, float | None]:
        """(value, time stamp); the value is None if it is not one finite number."""
        value, stamp = given if isinstance(given, tuple) and len(given) == 2 else (given, None)
        try:
            scale, offset = self._scales[name]
            value = scale * float(magnitude(value, self._units[name], name)) + offset
            return (value if math.isfinite(value) else None), (None if stamp is None else stamp.timestamp())
        except (AttributeError, ModelError, OverflowError, OSError, TypeError, ValueError):
            return None, None

    def _check(self, raw: Mapping[str, Any]) -> None:
        """A misspelt enable switch must not pass for none."""
        self._tags.check(raw.keys() - {TIME}, "what the driver read")
        if not self._checked and (unread := [name for name in self._tags.disturbances if name not in raw]):
            logging.getLogger("flowsheet").warning("Not read, so taken as constant: %s.", listing(unread))
        self._checked = True
