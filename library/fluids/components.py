"""One pure compound of a mixture, and the handbook forms of its properties."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from math import inf
from typing import Any

import casadi as ca

from flowsheet import Fluid, ModelError
from library.checks import number
from library.fluids.limits import Plain, R, held_above, held_near, straightened
from library.laws import Quantity

STANDARD = 298.15  # K
_NEAR_CRITICAL = 0.01  # of the critical temperature, within which a liquid's correlation is rounded off
_NONCONDENSABLE = 1e11  # Pa, the vapour pressure of a compound that has none


@dataclass(frozen=True)
class Form:
    """A function of temperature in one of the numbered forms of DIPPR and ChemSep, times `scale`."""

    number: int
    coefficients: tuple[float, ...]
    low: float = 0.0
    high: float = inf
    scale: float = 1.0
    critical: float = inf  # K

    def __call__(self, T: Plain) -> Plain:
        A, B, C, D, E = (*self.coefficients, 0.0, 0.0, 0.0, 0.0)[:5]
        match self.number:
            case 10:
                return ca.exp(A - B / (T + C))
            case 101:
                return ca.exp(A + B / T + C * ca.log(T) + D * T**E)
            case 105:
                return self.scale * A / B ** (1 + held_above(1 - T / C, 0, _NEAR_CRITICAL) ** D)
            case 106:
                left = held_above(1 - T / self.critical, 0, _NEAR_CRITICAL)
                r = 1 - left
                return self.scale * A * left ** (B + r * (C + r * (D + r * E)))
            case 116:
                root = held_above(1 - T / self.critical, 0, _NEAR_CRITICAL) ** (1 / 3)
                return self.scale * (A + root * (B + root * (C + root * (D + root * E))))
        return self.scale * _polynomial(self.coefficients, T)


@dataclass(frozen=True)
class Component:
    """A compound of a `Mixture`, from your own coefficients. Bare numbers are in SI units, and a function takes K.

    molar_mass: in kg/mol, or a text such as "78.11 g/mol".
    vapour_pressure: in Pa. A function, or A to E of exp(A + B/T + C ln T + D T^E). Without one it never condenses.
    latent_heat: in J/mol, a number or a function. By default it follows from the slope of the vapour pressure.
    heat_capacity: of the ideal gas in J/(mol K): a number, or the coefficients of 1, T, T², ...
    density: of the liquid in kg/m^3, a number or a function.
    critical_temperature, critical_pressure, acentric_factor: for Peng-Robinson, which needs none of the liquid's.
    formation_enthalpy: of the ideal gas at 25 °C in J/mol, from which the heats of reaction follow.
    temperatures: the range (low, high) in which the liquid's functions hold.
    """

    name: str
    _: KW_ONLY
    molar_mass: Quantity
    vapour_pressure: Callable[[Plain], Plain] | Sequence[float] | None = None
    latent_heat: Any = None
    heat_capacity: Any = None
    density: Any = None
    critical_temperature: Quantity = None
    critical_pressure: Quantity = None
    acentric_factor: Quantity = None
    formation_enthalpy: Quantity = None
    temperatures: tuple[Quantity, Quantity] | None = None

    def __post_init__(self) -> None:
        def read(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        read("molar_mass", Fluid([self.name], molar_mass=self.molar_mass).molar_mass[self.name])
        units = {"latent_heat": "J/mol", "density": "kg/m^3", "formation_enthalpy": "J/mol", "acentric_factor": "1"}
        for name, unit in (units | {"critical_temperature": "K", "critical_pressure": "Pa"}).items():
            if (given := getattr(self, name)) is not None and not callable(given):
                read(name, number(f"The {name} of {self.name!r}", given, unit))
        if self.temperatures is not None:
            read("temperatures", tuple(number(f"A temperature of {self.name!r}", T, "K") for T in self.temperatures))
            if len(self.temperatures) != 2 or not 0 < self.temperatures[0] < self.temperatures[1]:
                raise ModelError(f"The temperatures of {self.name!r} are a range in K, as in (280, 450).")
        if not (self.vapour_pressure is None or callable(self.vapour_pressure)):
            if not isinstance(self.vapour_pressure, list | tuple) or len(self.vapour_pressure) not in (2, 5):
                raise ModelError(
                    f"The vapour_pressure of {self.name!r} is a function from K to Pa, or A to E of "
                    f"exp(A + B/T + C ln T + D T^E); got {self.vapour_pressure!r}. Write Antoine's as a function."
                )
            read("vapour_pressure", Form(101, tuple(self.vapour_pressure)))
        if not (self.heat_capacity is None or isinstance(self.heat_capacity, Form)):
            terms = self.heat_capacity if isinstance(self.heat_capacity, list | tuple) else [self.heat_capacity]
            label = f"The heat_capacity of {self.name!r}"
            read("heat_capacity", Form(100, tuple(number(label, term, "J/mol/K") for term in terms)))

    def _need(self, name: str, purpose: str) -> Any:
        if (value := getattr(self, name)) is None:
            raise ModelError(f"The component {self.name!r} has no {name}, which {purpose} needs. Give it one.")
        return value

    def _log_pressure(self, T: Plain) -> Plain:
        formula: Any = self.vapour_pressure
        if formula is None:
            return ca.log(_NONCONDENSABLE)

        def logarithm(T: Plain) -> Plain:
            pressure = ca.SX(formula(T))
            return pressure.dep(0) if pressure.op() == ca.OP_EXP else ca.log(pressure)

        return straightened(logarithm, T, *self.temperatures) if self.temperatures else logarithm(ca.fmax(T, 1.0))

    def _latent_heat(self, T: Plain) -> Plain:
        if self.latent_heat is not None:
            return self._of_liquid(self.latent_heat, T)
        probe = ca.SX.sym("T")
        return ca.substitute(R * probe**2 * ca.jacobian(ca.SX(self._log_pressure(probe)), probe), probe, T)

    def _liquid_volume(self, T: Plain) -> Plain:
        if self.vapour_pressure is None and self.density is None:
            return 0.0
        return self.molar_mass / self._of_liquid(self._need("density", "the volume of a liquid"), T)

    def _of_liquid(self, formula: Any, T: Plain) -> Plain:
        if not callable(formula):
            return formula
        if isinstance(formula, Form) or not self.temperatures:
            return formula(held_above(T, 0.0, 1.0))
        return formula(held_near(T, *self.temperatures, 0.05 * (self.temperatures[1] - self.temperatures[0])))

    def _gas(self, T: Plain) -> tuple[Plain, Plain]:
        """The enthalpy and the entropy of the ideal gas. Outside its range the heat capacity stays what it was."""
        form = self._need("heat_capacity", "an enthalpy")
        terms = [form.scale * term for term in form.coefficients]
        T = held_above(T, 0.0, 1.0)
        inside = ca.fmin(ca.fmax(T, form.low), form.high) if form.high < inf else T
        heat, order = (
            [0.0, *(c / (n + 1) for n, c in enumerate(terms))],
            [0.0, *(c / n for n, c in enumerate(terms) if n)],
        )
        capacity = _polynomial(terms, inside)
        enthalpy = _polynomial(heat, inside) + ((self.formation_enthalpy or 0.0) - _polynomial(heat, STANDARD))
        entropy = terms[0] * ca.log(inside) + _polynomial(order, inside) + capacity * ca.log(T / inside)
        return enthalpy + capacity * (T - inside), entropy


def _polynomial(coefficients: Sequence[float], T: Plain) -> Plain:
    value: Plain = 0.0
    for coefficient in reversed(coefficients):
        value = value * T + coefficient
    return value
