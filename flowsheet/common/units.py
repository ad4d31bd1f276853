"""Conversions at the borders of a model. A unit is the text that the user declared; "" means none."""

import logging
import re
from functools import cache
from numbers import Real
from typing import Any

import numpy as np

from flowsheet.common.errors import ModelError

_NUMBER_AND_UNIT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")
# pint evaluates the arithmetic in a unit. In whole numbers a heading such as "9^9^9" would never finish.
_WHOLE_NUMBER = re.compile(r"(?<![\w.])[0-9][0-9_]*+(?![.eE])")
# Plant spellings that pint lacks or reads otherwise: its barrel has 31.5 gallons, and its "deg F" is in farads.
_PLANT_SPELLINGS: dict[re.Pattern[str], Any] = {
    re.compile(spelling): meaning
    for spelling, meaning in {
        r"\bdeg ([CF])\b": r"deg\1",
        r"\b([cmdk]?m|ft)([23])\b": r"\1^\2",
        r"(?i)\bmmbtu\b": "megaBtu",
        r"(?i)\b(k?)bbl\b": lambda match: match[1].lower() + "oil_bbl",
        r"(?i)\bbpd\b": "(oil_bbl/d)",
        r"(?i)\bgpm\b": "(gal/min)",
        r"(?i)\bkpph\b": "(klb/h)",
    }.items()
}
_THOUSAND_OR_MILLION = re.compile(r"(?i)\bm(btu|lb|bbl|gal)s?\b")


@cache
def registry() -> Any:
    """The pint registry, loaded on first use because loading is slow."""
    import pint

    return pint.get_application_registry()


@cache
def parse_unit(unit: str) -> Any:
    """The pint unit for a text such as "cm^2.5/s", "°C" or "%"."""
    if unclear := _THOUSAND_OR_MILLION.search(unit):
        base = unclear[1].lower().replace("btu", "Btu")
        raise ModelError(
            f"The M of {unit!r} is a thousand in US plants and a million in SI. "
            f"Write 'k{base}' or 'mega{base.replace('bbl', 'oil_bbl')}'."
        )
    spelt = unit
    for spelling, meaning in _PLANT_SPELLINGS.items():
        spelt = spelling.sub(meaning, spelt)
    try:
        return registry().parse_units(_WHOLE_NUMBER.sub(r"\g<0>.0", spelt))
    except Exception as error:  # pint's parser raises many kinds, AssertionError among them
        raise ModelError(f"Unknown unit {unit!r}. Write units as in 'kg/min', 'cm^2.5/s', 'degC' or '%'.") from error


@cache
def conversion(source: str, target: str) -> tuple[float, float]:
    """(scale, offset) such that value in `target` = scale * value in `source` + offset."""
    if source == target or not source or not target:
        return 1.0, 0.0
    import pint

    quantity, old, new = registry().Quantity, parse_unit(source), parse_unit(target)
    try:
        offset = float(quantity(0.0, old).to(new).magnitude)
        zero = quantity(0.0, new)
        scale = float((quantity(1.0, old) - quantity(0.0, old)).to((zero - zero).units).magnitude)
    except pint.PintError as error:
        hint = "".join(f" A temperature is in 'deg{unit}'." for unit in (source, target) if unit in ("C", "F"))
        raise ModelError(f"Cannot convert {source!r} to {target!r}: they measure different things.{hint}") from error
    # pint goes through base units, which leaves 1.8 as 1.7999999999999998.
    return _tidy(scale), _tidy(offset)


def _tidy(value: float) -> float:
    short = float(f"{value:.10g}")
    return short if abs(short - value) <= 1e-13 * abs(value) else value


@cache
def share_of(unit: str) -> str:
    """The amount, "kg" or "mol", of a share such as "g/kg"; otherwise "". pint takes the two for the same."""
    try:
        if "/" not in unit or not parse_unit(unit).dimensionless:
            return ""
        above = parse_unit(unit.partition("/")[0]).dimensionality
    except ModelError:
        return ""
    return next((amount for amount in ("kg", "mol") if parse_unit(amount).dimensionality == above), "")


def unit_in(value: Any) -> str:
    """The unit of a text such as "3 L/min" or of a pint quantity; "" for anything else."""
    if isinstance(value, str):
        match = _NUMBER_AND_UNIT.fullmatch(value)
        return re.sub(r"^/", "1/", match[2]) if match else ""
    return format(value.units, "D") if hasattr(value, "magnitude") and hasattr(value, "units") else ""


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
    elif hasattr(value, "magnitude") and hasattr(value, "units"):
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
        if given and not unit and not parse_unit(given).dimensionless:
            raise ModelError(f"it has no declared unit, so {given!r} cannot be converted. Give a bare number.")
        scale, offset = conversion(given, unit or "dimensionless")
    except ModelError as error:
        raise ModelError(f"{what}: {error}") from error
    if given and share_of(given) and share_of(unit) not in ("", share_of(given)):
        logging.getLogger("flowsheet").warning(
            "%s: %r was taken for %r, which holds only if all molar masses are equal. Give it in %r, or declare it "
            "in %r on a fluid that has molar masses.", what, given, unit, unit, given,
        )  # fmt: skip
    array = scale * array + (0.0 if difference else offset)
    return float(array) if array.ndim == 0 else array
