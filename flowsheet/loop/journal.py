"""Collects a loop's samples into its record."""

from collections.abc import Mapping, Sequence

import numpy as np

from flowsheet.compiler.system import System, names_of
from flowsheet.loop.cycle import Cycle, Sample
from flowsheet.loop.performance import ESTIMATE, MEASURED, SETPOINT
from flowsheet.loop.plant import SimulatedPlant
from flowsheet.loop.result import LoopRecord, Outline, loop_record
from flowsheet.model.model import system_of
from flowsheet.model.values import Array
from flowsheet.records.record import STD, Record

_MOST_PANELS = 10


class Journal:
    """The estimates kept are those of the estimator's states, and of what the controller tracks or limits."""

    def __init__(
        self,
        system: System,
        cycle: Cycle,
        plant: SimulatedPlant,
        times: Array,
        setpoints: Mapping[str, Array],
        scheduled: Sequence[str],
    ) -> None:
        self._system, self._cycle, self._plant, self._times = system, cycle, plant, times
        self._setpoints, self._scheduled = setpoints, scheduled
        controller, estimator = cycle.controller, cycle.estimator
        self._limits = dict(controller.limits) if controller else {}
        self._zones = dict(controller.zones) if controller else {}
        self._watched = [name for name in (*setpoints, *self._zones, *self._limits) if name not in cycle.inputs]
        self._states = estimator.model.states if estimator else ()
        known = system_of(estimator.model).positions if estimator else {}
        self._derived = [name for name in dict.fromkeys(self._watched) if name in known and name not in self._states]
        self._estimates = np.empty((2, times.size, len(self._states) + len(self._derived)))
        self._statuses: dict[str, list[str]] = {}
        self._step_times = np.empty(times.size)

    def note(self, row: int, sample: Sample, seconds: float) -> None:
        self._step_times[row] = seconds
        if (estimate := sample.estimate) is not None:
            values, deviations = self._estimates[:, row]
            values[:] = *estimate._state, *(estimate[name] for name in self._derived)
            spread = np.sqrt(np.maximum(np.diagonal(estimate.covariance), 0))
            deviations[:] = *spread, *(estimate.std(name) for name in self._derived)
        for column, status in sample.statuses.items():
            self._statuses.setdefault(column, []).append(status)

    def record(self) -> LoopRecord:
        """The samples that the plant has completed."""
        system, plant, cycle, rows = self._system, self._plant, self._cycle, self._plant.recorded
        columns, units = {}, {}

        def add(source: System, name: str, suffix: str, values: Array) -> None:
            columns[name + suffix], units[name + suffix] = values[:rows], source.signal(name).unit

        for name, values in zip(plant.names, plant.truth.T, strict=True):
            add(system, name, "", values)
        for name, values in plant.readings.items():
            add(system, name, MEASURED, values)
        if cycle.estimator:
            for index, name in enumerate((*self._states, *self._derived)):
                for suffix, values in zip((ESTIMATE, ESTIMATE + STD), self._estimates[:, :, index], strict=True):
                    add(system_of(cycle.estimator.model), name, suffix, values)
        if cycle.controller:
            for name, values in self._setpoints.items():
                add(system_of(cycle.controller.model), name, SETPOINT, values)

        statuses = {column: values[:rows] for column, values in self._statuses.items()}
        record = Record(self._times[:rows], {**columns, **statuses}, units=units, time_unit=system.time_unit)
        outline = Outline(self._limits, self._zones, (*self._scheduled,), self._panels(record), self._step_times[:rows])
        result = loop_record(record, outline, (*names_of(system.inputs), *self._scheduled))
        result._events = tuple(plant.events)
        return result

    def _panels(self, record: Record) -> tuple[str, ...]:
        """What the controller holds, then what is measured or estimated, as far as there is room, then the inputs."""
        inputs = list(dict.fromkeys((*self._cycle.manipulated, *self._scheduled)))
        states = [name for name in self._states or names_of(self._system.states) if name in record]
        outputs = dict.fromkeys((*self._watched, *self._plant.readings, *states))
        shown = [name for name in outputs if name in record and name not in inputs]
        return (*shown[: max(_MOST_PANELS - len(inputs), _MOST_PANELS // 2)], *inputs[:_MOST_PANELS])
