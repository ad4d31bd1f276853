"""Carry a saved fit into a case."""

import inspect
import logging
import math
from typing import Any

from estimators import Fit
from flowsheet import DataError, Model, ModelError
from flowsheet.common.files import PathLike
from flowsheet.common.names import listing
from flowsheet.common.units import difference_unit
from flowsheet.model.values import number
from flowsheet.online.estimator import Estimator

_log = logging.getLogger("flowsheet")


class FittedValues:
    """A model takes the values as soon as the file names it, so that whatever is built on it starts from them too."""

    def __init__(self, path: PathLike) -> None:
        self._path, self._fit = path, Fit.load(path)
        self._fitted: list[Model] = []

    def reach_models(self, values: dict[str, Any]) -> None:
        """Replace each model among a case's names by the fitted one."""
        for name, value in values.items():
            if isinstance(value, Model) and not any(value is model for model in self._fitted):
                values[name] = value.with_values(changes) if (changes := self._changes(value)) else value
                self._fitted.append(values[name])

    def reach_parts(self, given: dict[str, Any]) -> dict[str, Any]:
        """The parts of a loaded case, all with the fitted values."""
        given = dict(given)
        self.reach_models(given)
        parts = {role: given[role] for role in ("estimator", "controller") if role in given}
        models = [*self._fitted, *(part.model for part in parts.values())]
        if strays := [name for name in self._fit if not any(name in model.variables for model in models)]:
            raise DataError(f"{self._path} is a fit of another model: this case has no {listing(strays)}.")
        for role, part in parts.items():
            self._tune(role, part)
        if "estimator" in parts and self._fit.process_noise:
            self._tune_noise(parts["estimator"])
        return given

    def _changes(self, model: Model) -> dict[str, float]:
        """The fitted values that this model has a place for and does not hold yet."""
        fit, present, units = self._fit, model.values, model.units
        wanted = {n: number(f"{fit[n]!r} {fit.units[n]}", units[n], f"{self._path}: {n}") for n in fit if n in present}
        return {name: value for name, value in wanted.items() if value != present[name]}

    def _tune(self, role: str, part: Any) -> None:
        """For a part that was built on a model with no name."""
        changes = self._changes(part.model)
        if not changes or "parameters" not in inspect.signature(part.tune).parameters:
            return
        if beyond := [name for name in changes if name not in part.model.parameters]:
            raise ModelError(
                f"The fitted {listing(beyond)} cannot reach the {role}. Give its model a name on a line of its own, "
                f"as in `model = plant.compile()`, and build the {role} on that."
            )
        part.tune(parameters=changes)

    def _tune_noise(self, estimator: Estimator) -> None:
        """Only a fit of the noise gives levels for a filter: otherwise `sensors` holds the errors of a free run."""
        fit, model = self._fit, estimator.model
        # The variance of a random walk grows with the interval, and that of an input's mean over it falls.
        growth = math.sqrt(estimator.dt / number(f"{fit.dt!r} {fit.time_unit}", model.time_unit, "dt"))
        levels = [("sensors", name, std) for name, std in fit.sensors.items() if name in estimator.sensors]
        levels += [
            ("process_noise", name, std / growth if name in model.inputs else std * growth)
            for name, std in fit.process_noise.items()
        ]
        for option, name, std in levels:
            try:
                estimator.tune(**{option: {name: f"{std!r} {difference_unit(fit.units[name])}"}})
            except ModelError as error:
                _log.warning("The estimator does not take the fitted noise of %s. %s", name, error)
