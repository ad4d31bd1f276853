"""Named units: pint's, and those of plants that it lacks. Nothing is added to its registry, which users share."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

Powers = tuple[tuple[str, float], ...]

_ATMOSPHERE = 101325.0  # Pa
_MOLES_PER_M3_K = _ATMOSPHERE / 8.31446261815324  # of an ideal gas at that pressure
_NORMAL_M3, _SCF = _MOLES_PER_M3_K / 273.15, _MOLES_PER_M3_K * 0.3048**3 / ((60 + 459.67) / 1.8)
_AMOUNTS = {  # symbol and moles
    "normal_m3": ("Nm3", _NORMAL_M3),
    "knormal_m3": ("kNm3", 1e3 * _NORMAL_M3),
    "normal_L": ("NL", 1e-3 * _NORMAL_M3),
    "normal_mL": ("normal_mL", 1e-6 * _NORMAL_M3),
    "standard_m3": ("Sm3", _MOLES_PER_M3_K / 288.15),
    "kstandard_m3": ("kSm3", 1e3 * _MOLES_PER_M3_K / 288.15),
    "scf": ("scf", _SCF),
    "kscf": ("kscf", 1e3 * _SCF),
    "mmscf": ("MMscf", 1e6 * _SCF),
    "lbmol": ("lbmol", 453.59237),
}
_TURNS = ("turn", "revolutions_per_minute", "revolutions_per_second")


@dataclass(frozen=True, slots=True)
class Atom:
    """One named unit, in pint's root units."""

    symbol: str
    dimension: Powers
    scale: float
    zero: float = 0.0  # where its scale starts, as for °C and barg
    step: str = ""  # then the name of the unit of its differences
    is_difference: bool = False
    is_angular: bool = False
    is_turn: bool = False
    is_linear: bool = True  # not so a decibel


@cache
def registry() -> Any:
    """The pint registry, loaded on first use because loading is slow."""
    import pint

    return pint.get_application_registry()


def name_of(word: str) -> str:
    """The one name of a unit, whichever way it is spelt; "" for a pure number. An unknown word raises."""
    if word in _AMOUNTS or word in ("ppb", "ppm"):
        return word
    kind, _, base = word.partition("_")
    if kind == "gauge" or (kind == "delta" and not atom(name_of(base)).zero):
        return f"{kind}_{name_of(base)}"
    return registry().get_name(word)


@cache
def atom(name: str) -> Atom:
    """What a name from `name_of` stands for. It may also be a number, which scales a unit."""
    if name[0].isdigit():
        return Atom(name, (), float(name))
    if name in ("ppm", "ppb"):
        return Atom(name, (), 1e-6 if name == "ppm" else 1e-9)
    if name in _AMOUNTS:
        return replace(atom("mole"), symbol=_AMOUNTS[name][0], scale=_AMOUNTS[name][1])
    kind, _, base = name.partition("_")
    if kind == "gauge":
        return replace(atom(base), symbol=f"{atom(base).symbol}g", zero=_ATMOSPHERE * atom("pascal").scale, step=base)
    if kind == "delta" and not atom(base).zero:
        return replace(atom(base), is_difference=True)
    return _of_pint(name)


def _of_pint(name: str) -> Atom:
    units = registry()
    scale, root = units.get_root_units(name, check_nonmult=False)
    symbol = units.get_symbol(name)
    symbol = symbol.removesuffix("l") + "L" if name.endswith("liter") and symbol.endswith("l") else symbol
    dimension = tuple(sorted(units.get_dimensionality(name).items()))
    zero = float(units.Quantity(0.0, name).to_root_units().magnitude)
    is_level = bool(zero) and f"delta_{name}" in units
    return Atom(
        symbol,
        dimension,
        float(scale),
        zero=zero if is_level else 0.0,
        step=f"delta_{name}" if is_level else "",
        is_difference=name.startswith("delta_"),
        is_angular="radian" in format(root, "D"),
        is_turn=name in _TURNS,
        is_linear=is_level or not zero,
    )
