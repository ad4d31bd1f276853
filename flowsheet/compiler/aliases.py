"""Merging variables that are the same thing under two names, or in two units."""

from collections import defaultdict
from dataclasses import replace
from math import isclose
from typing import NamedTuple

import casadi as ca

from flowsheet.common.errors import ModelError
from flowsheet.common.units import conversion
from flowsheet.compiler.balance import equation_lines
from flowsheet.compiler.expressions import ROUNDING, ZERO, add, multiply, substitute
from flowsheet.compiler.isolation import linear_form
from flowsheet.compiler.problem import Equation, Problem, Quantity, sides_of


class Alias(NamedTuple):
    """A variable that equals scale * target + offset because of `equation`."""

    target: Quantity
    scale: float
    offset: float
    equation: Equation

    def expression(self) -> ca.SX:
        if self.scale == 1 and not self.offset:
            return self.target.symbol
        return add(multiply(ca.SX(self.scale), self.target.symbol), ca.SX(self.offset))

    def to_target(self, value: float) -> float:
        return (value - self.offset) / self.scale


Links = dict[Quantity, list[tuple[Quantity, float, float, Equation]]]  # each neighbour = scale * key + offset


def eliminate_aliases(problem: Problem) -> dict[Quantity, Alias]:
    """Keep one variable of each group of aliases, with the group's start and bounds, and return the others."""
    links: Links = defaultdict(list)
    defined = set()  # the symbols that stand alone on the left of some other equation
    for equation in problem.equations:
        if relation := _relation(equation):
            first, second, scale, offset = relation
            links[second].append((first, scale, offset, equation))
            links[first].append((second, 1 / scale, -offset / scale, equation))
        else:
            defined.add(equation.left.element_hash())
    aliases: dict[Quantity, Alias] = {}
    kept = set()
    for quantity in links:
        if quantity not in aliases and quantity not in kept:
            target = _best_name([quantity, *_group(quantity, links)], defined)
            group = _group(target, links)
            _merge(target, group)
            kept.add(target)
            aliases |= group
    _rewrite(problem, aliases)
    return aliases


def _relation(equation: Equation) -> tuple[Quantity, Quantity, float, float] | None:
    """(a, b, scale, offset) if the equation says a = ±b, or says so in two different units."""
    if (
        len(equation.unknowns) != 2
        or equation.origin.implicit
        or any(quantity.integral for quantity in equation.unknowns)
    ):
        return None
    first, second = equation.unknowns
    if equation.left.is_symbolic() and equation.right.is_symbolic():
        return first, second, 1.0, 0.0
    keys = [quantity.symbol.element_hash() for quantity in equation.unknowns]
    form = linear_form(equation.residual, keys)
    if form is None:
        return None
    terms = [*(form.coefficients.get(key, ZERO) for key in keys), form.rest]
    if not all(term.is_constant() for term in terms):
        return None
    a, b, rest = map(float, terms)
    if a and b and (equation.origin.text or _converts(second.signal.unit, first.signal.unit, -b / a, -rest / a)):
        return first, second, -b / a, -rest / a
    return None


def _converts(source: str, target: str, scale: float, offset: float) -> bool:
    """Other factors and offsets stay equations, since merging by them costs operations and may cost digits."""
    if abs(scale) == 1 and not offset:
        return True
    try:
        factor, shift = conversion(source, target)
    except ModelError:
        return False
    return isclose(abs(scale), factor) and isclose(offset, shift)


def _group(target: Quantity, links: Links) -> dict[Quantity, Alias]:
    """Every other variable that is linked to `target`, in terms of it."""
    group: dict[Quantity, Alias] = {}
    queue = [(target, 1.0, 0.0)]
    for quantity, scale, offset in queue:  # grows while it is read
        for other, factor, shift, equation in links[quantity]:
            if other is not target and other not in group:
                alias = Alias(target, _tidy(factor * scale), _cancel(factor * offset, shift), equation)
                group[other] = alias
                queue.append((other, alias.scale, alias.offset))
    return group


def _tidy(scale: float) -> float:
    """Converting a unit there and back must leave no factor behind."""
    return round(scale) if isclose(abs(scale), 1, rel_tol=ROUNDING) else scale


def _cancel(first: float, second: float) -> float:
    return 0.0 if isclose(first, -second, rel_tol=ROUNDING) else first + second


def _best_name(members: list[Quantity], defined: set[int]) -> Quantity:
    """The differentiated member, unless an enclosing block declares the same thing and gives it a value."""

    def rank(member: Quantity) -> tuple[object, ...]:
        undefined = member.port and member.symbol.element_hash() not in defined
        return member.hidden, member.port, not member.differentiated, undefined, member.familiarity()

    best = min(members, key=rank)
    outer = [
        member
        for member in members
        if member.explicit and not member.port and member.depth < best.depth
        if not member.block or best.block.startswith(f"{member.block}.")
    ]
    return min(outer, key=Quantity.familiarity, default=best)


def _merge(target: Quantity, group: dict[Quantity, Alias]) -> None:
    """Give `target` the start, bounds and nominal of its whole group."""
    members = {target: next(iter(group.values()))._replace(scale=1.0, offset=0.0), **group}
    ranked = sorted(members, key=lambda member: (member is not target, member.familiarity()))
    low, high = _common_bounds(members)
    source = min(
        ranked, key=lambda q: (not q.explicit, not q.differentiated, q.port and q is not target, not q.signal.value)
    )
    _check_starts(source, members)
    value = members[source].to_target(source.signal.value)
    target.differentiated = any(member.differentiated for member in members)
    target.alone = any(member.alone for member in members)
    if not target.differentiated:
        value = min(max(value, low), high)
    nominals = [member.signal.nominal / abs(members[member].scale) for member in ranked if member.signal.nominal]
    target.signal = replace(target.signal, value=value, min=low, max=high, nominal=nominals[0] if nominals else 0.0)
    target.explicit = source.explicit


def _common_bounds(members: dict[Quantity, Alias]) -> tuple[float, float]:
    bounds = {q: sorted((alias.to_target(q.signal.min), alias.to_target(q.signal.max))) for q, alias in members.items()}
    floor, ceiling = max(bounds, key=lambda q: bounds[q][0]), min(bounds, key=lambda q: bounds[q][1])
    low, high = bounds[floor][0] + 0.0, bounds[ceiling][1] + 0.0  # adding 0 turns -0 into 0
    if low > high and not isclose(low, high):
        first, second = (f"{q.name!r} (from {q.signal.min:g} to {q.signal.max:g})" for q in (floor, ceiling))
        raise _clash(f"No value suits the bounds of both {first} and {second}", "Widen them.", members, floor, ceiling)
    return min(low, high), high


def _check_starts(source: Quantity, members: dict[Quantity, Alias]) -> None:
    """Only a state's start is fixed, so only those of two states can conflict."""
    value = members[source].to_target(source.signal.value)
    for member, alias in members.items():
        if member.explicit and member.differentiated and not isclose(alias.to_target(member.signal.value), value):
            first, second = (
                f"{q.name!r} starts at {q.signal.value:g} {q.signal.unit}".strip() for q in (source, member)
            )
            remedy = "Give them the same start, or give only one."
            raise _clash(f"{first} and {second}", remedy, members, source, member)


def _clash(facts: str, remedy: str, members: dict[Quantity, Alias], *culprits: Quantity) -> ModelError:
    equations = list(dict.fromkeys(members[culprit].equation for culprit in culprits))
    return ModelError("\n".join([f"{facts}, but they are tied to each other by:", *equation_lines(equations), remedy]))


def _rewrite(problem: Problem, aliases: dict[Quantity, Alias]) -> None:
    """Replace the aliases, and their derivatives, in the other equations."""
    values: dict[Quantity, ca.SX] = {}
    for quantity, alias in aliases.items():
        values[quantity] = alias.expression()
        while quantity.derivative:
            quantity, target = quantity.derivative, problem.derivative_of(alias.target)
            alias = alias._replace(target=target, offset=alias.offset if problem.discrete else 0.0)
            values[quantity] = alias.expression()
    used = {alias.equation for alias in aliases.values()}
    equations = [equation for equation in problem.equations if equation not in used]
    changed = [equation for equation in equations if any(quantity in values for quantity in equation.unknowns)]
    sides = substitute(sides_of(changed), [quantity.symbol for quantity in values], list(values.values()))
    problem.unknowns = [quantity for quantity in problem.unknowns if quantity not in values]
    rewritten = dict(zip(changed, problem.equate(sides, [equation.origin for equation in changed]), strict=True))
    problem.equations = [rewritten.get(equation, equation) for equation in equations]
