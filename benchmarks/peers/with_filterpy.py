"""filterpy's extended Kalman filter, on an RK4 map whose exact Jacobian is written by hand in NumPy."""

from collections.abc import Callable

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from benchmarks.problems import Problem

_OUTLETS = np.array([0.071, 0.057, 0.071, 0.057]) * np.sqrt(2 * 981)
_AREAS = np.array([[28.0], [32.0], [28.0], [32.0]])
_DRAINS = np.array([[-1, 0, 1, 0], [0, -1, 0, 1], [0, 0, -1, 0], [0, 0, 0, -1]]) * _OUTLETS / _AREAS
_PUMPS = np.array([[0.7 * 3.33, 0], [0, 0.6 * 3.35], [0, 0.4 * 3.35], [0.3 * 3.33, 0]]) / _AREAS


def _tanks(u: np.ndarray, _: int) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
    fed = _PUMPS @ u

    def field(h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        root = np.sqrt(np.maximum(h, 1e-6))
        return _DRAINS @ root + fed, _DRAINS * (0.5 / root)

    return field


def _column(u: np.ndarray, n: int) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
    (L, V), feed = u, (n - 1) // 2
    down = np.where(np.arange(1, n) <= feed, L + 1, L)
    liquid = 2 * (np.diag(down, 1) - np.diag([L + 1 - V, *down[:-1], V]))
    vapour = 2 * V * (np.eye(n, k=-1) - np.diag([*np.ones(n - 1), 0]))
    fed = 1.0 * (np.arange(n) == feed)

    def field(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        below = 1 + 0.5 * x
        return liquid @ x + vapour @ (1.5 * x / below) + fed, liquid + vapour * (1.5 / below**2)

    return field


def ekf(problem: Problem) -> Callable[..., np.ndarray]:
    noise, n = problem.estimation, len(problem.states)
    field_for, h = {"P2": _tanks, "P3": _column}[problem.name], problem.dt / noise.rk4_substeps
    identity = np.eye(n)
    sensors = identity[problem.tracked]

    class Filter(ExtendedKalmanFilter):
        def predict_x(self, u: np.ndarray) -> None:
            field, x, F = field_for(u, n), self.x, identity
            for _ in range(noise.rk4_substeps):
                k1, J = field(x)
                d1 = J @ F
                k2, J = field(x + h / 2 * k1)
                d2 = J @ (F + h / 2 * d1)
                k3, J = field(x + h / 2 * k2)
                d3 = J @ (F + h / 2 * d2)
                k4, J = field(x + h * k3)
                x, F = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), F + h / 6 * (d1 + 2 * d2 + 2 * d3 + J @ (F + h * d3))
            self.x, self.F = x, F

    kalman = Filter(dim_x=n, dim_z=len(sensors))
    kalman.x, kalman.P = np.array(noise.first), noise.prior**2 * identity
    kalman.Q, kalman.R = noise.process**2 * identity, noise.sensor**2 * np.eye(len(sensors))

    def step(u: np.ndarray, y: np.ndarray) -> np.ndarray:
        kalman.predict(u)
        kalman.update(y, lambda _: sensors, lambda x: sensors @ x)
        return kalman.x

    return step
