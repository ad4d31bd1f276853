"""A record in a model's names and units, laid on the grid over which the model is stepped."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flowsheet import DataError, Record
from flowsheet.common.names import listing
from flowsheet.compiler.system import System
from flowsheet.model.profiles import held_over_gaps
from flowsheet.model.values import Array
from flowsheet.records.matching import extract

_LONGEST = 1.5  # times the usual interval; a longer one is split
_SPARSEST = 100  # steps for each row, beyond which a record is mostly gap


@dataclass(frozen=True)
class Experiment:
    """Arrays with a row for each point of the grid. `rows` are the points that the record has."""

    time: Array
    inputs: Array
    measured: Array  # NaN where there is no reading
    rows: np.ndarray
    dt: float  # the usual interval


def read_experiment(
    system: System, record: Record, sensors: Sequence[str], constants: Mapping[str, float], columns: Mapping[str, str]
) -> Experiment:
    """`constants` are the inputs that need no column."""
    recorded = [signal.name for signal in system.inputs if signal.name not in constants]
    units = {name: system.signal(name).unit for name in (*recorded, *sensors)}
    time, found = extract(record, units, time_unit=system.time_unit, columns=columns, optional=units)
    if missing := [name for name in recorded if name not in found or not np.isfinite(found[name]).any()]:
        raise DataError(
            f"The record has no values for the input {listing(missing)}; its columns are {listing(record.names)}. "
            f"Name one in columns=, or give a constant, as in inputs={{{missing[0]!r}: 0.0}}."
        )
    measured = np.column_stack([found.get(name, np.full(len(time), np.nan)) for name in sensors])
    if not np.isfinite(measured).any():
        raise DataError(
            f"The record has no readings of {listing(sensors)}; its columns are {listing(record.names)}. "
            f"Say which is which, as in columns={{{sensors[0]!r}: 'its column'}}."
        )
    grid, rows, dt = _grid(system, time)
    inputs = np.tile([constants.get(signal.name, 0.0) for signal in system.inputs], (len(grid), 1))
    for index, signal in enumerate(system.inputs):
        if signal.name in recorded:
            inputs[:, index] = held_over_gaps(grid[rows], found[signal.name]).at(grid)
            inputs[rows, index] = np.where(np.isfinite(found[signal.name]), found[signal.name], inputs[rows, index])
    readings = np.full((len(grid), len(sensors)), np.nan)
    readings[rows] = np.where(np.isfinite(measured), measured, np.nan)
    return Experiment(grid, inputs, readings, rows, dt)


def _grid(system: System, time: Array) -> tuple[Array, np.ndarray, float]:
    intervals = np.diff(time)
    dt = system.sample_time or (float(np.median(intervals[intervals > 0])) if intervals.any() else 1.0)
    if system.sample_time:
        samples = (time - time[0]) / dt
        if np.abs(samples - samples.round()).max() > 0.25:
            raise DataError(f"The record's times do not fall on the model's samples, which are {dt:g} apart.")
        time, steps = time[0] + dt * samples.round(), np.diff(samples.round())
    else:
        steps = np.where(intervals > _LONGEST * dt, np.ceil(intervals / dt), 1) if system.states else 0 * intervals
    rows = np.concatenate([[0], np.cumsum(np.maximum(steps, 1))])
    if rows[-1] > max(_SPARSEST * len(time), 100_000):
        gap = int(intervals.argmax())
        raise DataError(
            f"The record jumps from time {time[gap]:g} to {time[gap + 1]:g}, where its usual interval is {dt:g}. "
            "Split it there, and give the parts as a list of records."
        )
    rows = rows.astype(int)
    return np.interp(np.arange(rows[-1] + 1), rows, time), rows, dt
