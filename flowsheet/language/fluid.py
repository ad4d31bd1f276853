"""What flows in a stream."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass
from functools import partial
from math import inf
from typing import Any, ClassVar, NamedTuple, Self

import casadi as ca
import numpy as np

from flowsheet.common.errors import ModelError
from flowsheet.common.names import choose, listing, unknown
from flowsheet.common.units import Quantity, magnitude
from flowsheet.expressions.context import ACTIVE, mistake
from flowsheet.expressions.expression import Expression, converted, lift, read_unit
from flowsheet.expressions.functions import assume, constant
from flowsheet.expressions.operand import Call, Computed, Deferred, Operand, Term, holds
from flowsheet.language.declarations import read_labels


class Basis(NamedTuple):
    """The SI units of a stream that is counted by volume, mass or moles."""

    amount: str
    flow: str
    composition: str

    @property
    def solute(self) -> str:
        """What the composition counts of each species."""
        return self.composition.partition("/")[0]


BASES = {
    "volume": Basis("m^3", "m^3/s", "mol/m^3"),
    "mass": Basis("kg", "kg/s", "kg/kg"),
    "mole": Basis("mol", "mol/s", "mol/mol"),
}
Composition = Term | Mapping[str, Term]  # in the order of the species, or by name
AMOUNTS = tuple(basis.amount for basis in BASES.values())
SOLVENT = "solvent"  # in molar_mass, whatever the species leave of the whole
_NOUNS = {"m^3": "volume", "kg": "mass", "mol": "moles"}
_UNLISTED = 1e-3  # the share of a fluid that may be of unknown molar mass without remark


class _Specific(float):
    """A property per mole of a fluid that is counted by mass or volume, or the reverse. It varies with composition."""

    per: str


@dataclass(frozen=True)
class Fluid:
    """The species and properties of a stream. A feed states it, and it spreads along the connections.

    basis: "volume", "mass" or "mole": what a flow counts, and what composition and enthalpy are per.
    density: in kg/m^3.
    heat_capacity, latent_heat: in J/K and J per m^3, kg or mol. A stream has a temperature only if its fluid has a
        heat capacity. With a density and molar masses, they may be per any of the three.
    phase: "liquid" or "vapour", whose enthalpy is higher by the latent heat.
    molar_mass: in kg/mol: one for all, or a dict by species. Its key "solvent" is for what the species leave over.

    Properties may be given with units, as in "4.18 kJ/kg/K", and read back as SI numbers. The methods take and give
    SI units, on numbers or on variables, and a composition may be a dict. "Per amount" is per m^3, kg or mol.
    """

    real: ClassVar[bool] = False
    """Whether its properties follow temperature and pressure. Its streams then have a pressure and may boil."""

    _masses: ClassVar[Mapping[str, float]] = {}

    species: Sequence[str] = ()
    _: KW_ONLY
    basis: str = "volume"
    density: Any = None
    heat_capacity: Any = None
    latent_heat: Any = None
    phase: str = "liquid"
    molar_mass: Any = None

    def __post_init__(self) -> None:
        species = read_labels(self.species, "species")
        if not isinstance(species, tuple):
            raise mistake(f"The species are a list of names, not {self.species!r}.")
        self._set("species", species)
        try:
            choose("basis", self.basis, BASES)
            choose("phase", self.phase, ("liquid", "vapour"))
            if self.density is not None:
                self._set("density", _positive(self.density, "kg/m^3", "density"))
            if any("molar_mass" in vars(kind) for kind in type(self).__mro__ if kind is not Fluid):
                # A subclass that declares the name has its own meaning for it.
                if "molar_mass" not in vars(type(self)).get("__dataclass_fields__", ()) and self.molar_mass is None:
                    object.__delattr__(self, "molar_mass")
            elif self.molar_mass is not None:
                self._set("molar_mass", self._read_molar_masses())
                self._set("_masses", self.molar_mass)
            self._read_specific("heat_capacity", "J/{}/K")
            self._read_specific("latent_heat", "J/{}")
        except ModelError as error:
            raise mistake(error, type(self).__name__) from None

    def __hash__(self) -> int:
        return hash((self.species, self.basis, self.density, self.heat_capacity, self.latent_heat))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _read_molar_masses(self) -> dict[str, float]:
        names, given = list(dict.fromkeys([*self.species, SOLVENT])), self.molar_mass
        if isinstance(given, list | tuple):
            if len(given) != len(self.species):
                raise ModelError(f"molar_mass has {len(given)} values for {len(self.species)} species.")
            given = dict(zip(self.species, given, strict=True))
        masses = {}
        for name, value in (given if isinstance(given, Mapping) else dict.fromkeys(names, given)).items():
            if name not in names:
                raise unknown(name, names, "species in molar_mass:")
            masses[name] = _positive(value, "kg/mol", f"The molar_mass of {name!r}")
            if not isinstance(value, str) and not hasattr(value, "units") and masses[name] >= 1:
                raise ModelError(
                    f"A bare molar_mass is in kg/mol, and {value!r} looks like g/mol. Write '{value} g/mol', "
                    f"or '{value} kg/mol' if that is meant."
                )
        return masses

    def _read_specific(self, name: str, unit: str) -> None:
        if (given := getattr(self, name)) is None or isinstance(given, _Specific):
            return
        errors = []
        for per in sorted(AMOUNTS, key=lambda amount: amount != self._amount):
            try:
                value = _positive(given, unit.format(per), name)
            except ModelError as error:
                errors.append(error)
                continue
            share = self._contained(per, ca.SX.sym("composition", len(self.species)))
            if not share.is_constant():
                value = _Specific(value)
                value.per = per
            self._set(name, value * float(share) if share.is_constant() else value)
            return
        raise errors[0]

    @property
    def thermal(self) -> bool:
        """Whether its streams carry a temperature."""
        return self.real or self.heat_capacity is not None

    @property
    def weighed(self) -> bool:
        """Whether it has molar masses."""
        return bool(self._masses)

    @property
    def fractional(self) -> bool:
        """Whether a composition is a share of the whole, and not a concentration."""
        return self.basis != "volume"

    def enthalpy(self, temperature: Operand | float | np.ndarray, composition: Composition) -> Computed:
        """The enthalpy in J per m^3, kg or mol, from liquid at 0 °C. Both arguments are in the stream's SI units.

        Override it for a heat capacity that varies.
        """
        if isinstance(temperature, Operand):
            temperature = temperature.to("K")
        sensible = self._per_amount(self.heat_capacity or 0.0, "J/{}/K", composition) * (temperature - 273.15)
        if self.phase == "liquid" or not self.thermal:
            return sensible
        if self.latent_heat is None:
            raise ModelError("The enthalpy of a vapour needs a latent_heat. Give one to the Fluid.")
        return sensible + self.heat_of_boiling(composition)

    def heat_of_boiling(self, composition: Composition) -> Computed:
        """The latent heat per amount."""
        if self.latent_heat is None:
            raise ModelError("The heat that boils a liquid is its latent_heat. Give Fluid(latent_heat=...).")
        return self._per_amount(self.latent_heat, "J/{}", composition)

    def specific_mass(self, composition: Composition) -> Computed:
        """The kg in an amount."""
        return self._measured(partial(self._contained, "kg"), f"kg/{self._amount}", composition)

    def specific_volume(self, temperature: Term, composition: Composition, pressure: Term | None = None) -> Computed:
        """The m^3 that an amount takes up."""
        return self._measured(partial(self._contained, "m^3"), f"m^3/{self._amount}", composition)

    def species_amounts(self, unit: str, species: Sequence[str] | None = None) -> Computed:
        """How many "mol" or "kg" of each species one unit of its composition stands for, in an amount of fluid.

        So a concentration is composition · this / specific volume. `species` picks some of them.
        """
        names = tuple(self.species if species is None else species)
        weights = [self._weight(name, choose("unit", unit, ("mol", "kg"))) for name in names]
        if ACTIVE.get() is None:
            return weights
        return Expression([ca.SX(one) for one in weights], read_unit(f"{unit}/{BASES[self.basis].solute}"), names)

    def fraction_factors(self, composition: Composition) -> Computed:
        """What turns each entry of a composition into a share of the whole.

        Concentrations become mass fractions, or without a density and molar masses shares of the species together.
        """

        def factors(x: ca.SX) -> list[Any]:
            if self.fractional:
                return [1.0] * len(self.species)
            if self.density and self.weighed:
                return [self._weight(name, "kg") / self.density for name in self.species]
            return [1 / ca.fmax(ca.sum1(x), 1e-12)] * len(self.species)

        return self._measured(factors, "1" if self.fractional else "m^3/mol", composition)

    def amount_made(self, made: Any) -> Computed:
        """By how much the amount grows as reactions make `made` of each species, counted as in a composition.

        Mass is kept: what the listed species gain, the solvent loses. So only a count of moles can change.
        """
        if self.basis != "mole":
            return 0
        if self.real:
            return made.sum()
        masses = self.species_amounts("kg")
        return made.sum() - (made * masses).sum() / constant(self._solvent_mass(), "kg/mol")

    def _in_phase(self, phase: str) -> Self:
        twin = copy(self)
        twin._set("phase", phase)
        return twin

    def vapour(self) -> Self:
        """The same fluid as a vapour."""
        return self._in_phase("vapour")

    def liquid(self) -> Self:
        """The same fluid as a liquid."""
        return self._in_phase("liquid")

    @property
    def _amount(self) -> str:
        return BASES[self.basis].amount

    def _per_amount(self, value: float, unit: str, composition: Composition) -> Computed:
        per = value.per if isinstance(value, _Specific) else self._amount
        if per == self._amount:
            in_model = ACTIVE.get() is not None or holds(composition, Deferred)
            return constant(value, unit.format(per)) if in_model else value
        return self._measured(lambda x: float(value) * self._contained(per, x), unit.format(self._amount), composition)

    def _measured(self, formula: Callable[[ca.SX], Any], unit: str, composition: Composition) -> Computed:
        """A formula in the SI composition, on numbers or on variables."""
        if isinstance(composition, Mapping):
            if strangers := [name for name in composition if name not in self.species]:
                raise unknown(strangers[0], self.species, "species")
            composition = [composition.get(name, 0.0) for name in self.species]
        if ACTIVE.get() is None and holds(composition, Deferred):
            return Call(self._measured, (formula, unit, composition), {})
        items = converted(lift(composition), read_unit(BASES[self.basis].composition))._items
        if len(items) != len(self.species):
            raise ModelError(f"The composition has {len(items)} entries, for the species {listing(self.species)}.")
        result = formula(ca.vcat([ca.SX(0, 1), *items]))
        if ACTIVE.get() is None:
            return [float(item) for item in result] if isinstance(result, list) else float(result)
        if isinstance(result, list):
            return Expression([ca.SX(item) for item in result], read_unit(unit), tuple(self.species))
        return Expression([result], read_unit(unit))

    def _contained(self, unit: str, composition: ca.SX) -> ca.SX:
        """The "m^3", "kg" or "mol" in an amount. They convert through the mass."""
        if unit == self._amount:
            return ca.SX(1)
        purpose = f"to convert between its {_NOUNS[self._amount]} and its {_NOUNS[unit]}"
        missing = ["density"] * ("m^3" in (unit, self._amount) and self.density is None)
        if missing := missing + ["molar_mass"] * ("mol" in (unit, self._amount) and not self.weighed):
            given = ", ".join(f"{name}=..." for name in missing)
            raise ModelError(f"This needs the fluid's {' and '.join(missing)}, {purpose}. Give Fluid({given}).")
        mass = self._mean_mass(composition) if self.basis == "mole" else 1.0 if self.basis == "mass" else self.density
        if unit != "mol":
            return ca.SX(mass if unit == "kg" else mass / self.density)
        fractions = composition * ca.DM([self._weight(name, "kg") / mass for name in self.species])
        inverse = [1 / self._molar_mass_of(name) for name in self.species]
        return mass * self._blend(fractions, inverse, 1 / self._solvent_mass())

    def _mean_mass(self, composition: ca.SX) -> ca.SX:
        return self._blend(composition, [self._molar_mass_of(name) for name in self.species], self._solvent_mass())

    def _blend(self, fractions: ca.SX, values: list[float], rest: float) -> ca.SX:
        """The mean of the species' values, and of that of the solvent for the rest."""
        if SOLVENT not in self._masses and not self.real and ACTIVE.get() is not None:
            assume(
                ca.fabs(1 - ca.sum1(fractions)) <= _UNLISTED,
                "The species do not make up the whole fluid, and the rest was taken to have their mean molar mass. "
                f"Give its own, as in molar_mass={{..., {SOLVENT!r}: '18 g/mol'}}, or compositions that add up.",
            )
        terms = zip(ca.vertsplit(fractions) if values else [], values, strict=True)
        return sum((share * (value - rest) for share, value in terms if abs(value - rest) > 1e-14 * rest), ca.SX(rest))

    def _molar_mass_of(self, name: str) -> float:
        if name not in self._masses:
            raise ModelError(
                f"This needs the molar_mass of {name!r}, to convert between its mass and its moles. "
                f"Give Fluid(molar_mass={{{name!r}: ...}})."
            )
        return self._masses[name]

    def _solvent_mass(self) -> float:
        if SOLVENT in self._masses or not self.species:
            return self._molar_mass_of(SOLVENT)
        return sum(map(self._molar_mass_of, self.species)) / len(self.species)

    def _weight(self, name: str, unit: str) -> float:
        if name not in self.species:
            raise unknown(name, self.species, "species")
        if unit == BASES[self.basis].solute:
            return 1.0
        return self._molar_mass_of(name) ** (1 if unit == "kg" else -1)


def _positive(given: Quantity, unit: str, name: str) -> float:
    value = magnitude(given, unit, name)
    if not isinstance(value, float) or not 0 < value < inf:
        raise ModelError(f"{name} must be one positive number, not {given!r}.")
    return value
