"""Unit algebra for checking equations. Units are interned and operations cached, so pint reads each text once."""

from dataclasses import dataclass, replace
from functools import cache
from math import isclose, prod

from flowsheet.common.units import conversion, parse_unit, registry

Powers = tuple[tuple[str, float], ...]


@dataclass(frozen=True, eq=False, slots=True)
class Unit:
    """The unit of an expression."""

    text: str
    powers: Powers = ()  # of pint's named units
    dimension: Powers = ()
    scale: float = 1.0
    # A bare number took part. It may carry any unit, so this one is only presumed and never clashes.
    loose: bool = False
    # Set for a temperature just as it was declared: the kelvins at which its scale starts.
    zero: float | None = None


BARE = Unit("", loose=True)
RATIO = Unit("1")  # what exp and its kin return: fits any sum, and leaves a product as strict as it was
_TEMPERATURE = (("[temperature]", 1.0),)


def _collect(pairs: list[tuple[str, float]]) -> Powers:
    totals: dict[str, float] = {}
    for name, power in pairs:
        totals[name] = totals.get(name, 0.0) + power
    # Snapping to a fine grid that holds halves, thirds and tenths lets (m^(1/3))^3 equal m.
    snapped = {name: round(power * 2_520_000) / 2_520_000 for name, power in totals.items()}
    return tuple(sorted((name, power) for name, power in snapped.items() if power))


@cache
def _named(name: str) -> tuple[str, Powers, float]:
    """Symbol, dimension and scale of one of pint's units."""
    units = registry()
    scale = float(units.get_root_units(name, check_nonmult=False)[0])
    symbol = units.get_symbol(name)
    symbol = symbol.removesuffix("l") + "L" if name.endswith("liter") and symbol.endswith("l") else symbol
    return symbol, tuple(units.get_dimensionality(name).items()), scale


def _spell(powers: Powers) -> str:
    def factor(name: str, power: float) -> str:
        return _named(name)[0] + ("" if power == 1 else f"^{power:.10g}")

    above = "*".join(factor(name, power) for name, power in powers if power > 0) or "1"
    return above + "".join(f"/{factor(name, -power)}" for name, power in powers if power < 0)


@cache
def _derived(powers: Powers, loose: bool) -> Unit:
    if loose and not powers:
        return BARE
    dimension = _collect([(base, power * count) for name, power in powers for base, count in _named(name)[1]])
    return Unit(_spell(powers), powers, dimension, prod(_named(name)[2] ** power for name, power in powers), loose)


@cache
def declared(text: str) -> Unit:
    """The unit that a declaration names; "" is none."""
    if not text:
        return BARE
    from pint.util import to_units_container

    unit = _derived(_collect(list(to_units_container(parse_unit(text)).items())), False)
    is_level = unit.dimension == _TEMPERATURE and not unit.powers[0][0].startswith("delta_")
    zero = conversion(text, "K")[1] if is_level else None
    return Unit(text, unit.powers, unit.dimension, unit.scale, zero=zero)


@cache
def product(a: Unit, b: Unit) -> Unit:
    if a is RATIO and b is RATIO:
        return RATIO
    return _derived(_collect([*a.powers, *b.powers]), a.loose or b.loose)


@cache
def power(unit: Unit, exponent: float) -> Unit:
    if unit is RATIO:
        return RATIO
    return _derived(_collect([(name, count * exponent) for name, count in unit.powers]), unit.loose)


def same(a: Unit, b: Unit) -> bool:
    """Whether dimension and scale agree."""
    return a.dimension == b.dimension and isclose(a.scale, b.scale, rel_tol=1e-6)


@cache
def common(a: Unit, b: Unit) -> Unit | None:
    """The unit of two things that are equated, compared or chosen between; None if they clash."""
    if a is RATIO or b is RATIO:
        other = b if a is RATIO else a
        return BARE if other.loose else other
    if a.loose and b.loose:
        return b if a is BARE else a if b is BARE or same(a, b) else BARE
    if a.loose or b.loose:
        return b if a.loose else a
    if not same(a, b) or (a.zero is not None and b.zero is not None and not isclose(a.zero, b.zero)):
        return None
    return b if a.zero is None else a


@cache
def total(a: Unit, b: Unit) -> Unit | None:
    """The unit of a sum. Where a temperature scale starts is forgotten, which is what lets T + 273.15 be in K."""
    unit = common(_unanchored(a), _unanchored(b))
    return BARE if unit is RATIO and (a.loose or b.loose) else unit


@cache
def difference(a: Unit, b: Unit) -> Unit | None:
    if common(a, b) is None:
        return None
    if a.zero and b.zero:
        return _derived(((f"delta_{a.powers[0][0]}", 1.0),), False)
    return total(a, b)


def _unanchored(unit: Unit) -> Unit:
    return unit if unit.zero is None else _derived(unit.powers, unit.loose)


def is_number(unit: Unit) -> bool:
    """Whether exp, sin and their kin can take it."""
    return unit.loose or same(unit, RATIO)


@cache
def border(source: Unit, target: Unit) -> tuple[float, float] | str:
    """(scale, offset) from `source` to `target`, or the reason why there is none."""
    if source is BARE or source is RATIO or target is BARE:
        return 1.0, 0.0
    if source.dimension != target.dimension:
        return (1.0, 0.0) if source.loose else "they measure different things"
    scale = 1.0 if same(source, target) else source.scale / target.scale
    if source.dimension != _TEMPERATURE or target.zero is None:
        return scale, 0.0
    zero = declared(source.text).zero
    if zero is None or isclose(zero, target.zero):
        return scale, 0.0
    if source.zero is None:
        return (
            f"it may be a temperature or a difference. Convert before the arithmetic, as in T.to({target.text!r}) + 5"
        )
    return conversion(source.text, target.text)


@cache
def presumed(unit: Unit) -> Unit:
    """`unit`, as one that converts at a border and never clashes."""
    return replace(unit, loose=True)
