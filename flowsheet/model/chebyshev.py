"""Polynomials through Chebyshev's points, which stand for a signal over a window of time."""

from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import ArrayLike

from flowsheet.model.values import Array

DEGREE = 16
NODES = (1 - np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)) / 2  # from 0 to 1

_TO_TERMS = np.linalg.inv(chebvander(2 * NODES - 1, DEGREE))
_ORDERS = np.arange(DEGREE + 1)


class Curve(NamedTuple):
    """Signals from `start` to `end`, with a column of `terms` for each."""

    start: float
    end: float
    terms: Array

    @classmethod
    def through(cls, start: float, end: float, values: Array) -> "Curve":
        """From a row of `values` at each of the `NODES`."""
        terms = _TO_TERMS @ (values - values[0])  # so that a constant stays exactly one
        terms[0] += values[0]
        return cls(start, end, terms)

    @classmethod
    def constant(cls, start: float, end: float, values: Array) -> "Curve":
        return cls(start, end, np.outer(_ORDERS == 0, values))

    @property
    def error(self) -> Array:
        """Of each signal, as its last terms suggest."""
        return np.abs(self.terms[-3:]).max(axis=0)

    def at(self, times: ArrayLike) -> Array:
        """A row for each time. Outside its span it keeps its end values."""
        position = np.clip(2 * (np.asarray(times) - self.start) / (self.end - self.start or 1.0) - 1, -1, 1)
        return np.cos(np.multiply.outer(np.arccos(position), _ORDERS)) @ self.terms


def series(terms: ca.SX, position: ca.SX) -> ca.SX:
    """One signal of a `Curve` as an expression, by Clenshaw's recurrence. `position` runs from -1 to 1."""
    near, far = ca.SX(0), ca.SX(0)
    for order in range(DEGREE, 0, -1):
        near, far = 2 * position * near - far + terms[order], near
    return position * near - far + terms[0]
