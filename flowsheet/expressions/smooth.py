"""Functions with their corners rounded off, so that every derivative is finite. `width` is in the unit of `x`."""

import casadi as ca

from flowsheet.expressions import dimensions
from flowsheet.expressions.context import mistake
from flowsheet.expressions.dimensions import RATIO, Unit
from flowsheet.expressions.expression import Expression, agreed, elementwise, lift
from flowsheet.expressions.functions import symbolic
from flowsheet.expressions.operand import Term


def _width(width: Term, x: Expression) -> tuple[Expression, Unit]:
    """The checked width, and the unit that it shares with `x`."""
    width = lift(width)
    if any(item.is_constant() and float(item) <= 0 for item in width._items):
        raise mistake(f"The width that smooths {x._describe()} must be positive, not {width!r}.")
    unit = agreed(x, width, dimensions.total)
    return width, unit if x._unit.loose else x._unit


@symbolic
def smooth_abs(x: Term, width: Term) -> Expression:
    """√(x² + width²), which is `width` at 0 and nears |x| away from it."""
    x = lift(x)
    width, unit = _width(width, x)
    return elementwise(lambda x, w: ca.sqrt(x * x + w * w), unit, x, width)


@symbolic
def smooth_sqrt(x: Term, width: Term) -> Expression:
    """x / (x² + width²)^¼: an odd square root, for the flow from an empty tank or under a reversed pressure drop.

    It is 0 at 0, with slope 1/√width, and within 0.25 % of √x from ten widths on.
    """
    x = lift(x)
    width, unit = _width(width, x)
    return elementwise(lambda x, w: x / ca.sqrt(ca.sqrt(x * x + w * w)), dimensions.power(unit, 0.5), x, width)


def _corner(a: Term, b: Term, width: Term, sign: float) -> Expression:
    a, b = lift(a), lift(b)
    unit = agreed(a, b)
    width, _ = _width(width, b if a._unit.loose else a)
    return elementwise(lambda a, b, w: (a + b + sign * ca.sqrt((a - b) ** 2 + w * w)) / 2, unit, a, b, width)


@symbolic
def smooth_max(a: Term, b: Term, width: Term) -> Expression:
    """The larger of two values, too high by at most width/2, where they meet."""
    return _corner(a, b, width, 1.0)


@symbolic
def smooth_min(a: Term, b: Term, width: Term) -> Expression:
    """The smaller of two values, too low by at most width/2, where they meet."""
    return _corner(a, b, width, -1.0)


@symbolic
def smooth_clip(x: Term, low: Term, high: Term, width: Term) -> Expression:
    """`x` held strictly between `low` and `high`."""
    x, low, high = lift(x), lift(low), lift(high)
    agreed(x, low)
    unit = agreed(x, high)

    def formula(x: ca.SX, low: ca.SX, high: ca.SX, w: ca.SX) -> ca.SX:
        return (low + high + ca.sqrt((x - low) ** 2 + w * w) - ca.sqrt((x - high) ** 2 + w * w)) / 2

    return elementwise(formula, unit, x, low, high, _width(width, x)[0])


@symbolic
def smooth_step(x: Term, width: Term) -> Expression:
    """(1 + tanh(x / width)) / 2, which rises from 0 to 1 as `x` passes 0."""
    x = lift(x)
    return elementwise(lambda x, w: (1 + ca.tanh(x / w)) / 2, RATIO, x, _width(width, x)[0])
