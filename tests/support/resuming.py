"""Every estimator and controller in the middle of a run, and the steps that follow.

A file in tests/online/stored/ is `under_way(kind).save(...)` as the first release wrote it, and following.json has
`carry_on` of each. They stand for users' checkpoints, so neither they nor this plant and its options may change.
"""

import copy
import math
from functools import cache, partial

from estimators import EKF, MHE, UKF, ConstrainedEKF, ExponentialFilter, KalmanFilter, LeastSquaresFilter
from flowsheet import Block, Input, Parameter, Variable, der, sqrt
from mpc import GLC, LQR, NMPC, PID, LinearMPC, SuccessiveLinearMPC


class Basins(Block):
    k = Parameter(3.0, "cm^2.5/s")
    area = Parameter(28.0, "cm^2")
    pump = Input(9.0, "cm^3/s", min=0, max=30)
    rain = Input(0.0, "cm^3/s")
    upper = Variable(9.0, "cm", min=0)
    lower = Variable(9.0, "cm", min=0)

    def equations(self):
        yield self.area * der(self.upper) == self.pump + self.rain - self.k * sqrt(self.upper)
        yield self.area * der(self.lower) == self.k * (sqrt(self.upper) - sqrt(self.lower))


_READ = {"sensors": {"lower": 0.1, "upper": 0.2}, "initial_std": {"upper": 1.0, "lower": 1.0}, "max_delay": 20.0}
_FILTER = {**_READ, "process_noise": {"upper": 0.05, "lower": 0.05}}
_WEIGHTS = {"track": {"lower": 1.0}, "moves": {"pump": 0.5}}
_PLAN = {**_WEIGHTS, "horizon": 6, "limits": {"upper": (None, 10.5)}}

ESTIMATORS = {
    "EKF": partial(EKF, **_FILTER),
    "UKF": partial(UKF, **_FILTER),
    "ConstrainedEKF": partial(ConstrainedEKF, **_FILTER, limits={"upper": (None, 9.4)}),
    "KalmanFilter": partial(KalmanFilter, **_FILTER),
    "ExponentialFilter": partial(ExponentialFilter, **_FILTER),
    "LeastSquaresFilter": partial(LeastSquaresFilter, **_READ, horizon=4),
    "MHE": partial(MHE, **_FILTER, horizon=4),
    "MHE-rti": partial(MHE, **_FILTER, horizon=4, method="rti"),
    "MHE-ipopt": partial(MHE, **_FILTER, horizon=4, method="ipopt"),
}
CONTROLLERS = {
    "NMPC": partial(NMPC, **_PLAN),
    "NMPC-rti": partial(NMPC, **_PLAN, method="rti"),
    "NMPC-ipopt": partial(NMPC, **_PLAN, method="ipopt"),
    "SuccessiveLinearMPC": partial(SuccessiveLinearMPC, **_PLAN),
    "LinearMPC": partial(LinearMPC, **_PLAN),
    "LQR": partial(LQR, **_WEIGHTS),
    "GLC": partial(GLC, response={"lower": 40.0}, moves=["pump"], integral_time=150.0),
    "PID": partial(PID, pairs={"lower": "pump"}, gain=0.6, integral_time=80.0, derivative_time=5.0),
}
KINDS = ESTIMATORS | CONTROLLERS


@cache
def basins():
    return Basins().compile()


@cache
def _built(kind):
    return KINDS[kind](basins(), 5.0)


def fresh(kind):
    return copy.copy(_built(kind))


def _levels(k):
    return {"upper": 9.2 + 0.3 * math.sin(k), "lower": 9.0 + 0.03 * k}


def under_way(kind):
    """Retuned, with full windows, and with a preview or a late value still to come."""
    one = fresh(kind)
    if kind in ESTIMATORS:
        one.tune(sensors={"lower": 0.15})
        for k in range(7):
            one.step({"pump": 9.0 + 0.1 * k, "rain": 0.2}, {"lower": _levels(k)["lower"]})
        one.correct({"upper": 9.6}, time=25.0)
    else:
        one.tune(limits={"pump": (1.0, 11.0)})
        for k in range(3):
            one.step(_levels(k), {"lower": [9.5, 9.5, 10.0]}, inputs={"rain": [0.2, 0.2, 0.5]})
    return one


def carry_on(kind, one):
    """The next estimates or moves. A late value reaches back to before the checkpoint, and a state is lost."""
    if kind in CONTROLLERS:
        states = [_levels(3), _levels(4), dict.fromkeys(("upper", "lower"), math.nan), _levels(6)]
        return [one.step(state)["pump"] for state in states]
    estimates = [one.step(None, {"lower": 9.3}), one.correct({"upper": 9.1}, time=30.0), one.step(None, _levels(9))]
    return [value for e in estimates for value in (e.time, e["upper"], e["lower"], e.std("upper"))]
