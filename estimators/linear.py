"""The filters of Hamilton, Seborg and Fisher (1973): Kalman's on a linear model, and the exponential one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import casadi as ca
import numpy as np

from estimators.algebra import scale_rows
from estimators.filter import Filter, Options
from estimators.frame import Frame, Recursion
from estimators.gaussian import Correction, Transition, discrete_prediction, predicted
from flowsheet.common.errors import ModelError
from flowsheet.common.names import unknown
from flowsheet.compiler.system import System, column_of, names_of
from flowsheet.model.initial import consistent_start
from flowsheet.model.model import Model
from flowsheet.model.values import Array, Values, expand, number, vector
from flowsheet.program.slots import Symbol


class KalmanFilter(Filter):
    """The linear Kalman filter: equations 12 to 16 of Hamilton, Seborg and Fisher (1973).

        x = A x + B u,   P = A P A' + Q,   K = P H' (H P H' + R)^-1,   x = x + K (y - H x)

    A nonlinear model is linearised once, at `point`: a steady state or any mapping of states and inputs, by default the
    model's start. With `stationary`, the gain is the limit of the recursion from the first sample on (equation 18), and
    the covariance is that of the error under this gain. The other keywords are those of `EKF`; noise on the inputs is
    the paper's matrix Γ.
    """

    def __init__(
        self,
        model: Model,
        dt: Any,
        *,
        stationary: bool = False,
        point: Values | None = None,
        **options: Unpack[Options],
    ) -> None:
        self._stationary, self._point = bool(stationary), point
        super().__init__(model, dt, **options)

    @property
    def gain(self) -> Array:
        """The gain of the last correction, or the stationary one: a row for each state, a column for each sensor."""
        return self._matrix(self._gain).copy()

    def _working_system(self, system: System) -> System:
        u = vector(system, system.inputs, self._point, "point", others=True)
        x, z = consistent_start(system, self._point, u, column_of(system.parameters))
        self._point = dict(zip(names_of(system.states + system.inputs), [*x.tolist(), *u.tolist()], strict=True))
        dynamics, outputs = (_tangent(system, function, (x, z, u)) for function in (system.dynamics, system.outputs))
        return replace(system, dynamics=dynamics, outputs=outputs, structure=None)

    def _recursion(self, frame: Frame) -> Recursion:
        correction, states = Correction(frame), frame.system.states
        if self._stationary:
            self._design, self._tuned = (
                _design(frame),
                (frame.parameters, frame.process_covariance, frame.sensor_covariance),
            )
            self._carried = _carried(frame.system)
            start = _stationary_gain(
                self._design, self._carried, *(one.slot.view(frame.program.start) for one in self._tuned)
            )
            self._gain = frame.declare("gain", "tuning", start, states, "the stationary gain")
            return frame.recursion(discrete_prediction(frame), correction.values(self._gain))
        self._gain = frame.declare("gain", "memory", np.zeros((frame.n, frame.m)), states, "the last gain")
        return frame.recursion(discrete_prediction(frame), correction.values() | {self._gain: correction.gain})

    def _retune(self, changes: dict[Symbol, Array]) -> None:
        if self._stationary:
            tuning = (changes.get(symbol, self._view(symbol)) for symbol in self._tuned)
            changes = changes | {self._gain: _stationary_gain(self._design, self._carried, *tuning)}
        super()._retune(changes)

    def _settings(self) -> dict[str, Any]:
        return {"stationary": self._stationary}


def _tangent(system: System, function: ca.Function, point: tuple[Array, ...]) -> ca.Function:
    """`function` to first order in (x, z, u)."""
    arguments = system.symbols()
    moving, fixed = ca.vertcat(*arguments[:3]), ca.SX(ca.DM(np.concatenate(point)))
    results = []
    for result in function.call(arguments):
        value, slope = ca.substitute([result, ca.jacobian(result, moving)], [moving], [fixed])
        results.append(ca.densify(value + slope @ (moving - fixed)))
    return ca.Function(function.name(), arguments, results, function.name_in(), function.name_out())


def _design(frame: Frame) -> ca.Function:
    """(parameters, process_covariance) -> A, H and the noise on the states over one dt."""
    first = [frame.prior.state, frame.prior.algebraics, column_of(frame.system.inputs)]
    arguments = [*(ca.MX(ca.DM(part)) for part in first), frame.parameters, ca.MX(0.0)]
    model = Transition(frame, arguments, ca.MX(frame.dt))
    matrices = [model.apply(ca.MX(ca.DM(np.eye(frame.n)))), frame.observer.jacobians(*arguments)[2], model.noise()]
    return ca.Function("design", [frame.parameters, frame.process_covariance], matrices)


def _carried(system: System) -> Array:
    """Which states are held or hidden. Without noise, those are known, though they never settle."""
    carried = np.zeros(len(system.states), dtype=bool)
    if system.hybrid:
        carried[[*system.hybrid.held, *range(len(carried) - system.hybrid.hidden, len(carried))]] = True
    return carried


def _stationary_gain(design: ca.Function, carried: Array, parameters: Array, noise: Array, sensors: Array) -> Array:
    from scipy.linalg import solve_discrete_are

    A, H, Q = (matrix.full() for matrix in design(parameters, noise))
    R, M = sensors.reshape(len(H), len(H)), np.zeros_like(A)
    uncertain = np.logical_or(carried == 0, np.diag(Q) > 0)
    while (reached := A[:, uncertain].any(axis=1) & ~uncertain).any():
        uncertain |= reached
    both = np.ix_(uncertain, uncertain)
    try:
        M[both] = solve_discrete_are(A[both].T, H[:, uncertain].T, (Q + Q.T)[both] / 2, R)
    except ValueError as error:  # LinAlgError is one
        raise ModelError(
            "There is no stationary gain: a state that does not settle by itself is unseen by the sensors, or has no "
            "process noise. See model.observability(sensors), or use stationary=False."
        ) from error
    return np.linalg.solve(H @ M @ H.T + R, H @ M).T


class ExponentialFilter(Filter):
    """The baseline, x = x + alpha (y - x) for each measured state: equation 22 of Hamilton, Seborg and Fisher (1973).

    `alpha` is one number or one for each sensor: 1 is no filtering, and 0 ignores the reading. Each sensor must read a
    state. The other states follow the model and are never corrected. The other keywords are those of `EKF`; the noise
    levels only set the covariance, for which a measured state is taken as a random walk.
    """

    def __init__(
        self, model: Model, dt: Any, *, alpha: float | Mapping[str, float] = 0.3, **options: Unpack[Options]
    ) -> None:
        self._alpha = alpha
        super().__init__(model, dt, **options)

    def _recursion(self, frame: Frame) -> Recursion:
        system, states = frame.system, names_of(frame.system.states)
        for name in frame.sensors.names:
            if name not in states or name in system.sensed:
                raise ModelError(f"ExponentialFilter only smooths plain readings of states, unlike {name!r}. Use EKF.")
        placing = np.eye(frame.n)[:, [states.index(name) for name in frame.sensors.names]]
        signals = [replace(system.signal(name), unit="") for name in frame.sensors.names]
        alpha = frame.declare("alpha", "tuning", self._weights(frame), signals, "the weight of a new reading")

        model, held = Transition(frame, frame.at(frame.state, frame.clock), frame.length), ca.DM(placing.sum(axis=1))

        def moved(columns: ca.MX) -> ca.MX:
            return scale_rows(held, columns) + scale_rows(1 - held, model.apply(columns))

        covariance = moved(moved(frame.covariance).T) + model.noise()
        reached = model.reached._replace(state=ca.if_else(held, frame.state, model.reached.state))
        advance = predicted(frame, reached, covariance)
        update = Correction(frame).values(scale_rows(alpha, ca.DM(placing.T)).T)
        return frame.recursion(advance, update)

    def _weights(self, frame: Frame) -> list[float]:
        names = frame.sensors.names
        if not isinstance(self._alpha, Mapping):
            given = dict.fromkeys(names, number(self._alpha, "", "alpha"))
        else:
            given = expand(frame.system, dict(self._alpha), "alpha")
        for name in given.keys() - set(names):
            raise unknown(name, names, "sensor")
        for name in names:
            if not 0 <= given.get(name, -1) <= 1:
                raise ModelError(f"alpha needs a value from 0 to 1 for {name!r}, and has {given.get(name)}.")
        return [given[name] for name in names]
