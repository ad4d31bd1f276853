"""What a fit and a score return, and the stored form of a fit."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from flowsheet import DataError, ModelError, Record
from flowsheet.common.files import PathLike, read_document, write_document
from flowsheet.common.names import UnknownName, unknown
from flowsheet.model.revalue import FIT_VERSION, Fitted
from flowsheet.model.values import Array

_PLAIN = ("initial", "rmse", "validation", "sensors", "process_noise", "dt", "time_unit", "notes", "assumptions")


@dataclass(frozen=True)
class Score:
    """A model's free run against a record: each sensor's `rmse` after the warm-up, and the `prediction` itself."""

    rmse: dict[str, float]
    prediction: Record


@dataclass(frozen=True)
class Estimated:
    """One parameter of a fit."""

    value: float
    unit: str
    std: float  # infinite if undetermined
    min: float
    max: float


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Fitted):
    """The fitted parameters by name. `model.with_values(fit)` is the fitted model, and `print(fit)` a summary.

    correlation    between the parameters, in their order
    initial        the first state, a dict for each record
    rmse           of each sensor in the free run; `validation` is the same on the validation record
    sensors, process_noise, dt    noise levels, as an estimator takes them
    notes          what deserves attention, in words; `assumptions` says what the intervals rest on
    predictions    a Record for each record: inputs, states, sensors, and the readings as "<sensor>.measured"
    residuals      a Record for each record: reading less prediction. Neither is saved.
    """

    _parameters: Mapping[str, Estimated]
    _degrees_of_freedom: float
    correlation: Array
    initial: tuple[dict[str, float], ...]
    rmse: dict[str, float]
    validation: dict[str, float]
    sensors: dict[str, float]
    process_noise: dict[str, float]
    dt: float
    time_unit: str
    notes: tuple[str, ...]
    assumptions: str
    units: dict[str, str]  # of every name above
    predictions: tuple[Record, ...] = field(default=())
    residuals: tuple[Record, ...] = field(default=())

    def __getitem__(self, name: str) -> float:
        return self._parameter(name).value

    def __iter__(self) -> Iterator[str]:
        return iter(self._parameters)

    def __len__(self) -> int:
        return len(self._parameters)

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The parameters that the data do not determine. They keep their first guess."""
        return tuple(name for name, parameter in self._parameters.items() if math.isinf(parameter.std))

    def std(self, name: str) -> float:
        """The standard error of a parameter; infinite if it is undetermined."""
        return self._parameter(name).std

    def interval(self, name: str, *, level: float = 0.95) -> tuple[float, float]:
        """The confidence interval of a parameter, cut at its limits. See `assumptions`."""
        from scipy.special import stdtrit

        if not isinstance(level, float) or not 0 < level < 1:
            raise ModelError(f"level must lie between 0 and 1, as 0.95 does; got {level!r}.")
        parameter = self._parameter(name)
        half = float(stdtrit(self._degrees_of_freedom, (1 + level) / 2)) * parameter.std
        return max(parameter.value - half, parameter.min), min(parameter.value + half, parameter.max)

    def save(self, path: PathLike) -> Path:
        """Write the fit as JSON, which `Fit.load` and `Model.with_values` read."""
        parameters = {
            name: {key: None if value in (math.inf, -math.inf) else value for key, value in vars(parameter).items()}
            for name, parameter in self._parameters.items()
        }
        content = {
            "parameters": parameters,
            "degrees_of_freedom": self._degrees_of_freedom,
            "correlation": self.correlation.tolist(),
            "units": self.units,
        }
        return write_document(path, "fit", FIT_VERSION, content | {key: getattr(self, key) for key in _PLAIN})

    @classmethod
    def load(cls, path: PathLike) -> "Fit":
        """Read a saved fit."""
        document = read_document(path, "fit", FIT_VERSION)
        try:
            parameters = {name: _stored(entry) for name, entry in document["parameters"].items()}
            levels: dict[str, Any] = {
                key: _numbers(document[key]) for key in ("rmse", "validation", "sensors", "process_noise")
            }
            return cls(
                parameters,
                float(document["degrees_of_freedom"]),
                np.array(document["correlation"], dtype=float).reshape(len(parameters), len(parameters)),
                tuple(map(_numbers, document["initial"])),
                **levels,
                dt=float(document["dt"]),
                time_unit=str(document["time_unit"]),
                notes=tuple(map(str, document["notes"])),
                assumptions=str(document["assumptions"]),
                units={
                    name: str(document["units"][name])
                    for name in {*parameters, *document["units"]}.union(*levels.values())
                },
            )
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise DataError(f"{path} is damaged: a part of the fit is missing or wrong ({error!r}).") from error

    def __repr__(self) -> str:
        shown = {name: "" if unit == "1" else unit for name, unit in self.units.items()}
        rows = [("parameter", "value", "95 % interval", "unit")] if self else []
        for name, value in self.items():
            low, high = self.interval(name)
            digits = int(np.clip(2 + np.ceil(np.log10(abs(value) / (high - low or 1.0) + 1)), 4, 10))
            interval = "undetermined" if name in self.undetermined else f"{low:.{digits}g} to {high:.{digits}g}"
            rows.append((name, f"{value:.{digits}g}", interval, shown[name]))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        levels = {"RMSE": self.rmse, "Validation RMSE": self.validation}
        if self.process_noise:
            levels |= {
                "Sensor noise": self.sensors,
                f"Process noise over {self.dt:g} {self.time_unit}": self.process_noise,
            }
        for label, values in levels.items():
            if values:
                listed = (f"{name} {value:.3g} {shown[name]}".rstrip() for name, value in values.items())
                lines.append(f"{label}: {', '.join(listed)}")
        return "\n".join([*lines, *self.notes, *([self.assumptions] if self else [])])

    def _parameter(self, name: str) -> Estimated:
        if name not in self._parameters:
            raise unknown(name, self._parameters, "fitted parameter", UnknownName)
        return self._parameters[name]


def _numbers(values: Mapping[str, Any]) -> dict[str, float]:
    return {name: float(value) for name, value in values.items()}


def _stored(entry: Mapping[str, Any]) -> Estimated:
    absent = {"std": math.inf, "min": -math.inf, "max": math.inf}
    limits = {key: default if entry[key] is None else float(entry[key]) for key, default in absent.items()}
    return Estimated(float(entry["value"]), str(entry["unit"]), **limits)
