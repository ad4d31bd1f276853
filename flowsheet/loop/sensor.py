"""A simulated instrument."""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from functools import partial
from itertools import repeat
from numbers import Real
from typing import Any

import numpy as np

from flowsheet.common.errors import ModelError
from flowsheet.common.names import choose
from flowsheet.common.signal import Signal
from flowsheet.model.values import number


@dataclass(frozen=True)
class Sensor:
    """How a `Loop` reads one variable of its plant.

    `std` is the noise's standard deviation, and `noise` its distribution: "gaussian" or "uniform". `correlation` is
    that between one reading's noise and the next. The reading is off by `bias + drift * time`. One is taken every
    `period` (by default every sample), arrives `delay` later, and is lost with probability `dropout`. Times are
    rounded up to whole samples.
    """

    std: Any = 0.0
    _: KW_ONLY
    noise: str = "gaussian"
    correlation: float = 0.0
    bias: Any = 0.0
    drift: Any = 0.0
    period: Any = None
    delay: Any = 0.0
    dropout: float = 0.0

    def __post_init__(self) -> None:
        choose("noise", self.noise, ("gaussian", "uniform"))
        for option, value, least in (("correlation", self.correlation, -1), ("dropout", self.dropout, 0)):
            if not isinstance(value, Real) or not least <= value <= 1:
                raise ModelError(f"A sensor's {option} must lie between {least} and 1, got {value!r}.")


class Channel:
    """A sensor on one variable. It reads at `every` so many samples, and a reading arrives `lag` samples later."""

    def __init__(self, sensor: Sensor, signal: Signal, time_unit: str, dt: float) -> None:
        what = f"The sensor of {signal.name!r}"
        rate_unit = signal.unit and time_unit and f"({signal.unit})/({time_unit})"
        values = {
            "std": number(sensor.std, signal.unit, f"{what}: std", difference=True),
            "period": number(dt if sensor.period is None else sensor.period, time_unit, f"{what}: period"),
            "delay": number(sensor.delay, time_unit, f"{what}: delay"),
        }
        for option, value in values.items():
            if value < 0:
                raise ModelError(f"{what}: {option} cannot be negative, got {value:g}.")
        self._sensor, self._name, self._std = sensor, signal.name, values["std"]
        self._bias = number(sensor.bias, signal.unit, f"{what}: bias", difference=True)
        self._drift = number(sensor.drift, rate_unit, f"{what}: drift", difference=True) * dt
        every, self.lag = (math.ceil(values[option] / dt - 1e-9) for option in ("period", "delay"))
        self.every = max(every, 1)

    def errors(self, seed: int) -> Iterator[float]:
        """The error at each sample, without end. It is NaN at those that give no reading."""
        chance = stream(seed, "dropout", self._name)
        for taken, noise in enumerate(_noise(self._sensor, stream(seed, "noise", self._name))):
            error = self._std * noise + self._bias + self._drift * (taken * self.every)
            yield error if chance.random() >= self._sensor.dropout else math.nan
            yield from repeat(math.nan, self.every - 1)


def stream(seed: int, purpose: str, name: str) -> np.random.Generator:
    """Random numbers that depend on the seed and the name alone, so that adding a sensor changes no other."""
    return np.random.default_rng([seed, *f"{purpose} {name}".encode()])


def _noise(sensor: Sensor, random: np.random.Generator) -> Iterator[float]:
    """With unit variance from the first reading on."""
    draw = random.standard_normal if sensor.noise == "gaussian" else partial(random.uniform, -(3**0.5), 3**0.5)
    noise, fresh = draw(), math.sqrt(1 - sensor.correlation**2)
    while True:
        yield noise
        noise = sensor.correlation * noise + fresh * draw()
