"""Tests and limits on CasADi expressions, with which a step keeps bad numbers out."""

import casadi as ca
import numpy as np


def finite(value: ca.MX) -> ca.MX:
    """Elementwise: neither NaN nor infinite."""
    return ca.fabs(value) < np.inf


def all_finite(*values: ca.MX) -> ca.MX:
    """One flag for whole matrices."""
    return finite(sum(ca.dot(value, value) for value in values))


def clip(value: ca.MX, low: ca.MX, high: ca.MX) -> ca.MX:
    return ca.fmin(ca.fmax(value, low), high)
