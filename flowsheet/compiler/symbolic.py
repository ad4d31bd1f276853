"""CasADi expressions as SymPy ones, for people to read."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import casadi as ca

from flowsheet.compiler.expressions import Node, walk
from flowsheet.compiler.text import FUNCTION_NAMES


def to_sympy(expressions: Sequence[ca.SX]) -> list[Any]:
    """Scalar expressions in SymPy. Each symbol becomes `sympy.Symbol(name, real=True)`."""
    converted: dict[int, Any] = {}
    for key, node in walk(*expressions).items():
        converted[key] = _convert(node, [converted[argument] for argument in node.arguments])
    return [converted[expression.element_hash()] for expression in expressions]


def _convert(node: Node, arguments: list[Any]) -> Any:
    import sympy

    if node.operation == ca.OP_PARAMETER:
        return sympy.Symbol(node.expression.name(), real=True)
    if node.operation == ca.OP_CONST:
        value = float(node.expression)
        return sympy.Integer(value) if value.is_integer() and abs(value) < 1e9 else sympy.Float(value)
    name = FUNCTION_NAMES[node.operation]
    return (_operations().get(node.operation) or getattr(sympy, name, None) or sympy.Function(name))(*arguments)


@cache
def _operations() -> dict[int, Callable[..., Any]]:
    """The operations that SymPy does not have under CasADi's name."""
    import sympy

    def number(condition: Any, value: Any = 1) -> Any:
        return sympy.Piecewise((value, condition), (0, True))

    def truth(value: Any) -> Any:
        """CasADi's conditions are the numbers 1 and 0."""
        if isinstance(value, sympy.Piecewise) and [piece.expr for piece in value.args] == [1, 0]:
            return value.args[0].cond
        return sympy.Ne(value, 0)

    return {
        ca.OP_ADD: sympy.Add,
        ca.OP_SUB: lambda a, b: a - b,
        ca.OP_MUL: sympy.Mul,
        ca.OP_DIV: lambda a, b: a / b,
        ca.OP_NEG: lambda a: -a,
        ca.OP_TWICE: lambda a: 2 * a,
        ca.OP_INV: lambda a: 1 / a,
        ca.OP_SQ: lambda a: a**2,
        ca.OP_POW: sympy.Pow,
        ca.OP_CONSTPOW: sympy.Pow,
        ca.OP_FABS: sympy.Abs,
        ca.OP_FMIN: sympy.Min,
        ca.OP_FMAX: sympy.Max,
        ca.OP_CEIL: sympy.ceiling,
        ca.OP_LOG1P: lambda a: sympy.log(1 + a),
        ca.OP_EXPM1: lambda a: sympy.exp(a) - 1,
        ca.OP_HYPOT: lambda a, b: sympy.sqrt(a**2 + b**2),
        ca.OP_COPYSIGN: lambda a, b: sympy.Piecewise((-abs(a), b < 0), (abs(a), True)),
        ca.OP_LT: lambda a, b: number(a < b),
        ca.OP_LE: lambda a, b: number(a <= b),
        ca.OP_EQ: lambda a, b: number(sympy.Eq(a, b)),
        ca.OP_NE: lambda a, b: number(sympy.Ne(a, b)),
        ca.OP_NOT: lambda a: number(~truth(a)),
        ca.OP_AND: lambda a, b: number(truth(a) & truth(b)),
        ca.OP_OR: lambda a, b: number(truth(a) | truth(b)),
        ca.OP_IF_ELSE_ZERO: lambda a, b: number(truth(a), b),
    }
