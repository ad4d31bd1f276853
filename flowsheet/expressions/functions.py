"""The functions of the modelling language. They take variables, vectors, and plain numbers too."""

import logging
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec

import casadi as ca
import numpy as np

from flowsheet.common.units import factor
from flowsheet.expressions import dimensions, doubts
from flowsheet.expressions.context import ACTIVE, active, mistake
from flowsheet.expressions.dimensions import BARE, RATIO
from flowsheet.expressions.expression import (
    Equation,
    Expression,
    agreed,
    converted,
    doubt,
    elementwise,
    joined,
    lift,
    operate,
    raised,
    read_unit,
    require_number,
    stated,
    unary,
)
from flowsheet.expressions.operand import Call, Computed, Deferred, Operand, Term, Time, holds

P = ParamSpec("P")

time: Any = Time()


def symbolic(function: Callable[P, Expression]) -> Callable[P, Computed]:
    """Let a function of expressions also take variables outside equations(), numbers and CasADi symbols."""

    @wraps(function)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> Computed:
        given = (*arguments, *options.values())
        if ACTIVE.get() is None and holds(given, Deferred):
            return Call(wrapper, arguments, options)
        result = function(*arguments, **options)
        if holds(given, Operand) or not result._unit.blank:
            return result
        if holds(given, ca.SX):
            return ca.vertcat(*result._items)
        numbers = [float(item) for item in result._items]
        return numbers[0] if result._labels is None else np.array(numbers)

    return wrapper


@symbolic
def der(x: Term) -> Expression:
    """The rate of change of a variable or an expression, per time_unit of the block."""
    return active("der()").change(lift(x), discrete=False)


@symbolic
def next_value(x: Term) -> Expression:
    """The value one sample_time later, in a discrete block."""
    return active("next_value()").change(lift(x), discrete=True)


@symbolic
def slope(y: Term, x: Term) -> Expression:
    """The partial derivative of a scalar by a variable, or by each element of a vector, with all others held."""
    y, x = lift(y), lift(x)
    if y._labels is not None:
        raise mistake(f"slope() takes a scalar first, not {y._describe()}.")
    unit = dimensions.product(y._unit, dimensions.power(x._unit, -1.0))
    if y._items[0].is_constant():
        return Expression([ca.SX(0)] * len(x._items), unit, x._labels)
    symbols = [ca.symvar(item) for item in x._items]
    if any(len(found) != 1 for found in symbols):
        raise mistake(f"slope() is taken by a variable, and {x._describe()} is none.")
    by = ca.vcat([ca.SX(0, 1), *(found[0] for found in symbols)])
    scales = ca.jtimes(ca.vcat([ca.SX(0, 1), *x._items]), by, ca.DM.ones(by.numel())) if symbols else 1
    slopes = ca.vertsplit(ca.densify(ca.gradient(y._items[0], by) / scales)) if symbols else []
    return Expression(slopes, unit, x._labels)


def _constant(value: Term, unit: str) -> Expression:
    return stated(lift(value), read_unit(unit))


def constant(value: Term, unit: str) -> Computed:
    """A number, or a list of them, with a unit, so that the equation it stands in is still checked."""
    return Call(_constant, (value, unit), {}) if ACTIVE.get() is None else _constant(value, unit)


@symbolic
def in_unit(value: Term, unit: str) -> Expression:
    """What a user's law returned, in the `unit` that a block needs.

    A stated unit is converted. A law with none, or with the conversion among its bare factors, is in `unit` already.
    """
    x, wanted = lift(value), read_unit(unit)
    scale = None if x._unit.blank else factor(x._unit.powers, wanted.powers)
    if scale is not None and not doubts.converts(x._unit, scale) and not x._unit.bare:
        doubt(doubts.of_law(x._unit, wanted))
        return converted(x, wanted)
    doubt(doubts.of_law(x._unit, wanted) if scale is None else doubts.of_scale(x._unit, wanted))
    return Expression(x._items, wanted, x._labels)


def mapped(code: int, x: Expression, unit: dimensions.Unit) -> Expression:
    return Expression([unary(code, item) for item in x._items], unit, x._labels)


@symbolic
def sqrt(x: Term) -> Expression:
    """The square root. Its slope at 0 is infinite: see `smooth_sqrt`."""
    x = lift(x)
    return mapped(ca.OP_SQRT, x, raised(x, 0.5))


@symbolic
def log(x: Term) -> Expression:
    """The natural logarithm of the value in its declared unit."""
    x = lift(x)
    doubt(doubts.of_logarithm(x._unit))
    return mapped(ca.OP_LOG, x, RATIO if dimensions.same(x._unit, RATIO) and not x._unit.loose else BARE)


@symbolic
def log10(x: Term) -> Expression:
    """The decimal logarithm of the value in its declared unit."""
    natural = log(lift(x))
    return operate(ca.OP_DIV, natural._unit, natural, lift(np.log(10.0)))


_PINCH = 2.0**-20


@symbolic
def log_mean(a: Term, b: Term) -> Expression:
    """(a − b) / log(a / b), as of an exchanger's two temperature differences, and exact also where they are equal.

    It falls to 0 as either does, and stays 0 where their signs differ, so that a solver can start there. Where one
    is below a millionth of the other it falls in a straight line, since no solver could resolve a closer pinch.
    """

    def formula(a: ca.SX, b: ca.SX) -> ca.SX:
        close = ca.fabs(a - b) <= 0.01 * ca.fabs(a + b)
        # The line goes on a hair past 0, or a solver at rest there would lose its slope to rounding.
        apart = ca.logic_and(a * b > -1e-13 * (a * a + b * b), ca.logic_not(close))
        # Each branch gets harmless numbers where it is not taken, or its NaN would reach the derivatives.
        r2 = ((a - b) / ca.if_else(ca.logic_and(close, a * b > 0), a + b, 1)) ** 2
        series = (a + b) / 2 / (1 + r2 * (1 / 3 + r2 * (1 / 5 + r2 / 7)))
        larger = ca.if_else(apart, ca.if_else(a * a > b * b, a, b), 2)
        ratio = ca.if_else(apart, ca.if_else(a * a > b * b, b, a), 1) / larger
        least = ca.fmax(ratio, _PINCH)
        quotient = larger * (least - 1) / ca.log(least) * (ratio / least)
        return ca.if_else(close, series, ca.if_else(apart, quotient, 0))

    a, b = lift(a), lift(b)
    return elementwise(formula, agreed(a, b), a, b)


def of_number(name: str, code: int, meaning: str) -> Callable[[Term], Computed]:
    """A function whose argument has no dimension."""

    def function(x: Term) -> Expression:
        x = lift(x)
        unit = require_number(x, f"the argument of {name}")
        is_angle = code in (ca.OP_ASIN, ca.OP_ACOS, ca.OP_ATAN)
        return mapped(code, x, dimensions.LOOSELY_PURE if is_angle and unit.loose else unit)

    function.__name__ = function.__qualname__ = name
    function.__doc__ = f"The {meaning} of a pure number."
    return symbolic(function)


exp = of_number("exp", ca.OP_EXP, "exponential")
sin = of_number("sin", ca.OP_SIN, "sine")
cos = of_number("cos", ca.OP_COS, "cosine")
tan = of_number("tan", ca.OP_TAN, "tangent")
asin = of_number("asin", ca.OP_ASIN, "inverse sine")
acos = of_number("acos", ca.OP_ACOS, "inverse cosine")
atan = of_number("atan", ca.OP_ATAN, "inverse tangent")
sinh = of_number("sinh", ca.OP_SINH, "hyperbolic sine")
cosh = of_number("cosh", ca.OP_COSH, "hyperbolic cosine")
tanh = of_number("tanh", ca.OP_TANH, "hyperbolic tangent")
asinh = of_number("asinh", ca.OP_ASINH, "inverse hyperbolic sine")
erf = of_number("erf", ca.OP_ERF, "error function")


@symbolic
def minimum(a: Term, b: Term) -> Expression:
    """The smaller of two values, elementwise."""
    a, b = lift(a), lift(b)
    return operate(ca.OP_FMIN, agreed(a, b), a, b)


@symbolic
def maximum(a: Term, b: Term) -> Expression:
    """The larger of two values, elementwise."""
    a, b = lift(a), lift(b)
    return operate(ca.OP_FMAX, agreed(a, b), a, b)


@symbolic
def clip(x: Term, low: Term, high: Term) -> Expression:
    """`x` held between `low` and `high`."""
    return minimum(maximum(lift(x), low), high)


@symbolic
def where(condition: Term, a: Term, b: Term) -> Expression:
    """`a` where the condition holds, else `b`. Join conditions with & and |, and negate one with ~."""
    if isinstance(condition, Equation):
        raise mistake(f"The condition on {condition.left._describe()} uses ==, which makes an equation. Use < or >.")
    a, b = lift(a), lift(b)
    return elementwise(ca.if_else, agreed(a, b), lift(condition), a, b)


@symbolic
def concatenate(parts: Sequence[Term]) -> Expression:
    """One vector from a list of scalars and vectors."""
    return joined([lift(part) for part in parts])


def assume(condition: Term, message: str) -> None:
    """In equations(): state what the model takes for granted. A result in which it fails warns with `message`."""
    items = lift(condition)._items
    if (scope := ACTIVE.get()) is not None:
        scope.assume(items, message)
    elif any(item.is_zero() for item in items):
        logging.getLogger("flowsheet").warning("%s", message)
