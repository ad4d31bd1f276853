"""The columns of a live log."""

import math
from collections.abc import Mapping

import numpy as np

from flowsheet.loop.cycle import CONTROLLER_STATUS, ESTIMATOR_STATUS, Cycle, Sample
from flowsheet.loop.performance import ESTIMATE, MEASURED, SETPOINT
from flowsheet.model.model import system_of
from flowsheet.records.record import STD
from flowsheet.records.stored import TEXT
from flowsheet_cli.live.folder import Row
from flowsheet_cli.live.intake import Readings
from flowsheet_cli.live.tags import MOVE, Tags

MODE, STEP_TIME, SKIPPED = "live.mode", "live.step_time", "live.skipped"


class Rows:
    """Sensors and inputs have their bare names, so that an estimator or a fit can take the log as it is."""

    def __init__(self, tags: Tags, cycle: Cycle) -> None:
        self._tags, estimator, controller = tags, cycle.estimator, cycle.controller
        self._states = estimator.model.states if estimator else ()
        known = system_of(estimator.model).positions if estimator else {}
        watched = dict.fromkeys((*controller.tracked, *controller.zones, *controller.limits) if controller else ())
        self._derived = [name for name in watched if name in known and name not in (*self._states, *cycle.inputs)]
        columns = [(name, "") for name in (*tags.needed, *tags.disturbances)]
        columns += [(name, suffix) for name in tags.manipulated for suffix in (MEASURED, MOVE)]
        columns += [(name.removesuffix(SETPOINT), SETPOINT) for name in tags.setpoints]
        columns += [(name, end) for name in (*self._states, *self._derived) for end in (ESTIMATE, ESTIMATE + STD)]
        self.units = {name + suffix: tags.signal(name).unit for name, suffix in columns}
        self.units |= {
            name: TEXT for name, part in ((ESTIMATOR_STATUS, estimator), (CONTROLLER_STATUS, controller)) if part
        }
        self.units |= {MODE: TEXT, STEP_TIME: "s", SKIPPED: ""}

    def of(self, readings: Readings, held: Mapping[str, float], sample: Sample) -> Row:
        """`held` has the inputs and set points from this sample on. A missing value is left out."""
        numbers = {**held, **readings.measurements}
        numbers |= {name + MEASURED: readings.settings.get(name, math.nan) for name in self._tags.manipulated}
        numbers |= {name + MOVE: value for name, value in (sample.move or {}).items()}
        if (estimate := sample.estimate) is not None:
            spreads = np.sqrt(np.maximum(estimate.covariance.diagonal(), 0)).tolist()
            spreads += [estimate.std(name) for name in self._derived]
            for name, spread in zip((*self._states, *self._derived), spreads, strict=True):
                numbers[name + ESTIMATE], numbers[name + ESTIMATE + STD] = estimate[name], spread
        return {**{name: float(value) for name, value in numbers.items() if math.isfinite(value)}, **sample.statuses}

    def line(self, time: float, row: Row) -> str:
        """A row for the operator to read."""
        shown = [*self._tags.sensors, *(name + MOVE for name in self._tags.manipulated)]
        values = [f"{name} {row[name]:.5g}" if name in row else f"{name} -" for name in shown]
        faults = [
            f"{name} {row[name]}" for name in (ESTIMATOR_STATUS, CONTROLLER_STATUS) if row.get(name, "ok") != "ok"
        ]
        return "  ".join([f"{time:.10g} {self._tags.time_unit}", str(row[MODE]), *values, *faults])
