"""The unscented Kalman filter."""

from typing import Any, Unpack

import casadi as ca

from estimators.algebra import cholesky, covariance_from, keep_rows
from estimators.filter import Filter, Options
from estimators.frame import Frame, Recursion
from estimators.gaussian import (
    Correction,
    Reached,
    Transition,
    Values,
    corrected,
    discrete_prediction,
    predicted,
    weigh,
)
from flowsheet.common.errors import ModelError
from flowsheet.common.options import positive
from flowsheet.model.model import Model
from flowsheet.online.guards import all_finite
from flowsheet.online.status import Status
from flowsheet.program.operations import Operation, when


class UKF(Filter):
    """The unscented Kalman filter, which passes 2n + 1 points through the model in place of a linearisation.

        mean = centre + shift,   P = D D' + rest + Q,   K = L D' (D D' + rest + R)^-1,   with P = L L'

    D has the points' central differences along L, and `shift` and `rest` come from their curvature.
    The points lie `spread` standard deviations from the estimate: the scaled transform with alpha = spread / sqrt(n),
    beta = 2 and kappa = 0. If they reach where the model is not defined, that step is the extended Kalman filter's,
    with the status "model_failed". Noise on an input enters through the linearised model. The other keywords are
    those of `EKF`.
    """

    def __init__(self, model: Model, dt: Any, *, spread: float = 1.0, **options: Unpack[Options]) -> None:
        self._spread = positive("spread", spread)
        super().__init__(model, dt, **options)

    def _recursion(self, frame: Frame) -> Recursion:
        if self._spread**2 > 2 * frame.n:
            most = (2 * frame.n) ** 0.5
            raise ModelError(
                f"With {frame.n} states, spread may be at most {most:.3g}, or a variance could go negative."
            )
        L = cholesky(frame.covariance)[0]
        arguments = frame.at(frame.state, frame.clock)
        mean, D, rest, z, inaccurate = self._transform(frame.step.advance, [*arguments, frame.length], L)
        noise = Transition(frame, arguments, frame.length).noise()
        values = predicted(frame, Reached(mean, z, inaccurate), D @ D.T + rest + noise)
        # A mean of points on both sides of an event would leave a switch half on.
        parted = ca.norm_1(ca.diag(rest)[frame.n - len(frame.system.events) :]) > 0 if frame.system.events else 0
        advance = _or_linearized(
            frame, "advance", values, 1 - all_finite(mean, rest), discrete_prediction(frame), parted
        )

        expected, D, rest, z = self._transform(frame.observer.values, frame.at(frame.state), L)
        innovation = weigh(frame, expected, D @ D.T + rest)
        W, used = innovation.whitener, innovation.used
        D, R = keep_rows(used, D), keep_rows(used, keep_rows(used, rest).T) + frame.sensor_covariance
        K = (W @ D @ L.T).T @ W
        left = L - K @ D
        covariance = covariance_from(left @ left.T + K @ R @ K.T)
        values = corrected(frame, innovation, frame.state + K @ innovation.error, z, covariance)
        return Recursion(
            advance, _or_linearized(frame, "update", values, innovation.failed, Correction(frame).values())
        )

    def _transform(self, function: ca.Function, arguments: list[ca.MX], L: ca.MX) -> tuple[ca.MX, ...]:
        """The result's mean, its covariance as D D' + rest, where D follows L, and the centre's other results.

        Both terms are sums of squares, so the covariance stays valid although the centre's weight may be negative.
        """
        x, *held = arguments
        n, c = x.numel(), self._spread
        centre, *others = function(*arguments)
        around = ca.repmat(x, 1, n)
        loop = function.map(2 * n, [False] + [True] * len(held), [False] * function.n_out())
        up, down = ca.horzsplit_n(loop(ca.horzcat(around + c * L, around - c * L), *held)[0], 2)
        curvature = ((up + down) / 2 - ca.repmat(centre, 1, n)) / c
        shift = ca.sum2(curvature) / c
        rest = curvature @ curvature.T + (2 - c**2 / n) * shift @ shift.T
        return centre + shift, (up - down) / (2 * c), rest, *others

    def _settings(self) -> dict[str, Any]:
        return {"spread": self._spread}


def _or_linearized(
    frame: Frame, name: str, values: Values, failed: ca.MX, linearized: Values, unfit: ca.MX = 0
) -> list[Operation]:
    """Assign `values`, or `linearized` if a point has failed or they are `unfit`.

    Holding the state instead could fail again for ever.
    """
    flag = frame.program.scratch(f"{name}_failed")
    instead = ca.logic_or(failed, unfit)
    tried = {symbol: ca.if_else(instead, symbol, value) for symbol, value in values.items()}
    tried |= {frame.status: frame.flag(failed, Status.MODEL_FAILED, tried[frame.status]), flag: instead}
    return [frame.program.assign(name, tried), when(flag, frame.program.assign(f"{name}_linearized", linearized))]
