"""The two halves of the Kalman recursion, as expressions. Every estimator but least squares is made of them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from estimators.algebra import add_diagonal, any_of, cholesky, covariance_from, diagonal, keep_rows
from estimators.frame import Frame
from flowsheet.online.estimate import Verdict
from flowsheet.online.guards import all_finite
from flowsheet.online.status import Status
from flowsheet.program.slots import Symbol

_LARGEST_READING = 1e100  # beyond it a square could overflow
_ABSURD = 1e9  # times both the variable's nominal size and the expected deviation: a historian's mark for a dead sensor

Values = dict[Symbol, ca.MX]  # assignments, of which one may be looked up


class Reached(NamedTuple):
    """What the model's step gives."""

    state: ca.MX
    algebraics: ca.MX
    inaccurate: ca.MX


class Transition:
    """The model over one part of an interval, linearised at `arguments` = (x, z, u, p, t)."""

    def __init__(self, frame: Frame, arguments: list[ca.MX], length: ca.MX) -> None:
        self._frame, self._length = frame, length
        *reached, self._factors = frame.step.linearize(*arguments, length)
        self.reached = Reached(*reached)

    def apply(self, columns: ca.MX) -> ca.MX:
        """A @ columns."""
        unmoved = ca.MX.zeros(len(self._frame.system.inputs), columns.size2())
        return self._frame.step.apply(self._factors, columns, unmoved)

    def propagate(self, covariance: ca.MX) -> ca.MX:
        """A P A'."""
        return self.apply(self.apply(covariance).T)

    def noise(self) -> ca.MX:
        """The covariance that process noise adds over this part."""
        frame = self._frame
        moved = np.eye(len(frame.system.inputs))[:, frame.noisy_inputs]
        share = self._length / frame.dt
        if not frame.noisy_inputs:
            return frame.process_covariance * share
        B = frame.step.apply(self._factors, ca.MX.zeros(frame.n, moved.shape[1]), ca.MX(ca.DM(moved)))
        return noise_on_states(frame, B / share) * share


def noise_on_states(frame: Frame, B: ca.MX) -> ca.MX:
    """G Q G' with G = [I, B], where B says how the noisy inputs move the states over one dt."""
    Q, n = frame.process_covariance, frame.n
    left = Q[:n, :] + B @ Q[n:, :]
    return left[:, :n] + left[:, n:] @ B.T


def predicted(frame: Frame, reached: Reached, covariance: ca.MX) -> Values:
    """Accept a prediction. If the model failed, the state stays, within its bounds, and only its uncertainty grows."""
    state, algebraics, inaccurate = reached
    good, n = all_finite(state, algebraics, covariance), frame.n
    grown = frame.covariance + frame.process_covariance[:n, :n] * (frame.length / frame.dt)
    return {
        frame.state: ca.if_else(good, state, frame.inside(frame.state)),
        frame.algebraics: frame.guess(good, algebraics),
        frame.covariance: covariance_from(ca.if_else(good, covariance, grown)),
        frame.status: frame.flag(1 - good, Status.MODEL_FAILED, frame.flag(inaccurate, Status.INACCURATE)),
    }


def discrete_prediction(frame: Frame) -> Values:
    """x = f(x, u) and P = A P A' + Q."""
    model = Transition(frame, frame.at(frame.state, frame.clock), frame.length)
    return predicted(frame, model.reached, model.propagate(frame.covariance) + model.noise())


def whitener(S: ca.MX, used: ca.MX) -> ca.MX:
    """W with W' W the inverse of the `used` rows and columns of S, and zero elsewhere."""
    return cholesky(keep_rows(used, keep_rows(used, S).T))[1]


def joseph(P: ca.MX, K: ca.MX, H: ca.MX, R: ca.MX) -> ca.MX:
    """(I - K H) P (I - K H)' + K R K', ordered so that no two matrices of the states' size are multiplied."""
    once = P - K @ (H @ P)
    return covariance_from(once - (once @ H.T - K @ R) @ K.T)


def conditioned(frame: Frame, P: ca.MX, H: ca.MX, used: ca.MX) -> tuple[ca.MX, ca.MX]:
    """The Kalman gain for the `used` sensors, and the covariance after them."""
    H, R = keep_rows(used, H), frame.sensor_covariance
    HP = H @ P
    W = whitener(HP @ H.T + R, used)
    K = (W @ HP).T @ W
    return K, joseph(P, K, H, R)


@dataclass(frozen=True)
class Innovation:
    """The readings against their prediction. A reading that is not used has a zero in `error`."""

    error: ca.MX
    used: ca.MX
    whitener: ca.MX
    failed: ca.MX  # the model could not predict a reading that there is
    results: Values


def weigh(frame: Frame, expected: ca.MX, spread: ca.MX) -> Innovation:
    """Decide which readings to use, from their prediction and its covariance H P H'."""
    readings, S = frame.readings, spread + frame.sensor_covariance
    error = readings - expected
    std = ca.sqrt(ca.fmax(diagonal(S), diagonal(frame.sensor_covariance)))
    nominal = ca.DM([frame.system.signal(name).nominal for name in frame.sensors.names])
    absurd = (ca.fabs(readings) > _ABSURD * nominal) * (ca.fabs(error) > _ABSURD * std)
    bad = ca.logic_or(absurd, ca.fabs(readings) >= _LARGEST_READING)
    present = (ca.fabs(readings) < _LARGEST_READING) * (1 - bad)
    known = present * (ca.fabs(expected) + ca.fabs(diagonal(S)) < _LARGEST_READING)
    deviations = ca.if_else(known, ca.fabs(error) / std, 0)
    wild = frame.watch.is_wild(deviations)
    outlier = ca.logic_or(deviations > frame.gate, wild)
    used, failed = known - outlier, any_of(present - known)
    watched, mismatch = frame.watch.after(deviations, used, wild)

    W, counted = whitener(S, used), ca.if_else(used, error, 0)
    nis, pivots = ca.sumsqr(W @ counted), diagonal(W)
    density = ca.sum1(ca.if_else(pivots > 0, ca.log(pivots) - math.log(2 * math.pi) / 2, 0))
    status = frame.flag(any_of(bad), Status.BAD_MEASUREMENT, frame.flag(any_of(outlier), Status.OUTLIER))
    status = frame.flag(mismatch, Status.MODEL_MISMATCH, status)
    results = {
        frame.watch.memory: watched,
        frame.innovations: ca.if_else(known, error, 0),
        frame.innovation_std: ca.if_else(known, std, 0),
        frame.verdicts: used * int(Verdict.USED) + outlier * int(Verdict.OUTLIER) + bad * int(Verdict.BAD),
        frame.nis: nis,
        frame.log_likelihood: density - nis / 2,
        frame.status: frame.flag(failed, Status.MODEL_FAILED, status),
    }
    return Innovation(counted, used, W, failed, results)


def corrected(frame: Frame, innovation: Innovation, state: ca.MX, algebraics: ca.MX, covariance: ca.MX) -> Values:
    """Accept a correction. If it is not finite, the prediction stays."""
    good = all_finite(state, covariance)
    state = ca.if_else(good, state, frame.state)
    return innovation.results | {
        frame.state: ca.if_else(innovation.failed, frame.inside(state), state),
        frame.algebraics: frame.guess(all_finite(algebraics), algebraics),
        frame.covariance: ca.if_else(good, covariance, frame.covariance),
        frame.status: frame.flag(1 - good, Status.SOLVER_FAILED, innovation.results[frame.status]),
    }


class Correction:
    """The extended Kalman correction, linearised at the present state. `offset` is the prior mean minus that state."""

    def __init__(self, frame: Frame, offset: ca.MX | None = None) -> None:
        self._frame, P = frame, frame.covariance
        expected, self._algebraics, H, _ = frame.observer.jacobians(*frame.at(frame.state))
        H, self._mean = ca.densify(H), frame.state
        if offset is not None:
            expected, self._mean = expected + H @ offset, self._mean + offset
        HP = H @ P
        self.innovation = weigh(frame, expected, HP @ H.T)
        W, used = self.innovation.whitener, self.innovation.used
        self.H = keep_rows(used, H)
        self.gain = (W @ keep_rows(used, HP)).T @ W

    def values(self, gain: ca.MX | None = None) -> Values:
        """The slots after the correction. Joseph's form holds for any `gain` in place of the optimal one."""
        frame = self._frame
        K = self.gain if gain is None else keep_rows(self.innovation.used, gain.T).T
        covariance = joseph(frame.covariance, K, self.H, frame.sensor_covariance)
        return corrected(frame, self.innovation, self._mean + K @ self.innovation.error, self._algebraics, covariance)


def factor_for_bounds(frame: Frame, covariance: ca.MX) -> ca.MX:
    """A square root of the covariance that is never singular, so that every bound can be reached along it."""
    floor = 1e-12 * diagonal(covariance) + ca.DM((1e-8 * frame.nominal) ** 2)
    return cholesky(add_diagonal(covariance, floor))[0]
