"""A simulated instrument."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from flowsheet.common.errors import ModelError
from flowsheet.common.names import choose
from flowsheet.common.signal import Signal
from flowsheet.model.values import Array, number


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


@dataclass(frozen=True)
class Channel:
    """A sensor over one run. `errors` is NaN at the samples that give no reading; `lag` is the delay in samples."""

    errors: Array
    lag: int


def channel(sensor: Sensor, signal: Signal, time_unit: str, dt: float, samples: int, seed: int) -> Channel:
    what = f"The sensor of {signal.name!r}"
    rate_unit = signal.unit and time_unit and f"({signal.unit})/({time_unit})"
    values: Mapping[str, float] = {
        "std": number(sensor.std, signal.unit, f"{what}: std", difference=True),
        "period": number(dt if sensor.period is None else sensor.period, time_unit, f"{what}: period"),
        "delay": number(sensor.delay, time_unit, f"{what}: delay"),
    }
    for option, value in values.items():
        if value < 0:
            raise ModelError(f"{what}: {option} cannot be negative, got {value:g}.")
    bias = number(sensor.bias, signal.unit, f"{what}: bias", difference=True)
    drift = number(sensor.drift, rate_unit, f"{what}: drift", difference=True)
    every, lag = (math.ceil(values[option] / dt - 1e-9) for option in ("period", "delay"))

    taken = np.arange(0, samples, max(every, 1))
    noise = values["std"] * _noise(sensor, taken.size, stream(seed, "noise", signal.name))
    kept = stream(seed, "dropout", signal.name).random(taken.size) >= sensor.dropout
    errors = np.full(samples, np.nan)
    errors[taken[kept]] = (noise + bias + drift * dt * taken)[kept]
    return Channel(errors, lag)


def stream(seed: int, purpose: str, name: str) -> np.random.Generator:
    """Random numbers that depend on the seed and the name alone, so that adding a sensor changes no other."""
    return np.random.default_rng([seed, *f"{purpose} {name}".encode()])


def _noise(sensor: Sensor, size: int, random: np.random.Generator) -> Array:
    """With unit variance from the first reading on."""
    noise = random.standard_normal(size) if sensor.noise == "gaussian" else random.uniform(-(3**0.5), 3**0.5, size)
    if sensor.correlation:
        fresh = math.sqrt(1 - sensor.correlation**2)
        for index in range(1, size):
            noise[index] = sensor.correlation * noise[index - 1] + fresh * noise[index]
    return noise
