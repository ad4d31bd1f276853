"""One sample of estimation and control: the stepping logic that a simulated loop and a live one share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from flowsheet.common.errors import ModelError
from flowsheet.model.values import Values
from flowsheet.online.controller import Controller
from flowsheet.online.estimate import Estimate
from flowsheet.online.estimator import Estimator
from flowsheet.online.move import Move
from flowsheet.online.status import Status

ESTIMATOR_STATUS, CONTROLLER_STATUS = "estimator.status", "controller.status"


@dataclass(frozen=True)
class Sample:
    """What one cycle gave. `statuses` has the gravest of each part, by the name of its column."""

    estimate: Estimate | None
    move: Move | None
    statuses: dict[str, str]
    estimates: Sequence[Estimate]  # after each prediction and correction; a late value has its own


class Cycle:
    """Either part may be absent. Without an estimator, the controller acts on the last value of each measurement."""

    def __init__(self, estimator: Estimator | None, controller: Controller | None) -> None:
        for role, part, kind in (("estimator", estimator, Estimator), ("controller", controller, Controller)):
            if part is not None and not isinstance(part, kind):
                raise ModelError(f"The {role} must be one of flowsheet's {role}s, got a {type(part).__name__}.")
        self.estimator, self.controller = estimator, controller
        self.manipulated: tuple[str, ...] = controller.manipulated if controller else ()
        self._estimator_inputs = estimator.model.inputs if estimator else ()
        self._controller_inputs = controller.model.inputs if controller else ()
        estimated = estimator.model.states if estimator else ()
        # Those that the plant has to report.
        self.inputs = tuple(
            n for n in dict.fromkeys(self._estimator_inputs + self._controller_inputs) if n not in estimated
        )
        self._sensors = tuple(estimator.sensors) if estimator else ()
        self._last_readings: dict[str, Any] = {}

    def step(
        self,
        time: float,
        interval: float,
        measurements: Values,
        inputs: Values,
        setpoints: Values | None,
        previews: Values | None = None,
        ages: Mapping[str, float] | None = None,
    ) -> Sample:
        """Take the sample at `time`, which is `interval` after the one before (0 for the first).

        `inputs` are as the plant has them now: a manipulated input has had its value since the last sample, and any
        other keeps its value until the next. `previews` has the coming values of measured disturbances. `ages` says how
        long ago late measurements were taken; an estimator without `max_delay` takes them for fresh.
        """
        estimate = move = None
        statuses, estimates = {}, []
        if self.estimator:
            estimates = self._estimates(self.estimator, interval, measurements, inputs, ages or {})
            estimate = estimates[-1]
            statuses[ESTIMATOR_STATUS] = max((one.status for one in estimates), key=lambda name: Status[name.upper()])
        if self.controller:
            known = {name: inputs[name] for name in self._controller_inputs if name in inputs}
            state = self._held(measurements) if estimate is None else estimate
            move = self.controller.step(state, setpoints, inputs={**known, **(previews or {})}, time=time)
            statuses[CONTROLLER_STATUS] = move.status
        return Sample(estimate, move, statuses, estimates)

    def _estimates(
        self, estimator: Estimator, interval: float, measurements: Values, inputs: Values, ages: Mapping[str, float]
    ) -> list[Estimate]:
        known = {name: inputs[name] for name in self._estimator_inputs if name in inputs}
        applied = {name: known[name] for name in self.manipulated if name in known}
        late = [name for name in ages if name in self._sensors] if "correct_late" in estimator._routines else []
        fresh = {name: measurements[name] for name in self._sensors if name in measurements and name not in late}
        estimates = [estimator.predict(applied, dt=interval)] if interval else []
        estimates.append(estimator.correct(fresh, inputs=known))
        now = estimates[-1].time
        return estimates + [estimator.correct({name: measurements[name]}, time=now - ages[name]) for name in late]

    def _held(self, measurements: Values) -> Values:
        for name, value in measurements.items():
            if value is not None and value == value:
                self._last_readings[name] = value
            else:
                self._last_readings.setdefault(name, float("nan"))
        return self._last_readings
