"""The extended Kalman filter."""

from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

import casadi as ca
import numpy as np

from estimators.continuous import continuous
from estimators.filter import Filter, Options
from estimators.frame import Frame, Recursion
from estimators.gaussian import Correction, Transition, conditioned, discrete_prediction, predicted
from flowsheet.common.names import choose
from flowsheet.model.model import Model


def discrete(frame: Frame) -> Recursion:
    """Row DEKF."""
    return frame.recursion(discrete_prediction(frame), Correction(frame).values())


def modified_discrete(frame: Frame) -> Recursion:
    """Row MDEKF. The corrected covariance is only reported; the recursion goes from one predicted one to the next."""
    M = frame.declare("prior_covariance", "memory", frame.prior.covariance, (), "the covariance before the readings")
    pending = frame.declare("pending", "memory", np.zeros(frame.m), (), "the sensors read since the last prediction")

    model = Transition(frame, frame.at(frame.state, frame.clock), frame.length)
    *_, u, p, t = frame.at(model.reached.state, frame.clock)
    H = frame.observer.jacobians(*model.reached[:2], u, p, t + frame.length)[2]
    covariance = model.propagate(conditioned(frame, M, ca.densify(H), pending)[1]) + model.noise()
    advance = predicted(frame, model.reached, covariance)
    advance |= {M: advance[frame.covariance], pending: 0 * pending}

    correction = Correction(frame)
    update = correction.values() | {M: frame.covariance, pending: correction.innovation.used}
    return frame.recursion(advance, update)


_METHODS: dict[str, Callable[[Frame], Recursion]] = {
    "discrete": discrete,
    "continuous-discrete": partial(continuous, riccati=False),
    "continuous": partial(continuous, riccati=True),
    "modified-discrete": modified_discrete,
}


class EKF(Filter):
    """The extended Kalman filter. Its keywords are those of every estimator.

    dt:            the usual interval between samples, in the model's time unit or as in "5 min"
    sensors:       the standard deviation of each sensor's noise, by the name of the variable that it reads
    process_noise: the standard deviation that each state gathers over one dt, or of an input's error over one dt.
                   States left out have none; without the keyword each has 0.1 % of its nominal size.
    initial:       the first estimate; by default the model's start
    initial_std:   its standard deviations; by default 10 % of each state's nominal size
    gate:          leave out a reading that is more than this many standard deviations from its prediction. By default
                   only a wild one is, and no more than two in a row. With `math.inf` none is, as in the textbook.
    max_delay:     the greatest age of a late value, for `correct(measurements, time=...)`
    integrator, substeps, tolerance: the model's step; by default found at each sample, to meet the tolerance
    backend:       "vm", "c", or "auto" for "c" where there is a compiler

    States added by `Model.augment` bring their own defaults. In place of standard deviations, give a pair
    (names, covariance), or the covariance of all the states.

    `method` is a row of table 1 in Salau, Secchi and Trierweiler (2007), whose fifth is `ConstrainedEKF`. All have
    K = P H' (H P H' + R)^-1 and x = x + K (y - h(x)), and all correct P in Joseph's form if they correct it.

    "discrete" (DEKF):            P = A P A' + Q, with A the exact Jacobian of the step
    "continuous-discrete" (EKF):  P' = F P + P F' + Q/dt between samples
    "continuous" (CtEKF):         P' = F P + P F' + Q/dt - P H' (R dt)^-1 H P, and P is not corrected
    "modified-discrete" (MDEKF):  P = A (P - P H' (H P H' + R)^-1 H P) A' + Q, with H at the new prediction
    """

    def __init__(self, model: Model, dt: Any, *, method: str = "discrete", **options: Unpack[Options]) -> None:
        self._method = choose("method", method, _METHODS)
        super().__init__(model, dt, **options)

    def _recursion(self, frame: Frame) -> Recursion:
        return _METHODS[self._method](frame)

    def _settings(self) -> dict[str, Any]:
        return {"method": self._method}
