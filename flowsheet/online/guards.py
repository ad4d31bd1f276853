"""Tests and limits on CasADi expressions, with which a step keeps bad numbers out."""

from typing import Any

import casadi as ca
import numpy as np


def finite(value: Any) -> Any:
    """Elementwise: neither NaN nor infinite."""
    return ca.fabs(value) < np.inf


def all_finite(*values: Any) -> Any:
    """One flag for whole matrices."""
    return finite(sum(ca.dot(value, value) for value in values))


def clip(value: Any, low: Any, high: Any) -> Any:
    return ca.fmin(ca.fmax(value, low), high)
