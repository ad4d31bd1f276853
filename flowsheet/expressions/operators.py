"""What Python's operators do to expressions and to their units."""

from typing import Any

import casadi as ca
import numpy as np

from flowsheet.expressions import dimensions
from flowsheet.expressions.context import ACTIVE
from flowsheet.expressions.dimensions import RATIO
from flowsheet.expressions.expression import (
    Equation,
    Expression,
    agreed,
    converted,
    elementwise,
    equate,
    joined,
    lift,
    multiplied,
    operate,
    raise_to,
    raised,
    read_unit,
    reduced,
    select,
    unary,
)
from flowsheet.expressions.operand import Deferred, Operand, Term


def add(a: Term, b: Term) -> Expression:
    a, b = lift(a), lift(b)
    return operate(ca.OP_ADD, agreed(a, b, dimensions.total), a, b)


def subtract(a: Term, b: Term) -> Expression:
    a, b = lift(a), lift(b)
    return operate(ca.OP_SUB, agreed(a, b, dimensions.difference), a, b)


def multiply(a: Term, b: Term) -> Expression:
    a, b = lift(a), lift(b)
    return operate(ca.OP_MUL, multiplied(a._unit, b._unit), a, b)


def divide(a: Term, b: Term) -> Expression:
    a, b = lift(a), lift(b)
    return operate(ca.OP_DIV, multiplied(a._unit, raised(b, -1.0)), a, b)


def power(a: Term, b: Term) -> Expression:
    return raise_to(lift(a), lift(b))


def remainder(a: Term, b: Term) -> Expression:
    a, b = lift(a), lift(b)
    return elementwise(lambda x, y: x - y * ca.floor(x / y), agreed(a, b), a, b)


def negative(x: Term) -> Expression:
    x = lift(x)
    return Expression([unary(ca.OP_NEG, item) for item in x._items], dimensions.product(x._unit, RATIO), x._labels)


def absolute(x: Term) -> Expression:
    x = lift(x)
    return Expression([unary(ca.OP_FABS, item) for item in x._items], x._unit, x._labels)


def equal(a: Term, b: Term) -> Equation:
    return equate(lift(a), lift(b))


def _compare(code: int, a: Expression, b: Expression) -> Expression:
    agreed(a, b)
    return operate(code, RATIO, a, b)


def less(a: Term, b: Term) -> Expression:
    return _compare(ca.OP_LT, lift(a), lift(b))


def less_equal(a: Term, b: Term) -> Expression:
    return _compare(ca.OP_LE, lift(a), lift(b))


def logical_and(a: Term, b: Term) -> Expression:
    return operate(ca.OP_AND, RATIO, lift(a), lift(b))


def logical_or(a: Term, b: Term) -> Expression:
    return operate(ca.OP_OR, RATIO, lift(a), lift(b))


def logical_not(x: Term) -> Expression:
    return elementwise(ca.logic_not, RATIO, lift(x))


def element(x: Term, key: Any) -> Expression:
    return select(lift(x), key)


def total(x: Term) -> Expression:
    x = lift(x)
    return reduced(ca.OP_ADD, 0.0, x, x._unit)


def convert(x: Term, unit: str) -> Expression:
    return converted(lift(x), read_unit(unit))


def _is_matrix(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 2
    return isinstance(value, list | tuple) and bool(value) and isinstance(value[0], list | tuple | np.ndarray)


def matmul(a: Any, b: Any) -> Expression:
    if _is_matrix(a):
        return joined([matmul(row, b) for row in a])
    if _is_matrix(b):
        return joined([matmul(a, column) for column in zip(*b, strict=True)])
    return total(multiply(a, b))


def as_array(x: Operand, dtype: Any) -> Any:
    """An array of objects, so that np.array([a, b]) is a vector of two scalars."""
    if dtype is not None and np.dtype(dtype) != object:
        x.__float__()
    if (isinstance(x, Deferred) and ACTIVE.get() is None) or lift(x)._labels is None:
        array = np.empty((), dtype=object)
        array[()] = x
        return array
    return np.fromiter(x, dtype=object)
