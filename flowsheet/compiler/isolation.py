"""Rearranging one equation: as a linear form, or solved for one unknown."""

from collections.abc import Collection
from typing import NamedTuple

import casadi as ca

from flowsheet.compiler.expressions import ONE, ZERO, Node, add, divide, multiply, negate, subtract, walk
from flowsheet.compiler.intervals import Ranges
from flowsheet.compiler.problem import Equation, Quantity

# Functions that take every real value exactly once, and their inverses.
_ONTO = {ca.OP_LOG: ca.exp, ca.OP_LOG1P: ca.expm1, ca.OP_SINH: ca.asinh, ca.OP_ASINH: ca.sinh, ca.OP_ATANH: ca.tanh}
# One-to-one functions that miss some values, so that the inverse may be asked for one that has no solution.
_ONE_TO_ONE = {
    ca.OP_EXP: ca.log,
    ca.OP_EXPM1: ca.log1p,
    ca.OP_TANH: ca.atanh,
    ca.OP_ERF: ca.erfinv,
    ca.OP_SQRT: lambda value: value**2,
    ca.OP_ATAN: ca.tan,
    ca.OP_ASIN: ca.sin,
    ca.OP_ACOS: ca.cos,
}


class Linear(NamedTuple):
    """sum(coefficients[key] * symbol) + rest, by the symbols' element hashes."""

    coefficients: dict[int, ca.SX]
    rest: ca.SX


class Solution(NamedTuple):
    """An unknown's value, with what can go wrong in computing it."""

    value: ca.SX
    divisors: list[ca.SX]
    partial: bool  # it inverts a function that does not take every value


def linear_form(expression: ca.SX, keys: Collection[int]) -> Linear | None:
    """An expression as a linear form in the symbols with these keys, or None if it is not linear in them."""
    nodes = walk(expression)
    forms: dict[int, Linear] = {}
    for key, node in nodes.items():
        if key in keys:
            forms[key] = Linear({key: ONE}, ZERO)
        elif any(argument in forms for argument in node.arguments):
            arguments = [forms.get(item) or Linear({}, nodes[item].expression) for item in node.arguments]
            if (form := _combine(node.operation, *arguments)) is None:
                return None
            forms[key] = form
    return forms.get(expression.element_hash()) or Linear({}, expression)


def _combine(operation: int, first: Linear, second: Linear | None = None, *_: Linear) -> Linear | None:
    if second is None:
        if operation not in (ca.OP_NEG, ca.OP_TWICE):
            return None
        first, second, operation = Linear({}, ca.SX(-1 if operation == ca.OP_NEG else 2)), first, ca.OP_MUL

    def apply(left: ca.SX, right: ca.SX) -> ca.SX:
        return ca.SX.binary(operation, left, right)

    if operation in (ca.OP_ADD, ca.OP_SUB):
        merged = {key: apply(first.coefficients.get(key, ZERO), value) for key, value in second.coefficients.items()}
        coefficients = first.coefficients | merged
    elif operation in (ca.OP_MUL, ca.OP_DIV) and not second.coefficients:
        coefficients = {key: apply(value, second.rest) for key, value in first.coefficients.items()}
    elif operation in (ca.OP_MUL, ca.OP_IF_ELSE_ZERO) and not first.coefficients:
        coefficients = {key: apply(first.rest, value) for key, value in second.coefficients.items()}
    else:
        return None
    return Linear(coefficients, apply(first.rest, second.rest))


def isolate(equation: Equation, unknown: Quantity, ranges: Ranges) -> Solution | None:
    """Solve for an unknown by undoing the operations around it, or give None if it has no single closed form."""
    key = unknown.symbol.element_hash()
    nodes = walk(equation.left, equation.right)
    dependent = {key}
    for node in nodes.values():
        if not dependent.isdisjoint(node.arguments):
            dependent.add(node.key)
    left, right = equation.left.element_hash(), equation.right.element_hash()
    if left in dependent and right in dependent:
        return _solve_linear(equation.left, key, Solution(equation.right, [], False))
    node, other = (nodes[left], equation.right) if left in dependent else (nodes[right], equation.left)
    solution = Solution(other, [], False)
    while node.key != key:
        sides = [side for side, argument in enumerate(node.arguments) if argument in dependent]
        if len(sides) > 1:
            return _solve_linear(node.expression, key, solution)
        step = _undo(node, sides[0], [nodes[item].expression for item in node.arguments], solution.value, ranges)
        if step is None:
            return None
        solution = Solution(step.value, solution.divisors + step.divisors, solution.partial or step.partial)
        node = nodes[node.arguments[sides[0]]]
    return solution


def _solve_linear(expression: ca.SX, key: int, target: Solution) -> Solution | None:
    """Solve expression = target where the unknown occurs more than once; a ratio of linear terms is multiplied out."""
    left, right = expression, target.value
    form = linear_form(subtract(left, right), {key})
    if form is None and ca.OP_DIV in (left.op(), right.op()):
        ratio, other = (left, right) if left.op() == ca.OP_DIV else (right, left)
        form = linear_form(subtract(ratio.dep(0), multiply(other, ratio.dep(1))), {key})
    if form is None or (coefficient := form.coefficients.get(key, ZERO)).is_zero():
        return None
    return Solution(divide(negate(form.rest), coefficient), [*target.divisors, coefficient], target.partial)


def _undo(node: Node, side: int, arguments: list[ca.SX], value: ca.SX, ranges: Ranges) -> Solution | None:
    """What argument number `side` must be for the operation to give `value`."""
    operation, other = node.operation, arguments[-1 - side]
    match operation:
        case ca.OP_ADD:
            return Solution(subtract(value, other), [], False)
        case ca.OP_SUB:
            return Solution(subtract(other, value) if side else add(value, other), [], False)
        case ca.OP_NEG:
            return Solution(negate(value), [], False)
        case ca.OP_TWICE:
            return Solution(value / 2, [], False)
        case ca.OP_MUL:
            return Solution(divide(value, other), [other], False)
        case ca.OP_DIV:
            return (
                Solution(divide(other, value), [value], False) if side else Solution(multiply(value, other), [], False)
            )
        case ca.OP_INV:
            return Solution(divide(ONE, value), [value], False)
        case ca.OP_POW | ca.OP_CONSTPOW if side:
            return Solution(ca.log(value) / ca.log(other), [], True)
        case ca.OP_POW | ca.OP_CONSTPOW:
            fractional = other.is_constant() and not other.is_integer()
            return (
                Solution(value ** (1 / other), [other], True) if fractional or ranges.sign(arguments[0]) > 0 else None
            )
        case ca.OP_SQ:
            sign = ranges.sign(arguments[0])
            return Solution(sign * ca.sqrt(value), [], True) if sign else None
    inverse = _ONTO.get(operation) or _ONE_TO_ONE.get(operation)
    return Solution(inverse(value), [], operation in _ONE_TO_ONE) if inverse else None
