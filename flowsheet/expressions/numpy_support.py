"""NumPy's functions on variables."""

from collections.abc import Callable, Mapping
from functools import reduce
from math import log, pi
from typing import Any

import casadi as ca

from flowsheet.expressions import functions, operators
from flowsheet.expressions.context import ACTIVE, mistake
from flowsheet.expressions.dimensions import PURE, RATIO
from flowsheet.expressions.expression import Expression, agreed, lift, operate
from flowsheet.expressions.functions import mapped, of_number
from flowsheet.expressions.operand import Call, Computed, Deferred, Operand, Term, holds
from flowsheet.expressions.table import Table


def _keeping_unit(code: int) -> Callable[[Term], Expression]:
    return lambda x: mapped(code, lift(x), lift(x)._unit)


def _clip(
    x: Term, a_min: Term | None = None, a_max: Term | None = None, *, min: Term | None = None, max: Term | None = None
) -> Computed:
    for bound in (a_min, min):
        x = x if bound is None else functions.maximum(x, bound)
    for bound in (a_max, max):
        x = x if bound is None else functions.minimum(x, bound)
    return x


def _arctan2(y: Term, x: Term) -> Expression:
    y, x = lift(y), lift(x)
    agreed(y, x)
    return operate(ca.OP_ATAN2, PURE, y, x)


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(functions, name) for name in ("sqrt", "exp", "log", "log10", "minimum", "maximum", "erf")},
    **{name: getattr(functions, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"arc{name}": getattr(functions, f"a{name}") for name in ("sin", "cos", "tan")},
    **{name: getattr(operators, name) for name in ("add", "subtract", "multiply", "divide", "power", "remainder")},
    **{name: getattr(operators, name) for name in ("negative", "absolute", "equal", "less", "less_equal")},
    **{f"logical_{name}": getattr(operators, f"logical_{name}") for name in ("and", "or", "not")},
    "arcsinh": functions.asinh,
    "arccosh": of_number("arccosh", ca.OP_ACOSH, "inverse hyperbolic cosine"),
    "arctanh": of_number("arctanh", ca.OP_ATANH, "inverse hyperbolic tangent"),
    "expm1": of_number("expm1", ca.OP_EXPM1, "exponential, less 1,"),
    "log1p": of_number("log1p", ca.OP_LOG1P, "logarithm of 1 more than the value"),
    "arctan2": _arctan2,
    "greater": lambda a, b: operators.less(b, a),
    "greater_equal": lambda a, b: operators.less_equal(b, a),
    "bitwise_and": operators.logical_and,
    "bitwise_or": operators.logical_or,
    "fabs": operators.absolute,
    "fmin": functions.minimum,
    "fmax": functions.maximum,
    "float_power": operators.power,
    "floor": _keeping_unit(ca.OP_FLOOR),
    "ceil": _keeping_unit(ca.OP_CEIL),
    "sign": lambda x: mapped(ca.OP_SIGN, lift(x), RATIO),
    "positive": lift,
    "square": lambda x: lift(x) ** 2,
    "reciprocal": lambda x: lift(x) ** -1,
    "cbrt": lambda x: mapped(ca.OP_SIGN, lift(x), RATIO) * abs(lift(x)) ** (1 / 3),
    "hypot": lambda a, b: functions.sqrt(lift(a) ** 2 + lift(b) ** 2),
    "exp2": lambda x: 2 ** lift(x),
    "log2": lambda x: functions.log(x) / log(2),
    "deg2rad": lambda x: lift(x) * (pi / 180),
    "radians": lambda x: lift(x) * (pi / 180),
}

_ON_VECTORS: dict[str, Callable[..., Any]] = {
    "matmul": operators.matmul,
    "dot": operators.matmul,
    "sum": operators.total,
    "mean": lambda x: operators.total(x) / functions.constant(len(x), "1"),
    "prod": lambda x: reduce(operators.multiply, x),
    "max": lambda x: reduce(functions.maximum, x),
    "min": lambda x: reduce(functions.minimum, x),
    "diff": lambda x: x[1:] - x[:-1],
    "where": functions.where,
    "clip": _clip,
    "concatenate": functions.concatenate,
    "hstack": functions.concatenate,
    "append": lambda a, b: functions.concatenate([a, b]),
    "interp": lambda x, xp, fp: Table(xp, fp)(x),
    "polyval": lambda p, x: reduce(lambda value, coefficient: value * x + coefficient, p),
}


def call(name: str, operand: Operand, arguments: tuple[Any, ...], options: Mapping[str, Any]) -> Any:
    """Apply the NumPy function `name`; `operand` is the argument that made NumPy ask."""
    function = ELEMENTWISE.get(name) or _ON_VECTORS.get(name)
    if function is None or "out" in options:
        what = f"np.{name}" if function is None else "An operation in place on a NumPy array"
        raise mistake(f"{what} does not work on {operand._describe()}. Write it with the functions of flowsheet.")
    if ACTIVE.get() is None and holds(arguments, Deferred):
        return Call(call, (name, operand, arguments, options), {})
    return function(*arguments, **options)
