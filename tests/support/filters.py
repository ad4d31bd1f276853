"""Seeded linear plants, a textbook Kalman filter, and every estimator by name."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.linalg import expm
from scipy.stats import multivariate_normal

from estimators import EKF, MHE, UKF, ConstrainedEKF, ExponentialFilter, KalmanFilter, LeastSquaresFilter
from flowsheet import Block, Input, Model, Parameter, Variable, der, sqrt


def least_squares(model, dt, *, process_noise=None, **options):
    return LeastSquaresFilter(model, dt, horizon=4, **options)


ESTIMATORS = {
    "discrete": EKF,
    "modified-discrete": partial(EKF, method="modified-discrete"),
    "continuous-discrete": partial(EKF, method="continuous-discrete"),
    "continuous": partial(EKF, method="continuous"),
    "constrained": ConstrainedEKF,
    "kalman": KalmanFilter,
    "stationary": partial(KalmanFilter, stationary=True),
    "exponential": ExponentialFilter,
    "unscented": UKF,
    "least-squares": least_squares,
    "mhe-rti": partial(MHE, horizon=3, method="rti"),
    "mhe-sqp": partial(MHE, horizon=3),
    "mhe-ipopt": partial(MHE, horizon=3, method="ipopt"),
}


class Tanks(Block):
    area = Parameter(28.0, "cm^2")
    k = Parameter(3.1, "cm^2.5/s")
    pump = Input(9.0, "cm^3/s", min=0, max=30)
    upper = Variable(8.0, "cm", min=0)
    lower = Variable(8.0, "cm", min=0)
    outflow = Variable(9.0, "cm^3/s")
    total = Variable(16.0, "cm")

    def equations(self):
        yield self.area * der(self.upper) == self.pump - self.k * sqrt(self.upper)
        yield self.area * der(self.lower) == self.k * sqrt(self.upper) - self.outflow
        yield self.outflow == self.k * sqrt(self.lower)
        yield self.total == self.upper + self.lower


@cache
def tanks():
    return Tanks().compile()


def on_tanks(kind, **options):
    settings = {
        "sensors": {"lower": 0.1, "upper": 0.2},
        "process_noise": {"upper": 0.03, "lower": 0.03},
        "initial_std": {"upper": 1.0, "lower": 1.0},
    }
    return ESTIMATORS[kind](tanks(), 5.0, **settings | options)


def tank_samples(count, seed=0):
    """(inputs, measurements) for each step, with a gap in every third."""
    random = np.random.default_rng(seed)
    levels = 8.4 + 0.05 * random.standard_normal((count, 2))
    return [
        ({"pump": 9 + 0.1 * np.sin(k)}, {"lower": lower, "upper": upper if k % 3 else None})
        for k, (lower, upper) in enumerate(levels.tolist())
    ]


def assert_same(first, second, tolerance=1e-9):
    np.testing.assert_allclose(list(first.values()), list(second.values()), rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(first.covariance, second.covariance, rtol=tolerance, atol=tolerance)


def random_covariance(random, size, scale):
    root = random.standard_normal((size, size))
    return scale**2 * (root @ root.T / size + 0.1 * np.eye(size))


@dataclass
class Linear:
    """x = A x + B u + w and y = C x + v, with full covariances."""

    model: Model
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    P: np.ndarray
    dt: float = 1.0

    @classmethod
    def random(cls, seed, *, states=4, sensors=3, discrete=True):
        random = np.random.default_rng(seed)
        F = random.standard_normal((states, states)) / states**0.5 / 2
        F -= (np.linalg.eigvals(F).real.max() + 0.05) * np.eye(states)
        G, C = random.standard_normal((states, 2)), random.standard_normal((sensors, states))
        A, B = np.hsplit(expm(np.block([[F, G], [np.zeros((2, states + 2))]]))[:states], [states])
        model = Model.from_matrices(A, B, C, dt=1.0) if discrete else Model.from_matrices(F, G, C)
        noises = [random_covariance(random, *pair) for pair in ((states, 0.2), (sensors, 0.3), (states, 2.0))]
        return cls(model, A, B, C, *noises)

    def build(self, estimator, **options):
        settings = {"sensors": (["y"], self.R), "process_noise": self.Q, "initial_std": self.P}
        return estimator(self.model, self.dt, **settings | options)

    def simulate(self, count, seed, gaps=0.0):
        """The true states, the inputs and the readings, a row for each sample."""
        random = np.random.default_rng(seed)

        def draw(covariance):
            return random.multivariate_normal(np.zeros(len(covariance)), covariance, count)

        inputs, states = random.standard_normal((count, self.B.shape[1])), [draw(self.P)[0]]
        for u, w in zip(inputs[:-1], draw(self.Q), strict=False):
            states.append(self.A @ states[-1] + self.B @ u + w)
        readings = np.array(states) @ self.C.T + draw(self.R)
        readings[random.random(readings.shape) < gaps] = np.nan
        return np.array(states), inputs, readings

    def kalman(self, inputs, readings):
        """Each sample's mean, covariance, normalised innovation squared and log-likelihood."""
        x, P = np.zeros(len(self.A)), self.P
        for u, y in zip(inputs, readings, strict=True):
            nis = likelihood = 0.0
            if (seen := np.isfinite(y)).any():
                C = self.C[seen]
                error, S = y[seen] - C @ x, C @ P @ C.T + self.R[np.ix_(seen, seen)]
                K = np.linalg.solve(S, C @ P).T
                x, P = x + K @ error, P - K @ S @ K.T
                nis, likelihood = error @ np.linalg.solve(S, error), multivariate_normal.logpdf(error, cov=S)
            yield x, P, nis, likelihood
            x, P = self.A @ x + self.B @ u, self.A @ P @ self.A.T + self.Q


def stepped(estimator, inputs, readings):
    yield estimator.correct({"y": readings[0]})
    for u, y in zip(inputs, readings[1:], strict=False):
        yield estimator.step({"u": u}, {"y": y})
