"""Reading units, and converting at the borders of a model. A unit is the text that the user declared; "" means none."""

import logging
import re
from collections.abc import Iterable
from functools import cache, lru_cache
from math import isclose, prod, tau
from numbers import Real
from typing import Any, Protocol, TypeGuard

import numpy as np

from flowsheet.common.atoms import Powers, atom, name_of, registry
from flowsheet.common.errors import ModelError
from flowsheet.common.spelling import repaired, spelt

_log = logging.getLogger("flowsheet")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_NUMBER_AND_UNIT = re.compile(rf"\s*([-+]?{_NUMBER})\s*(.*?)\s*")
_SCALED = re.compile(rf"({_NUMBER})\*(?!\*)(.+)")
# pint evaluates the arithmetic in a unit. In whole numbers a heading such as "9^9^9" would never finish.
_WHOLE_NUMBER = re.compile(r"(?<![\w.])[0-9][0-9_]*+(?![.eE])")
_COUNTED = ((), (("[length]", 3.0),), (("[mass]", 1.0),))  # what comes with each turn, where that is no angle
TEMPERATURE = (("[temperature]", 1.0),)
PRESSURE = (("[length]", -1.0), ("[mass]", 1.0), ("[time]", -2.0))


class Difference(str):
    """The unit of a difference, to which no offset applies. It is spelt as declared, which stored files rely on."""

    __slots__ = ()


class Doubtful(str):
    """The unit of what may be a temperature or a difference. Converting it with an offset warns with `doubt`."""

    doubt: str


def collected(pairs: Iterable[tuple[str, float]]) -> Powers:
    """The total power of each name."""
    totals: dict[str, float] = {}
    for name, power in pairs:
        totals[name] = totals.get(name, 0.0) + power
    # Snapping to a fine grid that holds halves, thirds and tenths lets (m^(1/3))^3 equal m.
    snapped = {name: round(power * 2_520_000) / 2_520_000 for name, power in totals.items()}
    return tuple(sorted((name, power) for name, power in snapped.items() if power))


@cache
def parse_unit(unit: str) -> Powers:
    """The named units in a text such as "cm^2.5/s", "°C", "barg" or "%"."""
    for text in (lambda: unit, lambda: repaired(unit, is_unit)):
        if (powers := _parsed(text())) is not None:
            return powers
    raise ModelError(f"Unknown unit {unit!r}. Write units as in 'kg/min', 'cm^2.5/s', 'degC' or '%'.")


def is_unit(text: str) -> bool:
    """Whether it can be read as it stands."""
    try:
        return _parsed(text) is not None
    except ModelError:
        return False


@lru_cache(maxsize=4096)
def _parsed(unit: str | None) -> Powers | None:
    from pint.util import ParserHelper

    if unit is None:
        return None
    text, pairs = spelt(unit.strip()), []
    if (scaled := _SCALED.fullmatch(text)) and float(scaled[1]):
        text, pairs = scaled[2], [(repr(float(scaled[1])), 1.0)] * (float(scaled[1]) != 1)
    try:
        for rewrite in registry().preprocessors:
            text = rewrite(text)
        words = ParserHelper.from_string(_WHOLE_NUMBER.sub(r"\g<0>.0", text.strip()))
        pairs += [(name, float(power)) for word, power in words.items() if (name := name_of(word))]
        steps = [(atom(name).step or name, power) for name, power in pairs]
        powers = collected(pairs if len(pairs) == 1 and pairs[0][1] == 1 else steps)  # the °C of J/°C has no offset
    except Exception:  # pint's parser raises many kinds, AssertionError among them
        return None
    return powers if words.scale == 1 else None


@cache
def dimension_of(powers: Powers) -> Powers:
    return collected((base, power * count) for name, power in powers for base, count in atom(name).dimension)


def zero_of(unit: str) -> float:
    """Where a scale such as °C or barg starts, in root units."""
    powers = parse_unit(unit)
    return atom(powers[0][0]).zero if len(powers) == 1 and not isinstance(unit, Difference) else 0.0


def is_difference(unit: str) -> bool:
    if isinstance(unit, Difference):
        return True
    try:
        return len(powers := parse_unit(unit)) == 1 and powers[0][1] == 1 and atom(powers[0][0]).is_difference
    except ModelError:
        return False


def is_temperature(unit: str) -> bool:
    try:
        return dimension_of(parse_unit(unit)) == TEMPERATURE
    except ModelError:
        return False


def difference_unit(unit: str) -> str:
    """The unit of a change, which for a temperature or a gauge pressure has no offset."""
    for symbol, change in (("C", "delta_degC"), ("F", "delta_degF")):
        if unit in (f"°{symbol}", f"deg{symbol}", {"C": "celsius", "F": "fahrenheit"}[symbol]):
            return change
    return Difference(unit)


def turns_in(powers: Powers) -> float:
    return sum(power for name, power in powers if atom(name).is_turn)


def is_angular(powers: Powers) -> bool:
    return any(atom(name).is_angular for name, _ in powers)


def counts_turns(powers: Powers) -> bool:
    """Whether a turn is 1 here, as in a speed or a pump's flow. In a shaft's power or a rim's speed it is 2π."""
    dimension = dimension_of(powers)
    return bool(dimension) and tuple(pair for pair in dimension if pair[0] != "[time]") in _COUNTED


@cache
def factor(source: Powers, target: Powers, *, hertz: bool = True) -> float | None:
    """How many of `target` make one `source`; None if they measure different things.

    With `hertz`, a hertz is a turn a second beside an angle.
    """
    if (dimension := dimension_of(source)) != dimension_of(target):
        weighed = _as_pressure(source), _as_pressure(target)
        return (
            factor(*weighed) if PRESSURE in (dimension, dimension_of(target)) and weighed != (source, target) else None
        )
    ratio = prod(atom(name).scale ** power for name, power in collected([*source, *((n, -p) for n, p in target)]))
    if is_angular(source) == is_angular(target) or not counts_turns(source):
        return ratio
    if turns := turns_in(source) - turns_in(target):
        return ratio / tau**turns
    cycles = [sum(power for name, power in side if name.endswith("hertz")) for side in (source, target)]
    return ratio * tau ** (cycles[0] - cycles[1]) if hertz else ratio


def _as_pressure(powers: Powers) -> Powers:
    """Beside a pressure, kg/cm2 and lb/in^2 are weights."""
    forces = {(("centimeter", -2.0), ("kilogram", 1.0)): "technical_atmosphere"}
    forces[("inch", -2.0), ("pound", 1.0)] = "pound_force_per_square_inch"
    return ((forces[powers], 1.0),) if powers in forces else powers


def conversion(source: str, target: str) -> tuple[float, float]:
    """(scale, offset) such that value in `target` = scale * value in `source` + offset."""
    scale, offset = _conversion(source, target)
    for unit in (source, target) if offset else ():
        if isinstance(unit, Doubtful):
            _log.warning("%s", unit.doubt)
    return scale, offset


@lru_cache(maxsize=4096, typed=True)
def _conversion(source: str, target: str) -> tuple[float, float]:
    if source == target or not source or not target:
        return 1.0, 0.0
    old, new = parse_unit(source), parse_unit(target)
    if (scale := factor(old, new)) is None:
        hint = "".join(f" A temperature is in 'deg{unit}'." for unit in (source, target) if unit in ("C", "F"))
        raise ModelError(f"Cannot convert {source!r} to {target!r}: they measure different things.{hint}")
    if not all(atom(name).is_linear for name, _ in old + new):
        raise ModelError(f"Cannot convert {source!r} to {target!r}: a logarithmic scale is no multiple of another.")
    if is_difference(source) and zero_of(target) and dimension_of(new) == TEMPERATURE:
        raise ModelError(f"Cannot convert a difference in {source!r} to a temperature in {target!r}.")
    if is_difference(source) or is_difference(target) or not (shift := zero_of(source) - zero_of(target)):
        return _tidy(scale), 0.0
    return _tidy(scale), _tidy(shift / prod(atom(name).scale ** power for name, power in _as_pressure(new)))


def _tidy(value: float) -> float:
    """Going through root units leaves 1.8 as 1.7999999999999998."""
    short = float(f"{value:.10g}")
    return short if abs(short - value) <= 1e-13 * abs(value) else value


@cache
def share_of(unit: str) -> str:
    """The amount, "kg" or "mol", of a share such as "g/kg" or "wt%"; otherwise "". As numbers they are alike."""
    try:
        if "/" not in spelt(unit) or dimension_of(parse_unit(unit)):
            return ""
        above = dimension_of(parse_unit(spelt(unit).partition("/")[0]))
    except ModelError:
        return ""
    return next((amount for amount in ("kg", "mol") if dimension_of(parse_unit(amount)) == above), "")


class PintQuantity(Protocol):
    """A quantity of any pint registry."""

    _REGISTRY: Any

    @property
    def magnitude(self) -> Any: ...
    @property
    def units(self) -> Any: ...


Quantity = float | np.number | str | PintQuantity  # a bare number, or one with its unit, as in "3 L/min"


def is_quantity(value: object) -> TypeGuard[PintQuantity]:
    return hasattr(value, "magnitude") and hasattr(value, "units")


def text_of(unit: Any) -> str:
    """A pint unit as a text that means the same here, whatever the user's own registry calls it."""
    text, quantity = re.sub(r"\bton\b", "short_ton", format(unit, "D")), unit._REGISTRY.Quantity
    origin = quantity(0.0, unit)
    step, zero = (quantity(1.0, unit) - origin).to_root_units(), float(origin.to_root_units().magnitude)
    root = format(step.units, "D")
    if is_unit(text) and is_unit(root) and dimension_of(ours := parse_unit(text)) == dimension_of(parse_unit(root)):
        scale = prod(atom(name).scale ** power for name, power in ours)
        if isclose(scale, step.magnitude, rel_tol=1e-9) and isclose(zero_of(text), zero, rel_tol=1e-9):
            return text
    if zero:
        raise ModelError(f"The unit {text!r} starts at a zero of its own. Convert the quantity first, with .to().")
    return f"{_tidy(float(step.magnitude))!r}*{root}"


def unit_in(value: Any) -> str:
    """The unit of a text such as "3 L/min" or of a pint quantity; "" for anything else."""
    if isinstance(value, str):
        match = _NUMBER_AND_UNIT.fullmatch(value)
        return re.sub(r"^/", "1/", match[2]) if match else ""
    return _text_in(value._REGISTRY, value.units) if is_quantity(value) else ""


@lru_cache(maxsize=256)
def _text_in(owner: Any, unit: Any) -> str:
    """Units of two registries cannot be compared, so the `owner` is part of the key."""
    return text_of(unit)


def magnitude(value: Any, unit: str, what: str, *, difference: bool = False) -> Any:
    """A bare value, "3 L/min" or a pint quantity as a float (or float array) in `unit`.

    With `difference`, the value is a spread or a change, so the offset between °C and K does not apply.
    """
    if isinstance(value, Real):
        return float(value)
    given = unit_in(value)
    if isinstance(value, str):
        if not (match := _NUMBER_AND_UNIT.fullmatch(value)):
            raise ModelError(f"{what}: cannot read {value!r}. Give a number, or a number and a unit as in '3 L/min'.")
        value = float(match[1])
    elif is_quantity(value):
        value = value.magnitude
    elif isinstance(value, list | tuple):
        return np.array([magnitude(item, unit, what, difference=difference) for item in value])
    try:
        if value is None:
            raise TypeError
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{what}: expected a number, got {value!r}.") from error
    try:
        if given and not unit and dimension_of(parse_unit(given)):
            raise ModelError(f"it has no declared unit, so {given!r} cannot be converted. Give a bare number.")
        target = unit or "dimensionless"
        scale, offset = conversion(given, Difference(target) if difference else target)
    except ModelError as error:
        raise ModelError(f"{what}: {error}") from error
    if given and share_of(given) and share_of(unit) not in ("", share_of(given)):
        _log.warning(
            "%s: %r was taken for %r, which holds only if all molar masses are equal. Give it in %r, or declare it "
            "in %r on a fluid that has molar masses.", what, given, unit, unit, given,
        )  # fmt: skip
    array = scale * array + offset
    return float(array) if array.ndim == 0 else array
