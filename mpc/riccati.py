"""The gain of a discrete linear-quadratic regulator, as the limit of ever longer horizons."""

import numpy as np

from flowsheet.model.values import Array

_FEWEST_DOUBLINGS, _MOST_DOUBLINGS = 14, 40


def regulator_gain(A: Array, B: Array, Q: Array, R: Array, S: Array, terminal: Array) -> Array | None:
    """K of u = -K x, for x' = A x + B u and the stage cost x'Qx + 2 x'Su + u'Ru. None if there is no single one.

    Each pass doubles the horizon (Anderson, 1978). Unlike a solver of the algebraic Riccati equation, this allows
    states that never die out and cannot be moved, such as set points and disturbances, and more inputs than outputs.
    R may be zero, since the recursion is for the distance from the `terminal` weight.
    """

    def gain_at(P: Array) -> Array:
        return np.asarray(np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T), dtype=float)

    try:
        with np.errstate(all="ignore"):
            gain = gain_at(terminal)
            transition = A - B @ gain
            reach = B @ np.linalg.solve(R + B.T @ terminal @ B, B.T)
            value = Q + A.T @ terminal @ transition - S @ gain - terminal
            for doubling in range(_MOST_DOUBLINGS):
                ahead, spread = np.hsplit(
                    np.linalg.solve(np.eye(len(A)) + reach @ value, np.hstack([transition, reach])), 2
                )
                value, reach = value + transition.T @ value @ ahead, reach + transition @ spread @ transition.T
                value, reach, transition = (value + value.T) / 2, (reach + reach.T) / 2, transition @ ahead
                before, gain = gain, gain_at(terminal + value)
                if doubling >= _FEWEST_DOUBLINGS and np.abs(gain - before).max() <= 1e-8 * np.abs(gain).max():
                    return gain if np.linalg.cond(R + B.T @ (terminal + value) @ B) < 1e12 else None
    except np.linalg.LinAlgError:
        pass
    return None
