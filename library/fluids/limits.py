"""Ways to carry a correlation past the end of its range, with a continuous slope and no change inside it."""

from collections.abc import Callable
from typing import TypeAlias

import casadi as ca

Plain: TypeAlias = float | ca.SX  # inside a Correlation: a number or symbols, with no unit. A column is ca.SX.
R = 8.31446261815324  # J/mol/K


def held_above(x: Plain, low: Plain, width: Plain) -> Plain:
    """`x` from `low + width` up. Below that it nears `low` and never reaches it."""
    depth = x - low
    return ca.if_else(depth >= width, x, low + width**2 / (2 * width - ca.fmin(depth, width)))


def held_below(x: Plain, high: Plain, width: Plain) -> Plain:
    """The mirror image of `held_above`."""
    return -held_above(-x, -high, width)


def held_near(x: Plain, low: float, high: float, width: float) -> Plain:
    """`x` between `low` and `high`, and never as much as `width` outside them."""
    return held_below(held_above(x, low - width, width), high + width, width)


def straightened(log_pressure: Callable[[Plain], Plain], temperature: Plain, low: float, high: float) -> Plain:
    """The logarithm of a vapour pressure. Outside its range it goes on as a straight line in 1/T."""
    probe = ca.SX.sym("temperature")
    slope = ca.Function("slope", [probe], [probe**2 * ca.jacobian(log_pressure(probe), probe)])
    inverse = 1 / ca.fmax(temperature, 0.3 * low)
    below, above = ca.fmin(1 / low - inverse, 0), ca.fmax(1 / high - inverse, 0)
    inside = log_pressure(ca.fmin(ca.fmax(temperature, low), high))
    return inside + float(slope(low)) * below + float(slope(high)) * above


def within(x: Plain, low: float, high: float) -> Plain:
    return ca.logic_and(x >= low, x <= high)
