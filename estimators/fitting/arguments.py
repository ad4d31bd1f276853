"""From a user's arguments to a checked fitting problem."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from estimators.fitting.experiment import Experiment, read_experiment
from estimators.fitting.shooting import Shooting
from estimators.fitting.trajectory import simulator
from flowsheet import DataError, ModelError, Record
from flowsheet.common.names import listing, unknown
from flowsheet.compiler.system import System, names_of
from flowsheet.model.revalue import with_values
from flowsheet.model.values import Values, expand, number, require_among, scalar_names, spread
from flowsheet.online.limits import read_limits


def stated_noise(system: System, sensors: Any) -> dict[str, float]:
    """Each sensor's standard deviation, NaN where it is to be found."""
    given = spread(system, sensors, "sensors") if isinstance(sensors, Mapping) else {}
    levels = dict.fromkeys(given or scalar_names(system, sensors, "sensors"), np.nan)
    if not levels:
        raise ModelError("sensors must name the measured variables, as in sensors=['level'].")
    for name, level in given.items():
        if level is not None:
            levels[name] = number(level, system.signal(name).unit, f"sensors[{name!r}]", difference=True)
            if levels[name] <= 0:
                raise ModelError(f"sensors[{name!r}] is a standard deviation: give a positive one, or None to find it.")
    return levels


def fitted_system(system: System, parameters: Any, limits: Any) -> tuple[System, list[str]]:
    """The system with the first guesses and limits declared, and the names to fit."""
    names = scalar_names(system, parameters, "parameters")
    if states := [name for name in names if name in names_of(system.states)]:
        raise ModelError(f"parameters: {listing(states)} is a state. Its start is fitted unless initial= gives it.")
    require_among(system, names, system.parameters + system.inputs, "parameters")
    if isinstance(parameters, Mapping):
        system = with_values(system, parameters)
    if not (bounds := read_limits(system, limits, "limits")):
        return system, names
    require_among(system, bounds, (*map(system.signal, names), *system.states), "limits")
    signals = {signal.name: signal for signal in system.variables}
    for name, (low, high) in bounds.items():
        signal = signals[name]
        low, high = max(low, signal.min), min(high, signal.max)
        if not low < high:
            raise ModelError(
                f"limits[{name!r}] leaves no room within the model's own, {signal.min:g} to {signal.max:g}."
            )
        signals[name] = replace(signal, min=low, max=high, value=min(max(signal.value, low), high))
    groups: dict[str, Any] = {
        group: tuple(signals[signal.name] for signal in getattr(system, group))
        for group in ("states", "inputs", "parameters", "variables")
    }
    return replace(system, **groups), names


def experiments_of(
    system: System, names: Sequence[str], records: Any, sensors: Sequence[str], inputs: Values | None, columns: Any
) -> list[Experiment]:
    """The records, for a system whose fitted `names` need no column."""
    listed = list(records) if isinstance(records, list | tuple) else [records]
    if not listed or not all(isinstance(record, Record) for record in listed):
        raise DataError("Expected a Record or a list of them. Use read_record or Record.from_pandas.")
    driven = replace(system, inputs=tuple(signal for signal in system.inputs if signal.name not in names))
    constants = expand(system, inputs, "inputs")
    if isinstance(inputs, dict):
        require_among(system, constants, driven.inputs, "inputs")
    # The noise that drives a disturbance is in no record.
    constants = dict.fromkeys(system.default_process_noise, 0.0) | constants
    if not isinstance(columns or {}, Mapping):
        raise ModelError(f"columns must map the model's names to the record's; got {columns!r}.")
    for name in set(columns or {}) - system.positions.keys():
        raise ModelError(f"columns: {unknown(name, system.positions)}")
    read = []
    for index, record in enumerate(listed, 1):
        try:
            read.append(read_experiment(driven, record, sensors, constants, columns or {}))
        except DataError as error:
            if len(listed) == 1:
                raise
            raise DataError(
                f"Record {index} of {len(listed)}: {error}\n"
                "Each record is a run of its own. Join the logs of one run with read_record([online, lab])."
            ) from error
    return read


def known_starts(system: System, initial: Any, count: int) -> list[dict[str, float]]:
    """The given states of each of `count` records."""
    listed = list(initial) if isinstance(initial, list | tuple) else [initial] * count
    if len(listed) != count:
        raise ModelError(f"initial has {len(listed)} entries for {count} records. Give one for all, or one for each.")
    starts = []
    for given in listed:
        values = expand(system, given, "initial")
        if isinstance(given, dict):
            require_among(system, values, system.states, "initial")
        starts.append({name: values[name] for name in names_of(system.states) if name in values})
    return starts


def shooting_problem(
    system: System,
    names: Sequence[str],
    sensors: Sequence[str],
    experiments: Sequence[Experiment],
    known: Sequence[Mapping[str, float]],
    segments: int,
) -> Shooting:
    read = np.any([np.isfinite(experiment.measured).any(axis=0) for experiment in experiments], axis=0)
    if silent := [name for name, found in zip(sensors, read, strict=True) if not found]:
        raise DataError(f"No record has a reading of {listing(silent)}. Name its column in columns=, or leave it out.")
    dt = max(experiment.dt for experiment in experiments)
    # A window on a delayed input must have room for every row that one interval may span.
    spanned = max((np.searchsorted(one.time, one.time + dt) - np.arange(len(one.time))).max() for one in experiments)
    model = simulator(system, tuple(names), tuple(sensors), dt, 3 + int(spanned) if system.delays else 0)
    segments = 1 if system.hybrid else segments  # a later one would lack its past
    return Shooting(model, [system.signal(name) for name in names], sensors, experiments, known, segments)
