"""Where units do not clash, and an equation may still be wrong by a factor or an offset.

A program may be right as it stands in each case, so these give a warning's text, or "". Each says how to state what is
meant.
"""

from itertools import combinations
from math import isclose, log, prod, tau

from flowsheet.common.atoms import atom
from flowsheet.common.units import PRESSURE, TEMPERATURE, counts_turns, factor, is_angular, turns_in
from flowsheet.expressions.dimensions import RATIO, ZERO, Unit, cached, declared, is_one, presumed

_PRINTED = 2e-3  # a conversion factor is often printed to three digits
_ABSOLUTE = ("kelvin", "degree_Rankine")
_RADIANT = 4  # the lowest power at which a term with a bare coefficient is no polynomial's


def converts(unit: Unit, scale: float) -> bool:
    """Whether some of the bare numbers in a term make up `scale`, as in p / 1e5."""
    choices = (chosen for count in range(len(unit.factors)) for chosen in combinations(unit.factors, count + 1))
    return any(isclose(prod(chosen), scale, rel_tol=_PRINTED) for chosen in choices)


@cached
def of_scale(a: Unit, b: Unit) -> str:
    """Of two terms that are added, compared or equated."""
    scale = None if a.blank or b.blank else factor(a.powers, b.powers)
    if scale is None or isclose(scale, 1, rel_tol=1e-6):
        return _of_ratio(a, b) or _of_ratio(b, a)
    # In π D N a turn counts as one.
    if any(
        converts(a, one) or converts(b, 1 / one)
        for one in (scale, scale / tau ** (turns_in(a.powers) - turns_in(b.powers)))
    ):
        return ""
    first, second = (repr(unit.text or "1") for unit in (a, b))
    if not a.loose and not b.loose:
        return f"A term in {first} meets one in {second}, and they differ by 2π. Convert one with .to({first})."
    loose, other = (a, second) if a.loose else (b, first)
    return (
        f"But for a bare factor, one term is in {first} and the other in {second}. They differ by a factor of "
        f"{max(scale, 1 / scale):.6g}, and nothing is converted inside a block. Convert it, as in (...).to({other}). "
        f"If the factor does that already, give it its unit, as in constant(2, '{other[1:-1]}/({loose.text or 1})')."
    )


def _of_ratio(ratio: Unit, other: Unit, is_sum: bool = False) -> str:
    """Of a number with a scale, such as %, beside one that has none."""
    if ratio.blank or ratio.dimension or not other.blank or isclose(ratio.scale, 1) or converts(ratio, ratio.scale):
        return ""
    if other.pure:
        return f"A function gives a pure number, or radians. Convert it with .to({ratio.text!r})."
    if (ratio.cancelled and other is not ZERO) or (is_sum and is_one(other) and not is_angular(ratio.powers)):
        return (
            f"A term in {ratio.text!r} meets a bare number, and is not converted. Write (...).to('1'); or if the "
            f"number is in that unit, as in constant(1, {ratio.text!r}), say so."
        )
    return ""


@cached
def of_sum(a: Unit, b: Unit) -> str:
    """Of two terms that are added. The 1 of 1 - x is a whole."""
    return _of_ratio(a, b, True) or _of_ratio(b, a, True)


@cached
def of_border(source: Unit, target: Unit) -> str:
    """Of a term that is converted."""
    scale = None if source.blank or target.blank else factor(source.powers, target.powers)
    if scale is None or isclose(scale, 1, rel_tol=1e-6):
        return "" if scale is None else _of_term(source, target, True)
    if source.bare or target.bare:  # which converts nothing
        return of_scale(source, target)
    if converts(source, scale):
        return (
            f"This is converted from {source.text!r} to {target.text!r}, and a bare factor in it seems to do so again. "
            "Drop the factor, or if it is a plain multiplier, write it as constant(2, '1')."
        )
    if turns_in(source.powers) and not (source.stated or is_angular(target.powers) or counts_turns(source.powers)):
        return (
            f"From {source.text!r} to {target.text!r}, a turn was counted as 2π radians. Say which is meant by "
            "converting the speed first, with .to('rad/s') or, for turns, .to('1/s')."
        )
    return _of_term(source, target, True)


@cached
def of_carried(name: str, first: Unit, second: Unit) -> str:
    """Of the units of two terms that a variable with no unit has met."""
    if not first.dimension or not of_scale(presumed(first), second):
        return ""
    return (
        f"{name!r} has no unit, and stands both for {first.text!r} and for {second.text!r}. Give it one, and convert."
    )


def of_law(unit: Unit, wanted: Unit) -> str:
    """Of what a user's law returns, if no bare factor in it makes up the conversion."""
    if (scale := factor(unit.powers, wanted.powers)) is None:
        if unit.blank or (unit.loose and all(isclose(_si(name), 1) for name, _ in unit.powers)):
            return ""
        return (
            f"This law is in {unit.text!r}{' but for a bare factor' * unit.loose}, and was taken to be in "
            f"{wanted.text!r}. Give each constant in it the unit that makes that so, or one that converts."
        )
    if isclose(scale, 1, rel_tol=1e-6) or not any(abs(log(one / scale)) < abs(log(one)) for one in unit.factors):
        return ""
    return (
        f"This law was converted from {unit.text!r} to {wanted.text!r}, and a bare factor in it may do so again. Drop "
        "the factor, or if it is a plain multiplier, write it as constant(2, '1')."
    )


def _si(name: str) -> float:
    """A named unit in SI units. The root unit of mass is the gram."""
    return atom(name).scale / 1e3 ** dict(atom(name).dimension).get("[mass]", 0)


@cached
def of_logarithm(unit: Unit) -> str:
    """Of a term whose logarithm is taken, or which is raised to a power that varies."""
    if unit.dimension or unit.stated or not any(atom(name).dimension for name, _ in unit.powers):
        return _offset(unit, "stands in a logarithm or a power") if unit.degree > 0 else ""
    if isclose(unit.scale, 1, rel_tol=1e-6) or converts(unit, unit.scale):
        return ""
    return f"This ratio is in {unit.text!r}, and is not converted. Write (...).to('1'), or .to({unit.text!r}) if meant."


@cached
def of_power(unit: Unit, exponent: float) -> str:
    """Of a term that is raised to a fixed power, or is a divisor. Flow does follow the root of a gauge pressure."""
    if unit.degree <= 0 or (exponent >= 0 and (unit.gauge or exponent == int(exponent))):
        return ""
    return _offset(unit, "is a divisor" if exponent < 0 else "stands under a root")


@cached
def of_product(unit: Unit) -> str:
    """Of a product."""
    return _offset(unit, "is multiplied by the gas constant") if unit.degree > 0 and unit.gas else ""


@cached
def of_offset(a: Unit, b: Unit, is_equation: bool) -> str:
    """Of two terms that are added or equated."""
    if is_equation and a.lone and b.lone and not (a.stated and b.stated) and _is_proportion(a, b):
        return _offset(a, "is in proportion to another")
    return _of_term(a, b, is_equation, True) or _of_term(b, a, is_equation, True)


def _is_proportion(a: Unit, b: Unit) -> bool:
    """Whether a T₁ = b T₂ is neither a balance of heat or of flows, nor a printed correlation."""
    is_balance = any(_has(unit, kind) for unit in (a, b) for kind in ("J", "W")) or "[time]" in dict(a.dimension)
    return a.degree == b.degree == 1 and not (is_balance or a.factors or b.factors or a.gauge)


def of_argument(unit: Unit) -> str:
    """Of the argument of exp and its kin."""
    return of_scale(unit, declared("1")) or of_offset(unit, RATIO, True)


def _of_term(term: Unit, other: Unit, alone: bool, unconverted: bool = False) -> str:
    """Heat may be counted from any zero, so cp · T is sound. So is a correlation with coefficients bare or per °C."""
    if term.degree <= 0 or term.gas:  # the latter has been said
        return ""
    if alone and other.gas:
        return _offset(term, "stands in an equation with the gas constant")
    if term.loose:
        return _offset(term, "is raised to a power") if term.degree >= _RADIANT and not other.loose else ""
    if _is_level(term):
        is_absolute = other.stated and not other.change and not other.zero
        return _offset(term, f"is taken for one in {other.text!r}") if unconverted and alone and is_absolute else ""
    if term.gauge:
        return _offset(term, "stands for an energy") if _has(term, "J") or _has(other, "J") else ""
    if not any(power < 0 and name in _ABSOLUTE for name, power in term.powers):
        return ""
    is_heat = _has(term, "J") or _has(term, "W")
    if term.degree > 1 or _has(term, "Pa") or _has(other, "Pa") or (alone and not is_heat and not other.degree):
        return _offset(term, "is taken for one in kelvins")
    return ""


def _is_level(unit: Unit) -> bool:
    """Whether it is a plain temperature or pressure."""
    is_plain = all(atom(name).dimension in (unit.dimension, ()) for name, _ in unit.powers)
    return is_plain and unit.dimension in (TEMPERATURE, PRESSURE)


def _has(unit: Unit, kind: str) -> bool:
    """Whether one of its named units measures what `kind` does."""
    return any(atom(name).dimension == declared(kind).dimension for name, _ in unit.powers)


def _offset(unit: Unit, use: str) -> str:
    if unit.gauge:
        return (
            f"A gauge pressure {use}, where the atmosphere does not cancel. Write p.to('bar') for the absolute "
            "pressure. If the gauge's own reading is meant, write (p - constant(0, 'barg'))."
        )
    return (
        f"A temperature in °C or °F {use}, where the zero of its scale does not cancel. Write T.to('K'). If degrees "
        "above that zero are meant, write (T - constant(0, 'degC')); a difference is declared in 'delta_degC'."
    )
