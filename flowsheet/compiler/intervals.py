"""The range of an expression, from the declared bounds and the parameters' values: can a divisor be zero?"""

from collections.abc import Callable, Mapping
from math import inf, isnan

import casadi as ca
import numpy as np

from flowsheet.compiler.expressions import Node, walk
from flowsheet.compiler.problem import Quantity

Interval = tuple[float, float]

_ANY = (-inf, inf)
_CANCELLED = 1e-12
_TINY = 1e-300

_RISING: dict[int, Callable[[float], float]] = {
    ca.OP_TWICE: lambda value: 2 * value,
    ca.OP_EXP: lambda value: max(np.exp(value), _TINY),
    ca.OP_SQRT: lambda value: np.sqrt(max(value, 0.0)),
    ca.OP_LOG: lambda value: np.log(max(value, 0.0)),
    ca.OP_TANH: np.tanh,
    ca.OP_ATAN: np.arctan,
    ca.OP_SIGN: np.sign,
}


class Ranges:
    """Interval arithmetic that looks through the variables solved so far."""

    def __init__(self, quantities: Mapping[int, Quantity]) -> None:
        self._quantities = quantities
        self._definitions: dict[int, ca.SX] = {}
        self._known: dict[int, Interval] = {}
        self._alive: list[ca.SX] = []  # a freed expression's key could be given to another

    def define(self, quantity: Quantity, value: ca.SX) -> None:
        """Note what an unknown was solved to."""
        self._definitions[quantity.symbol.element_hash()] = value

    def least(self, expression: ca.SX) -> float:
        """The smallest absolute value that an expression can take."""
        return _absolute(self.of(expression))[0]

    def sign(self, expression: ca.SX) -> int:
        """1 if an expression is never negative, -1 if it is never positive, and otherwise 0."""
        low, high = self.of(expression)
        return 1 if low >= 0 else -1 if high <= 0 else 0

    def of(self, expression: ca.SX) -> Interval:
        """Bounds on an expression."""
        if (key := expression.element_hash()) in self._known:
            return self._known[key]
        self._alive.append(expression)
        pending = list(reversed(walk(expression, skip=self._known).values()))
        with np.errstate(all="ignore"):
            while pending:
                node = pending[-1]
                definition = self._definitions.get(node.key)
                if definition is not None and definition.element_hash() not in self._known:
                    pending += reversed(walk(definition, skip=self._known).values())
                    continue
                low, high = self._evaluate(pending.pop(), definition)
                self._known[node.key] = _ANY if isnan(low) or isnan(high) else (float(low), float(high))
        return self._known[key]

    def _evaluate(self, node: Node, definition: ca.SX | None) -> Interval:
        if node.operation == ca.OP_CONST:
            return float(node.expression), float(node.expression)
        if node.operation != ca.OP_PARAMETER:
            return _apply(node.operation, [self._known[argument] for argument in node.arguments])
        quantity = self._quantities[node.key]
        signal = quantity.signal
        if quantity.role == "parameter":
            return signal.value, signal.value
        low, high = _ANY if definition is None else self._known[definition.element_hash()]
        return (
            (max(low, signal.min), min(high, signal.max)) if low <= signal.max and high >= signal.min else (low, high)
        )


def _apply(operation: int, arguments: list[Interval]) -> Interval:
    first, second = arguments[0], arguments[-1]
    match operation:
        case ca.OP_ADD:
            return _sum(first[0], second[0]), _sum(first[1], second[1])
        case ca.OP_SUB:
            return _sum(first[0], -second[1]), _sum(first[1], -second[0])
        case ca.OP_NEG:
            return -first[1], -first[0]
        case ca.OP_MUL:
            return _product(first, second)
        case ca.OP_DIV:
            return _product(first, _reciprocal(second))
        case ca.OP_INV:
            return _reciprocal(first)
        case ca.OP_FABS:
            return _absolute(first)
        case ca.OP_SQ:
            return _product(_absolute(first), _absolute(first))
        case ca.OP_FMIN | ca.OP_FMAX:
            pick = min if operation == ca.OP_FMIN else max
            return pick(first[0], second[0]), pick(first[1], second[1])
        case ca.OP_POW | ca.OP_CONSTPOW if first[0] >= 0:
            corners = [np.power(base, exponent) for base in first for exponent in second]
            return min(corners), max(corners)
        case ca.OP_SIN | ca.OP_COS:
            return -1.0, 1.0
    return (_RISING[operation](first[0]), _RISING[operation](first[1])) if operation in _RISING else _ANY


def _sum(first: float, second: float) -> float:
    """A sum in which rounding error does not pass for a value."""
    total = first + second
    return 0.0 if abs(total) < _CANCELLED * abs(first) else total


def _product(first: Interval, second: Interval) -> Interval:
    corners = [a * b if a and b else 0.0 for a in first for b in second]
    return min(corners), max(corners)


def _reciprocal(interval: Interval) -> Interval:
    low, high = interval
    if low > 0 or high < 0:
        return 1 / high, 1 / low
    return (1 / high, inf) if low == 0 and high > 0 else _ANY


def _absolute(interval: Interval) -> Interval:
    low, high = interval
    return max(low, -high, 0.0), max(-low, high)
