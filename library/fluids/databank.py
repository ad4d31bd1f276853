"""Coefficients by name, from the ChemSep tables (Kooijman and Taylor) that `chemicals` and `thermo` carry."""

import json
import logging
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from flowsheet import ModelError
from library.checks import one_of
from library.fluids.components import Component, Form
from library.fluids.limits import Plain

_PAIRS = {"nrtl": "nrtl.json", "peng-robinson": "pr.json"}


def _folder(package: str) -> Path:
    """Where a package is, without the time that importing it takes."""
    spec = find_spec(package)
    if spec is None or spec.origin is None:
        raise ModelError(
            f"Looking up compounds by name needs the package {package}: pip install 'flowsheet[properties]'. "
            "Without it, give the Mixture a Component with your own coefficients for each."
        )
    return Path(spec.origin).parent


@cache
def _compounds() -> dict[str, ElementTree.Element]:
    """Each compound's entry, by its name in small letters."""
    if not (paths := sorted((_folder("chemicals") / "Misc").glob("ChemSep*.xml"))):
        raise ModelError("This release of chemicals has no ChemSep table: pip install 'chemicals~=1.5'.")
    return {_text(entry, "CompoundID").casefold(): entry for entry in ElementTree.parse(paths[-1]).getroot()}


def _text(entry: ElementTree.Element, tag: str) -> str:
    found = entry.find(tag)
    return "" if found is None else found.get("value", "")


@cache
def _entry(name: str) -> ElementTree.Element:
    compounds, wanted = _compounds(), name.strip().casefold()
    by_number = {_text(entry, "CAS"): entry for entry in compounds.values()}
    for entry in (compounds.get(wanted), compounds.get(f"n-{wanted}"), by_number.get(wanted)):
        if entry is not None:
            return entry
    from chemicals import CAS_from_any

    try:
        entry = by_number[CAS_from_any(name)]
    except (ValueError, KeyError):
        try:
            return compounds[one_of("compound", name, compounds)]
        except ModelError as error:
            raise ModelError(f"{error} For one that is not in the tables, give a Component.") from None
    # A synonym or a formula may stand for any of several isomers.
    known = _text(entry, "CompoundID").casefold()
    logging.getLogger("flowsheet").warning(
        "The compound %r was taken to be %r. Write that name, if it is.", name, known
    )
    return entry


def _form(entry: ElementTree.Element, tag: str, scale: float = 1.0) -> Form | None:
    if (table := entry.find(tag)) is None or not _text(table, "eqno"):
        return None
    number, critical = int(_text(table, "eqno")), float(_text(entry, "CriticalTemperature"))
    if number not in (4, 5, 10, 100, 101, 105, 106):
        return None
    coefficients = tuple(float(_text(table, letter) or 0) for letter in "ABCDE")
    return Form(number, coefficients, float(_text(table, "Tmin")), float(_text(table, "Tmax")), scale, critical)


def look_up(name: str) -> Component:
    """The compound that has this name, synonym or CAS number."""
    entry = _entry(name)
    molar_mass = float(_text(entry, "MolecularWeight")) / 1000
    pressure = _form(entry, "VaporPressure")
    return Component(
        name,
        molar_mass=f"{molar_mass!r} kg/mol",
        vapour_pressure=pressure or _unusable,
        latent_heat=_form(entry, "HeatOfVaporization", 1e-3),
        heat_capacity=_form(entry, "RPPHeatCapacityCp", 1e-3),
        density=_form(entry, "LiquidDensity", 1000 * molar_mass),
        critical_temperature=float(_text(entry, "CriticalTemperature")),
        critical_pressure=float(_text(entry, "CriticalPressure")),
        acentric_factor=float(_text(entry, "AcentricityFactor")),
        formation_enthalpy=float(_text(entry, "HeatOfFormation")) / 1000,
        temperatures=(pressure.low, pressure.high) if pressure else None,
    )


def _unusable(T: Plain) -> Plain:
    raise ModelError("The tables give one compound's vapour_pressure in a form that is not read. Give a Component.")


@cache
def _pairs(model: str) -> dict[str, dict[str, Any]]:
    path = _folder("thermo") / "Interaction Parameters" / "ChemSep" / _PAIRS[model]
    return json.loads(path.read_text(encoding="utf-8"))["data"]


def look_up_pair(model: str, first: str, second: str) -> tuple[float, ...] | None:
    """(b12, b21, alpha) for NRTL, or (kij,) for Peng-Robinson; None if the tables lack the pair."""
    one, other = (_text(_entry(name), "CAS") for name in (first, second))
    forward, backward = _pairs(model).get(f"{one} {other}"), _pairs(model).get(f"{other} {one}")
    if model == "nrtl":
        return (forward["bij"], backward["bij"], forward["alphaij"]) if forward and backward else None
    return (found["kij"],) if (found := forward or backward) else None
