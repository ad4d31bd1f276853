"""Unit algebra for checking equations. Units are interned and operations cached, so each text is read once."""

from dataclasses import dataclass, replace
from functools import lru_cache
from math import isclose, log10, prod

from flowsheet.common.atoms import Powers, atom
from flowsheet.common.units import (
    PRESSURE,
    TEMPERATURE,
    Difference,
    collected,
    conversion,
    dimension_of,
    factor,
    is_difference,
    parse_unit,
    zero_of,
)

cached = lru_cache(maxsize=16384, typed=True)
_MOST_FACTORS = 6
_SUMMED = -1  # the degree of a sum of two temperatures, which is none itself until it is halved
_GAS_CONSTANTS = (8.31446, 8.20574, 1.98720, 1.07316)  # by their digits, in J, L atm, cal and psi ft³


@dataclass(frozen=True, eq=False, slots=True)
class Unit:
    """The unit of an expression, and what else went into it that `doubts.py` asks about."""

    text: str
    powers: Powers = ()  # of named units
    dimension: Powers = ()
    scale: float = 1.0
    # A bare number took part. It may carry any unit, so this one is only presumed and never clashes.
    loose: bool = False
    blank: bool = False  # no stated unit took part
    factors: tuple[float, ...] = ()  # the bare numbers that it was multiplied by
    stated: bool = False  # just as it was declared
    zero: float | None = None  # for a declared temperature or gauge pressure: where its scale starts, in root units
    change: bool = False  # a difference of two such
    unsure: bool = False  # its declaration leaves open whether it is one
    degree: int = 0  # the power to which it holds a value on a scale with an offset, such as °C
    lone: bool = False  # that value is a factor, and no term of a sum
    gauge: bool = False  # that value is a pressure
    gas: bool = False  # the gas constant is a factor
    pure: bool = False  # what exp, atan and their kin return, or one less that: no percentage, and no degrees
    cancelled: bool = False  # its dimensions cancelled and its scales did not, as in g/L over mg/L

    @property
    def is_ratio(self) -> bool:
        """Whether it fits any sum, and leaves a product as strict as it was."""
        return self.blank and not self.loose

    @property
    def bare(self) -> bool:
        return self.loose and not self.powers


BARE = Unit("", loose=True, blank=True)
RATIO = Unit("1", blank=True)
ZERO = replace(BARE)  # of a bare 0, which is right in any unit
PURE, LOOSELY_PURE = replace(RATIO, pure=True), replace(BARE, pure=True)


def _spell(powers: Powers) -> str:
    def written(name: str, power: float) -> str:
        return atom(name).symbol + ("" if power == 1 else f"^{power:.10g}")

    above = "*".join(written(name, power) for name, power in powers if power > 0) or "1"
    return above + "".join(f"/{written(name, -power)}" for name, power in powers if power < 0)


@cached
def _derived(powers: Powers, loose: bool) -> Unit:
    scale = prod(atom(name).scale ** power for name, power in powers)
    return Unit("" if loose and not powers else _spell(powers), powers, dimension_of(powers), scale, loose)


def _as_change(unit: Unit, change: bool = True) -> Unit:
    return replace(unit, text=Difference(unit.text), change=True) if change else unit


@cached
def declared(text: str) -> Unit:
    """The unit that a declaration names; "" is none."""
    if not text:
        return BARE
    powers = parse_unit(text)
    if is_difference(text) and len(powers) == 1:
        name = atom(powers[0][0]).step or powers[0][0]
        if name.startswith("delta_") and not atom(name.removeprefix("delta_")).zero:
            name, text = name.removeprefix("delta_"), text.removeprefix("delta_")
        return _as_change(replace(_derived(((name, powers[0][1]),), False), text=text, stated=True))
    unit, zero = replace(_derived(powers, False), text=text, stated=True), zero_of(text)
    if not zero:
        return replace(unit, zero=0.0) if unit.dimension == TEMPERATURE else unit
    return replace(unit, zero=zero, degree=1, lone=True, gauge=unit.dimension == PRESSURE)


@cached
def number(value: float) -> Unit:
    """The unit of a bare number."""
    return replace(BARE, factors=(abs(value),), gas=_is_gas_constant(value)) if value else ZERO


def is_one(unit: Unit) -> bool:
    """Whether it is that of a bare 1."""
    return unit.blank and unit.factors == (1,)


def _is_gas_constant(value: float) -> bool:
    digits = 10 ** (log10(abs(value)) % 1) if 1e-6 < abs(value) < 1e4 else 0.0
    return any(isclose(digits, known, rel_tol=2e-4) for known in _GAS_CONSTANTS)


@cached
def valued(unit: Unit, value: float) -> Unit:
    """The unit of a constant whose value is known."""
    known = ((declared("J/mol/K"), 8.314), (declared("J/K"), 1.38e-23))
    is_gas = any(
        unit.dimension == si.dimension and isclose(value * unit.scale / si.scale, size, rel_tol=1e-2)
        for si, size in known
    )
    return replace(unit, gas=True) if is_gas else unit


@cached
def unsure(unit: Unit) -> Unit:
    """The unit of a declared temperature that may be a difference."""
    return replace(unit, unsure=True)


@cached
def product(a: Unit, b: Unit) -> Unit:
    if a.is_ratio and b.is_ratio:
        return a if a.pure else b
    degree = max(a.degree, 0) + max(b.degree, 0)
    if not degree and _SUMMED in (a.degree, b.degree):
        degree = 1 if a.factors + b.factors else _SUMMED
    unit = _derived(collected([*a.powers, *b.powers]), a.loose or b.loose)
    cancels = bool(a.dimension) and not unit.dimension and not isclose(unit.scale, 1, rel_tol=1e-6)
    unit = replace(
        unit,
        pure=(a.pure or a.is_ratio) and (b.pure or b.is_ratio),
        cancelled=cancels or ((a.cancelled or b.cancelled) and not unit.dimension),
        lone=a.lone or b.lone,
        blank=a.blank and b.blank,
        factors=(a.factors + b.factors)[-_MOST_FACTORS:],
        unsure=(a.unsure and not a.stated and not b.dimension) or (b.unsure and not b.stated and not a.dimension),
        degree=degree,
        gauge=a.gauge or b.gauge,
        gas=a.gas or b.gas,
    )
    return _as_change(unit, (a.change and not b.dimension) or (b.change and not a.dimension))


@cached
def power(unit: Unit, exponent: float) -> Unit:
    if unit.is_ratio:
        return unit
    return replace(
        _derived(collected([(name, count * exponent) for name, count in unit.powers]), unit.loose),
        blank=unit.blank,
        cancelled=unit.cancelled,
        factors=tuple(one**exponent for one in unit.factors if abs(log10(one) * exponent) < 100),
        degree=max(unit.degree, 0) * int(exponent) if exponent >= 1 and exponent == int(exponent) else 0,
        gauge=unit.gauge and exponent > 0,
        gas=unit.gas,
    )


@cached
def rate(unit: Unit, time: Unit) -> Unit:
    """The unit of der(). A temperature's own rate does not depend on where its scale starts."""
    per_time = product(unit, power(time, -1.0))
    return replace(per_time, degree=0, gauge=False) if unit.dimension in (TEMPERATURE, PRESSURE) else per_time


def same(a: Unit, b: Unit) -> bool:
    """Whether dimension and scale agree."""
    return isclose(factor(a.powers, b.powers, hertz=False) or 0.0, 1.0, rel_tol=1e-6)


@cached
def common(a: Unit, b: Unit) -> Unit | None:
    """The unit of two things that are equated, compared or chosen between; None if they clash."""
    if a.is_ratio or b.is_ratio:
        other = b if a.is_ratio else a
        return BARE if other.loose else other
    if a.loose and b.loose:
        if a.bare or b.bare:
            return BARE if a.blank and b.blank else b if a.bare and (a.blank or not b.bare) else a
        return replace(a, factors=tuple(one for one in a.factors if one in b.factors)) if same(a, b) else BARE
    if a.loose or b.loose:
        return b if a.loose else a
    zeros = [0.0 if unit.zero is None and unit.stated and not unit.change else unit.zero for unit in (a, b)]
    if not same(a, b) or (zeros[0] is not None and zeros[1] is not None and not isclose(zeros[0], zeros[1])):
        return None
    return b if a.zero is None else a


def _sum(a: Unit, b: Unit, degree: int, change: bool, is_unsure: bool = False) -> Unit | None:
    """Where a scale starts is forgotten in a sum, which is what lets T + 273.15 be in K."""
    unit = common(_unanchored(a), _unanchored(b))
    if (a.pure and is_one(b)) or (b.pure and is_one(a)):
        return LOOSELY_PURE
    if unit is None or unit.is_ratio or unit is BARE:
        return unit
    gauge = bool(degree) and (a.gauge or b.gauge)
    unit = replace(unit, text=str(unit.text), change=False, unsure=is_unsure, degree=degree, gauge=gauge)
    unit = replace(unit, gas=False, lone=False, cancelled=unit.cancelled and not (a.bare or b.bare))
    return _as_change(unit, change)


def _is_step(unit: Unit, level: Unit) -> bool:
    """Whether adding it leaves a `level` on its scale. A bare number or a stated K may be the offset itself."""
    return level.dimension in (TEMPERATURE, PRESSURE) and not unit.loose and (unit.change or not unit.stated)


@cached
def total(a: Unit, b: Unit) -> Unit | None:
    """The unit of a sum."""
    if a.degree and b.degree:
        degree = _SUMMED if a.zero and b.zero else min(a.degree, b.degree)
    else:
        degree = a.degree * _is_step(b, a) + b.degree * _is_step(a, b)
    return _sum(a, b, degree, (a.change or a.blank) and (b.change or b.blank) and (a.change or b.change))


@cached
def difference(a: Unit, b: Unit) -> Unit | None:
    """The unit of a - b."""
    if common(a, b) is None and not (a.gauge and not b.gauge):  # a gauge pressure may lose a drop in bar
        return None
    if a.zero and b.zero:
        return _as_change(replace(_derived(((atom(a.powers[0][0]).step, 1.0),), False), unsure=b.unsure))
    if a.degree and b.degree:
        degree = min(a.degree, b.degree)
        return _sum(a, b, 0 if degree == 1 else degree, degree == 1 and a.dimension == b.dimension == TEMPERATURE)
    if b.zero == 0 and not a.change and not a.blank and a.dimension == TEMPERATURE:
        return _sum(a, b, 0, not b.unsure, b.unsure)
    change = a.change and (b.change or b.blank)
    return _sum(a, b, a.degree * (_is_step(b, a) or (a.gauge and not b.loose)), change)


@cached
def _unanchored(unit: Unit) -> Unit:
    if unit.zero is None:
        return replace(unit, stated=False) if unit.stated else unit
    return _derived(unit.powers, unit.loose)


def is_number(unit: Unit) -> bool:
    """Whether exp, sin and their kin can take it."""
    return unit.loose or same(unit, RATIO)


@cached
def border(source: Unit, target: Unit) -> tuple[float, float] | str:
    """(scale, offset) from `source` to `target`, or the reason why there is none."""
    if source.pure and not target.dimension:
        return 1 / target.scale, 0.0
    if source.bare or source.is_ratio or target.bare:
        return 1.0, 0.0
    if (scale := factor(source.powers, target.powers)) is None:
        return (1.0, 0.0) if source.loose else "they measure different things"
    scale = 1.0 if isclose(scale, 1.0, rel_tol=1e-6) else scale
    if target.change or (target.zero is None and not (source.gauge and target.stated)):
        return scale, 0.0
    if (source.change and (target.gauge or is_difference(str(source.text)))) or (source.change and source.stated):
        return scale, 0.0
    if isclose(zero_of(str(source.text)), target.zero or 0.0):
        return scale, 0.0
    if source.zero is None and not source.stated and (source.gauge or not target.gauge):
        what = "temperature" if source.dimension == TEMPERATURE else "pressure"
        return f"it may be a {what} or a difference. Convert before the arithmetic, as in x.to({target.text!r}) + 5"
    return conversion(source.text, target.text)


@cached
def presumed(unit: Unit) -> Unit:
    """`unit`, as one that converts at a border and never clashes."""
    return replace(unit, loose=True)
