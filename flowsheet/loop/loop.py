"""A plant, an estimator and a controller in a simulated closed loop."""

import copy
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from time import perf_counter
from typing import Any, Literal

import numpy as np

from flowsheet.common.errors import ModelError, SolverError
from flowsheet.common.names import listing
from flowsheet.common.options import count, positive
from flowsheet.common.progress import tracked
from flowsheet.common.repeats import Repeats
from flowsheet.common.sizes import LOOP_SAMPLES, SHORTEN_RUN, check_run
from flowsheet.common.units import conversion
from flowsheet.compiler.system import names_of
from flowsheet.loop.cycle import Cycle
from flowsheet.loop.journal import Journal
from flowsheet.loop.plant import SimulatedPlant
from flowsheet.loop.result import LoopRecord
from flowsheet.loop.sensor import Channel, Sensor
from flowsheet.model.assumptions import warn_of_assumptions
from flowsheet.model.model import Model, system_of
from flowsheet.model.profiles import Profile, profiles
from flowsheet.model.values import Array, Values, expand, number, spread
from flowsheet.online.controller import Controller
from flowsheet.online.estimator import Estimator
from flowsheet.records.record import Record


class Loop:
    """A simulated `plant`, which may differ from the model, with an estimator, a controller or both.

    The plant's sensors are the estimator's, with the noise that it expects. `sensors` overrides them or adds to them,
    by a standard deviation or a `Sensor` for each name. Without an estimator the controller gets the sensors' readings,
    and true values for the rest. `process_noise` shakes the plant's states or inputs by a standard deviation a sample.
    `dt` is needed only with neither an estimator nor a controller.
    """

    def __init__(
        self,
        plant: Model,
        estimator: Estimator | None = None,
        controller: Controller | None = None,
        *,
        dt: Any = None,
        sensors: Values | None = None,
        process_noise: Values | None = None,
    ) -> None:
        if not isinstance(plant, Model):
            raise ModelError(f"plant must be a Model, got a {type(plant).__name__}. Call .compile() on a block.")
        self._plant, self._system = plant, system_of(plant)
        self._cycle = Cycle(estimator, controller)
        self._dt = self._common_interval(dt)
        given = spread(self._system, sensors, "sensors")
        self._sensors = {name: one if isinstance(one, Sensor) else Sensor(one) for name, one in given.items()}
        self._process_noise = expand(self._system, process_noise, "process_noise", difference=True)
        self._check_names()

    @property
    def plant(self) -> Model:
        """The simulated plant."""
        return self._plant

    @property
    def estimator(self) -> Estimator | None:
        """The estimator, if there is one."""
        return self._cycle.estimator

    @property
    def controller(self) -> Controller | None:
        """The controller, if there is one."""
        return self._cycle.controller

    def run(
        self,
        duration: Any,
        *,
        setpoints: Values | None = None,
        inputs: Values | Record | None = None,
        disturbances: Values | Record | None = None,
        initial: Values | Literal["steady"] | None = None,
        preview: bool = False,
        seed: int = 0,
    ) -> LoopRecord:
        """Simulate from time 0, on fresh copies of the estimator and controller, so that a seed gives one result.

        `inputs` are changes that the estimator and controller are told of. `disturbances` change the plant's inputs or
        parameters unmeasured. Those and `setpoints` take a number, `{time: value}` steps, a `Ramp`, a `PRBS`, a
        function of time or a record. With `preview`, the controller knows the coming set points and inputs.
        `initial` is the plant's start; "steady" is at rest under the first inputs.
        """
        times = sample_times(duration, self._dt, self._system.time_unit)
        check_run(times.size, len(self._system.variables) - len(self._system.parameters))
        if self._system.sample_time:
            check_run(times[-1] / self._system.sample_time)
        cycle = fresh_cycle(self)
        plant, measured, unmeasured = simulated_plant(self, times, inputs, disturbances, initial, seed)
        told = [name for name in cycle.inputs if name in self._system.positions and name not in unmeasured]
        seen = cycle.controller._reads if cycle.controller and not cycle.estimator else ()
        unsensed = [name for name in seen if name not in plant.channels]

        ahead = cycle.controller._preview if cycle.controller and preview else 1
        longer = self._dt * np.arange(times.size + ahead)
        aims = {name: profile.at(longer) for name, profile in setpoint_profiles(cycle.controller, setpoints).items()}
        coming = {
            name: profile.at(longer)
            for name, profile in measured.items()
            if cycle.controller and ahead > 1 and name in cycle.controller.model.inputs
        }

        journal = Journal(self._system, cycle, plant, times, aims, [*measured, *unmeasured])
        # A loop that rings hits its limits hundreds of times, and the record has the status of every step.
        with Repeats(), _keeping(journal):
            for k in tracked(range(times.size), times.size, "Closed loop"):
                plant.read()
                readings, ages = plant.arrivals()
                readings |= plant.values(unsensed)
                known, wanted, previews = plant.values(told), _window(aims, k, ahead), _window(coming, k, ahead)
                started = perf_counter()
                sample = cycle.step(times[k], self._dt if k else 0.0, readings, known, wanted, previews, ages)
                journal.note(k, sample, perf_counter() - started)
                plant.apply(sample.move or {})
                if k + 1 < times.size:
                    plant.advance()
        record = journal.record()
        warn_of_assumptions(self._system, dict(zip(plant.names, plant.truth.T, strict=True)), times)
        return record

    def _common_interval(self, dt: Any) -> float:
        parts = {"estimator": self.estimator, "controller": self.controller}
        intervals = {f"the {role}'s": part.dt for role, part in parts.items() if part}
        if dt is not None:
            intervals["the loop's"] = positive("dt", number(dt, self._system.time_unit, "dt"))
        if not intervals:
            raise ModelError("A loop needs an estimator, a controller or dt.")
        if not math.isclose(min(intervals.values()), max(intervals.values())):
            found = ", ".join(f"{whose} is {interval:g}" for whose, interval in intervals.items())
            raise ModelError(f"A loop has one dt, but {found}. For a slower sensor, use Sensor(period=...).")
        return next(iter(intervals.values()))

    def _check_names(self) -> None:
        system, estimator, controller = self._system, self.estimator, self.controller
        if estimator:
            _require("The estimator measures", estimator.sensors, system.positions, "the plant has no such variable")
        if controller:
            _require("The controller moves", controller.manipulated, self._plant.inputs, "the plant has no such input")
            source = system_of(estimator.model) if estimator else system
            remedy = "the estimator's model lacks it" if estimator else "the plant lacks it. Add an estimator"
            _require("The controller needs", controller._reads, source.positions, remedy)
        for part in filter(None, (estimator, controller)):
            other = system_of(part.model)
            units = [("time", other.time_unit, system.time_unit)] + [
                (signal.name, signal.unit, system.signal(signal.name).unit)
                for signal in other.variables
                if signal.name in system.positions
            ]
            for name, theirs, ours in units:
                if not _same_unit(theirs, ours):
                    raise ModelError(
                        f"{name!r} is in {ours!r} in the plant, and in {theirs!r} in the model of the "
                        f"{type(part).__name__}. Declare it in one unit."
                    )


def _same_unit(first: str, second: str) -> bool:
    try:
        return conversion(first, second) == (1.0, 0.0)
    except ModelError:
        return False


def sample_times(duration: Any, dt: float, time_unit: str) -> Array:
    intervals = positive("duration", number(duration, time_unit, "duration")) / dt - 1e-9
    LOOP_SAMPLES.check(intervals, f"duration = {duration}", f"samples of {dt:g} {time_unit}", SHORTEN_RUN)
    return np.arange(max(math.ceil(intervals), 1) + 1, dtype=np.float64) * dt


def simulated_plant(
    loop: Loop,
    times: Array,
    inputs: Values | Record | None,
    disturbances: Values | Record | None,
    initial: Values | Literal["steady"] | None,
    seed: int,
) -> tuple[SimulatedPlant, dict[str, Profile], dict[str, Profile]]:
    """A loop's plant under a scenario, with the scenario's measured and unmeasured changes."""
    system, estimator, sensors = loop._system, loop.estimator, channels(loop)
    measured, unmeasured = changes(loop, inputs, disturbances)
    fixed = set(names_of(system.parameters)) - {*unmeasured, *sensors, *loop._cycle.inputs}
    fixed -= {*(estimator.model.states if estimator else ()), *(loop.controller._reads if loop.controller else ())}
    plant = SimulatedPlant(
        system,
        times,
        names=[name for name in system.positions if name not in fixed],
        schedule=measured | unmeasured,
        initial=initial,
        sensors=sensors,
        process_noise=loop._process_noise,
        seed=count("seed", seed, 0),
    )
    return plant, measured, unmeasured


def changes(
    loop: Loop, inputs: Values | Record | None, disturbances: Values | Record | None
) -> tuple[dict[str, Profile], dict[str, Profile]]:
    """A scenario's measured and unmeasured changes."""
    system = loop._system
    measured, unmeasured = profiles(system, inputs, "inputs"), profiles(system, disturbances, "disturbances")
    for name in measured.keys() & unmeasured.keys():
        raise ModelError(f"{name!r} is in both inputs and disturbances. It is either measured or not.")
    for name in {*measured, *unmeasured} & set(loop._cycle.manipulated):
        raise ModelError(f"The controller moves {name!r}, so it cannot also be scheduled.")
    for name in measured.keys() & set(loop.plant.parameters):
        raise ModelError(f"inputs: {name!r} is a parameter. Give it in disturbances, or declare it an Input.")
    return measured, unmeasured


def channels(loop: Loop) -> dict[str, Channel]:
    """The plant's sensors: those that the estimator expects, unless the loop was given others."""
    system, estimator = loop._system, loop.estimator
    expected = {name: Sensor(std) for name, std in estimator.sensors.items()} if estimator else {}
    sensors = expected | loop._sensors
    return {name: Channel(one, system.signal(name), system.time_unit, loop._dt) for name, one in sensors.items()}


def fresh_cycle(loop: Loop) -> Cycle:
    """Copies of the estimator and controller, with their tuning and without their memory."""
    return Cycle(*(_fresh(part) for part in (loop.estimator, loop.controller)))


def setpoint_profiles(controller: Controller | None, setpoints: Values | None) -> dict[str, Profile]:
    """Each tracked name's set point over time. Until one is scheduled, it is the controller's own."""
    if controller is None:
        if setpoints:
            raise ModelError("Set points were given, but the loop has no controller.")
        return {}
    system, usual = system_of(controller.model), dict(controller.setpoints)
    given = profiles(system, setpoints, "setpoints", usual=usual)
    _require("There is a set point for", given, usual, f"the controller tracks only {listing(usual)}")
    return profiles(system, usual, "setpoints") | given


def _require(claim: str, names: Any, known: Any, objection: str) -> None:
    if absent := [name for name in names if name not in known]:
        raise ModelError(f"{claim} {listing(absent)}, but {objection}.")


@contextmanager
def _keeping(journal: Journal) -> Iterator[None]:
    """A plant that runs away takes the run with it, and the way there is what the user needs to see."""
    try:
        yield
    except SolverError as error:
        error.record = journal.record()
        raise


def _fresh(part: Any) -> Any:
    if part is not None:
        part = copy.copy(part)
        part.reset()
    return part


def _window(series: Mapping[str, Array], start: int, length: int) -> dict[str, Any]:
    if length == 1:
        return {name: float(values[start]) for name, values in series.items()}
    return {name: values[start : start + length].tolist() for name, values in series.items()}
