"""Test estimates by what they predict: the model's run from each, against holding the last reading."""

from collections.abc import Sequence

import numpy as np

from flowsheet import Model, Record, SolverError
from flowsheet.common.progress import tracked
from flowsheet.compiler.system import System
from flowsheet.model.initial import consistent_start
from flowsheet.model.model import system_of
from flowsheet.model.stepper import Stepper
from flowsheet.model.values import Array
from flowsheet.online.rows import filled_forward
from flowsheet_cli.analysis.findings import warn

PREDICTED, HELD = ".predicted", ".held"

_MOST_PREDICTIONS = 2000
_MOST_STRETCHES = 50_000  # of constant input, over all predictions
_RTOL = 1e-6


def forecast(model: Model, log: Record, estimates: Record, sensors: Sequence[str], ahead: float) -> Record:
    """For rows of the log: each sensor's reading, and its "predicted" and "held" values from `ahead` earlier.

    A prediction uses the logged inputs, and no reading after its start. A long log is sampled evenly.
    """
    readings = np.column_stack([log[name] for name in sensors])
    inputs = np.empty((len(log), len(model.inputs)))
    for column, name in enumerate(model.inputs):
        inputs[:, column] = filled_forward(log[name], model.values[name]) if name in log else model.values[name]
    changes = np.flatnonzero(np.diff(inputs, axis=0).any(axis=1)) + 1
    origins, targets = _pairs(log.time, np.isfinite(readings).any(axis=1), changes, ahead)

    system, states = system_of(model), np.column_stack([estimates[name] for name in model.states])
    p = np.array([signal.value for signal in system.parameters])
    x, z = consistent_start(system, None, inputs[0], p)
    names = [system.sensed.get(name, name) for name in sensors]
    stepper = Stepper(system, x, z, inputs[0].copy(), p, names=names, rtol=_RTOL)
    predicted = np.full((targets.size, len(sensors)), np.nan)
    for index in tracked(range(targets.size), targets.size, "Predictions"):
        origin, target = origins[index], targets[index]
        between = changes[np.searchsorted(changes, origin, "right") : np.searchsorted(changes, target)]
        try:
            if system.hybrid:
                stepper = _with_its_past(system, names, (states, z, inputs, p, log.time), origin)
            else:
                stepper.x[:], stepper.z[:], stepper.time = states[origin], z, log.time[origin]
            for start, end in zip((origin, *between), (*between, target), strict=True):
                stepper.u[:] = inputs[start]
                stepper.advance(log.time[end] - log.time[start])
            stepper.u[:] = inputs[target]
            predicted[index], z = stepper.read(), z if system.hybrid else stepper.z.copy()
        except SolverError:
            continue
    if failed := int(np.isnan(predicted).all(axis=1).sum()):
        warn([f"The model could not be run from {failed} of {targets.size} estimates, which are not scored."])

    columns: dict[str, Array] = {}
    for column, name in enumerate(sensors):
        last = filled_forward(readings[:, column], np.nan)[origins]
        columns |= {name: readings[targets, column], name + PREDICTED: predicted[:, column], name + HELD: last}
    units = {column: log.units[name] for name in sensors for column in (name, name + PREDICTED, name + HELD)}
    return Record(log.time[targets], columns, units=units, time_unit=log.time_unit, start=log.start)


def _with_its_past(system: System, names: Sequence[str], run: tuple[Array, ...], origin: int) -> Stepper:
    """A stepper at the row `origin`, which has come there along the estimates for longer than its dead times."""
    assert system.hybrid
    states, z, inputs, p, time = run
    dead = system.hybrid.function(states[origin], z, inputs[origin], p, time[origin])[3].full().sum()
    first = max(int(np.searchsorted(time, time[origin] - 2 * dead, "right")) - 1, 0)
    stepper = Stepper(system, states[first], z, inputs[first], p, time[first], names=names, rtol=_RTOL)
    for row in range(first, origin):
        stepper.advance(time[row + 1] - time[row])
        stepper.x[:], stepper.u[:] = states[row + 1], inputs[row + 1]
    return stepper


def _pairs(time: Array, read: np.ndarray, changes: np.ndarray, ahead: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows with a reading, and for each the row that is `ahead` before it, unless that falls in a gap."""
    targets = np.flatnonzero(read)
    slack = min(np.median(np.diff(time)), ahead) / 2 if time.size > 1 else 0.0
    origins = np.searchsorted(time, time[targets] - ahead + slack, "right") - 1
    usable = (origins >= 0) & (origins < targets) & (time[targets] - time[origins] <= 1.5 * ahead)
    origins, targets = origins[usable], targets[usable]
    stretches = np.sum(np.searchsorted(changes, targets) - np.searchsorted(changes, origins) + 1)
    stride = max(1, int(np.ceil(max(targets.size / _MOST_PREDICTIONS, stretches / _MOST_STRETCHES))))
    return origins[::stride], targets[::stride]


def errors(forecasts: Record, name: str) -> tuple[int, float, float]:
    """The rows that can be scored, and on them the RMS errors of the prediction and of the held reading."""
    misses = np.array([forecasts[name + suffix] - forecasts[name] for suffix in (PREDICTED, HELD)])
    misses = misses[:, np.isfinite(misses).all(axis=0)]
    predicted, kept = np.sqrt(np.mean(misses**2, axis=1)) if misses.size else (np.nan, np.nan)
    return misses.shape[1], float(predicted), float(kept)
