"""The one constructor of all estimators."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, TypedDict

import numpy as np

from estimators.buffers import Buffers
from estimators.frame import Frame, Recursion
from estimators.late import History
from flowsheet.common.errors import ModelError
from flowsheet.common.options import positive
from flowsheet.common.sizes import NUMBERS
from flowsheet.compiler.system import System, column_of, names_of
from flowsheet.discrete.choice import TOLERANCE, discretize
from flowsheet.discrete.sampling import Sampled, sampled
from flowsheet.model.domain import rounded
from flowsheet.model.initial import consistent_start
from flowsheet.model.model import Model, system_of
from flowsheet.model.values import Values, number, require_among
from flowsheet.online.estimator import Estimator
from flowsheet.online.estimator_slots import Prior
from flowsheet.online.noise import Covariance, Noise, read_noise, read_sensors

# Defaults, as shares of each state's nominal size.
_INITIAL_STD = 0.1
_PROCESS_NOISE = 0.001


class Options(TypedDict, total=False):
    """The keywords of `Filter`, which every estimator passes on."""

    sensors: Noise
    process_noise: Noise | None
    initial: Values | None
    initial_std: Noise | None
    gate: float | None
    max_delay: Any
    integrator: str
    substeps: int | None
    tolerance: float
    backend: str


class Filter(Estimator):
    """A recursion inside the shared frame. `EKF` documents the keywords."""

    _has_process_noise: ClassVar[bool] = True

    def __init__(
        self,
        model: Model,
        dt: Any,
        *,
        sensors: Noise | None = None,
        process_noise: Noise | None = None,
        initial: Values | None = None,
        initial_std: Noise | None = None,
        gate: float | None = None,
        max_delay: Any = None,
        integrator: str = "auto",
        substeps: int | None = None,
        tolerance: float = TOLERANCE,
        backend: str = "auto",
    ) -> None:
        system = self._working_system(_estimable(model))
        dt = positive("dt", number(dt, system.time_unit, "dt"))
        if max_delay is not None:
            max_delay = positive("max_delay", number(max_delay, system.time_unit, "max_delay"))
        NUMBERS.check(2 * len(system.states) ** 2, "The estimator", "numbers in its covariances", "Use fewer states.")
        readings = read_sensors(system, sensors)
        if not readings.names:
            raise ModelError("An estimator needs sensors, each with its noise, as in sensors={'level': 0.1}.")
        noise = _process_noise(system, process_noise) if self._has_process_noise else None
        x, z = consistent_start(system, initial, column_of(system.inputs), column_of(system.parameters))
        prior = Prior(x, z, _initial_covariance(system, initial_std))
        noisy = noise.names if noise else ()
        form = sampled(system, dt, frozenset(names_of(system.inputs)).difference(noisy))
        system, prior, noise = (
            form.system,
            _whole_prior(system, form, prior),
            noise and _whole_noise(system, form, noise),
        )
        step = partial(discretize, system, dt, integrator=integrator, substeps=substeps, tolerance=tolerance)
        gate = gate if gate is None or gate == math.inf else positive("gate", gate)
        frame = Frame(system, step, dt, prior, readings, noise, gate, len(model.inputs))
        _assemble(frame, self._recursion(frame), Buffers(frame, form.windows), max_delay)
        options = {"sensors": readings.names, "noise": noisy or None, "max_delay": max_delay}
        super().__init__(model, frame, options | self._settings(), backend)

    def _working_system(self, system: System) -> System:
        """The equations that the recursion works with."""
        return rounded(system)

    def _recursion(self, frame: Frame) -> Recursion:
        raise NotImplementedError

    def _settings(self) -> dict[str, Any]:
        """The algorithm's own options that a checkpoint must share."""
        return {}


def _assemble(frame: Frame, recursion: Recursion, buffers: Buffers, max_delay: float | None) -> None:
    program = frame.program
    predict = frame.prediction([*buffers.feed("feed_part", frame.clock, frame.length), *recursion.advance])
    correct = [*buffers.feed("feed_instant", frame.time, 0), *recursion.correct]
    accept_readings = frame.accept(interval=False, measurements=True)
    late = None
    if max_delay is not None:
        history = History(frame, max_delay)
        predict, correct = [history.log_prediction(), *predict], [history.log_correction(), *correct]
        late = history.replay(predict, correct)
    program.routine("predict", [frame.accept(interval=True, measurements=False), *predict])
    program.routine("correct", [accept_readings, *correct])
    program.routine("step", [frame.accept(interval=True, measurements=True), *predict, *correct])
    if late:
        program.routine("correct_late", [accept_readings, *late])


def _estimable(model: Model) -> System:
    if not isinstance(model, Model):
        raise ModelError(f"An estimator takes a compiled model, not a {type(model).__name__}. Call its compile().")
    if not model.states:
        raise ModelError(
            "This model has no states, so there is nothing to estimate. "
            "Name the unknown inputs or parameters, as in model.augment(unknown=['feed'])."
        )
    return system_of(model)


def _whole_prior(system: System, form: Sampled, prior: Prior) -> Prior:
    """With the hidden states, which start as if the plant had always been as it is."""
    if not form.primed:
        return prior
    given = (column_of(system.inputs), column_of(system.parameters), 0)
    state, _, slopes, _ = form.primed.jacobians(prior.state, prior.algebraics, *given)
    slopes = np.nan_to_num(slopes.full(), posinf=0, neginf=0)
    kept = np.isin(names_of(system.algebraics), names_of(form.system.algebraics))
    return Prior(state.full().ravel(), prior.algebraics[kept], slopes @ prior.covariance @ slopes.T)


def _whole_noise(system: System, form: Sampled, noise: Covariance) -> Covariance:
    """The hidden states have none."""
    names = (*names_of(form.system.states), *noise.names[len(system.states) :])
    return Covariance(names, noise.over(names, np.zeros((len(names), len(names)))))


def _variances(system: System, names: tuple[str, ...], added: Mapping[str, float], share: float) -> np.ndarray:
    held = system.hybrid.held if system.hybrid else ()
    states = {signal.name: share * signal.nominal * (row not in held) for row, signal in enumerate(system.states)}
    return np.diag([added.get(name, states.get(name, 0.0)) ** 2 for name in names])


def _initial_covariance(system: System, initial_std: Noise | None) -> np.ndarray:
    states = names_of(system.states)
    given = read_noise(system, initial_std, "initial_std", states)
    require_among(system, given.names, system.states, "initial_std")
    return given.over(states, _variances(system, states, system.default_initial_std, _INITIAL_STD))


def _process_noise(system: System, process_noise: Noise | None) -> Covariance:
    """Over all the states, and then the inputs that have noise."""
    states, added = names_of(system.states), system.default_process_noise
    given = read_noise(system, process_noise, "process_noise", states)
    require_among(system, given.names, system.states + system.inputs, "process_noise")
    names = (*states, *(name for name in names_of(system.inputs) if name in given.names or name in added))
    share = _PROCESS_NOISE if process_noise is None else 0.0
    return Covariance(names, given.over(names, _variances(system, names, added, share)))
