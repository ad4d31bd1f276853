"""Cancelling terms in the balances, as one does by hand.

The product rule turns der(V*c) = F*c0 - G*c, with der(V) = F - G, into (F*c0 - G*c - c*(F - G))/V. Multiplied out and
factored again that is F*(c0 - c)/V: cheaper, and free of G.
"""

from collections import Counter
from collections.abc import Sequence
from functools import reduce
from math import isclose, isfinite

import casadi as ca

from flowsheet.compiler.expressions import ONE, ROUNDING, ZERO, Node, add, divide, multiply, negate, subtract, walk
from flowsheet.compiler.problem import Assignment, Quantity
from flowsheet.compiler.tearing import Torn

Monomial = tuple[tuple[int, int], ...]  # (atom, power), sorted
Polynomial = dict[Monomial, float]

_MOST_TERMS = 48
_HIGHEST_DEGREE = 12
_MOST_OPERATIONS = 300
_SUMS = {ca.OP_ADD: 1.0, ca.OP_SUB: -1.0}
_FACTORS = {ca.OP_NEG: -1.0, ca.OP_TWICE: 2.0}


def simplify_balances(blocks: Sequence[Torn]) -> dict[Quantity, ca.SX]:
    """Shorter values for the derivatives that are computed from other derivatives, outside loops."""
    singles = [item for block in blocks if len(block.assignments) == 1 for item in block.assignments]
    balances = [item for item in singles if item.unknown.integral]
    involved = {quantity for item in balances if len(found := _derivatives(item)) > 1 for quantity in found}
    algebra = _Algebra()
    return {item.unknown: algebra.simplify(item) for item in balances if item.unknown in involved}


def _derivatives(assignment: Assignment) -> list[Quantity]:
    return [quantity for quantity in assignment.equation.unknowns if quantity.integral]


class _Algebra:
    """Polynomials, with negative powers too, in atoms: the symbols and whatever else is no sum or product."""

    def __init__(self) -> None:
        self.atoms: list[ca.SX] = []
        self.known: dict[int, Polynomial] = {}  # atoms and derivatives, by element hash

    def simplify(self, assignment: Assignment) -> ca.SX:
        nodes = walk(assignment.value)
        if len(nodes) > _MOST_OPERATIONS:
            return assignment.value
        forms: dict[int, Polynomial] = {}
        for key, node in nodes.items():
            form = self.known[key] if key in self.known else _expand(node, [forms[item] for item in node.arguments])
            forms[key] = form if form is not None and _is_small(form) else self._atom(node)
        form = forms[assignment.value.element_hash()]
        self.known[assignment.unknown.symbol.element_hash()] = form
        if len(_derivatives(assignment)) < 2:
            return assignment.value
        factored = self._factor(form) if form else ZERO
        return factored if ca.n_nodes(factored) < len(nodes) else assignment.value

    def _atom(self, node: Node) -> Polynomial:
        self.known[node.key] = {((len(self.atoms), 1),): 1.0}
        self.atoms.append(node.expression)
        return self.known[node.key]

    def _factor(self, form: Polynomial) -> ca.SX:
        """Horner's scheme in several variables: take out the most common factor first."""
        counts = Counter((atom, 1 if power > 0 else -1) for term in form for atom, power in term)
        (atom, power), count = max(counts.items(), key=lambda item: (item[1], -item[0][1]), default=((0, 0), 0))
        if count < 2:
            return self._sum(form)
        inside = {term: value for term, value in form.items() if dict(term).get(atom, 0) * power > 0}
        rest = {term: value for term, value in form.items() if term not in inside}
        inner = self._factor(_product(inside, {((atom, -power),): 1.0}))
        part = (multiply if power > 0 else divide)(inner, self.atoms[atom])
        return add(part, self._factor(rest)) if rest else part

    def _sum(self, form: Polynomial) -> ca.SX:
        total = ZERO
        for term, value in sorted(form.items(), key=lambda item: item[1] < 0):
            above = reduce(multiply, [self.atoms[atom] for atom, power in term for _ in range(power)], ONE)
            below = reduce(multiply, [self.atoms[atom] for atom, power in term for _ in range(-power)], ONE)
            if value < 0 and total is not ZERO:
                total = subtract(total, divide(_scaled(above, -value), below))
            else:
                total = add(total, divide(_scaled(above, value), below))
        return total


def _is_small(form: Polynomial) -> bool:
    return len(form) <= _MOST_TERMS and all(sum(abs(power) for _, power in term) <= _HIGHEST_DEGREE for term in form)


def _expand(node: Node, arguments: list[Polynomial]) -> Polynomial | None:
    """An operation multiplied out, or None if it is to be an atom."""
    if node.operation == ca.OP_CONST:
        return {(): value} if isfinite(value := float(node.expression)) else None
    if node.operation in _SUMS:
        total = dict(arguments[0])
        for term, value in arguments[1].items():
            _accumulate(total, term, _SUMS[node.operation] * value)
        return total
    if node.operation in _FACTORS:
        return _product(arguments[0], {(): _FACTORS[node.operation]})
    if node.operation in (ca.OP_MUL, ca.OP_SQ):
        return _product(arguments[0], arguments[-1])
    if node.operation == ca.OP_DIV and len(arguments[1]) == 1:
        ((term, value),) = arguments[1].items()
        return _product(arguments[0], {tuple((atom, -power) for atom, power in term): 1 / value}) if value else None
    return None


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    result: Polynomial = {}
    for left, a in first.items():
        for right, b in second.items():
            powers = dict(left)
            for atom, power in right:
                powers[atom] = powers.get(atom, 0) + power
            _accumulate(result, tuple(sorted(item for item in powers.items() if item[1])), a * b)
    return result


def _accumulate(form: Polynomial, term: Monomial, value: float) -> None:
    total = form.get(term, 0.0) + value
    if abs(total) <= ROUNDING * abs(value):
        form.pop(term, None)
    else:
        form[term] = total


def _scaled(expression: ca.SX, factor: float) -> ca.SX:
    if isclose(abs(factor), 1, rel_tol=ROUNDING):
        return expression if factor > 0 else negate(expression)
    return multiply(ca.SX(factor), expression)
