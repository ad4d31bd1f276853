"""Checks on numeric options."""

import math
from numbers import Integral, Real

from flowsheet.common.errors import ModelError


def positive(option: str, value: object) -> float:
    """Return `value` if it is a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ModelError(f"{option} must be a positive number, got {value!r}.")
    return float(value)


def count(option: str, value: object, least: int = 1) -> int:
    """Return `value` if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{option} must be a whole number of at least {least}, got {value!r}.")
    return int(value)
