"""From the ways in which a user states noise to a covariance matrix with names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from flowsheet.common.errors import ModelError
from flowsheet.common.names import listing
from flowsheet.compiler.system import System
from flowsheet.model.values import expand, scalar_names

Array = NDArray[np.float64]
# Standard deviations by name, (names, covariance), or a covariance of all the names in their order.
Noise = Mapping[str, Any] | tuple[Sequence[str], ArrayLike] | ArrayLike


@dataclass(frozen=True)
class Covariance:
    names: tuple[str, ...]
    matrix: Array

    def over(self, names: Sequence[str], others: Array) -> Array:
        """The covariance of `names`: this one where it speaks, and `others` among the rest."""
        places = {name: place for place, name in enumerate(names)}
        rows, result = [places[name] for name in self.names], others.copy()
        result[rows, :] = result[:, rows] = 0.0
        result[np.ix_(rows, rows)] = self.matrix
        return result


def read_noise(system: System, noise: Noise | None, what: str, order: Sequence[str] = ()) -> Covariance:
    """Check and convert `noise`. `order` names the rows of a matrix that comes without names."""
    if noise is None:
        return Covariance((), np.zeros((0, 0)))
    if isinstance(noise, Mapping):
        deviations = expand(system, dict(noise), what, difference=True)
        for name, deviation in deviations.items():
            if not 0 <= deviation < 1e150:
                raise ModelError(f"{what}[{name!r}] is a standard deviation, so it cannot be {deviation:g}.")
        return Covariance(tuple(deviations), np.diag(np.square(list(deviations.values()))))
    if isinstance(noise, tuple) and len(noise) == 2 and np.asarray(noise[0]).dtype.kind == "U":
        order, noise = scalar_names(system, noise[0], what), noise[1]
    return Covariance(tuple(order), _checked(noise, order, what))


def read_sensors(system: System, sensors: Noise | None, order: Sequence[str] = ()) -> Covariance:
    """As `read_noise`, for readings, none of which may be free of noise."""
    noise = read_noise(system, sensors, "sensors", order)
    deviations = np.sqrt(noise.matrix.diagonal())
    for name, deviation in zip(noise.names, deviations, strict=True):
        if deviation == 0:
            raise ModelError(f"sensors[{name!r}] must be above zero. Give a very precise sensor a small value.")
    if np.linalg.eigvalsh(noise.matrix / deviations / deviations[:, None]).min(initial=1) < 1e-12:
        raise ModelError("sensors: the covariance is singular, so one sensor repeats the others. Leave it out.")
    return noise


def _checked(given: Any, names: Sequence[str], what: str) -> Array:
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if not names or matrix.shape != (len(names), len(names)):
        bare = f", or a {len(names)} by {len(names)} covariance of {listing(names)}" if names else ""
        raise ModelError(
            f"{what} takes standard deviations by name, as in {{'level': 0.1}}, or a pair (names, covariance){bare}."
        )
    if not np.isfinite(matrix).all():
        raise ModelError(f"{what}: the covariance must be finite.")
    scale = np.sqrt(np.abs(matrix.diagonal())) + 1e-150
    correlation = matrix / scale / scale[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-8 or np.linalg.eigvalsh(correlation).min() < -1e-8:
        raise ModelError(f"{what}: a covariance must be symmetric and positive semi-definite, and this one is not.")
    return (matrix + matrix.T) / 2
