"""Water and steam, and solutions in water of what does not boil."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from flowsheet import Correlation, Fluid, ModelError
from library.checks import number
from library.fluids import if97
from library.fluids.equilibrium import Thermodynamics
from library.fluids.limits import Plain, held_above, held_below, held_near, straightened, within
from library.fluids.real import RealFluid
from library.laws import Quantity, Term

_WATER = "18.015268 g/mol"
_SOLUTE = -21.0  # ln K of what does not boil
_DRIEST = 0.02  # share of water, below which a solution's boiling point is no longer followed


def _log_saturation(T: Plain) -> Plain:
    return straightened(if97.log_saturation_pressure, T, if97.COLDEST, if97.CRITICAL_TEMPERATURE)


class _Water:
    """IF97, carried a little past its regions: there a phase has a constant heat capacity and is nearly saturated."""

    follows_liquid = follows_vapour = False
    heat_scale = 2e6

    def _state(self, T: Plain, p: Plain, vapour: bool) -> tuple[Plain, Plain, Plain]:
        inside = held_near(T, if97.COLDEST, if97.HOTTEST_VAPOUR if vapour else if97.HOTTEST_LIQUID, 5.0)
        saturated = ca.exp(_log_saturation(inside))
        held = (
            held_below(p, 1.1 * saturated, 0.05 * saturated)
            if vapour
            else held_above(p, 0.9 * saturated, 0.05 * saturated)
        )
        enthalpy, volume, entropy = if97.region(vapour)(inside, held_below(held, 1.1e8, 1e7))
        capacity = 2000.0 if vapour else 4200.0
        if vapour:
            volume = volume * held / p
            entropy = entropy + capacity * (T - inside) / inside - if97.GAS_CONSTANT * ca.log(p / held)
        return enthalpy + capacity * (T - inside), volume, entropy

    def log_ratios(self, T: Plain, p: Plain, x: ca.SX, y: ca.SX) -> Plain:
        return _log_saturation(T) - ca.log(p)

    def rough_log_ratios(self, T: Plain, p: Plain, x: ca.SX) -> Plain:
        return self.log_ratios(T, p, x, x)

    def enthalpy(self, T: Plain, p: Plain, x: ca.SX, vapour: bool) -> Plain:
        return self._state(T, p, vapour)[0]

    def volume(self, T: Plain, p: Plain, x: ca.SX, vapour: bool) -> Plain:
        return self._state(T, p, vapour)[1]

    def entropy(self, T: Plain, p: Plain, y: ca.SX) -> Plain:
        return self._state(T, p, True)[2]

    def doubts(self, T: Plain, p: Plain, x: ca.SX, vapour: bool) -> dict[str, Plain]:
        hottest = if97.HOTTEST_VAPOUR if vapour else if97.HOTTEST_LIQUID
        holds = ca.logic_and(within(T, if97.COLDEST - 1e-6, hottest + 1e-6), p <= if97.HIGHEST_PRESSURE)
        if not vapour:
            return {"The water is outside the steam tables, which hold from 0 to 350 °C and up to 1000 bar.": holds}
        apart = ca.logic_or(T <= if97.HOTTEST_LIQUID, p <= if97.densest_vapour(T))
        message = "The steam is outside the steam tables, which hold from 0 to 800 °C but not near the critical point."
        return {message: ca.logic_and(holds, apart)}


class _Liquor(_Water):
    """Its compositions end with the water."""

    follows_liquid = True

    def __init__(self, solution: "Solution") -> None:
        self._solution = solution

    def _of_solids(self, name: str, x: ca.SX) -> Plain:
        law = getattr(self._solution, name)
        return law(held_near(1 - x[-1], 0.0, 1 - 2 * _DRIEST, _DRIEST)) if callable(law) else law

    def log_ratios(self, T: Plain, p: Plain, x: ca.SX, y: ca.SX) -> Plain:
        pure = _log_saturation(T - self._of_solids("boiling_point_rise", x)) - ca.log(p)
        return ca.vertcat(ca.DM.ones(x.numel() - 1) * _SOLUTE, pure - ca.log(held_above(x[-1], 0.0, _DRIEST)))

    def enthalpy(self, T: Plain, p: Plain, x: ca.SX, vapour: bool) -> Plain:
        if vapour or self._solution.specific_heat is None:
            return super().enthalpy(T, p, x, vapour)
        return self._of_solids("specific_heat", x) * (T - 273.15)

    def volume(self, T: Plain, p: Plain, x: ca.SX, vapour: bool) -> Plain:
        if vapour or self._solution.liquor_density is None:
            return super().volume(T, p, x, vapour)
        return 1 / ca.SX(self._of_solids("liquor_density", x))

    def doubts(self, T: Plain, p: Plain, x: ca.SX, vapour: bool) -> dict[str, Plain]:
        return super().doubts(T, p, x, vapour) | (
            {} if vapour else {"The solution has boiled dry.": x[-1] > 2 * _DRIEST}
        )


def _saturation_temperature(p: Plain) -> Plain:
    held = ca.exp(held_near(ca.log(held_above(p, 0.0, 1.0)), ca.log(100.0), ca.log(if97.CRITICAL_PRESSURE), 0.005))
    return if97.saturation_temperature(held)


_OFF_THE_LINE = "Water and steam are saturated only from 0 °C to the critical point, 374 °C and 220.64 bar."
_SATURATION_TEMPERATURE = Correlation(
    _saturation_temperature,
    units=["Pa"],
    result="K",
    valid=lambda p: {_OFF_THE_LINE: within(p, if97.LOWEST_SATURATION, if97.CRITICAL_PRESSURE)},
)
_SATURATION_PRESSURE = Correlation(
    lambda T: ca.exp(_log_saturation(T)),
    units=["K"],
    result="Pa",
    valid=lambda T: {_OFF_THE_LINE: within(T, if97.COLDEST, if97.CRITICAL_TEMPERATURE)},
)


class Steam(RealFluid):
    """Water and steam by IAPWS-IF97, counted by mass: the liquid to 350 °C, the vapour to 800 °C, and saturation.

    phase: the one whose properties the methods give, and that a closed vessel holds. A stream finds its own.
    """

    def __init__(self, *, phase: str = "liquid") -> None:
        super().__init__(basis="mass", phase=phase, molar_mass=_WATER)

    def __repr__(self) -> str:
        return f"Steam(phase={self.phase!r})"

    def _thermodynamics(self) -> Thermodynamics:
        return _Water()

    def saturation_temperature(self, pressure: Term) -> Term:
        """Where pure water boils."""
        return _SATURATION_TEMPERATURE(pressure)

    def saturation_pressure(self, temperature: Term) -> Term:
        """Where pure water boils."""
        return _SATURATION_PRESSURE(temperature)


@dataclass(frozen=True, init=False, repr=False)
class Solution(Steam):
    """Solutes that do not boil, in water, counted by mass. Its vapour is steam, and its composition mass fractions.

    Each property is a number, or a function of the mass fraction of all solutes together:

    boiling_point_rise: in K above water at the same pressure. A number is the rise for each unit of that fraction.
    heat_capacity: in J/(kg K); the enthalpy is that times the temperature in °C. By default it is water's.
    density: in kg/m^3. By default it is water's.
    molar_mass: of the solutes, as `Fluid` takes it, if they react or are given in moles.
    """

    boiling_point_rise: Callable[[Plain], Plain] | float = field(default=0.0)
    specific_heat: Quantity = None
    liquor_density: Quantity = None

    def __init__(
        self,
        solutes: Sequence[str],
        *,
        boiling_point_rise: Any = 0.0,
        heat_capacity: Quantity = None,
        density: Quantity = None,
        molar_mass: Quantity = None,
    ) -> None:
        masses = dict(Fluid(solutes, molar_mass=molar_mass).molar_mass or {})
        texts = {name: f"{mass!r} kg/mol" for name, mass in masses.items()} | {"solvent": _WATER}
        Fluid.__init__(self, solutes, basis="mass", molar_mass=texts)
        if not self.species:
            raise ModelError("A Solution needs a solute. For plain water use Steam().")
        if not callable(rise := boiling_point_rise):
            rise = _Proportional(number("boiling_point_rise", rise, "delta_degC"))
        object.__setattr__(self, "boiling_point_rise", rise)
        laws = {
            "specific_heat": ("heat_capacity", heat_capacity, "J/kg/K"),
            "liquor_density": ("density", density, "kg/m^3"),
        }
        for attribute, (name, law, unit) in laws.items():
            object.__setattr__(self, attribute, law if law is None or callable(law) else number(name, law, unit))

    def __hash__(self) -> int:
        return hash(self.species)

    def __repr__(self) -> str:
        return f"Solution({list(self.species)})"

    def _thermodynamics(self) -> Thermodynamics:
        return _Liquor(self)


@dataclass(frozen=True)
class _Proportional:
    factor: float

    def __call__(self, solids: Plain) -> Plain:
        return self.factor * solids
