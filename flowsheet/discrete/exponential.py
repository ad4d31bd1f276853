"""The matrix exponential as a CasADi expression, by a Taylor series and a fixed number of doublings."""

import math

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

_TERMS = 8


def doublings_for(matrix: ArrayLike, dt: float, scale: NDArray[np.float64]) -> int:
    """Enough doublings for `matrix` over `dt`, and for one 16 times larger, since parameters and dt are data."""
    balanced = np.nan_to_num(np.asarray(matrix, dtype=float), posinf=0, neginf=0) * scale / scale[:, None]
    return max(2, math.ceil(math.log2(64 * dt * np.abs(balanced).sum(axis=1).max(initial=0) + 1e-300)))


def exponential_integral(matrix: ca.MX, dt: ca.MX | float, doublings: int) -> tuple[ca.MX, ca.MX]:
    """exp(A dt), and the integral of exp(A s) from 0 to dt, which turns a held input's B into the discrete one."""
    size = matrix.size1()
    identity = ca.DM(np.eye(size))
    h = dt / 2.0**doublings
    small = matrix * h
    series = ca.MX(identity)
    for order in range(_TERMS, 1, -1):
        series = identity + small @ series / order
    # Doubling exp(A h) - I, and not exp(A h), keeps the digits of the slow modes.
    change, integral = small @ series, series * h
    for _ in range(doublings):
        change, integral = 2 * change + change @ change, 2 * integral + change @ integral
    return identity + change, integral
