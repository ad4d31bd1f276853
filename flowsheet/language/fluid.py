"""What flows in a stream."""

from collections.abc import Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass
from math import inf
from typing import Any, NamedTuple, Self

from flowsheet.common.errors import ModelError
from flowsheet.common.names import choose
from flowsheet.common.units import magnitude
from flowsheet.language.context import mistake
from flowsheet.language.declarations import read_labels
from flowsheet.language.functions import constant
from flowsheet.language.operand import Operand


class Basis(NamedTuple):
    """The SI units of a stream that is counted by volume, mass or moles."""

    amount: str
    flow: str
    composition: str


BASES = {
    "volume": Basis("m^3", "m^3/s", "mol/m^3"),
    "mass": Basis("kg", "kg/s", "kg/kg"),
    "mole": Basis("mol", "mol/s", "mol/mol"),
}


@dataclass(frozen=True)
class Fluid:
    """The species and properties of a stream. A feed states it, and it spreads along the connections.

    basis: "volume", "mass" or "mole": what a flow counts, and what composition and enthalpy are per.
    density: in kg/m^3.
    heat_capacity, latent_heat: in J/K and J per m^3, kg or mol. A stream has a temperature only if its fluid has a
        heat capacity. With a density, values per mass and per volume are converted to the basis.
    phase: "liquid" or "vapour", whose enthalpy is higher by the latent heat.

    Properties may be given with units, as in "4.18 kJ/kg/K", and read back as SI numbers.
    """

    species: Sequence[str] = ()
    _: KW_ONLY
    basis: str = "volume"
    density: Any = None
    heat_capacity: Any = None
    latent_heat: Any = None
    phase: str = "liquid"

    def __post_init__(self) -> None:
        species = read_labels(self.species, "species")
        if not isinstance(species, tuple):
            raise mistake(f"The species are a list of names, not {self.species!r}.")
        object.__setattr__(self, "species", species)
        try:
            choose("basis", self.basis, BASES)
            choose("phase", self.phase, ("liquid", "vapour"))
            self._read("density", "kg/m^3")
            self._read_specific("heat_capacity", "J/{}/K")
            self._read_specific("latent_heat", "J/{}")
        except ModelError as error:
            raise mistake(error, type(self).__name__) from None

    def _read(self, name: str, unit: str, factor: float = 1.0) -> None:
        if (given := getattr(self, name)) is not None:
            value = magnitude(given, unit, name)
            if not isinstance(value, float) or not 0 < value < inf:
                raise ModelError(f"{name} must be one positive number, not {given!r}.")
            object.__setattr__(self, name, value * factor)

    def _read_specific(self, name: str, unit: str) -> None:
        try:
            self._read(name, unit.format(BASES[self.basis].amount))
        except ModelError as error:
            if self.basis == "mole":
                raise
            if self.density is None:
                raise ModelError(f"{error} To convert between mass and volume, give the density.") from None
            other, factor = ("kg", self.density) if self.basis == "volume" else ("m^3", 1 / self.density)
            self._read(name, unit.format(other), factor)

    @property
    def thermal(self) -> bool:
        """Whether its streams carry a temperature."""
        return self.heat_capacity is not None

    def enthalpy(self, temperature: Any, composition: Any) -> Any:
        """The enthalpy in J per m^3, kg or mol, from liquid at 0 °C. Both arguments are in the stream's SI units.

        Override it for a heat capacity that varies.
        """
        amount = BASES[self.basis].amount
        if isinstance(temperature, Operand):
            temperature = temperature.to("K")
        sensible = constant(self.heat_capacity or 0.0, f"J/{amount}/K") * (temperature - 273.15)
        if self.phase == "liquid" or not self.thermal:
            return sensible
        if self.latent_heat is None:
            raise mistake("The enthalpy of a vapour needs a latent_heat. Give one to the Fluid.")
        return sensible + constant(self.latent_heat, f"J/{amount}")

    def _in_phase(self, phase: str) -> Self:
        twin = copy(self)
        object.__setattr__(twin, "phase", phase)
        return twin

    def vapour(self) -> Self:
        """The same fluid as a vapour."""
        return self._in_phase("vapour")

    def liquid(self) -> Self:
        """The same fluid as a liquid."""
        return self._in_phase("liquid")
