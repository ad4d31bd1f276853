"""Expressions: scalar SX elements with a unit, and the elementwise arithmetic on them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from math import isnan
from numbers import Integral, Real
from typing import Any

import casadi as ca
import numpy as np

from flowsheet.common.errors import ModelError
from flowsheet.common.names import listing, unknown
from flowsheet.common.units import TEMPERATURE, factor, is_quantity, unit_in
from flowsheet.expressions import dimensions, doubts
from flowsheet.expressions.context import ACTIVE, Place, here, mistake
from flowsheet.expressions.dimensions import BARE, PURE, RATIO, Unit
from flowsheet.expressions.operand import Deferred, Operand, Term

Labels = range | tuple[str, ...] | None  # None for a scalar
WHY_EMPTY = (
    "a stream has a composition only if its Fluid has species, a temperature only if it has a heat_capacity, "
    "and a pressure only if it is a real fluid such as a Mixture or Steam"
)

_A_DIFFERENCE = "a temperature difference in 'delta_degC'"

# These skip the overload search behind SX's operators, which costs ten times the operation itself.
binary, unary = ca.SX.binary, ca.SX.unary


class Expression(Operand):
    """A scalar or a vector in the symbols of the model being flattened."""

    __slots__ = ("_items", "_labels", "_unit")

    def __init__(self, items: Sequence[ca.SX], unit: Unit = BARE, labels: Labels = None) -> None:
        self._items = items
        self._unit = unit
        self._labels = labels

    def __repr__(self) -> str:
        text = ", ".join(map(str, self._items))
        return (text if self._labels is None else f"[{text}]") + (f" [{self._unit.text}]" if self._unit.text else "")

    def _value(self) -> "Expression":
        return self

    def _describe(self) -> str:
        if self._labels is None and self._items[0].is_symbolic():
            return repr(self._items[0].name())
        names = [symbol.name() for symbol in ca.symvar(ca.vertcat(ca.SX(0, 1), *self._items))]
        if not names:
            return "a constant" if self._items else "an empty vector"
        return f"the {'term' if self._labels is None else 'vector'} in {listing(names)}"


@dataclass(frozen=True, slots=True, eq=False)
class Equation:
    """What `==` gives."""

    left: Expression
    pairs: list[tuple[ca.SX, ...]]
    place: Place

    def __bool__(self) -> bool:
        raise mistake(
            f"An equation for {self.left._describe()} cannot be true or false while the model is built. "
            "Write a == b == c as two equations, and a branch as where(condition, a, b)."
        )


def lift(value: Term) -> Expression:
    """Anything that may stand in an equation, as an Expression."""
    if isinstance(value, Operand):
        return value._value()
    if isinstance(value, float | int | Real):
        if isnan(value):
            raise mistake("A number in this equation is NaN.")
        return Expression((ca.SX(float(value)),), dimensions.number(float(value)))
    if isinstance(value, ca.SX | ca.DM) and value.is_vector():
        return Expression(ca.SX(value).elements(), BARE, None if value.is_scalar() else range(value.numel()))
    if isinstance(value, np.ndarray | np.generic):
        return lift(value.tolist())
    if isinstance(value, list | tuple):
        parts = [lift(item) for item in value]
        if any(part._labels is not None for part in parts):
            raise mistake(
                "Equations hold scalars and vectors. Join vectors with concatenate(), or use matrix @ vector."
            )
        return joined(parts)
    if is_quantity(value):
        size, unit = lift(value.magnitude), read_unit(unit_in(value))
        if size._unit.bare:
            return stated(size, unit)
        return Expression(size._items, dimensions.product(size._unit, unit), size._labels)
    if isinstance(value, Equation):
        raise mistake("An equation is not a value. Yield it from equations(), or tie with =, as in a.x = b.y.")
    remedy = " Give a number a unit with constant(3, 'L/min')." if isinstance(value, str) else ""
    raise mistake(f"Expected a variable or a number, got {value!r}.{remedy}")


def stated(number: Expression, unit: Unit) -> Expression:
    """A bare number, or a vector of them, in a unit."""
    is_known = len(number._items) == 1 and number._items[0].is_constant()
    return Expression(
        number._items, dimensions.valued(unit, float(number._items[0])) if is_known else unit, number._labels
    )


def doubt(message: str) -> None:
    """Warn at the user's line, if there is something to say."""
    if message and (scope := ACTIVE.get()) is not None:
        scope.warn(message)


def read_unit(text: str) -> Unit:
    if not isinstance(text, str):
        raise mistake(f"A unit is a text such as 'kg/min', not {text!r}.")
    try:
        return dimensions.declared(text)
    except ModelError as error:
        raise mistake(error) from None


def joined(parts: Sequence[Expression]) -> Expression:
    """One vector of all the parts' elements. Parts in different units give a vector with none."""
    units = list(dict.fromkeys(part._unit for part in parts if part._items and not part._unit.bare)) or [BARE]
    unit = min(units, key=lambda unit: (not unit.loose, unit.text))
    if not all(dimensions.same(unit, other) and dimensions.common(unit, other) for other in units):
        if unit.dimension and all(other.dimension == unit.dimension and not other.loose for other in units):
            texts = listing(dict.fromkeys(other.text for other in units))
            doubt(f"This vector mixes {texts}, and nothing is converted. Convert its parts with .to(), or split it.")
        unit = BARE
    items = [item for part in parts for item in part._items]
    return Expression(items, unit, range(len(items)))


def aligned(*parts: Expression) -> tuple[Iterable[tuple[ca.SX, ...]], Labels]:
    """The parts' elements side by side, with scalars repeated, and the labels of the result."""
    shape = None
    for part in parts:
        if part._labels is None:
            continue
        if shape is not None and not _fits(shape._labels, part._labels):
            raise mistake(f"Sizes differ: {_sized(shape)}, but {_sized(part)}.")
        if shape is None or isinstance(part._labels, tuple):
            shape = part
    if shape is None:
        return (tuple([part._items[0] for part in parts]),), None
    count = len(shape._items)
    columns = [[part._items[0]] * count if part._labels is None else part._items for part in parts]
    return zip(*columns, strict=True), shape._labels


def _fits(a: Any, b: Any) -> bool:
    return a == b if isinstance(a, tuple) and isinstance(b, tuple) else len(a) == len(b)


def _sized(part: Expression) -> str:
    if not part._items:
        return f"one operand is empty ({WHY_EMPTY})"
    elements = (
        f"the elements {listing(part._labels)}" if isinstance(part._labels, tuple) else f"size {len(part._items)}"
    )
    return f"{part._describe()} has {elements}"


def elementwise(formula: Callable[..., ca.SX], unit: Unit, *parts: Expression) -> Expression:
    rows, labels = aligned(*parts)
    return Expression([formula(*row) for row in rows], unit, labels)


def operate(code: int, unit: Unit, a: Expression, b: Expression) -> Expression:
    """A binary CasADi operation, elementwise."""
    if a._labels is None and b._labels is None:
        return Expression((binary(code, a._items[0], b._items[0]),), unit)
    rows, labels = aligned(a, b)
    return Expression([binary(code, x, y) for x, y in rows], unit, labels)


def agreed(a: Expression, b: Expression, rule: Callable[[Unit, Unit], Unit | None] = dimensions.common) -> Unit:
    """The unit that `rule` gives two operands which must be in one unit."""
    if (unit := rule(a._unit, b._unit)) is not None:
        if a._items and b._items:
            first, second, is_sum = a._unit, b._unit, rule is not dimensions.common
            found = doubts.of_scale(first, second) or doubts.of_offset(first, second, not is_sum)
            doubt(found or (doubts.of_sum(first, second) if is_sum else "") or _of_unitless(a, b) or _of_unitless(b, a))
        return unit
    if not a._items or not b._items:
        return BARE
    first, second = a._unit, b._unit
    if (scale := factor(second.powers, first.powers)) is None:
        remedy = "They measure different things: check the equation and the declared units."
    elif dimensions.same(first, second):
        change = "a pressure difference in 'delta_bar'" if first.gauge or second.gauge else ""
        remedy = f"Convert one with .to({first.text!r}), or declare {change or _A_DIFFERENCE}."
    else:
        remedy = (
            f"They differ by a factor of {scale:.6g}, and nothing is converted inside a block. "
            f"Declare matching units (der and time follow time_unit), or convert with .to({first.text!r})."
        )
    raise mistake(
        f"Units clash: {a._describe()} is in {first.text!r}, but {b._describe()} is in {second.text!r}. {remedy}"
    )


def _of_unitless(x: Expression, other: Expression) -> str:
    """A variable with no unit takes that of the first term that it meets, for the check of scale alone."""
    if not x._unit.bare or other._unit.blank or (scope := ACTIVE.get()) is None:
        return ""
    item = x._items[0].dep(0) if x._items[0].is_op(ca.OP_NEG) else x._items[0]
    if not item.is_symbolic():
        return ""
    return doubts.of_carried(item.name(), scope.carried.setdefault(item.element_hash(), other._unit), other._unit)


def require_number(x: Expression, role: str) -> Unit:
    """Check that `x` has no dimension, and give the unit of a function of it."""
    if x._items and not dimensions.is_number(x._unit):
        remedy = "Divide it by a value in the same unit" if x._unit.dimension else "Convert it with .to('1')"
        raise mistake(
            f"Units clash: {role} must be a pure number, but {x._describe()} is in {x._unit.text!r}. {remedy}."
        )
    doubt(doubts.of_argument(x._unit) if x._items else "")
    return BARE if x._unit.loose else PURE


def converted(x: Expression, unit: Unit, what: str = "") -> Expression:
    """`x` in another unit. `what` says which border it crosses."""
    factors = dimensions.border(x._unit, unit) if x._items else (1.0, 0.0)
    if isinstance(factors, str):
        raise mistake(f"{what}Cannot convert {x._describe()} from {x._unit.text!r} to {unit.text!r}: {factors}.")
    if x._items and (scope := ACTIVE.get()) is not None:
        doubt(doubts.of_border(x._unit, unit))
        if factors[1]:
            scope.differences.shifted(x._items)
    return Expression([rescaled(item, *factors) for item in x._items], unit, x._labels)


def rescaled(item: ca.SX, scale: float, offset: float = 0.0) -> ca.SX:
    if scale != 1.0:
        item = binary(ca.OP_MUL, ca.SX(scale), item)
    return binary(ca.OP_ADD, item, ca.SX(offset)) if offset else item


def equate(a: Expression, b: Expression) -> Equation:
    agreed(a, b)
    if (scope := ACTIVE.get()) is not None:
        scope.differences.equated(a._items, b._unit)
        scope.differences.equated(b._items, a._unit)
    return Equation(a, list(aligned(a, b)[0]), here())


def raised(base: Expression, exponent: float) -> Unit:
    """The unit of a fixed power."""
    doubt(doubts.of_power(base._unit, exponent) if base._items else "")
    return dimensions.power(base._unit, exponent)


def multiplied(a: Unit, b: Unit) -> Unit:
    """The unit of a product."""
    doubt(doubts.of_product(unit := dimensions.product(a, b)))
    return unit


def raise_to(base: Expression, exponent: Expression) -> Expression:
    if not (base._unit.bare and exponent._unit.dimension == TEMPERATURE):  # as in 1.047 ** (T - 20)
        require_number(exponent, "an exponent")
    if exponent._labels is None and exponent._items[0].is_constant():
        return operate(ca.OP_POW, raised(base, float(exponent._items[0])), base, exponent)
    doubt(doubts.of_logarithm(base._unit))
    is_ratio = not base._unit.loose and dimensions.is_number(base._unit)
    return operate(ca.OP_POW, RATIO if is_ratio else BARE, base, exponent)


def select(x: Expression, key: Any) -> Expression:
    """Elements by position, label, slice, or a list of positions or labels."""
    labels = x._labels
    if labels is None:
        raise mistake(f"Cannot index {x._describe()}: it is a scalar. Declare a vector with size=.")
    if isinstance(key, slice):
        return _subset(x, range(len(labels))[key])
    if isinstance(key, list | range | np.ndarray):
        return _subset(x, [_position(x, labels, one) for one in key])
    return Expression((x._items[_position(x, labels, key)],), x._unit)


def _subset(x: Expression, positions: Sequence[int]) -> Expression:
    labels = tuple(x._labels[at] for at in positions) if isinstance(x._labels, tuple) else range(len(positions))
    return Expression([x._items[at] for at in positions], x._unit, labels)


def _position(x: Expression, labels: range | tuple[str, ...], key: Any) -> int:
    if isinstance(key, str):
        if not isinstance(labels, tuple) or key not in labels:
            known = labels if isinstance(labels, tuple) else ()
            raise mistake(f"In {x._describe()}: {unknown(key, known, 'label')}")
        return labels.index(key)
    if isinstance(key, Deferred | Expression) or not isinstance(key, Integral):
        raise mistake(f"Index {x._describe()} with a whole number, a label or a slice, not {key!r}.")
    if not -len(labels) <= int(key) < len(labels):
        raise mistake(f"There is no element {key} in {x._describe()}: it has {len(labels)}, counted from 0.")
    return int(key)


def reduced(code: int, start: float, x: Expression, unit: Unit) -> Expression:
    """All the elements, joined by one operation."""
    result = x._items[0] if x._items else ca.SX(start)
    for item in x._items[1:]:
        result = binary(code, result, item)
    return Expression((result,), unit if x._items else BARE)
