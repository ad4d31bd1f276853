"""Noise levels by maximum likelihood of an extended Kalman filter's innovations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from estimators.ekf import EKF
from flowsheet import Model, Record, SolverError
from flowsheet.common.names import listing
from flowsheet.model.model import system_of
from flowsheet.model.values import Array

_REACH = np.log(1e3)  # how far a level may move from its guess, either way
_NUDGE = 1e-5
_VAGUE = 0.5  # relative standard error above which a level deserves a note


@dataclass(frozen=True)
class Levels:
    sensors: dict[str, float]
    process_noise: dict[str, float]
    notes: list[str]


def fit_noise(
    model: Model,
    dt: float,
    runs: Sequence[tuple[Record, Mapping[str, float], Record]],
    stated: Mapping[str, float],
    disturbed: Sequence[str],
    backend: str,
) -> Levels:
    """The noise of the `disturbed` states or inputs, and of the sensors whose `stated` noise is NaN.

    Each run is a record in the model's names, its first state, and the residuals of a free run over it.
    """
    from scipy.optimize import minimize

    sensors, process = _guesses(model, [residuals for *_, residuals in runs], stated, disturbed)
    sought = [name for name, level in stated.items() if np.isnan(level)]
    guess = np.array([*(sensors[name] for name in sought), *process.values()])
    filters = [
        (EKF(model, dt, initial=start, sensors=sensors, process_noise=process, gate=np.inf, backend=backend), record)
        for record, start, _ in runs
    ]

    def levels(logs: Array) -> tuple[dict[str, float], dict[str, float]]:
        values = (guess * np.exp(logs)).tolist()
        return sensors | dict(zip(sought, values, strict=False)), dict(zip(process, values[len(sought) :], strict=True))

    def likelihoods(logs: Array) -> Array:
        of_sensors, of_process = levels(logs)
        for ekf, _ in filters:
            ekf.tune(sensors=of_sensors, process_noise=of_process)
        return np.nan_to_num(np.concatenate([ekf.run(record)["log_likelihood"] for ekf, record in filters]))

    def scores(logs: Array) -> tuple[Array, Array]:
        here = likelihoods(logs)
        return here, np.array([likelihoods(logs + nudge) - here for nudge in _NUDGE * np.eye(len(logs))]) / _NUDGE

    def cost(logs: Array) -> tuple[float, Array]:
        rows, slopes = scores(logs)
        return -rows.mean(), -slopes.mean(axis=1)

    bounds = [(-_REACH, _REACH)] * len(guess)
    found = minimize(cost, 0 * guess, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-7, "maxfun": 100})
    if not np.isfinite(found.fun):
        raise SolverError(
            "The noise levels cannot be fitted, as the filter fails on the record. Run an EKF to see why."
        )
    _, slopes = scores(found.x)
    errors = np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T + 1e-6 * np.eye(len(guess)))))
    labels = [*(f"the sensor {name!r}" for name in sought), *map(repr, process)]
    vague = [label for label, error in zip(labels, errors, strict=True) if error > _VAGUE]
    notes = (
        [f"The noise of {' and of '.join(vague)} is too small, or too like another, to be told well."] if vague else []
    )
    if found.status == 1:
        notes.append(f"The search for the noise of {listing([*sought, *process])} stopped at its limit of steps.")
    return Levels(*levels(found.x), notes)


def _guesses(
    model: Model, residuals: Sequence[Record], stated: Mapping[str, float], disturbed: Sequence[str]
) -> tuple[dict[str, float], dict[str, float]]:
    """A sensor's noise from its residuals' roughness, and process noise of a like share of each state's size."""
    system, sensors = system_of(model), dict(stated)
    for name in (name for name, level in stated.items() if np.isnan(level)):
        changes = np.diff(np.concatenate([record[name][np.isfinite(record[name])] for record in residuals]), prepend=0)
        sensors[name] = max(float(np.sqrt(np.mean(changes**2) / 2)), 1e-8 * system.signal(name).nominal)
    share = np.median([level / system.signal(name).nominal for name, level in sensors.items()])
    return sensors, {name: float(0.5 * share * system.signal(name).nominal) for name in disturbed}
