"""Walking and building scalar SX expressions, without recursion."""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from functools import partial

import casadi as ca

ZERO, ONE = ca.SX(0), ca.SX(1)
ROUNDING = 1e-14  # numbers this close, relatively, differ only by the rounding of unit conversions
_LEAVES = (ca.OP_PARAMETER, ca.OP_CONST)

# These simplify as the operators do, at a sixth of their cost.
add = partial(ca.SX.binary, ca.OP_ADD)
subtract = partial(ca.SX.binary, ca.OP_SUB)
multiply = partial(ca.SX.binary, ca.OP_MUL)
divide = partial(ca.SX.binary, ca.OP_DIV)
negate = partial(ca.SX.unary, ca.OP_NEG)


@dataclass(slots=True)
class Node:
    """One operation. `key` and `arguments` are CasADi's element hashes, valid while `expression` lives."""

    expression: ca.SX
    key: int
    operation: int
    arguments: tuple[int, ...]


def walk(*expressions: ca.SX, skip: Container[int] = ()) -> dict[int, Node]:
    """The distinct operations of scalar expressions by key, each after its arguments."""
    nodes: dict[int, Node] = {}
    stack: list[Node | tuple[ca.SX, int]] = [(root, root.element_hash()) for root in reversed(expressions)]
    while stack:
        item = stack.pop()
        if isinstance(item, Node):
            nodes[item.key] = item
            continue
        expression, key = item
        if key in nodes or key in skip:
            continue
        operation = expression.op()
        if operation in _LEAVES:
            nodes[key] = Node(expression, key, operation, ())
            continue
        arguments = [expression.dep(index) for index in range(expression.n_dep())]
        keys = tuple([argument.element_hash() for argument in arguments])
        stack.append(Node(expression, key, operation, keys))
        stack.extend(zip(arguments, keys, strict=True))
    return nodes


def symbol_keys(expression: ca.SX) -> list[int]:
    """The element hashes of the symbols in an expression. The shortcut is for the many that are one symbol."""
    alone = expression.is_scalar(True) and expression.is_symbolic()
    return [symbol.element_hash() for symbol in ([expression] if alone else ca.symvar(expression))]


def column(expressions: Sequence[ca.SX]) -> ca.SX:
    """Scalars as a dense column."""
    return ca.densify(ca.vcat(list(expressions))) if expressions else ca.SX(0, 1)


def scalars(expressions: ca.SX) -> list[ca.SX]:
    """The entries of a column."""
    return ca.vertsplit(ca.densify(expressions)) if expressions.numel() else []


def substitute(expressions: Sequence[ca.SX], symbols: Sequence[ca.SX], values: Sequence[ca.SX]) -> list[ca.SX]:
    """Replace symbols in many scalars in one pass."""
    if not expressions or not symbols:
        return list(expressions)
    return scalars(ca.substitute(column(expressions), column(symbols), column(values)))


def inline(symbols: ca.SX, definitions: ca.SX, results: list[ca.SX]) -> list[ca.SX]:
    """`results` with each symbol replaced by its definition, which may use the symbols before it."""
    if not symbols.numel():
        return results
    return ca.substitute_inplace([symbols], [definitions], results, False)[1]
