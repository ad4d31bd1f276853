"""The one way to declare a reaction, for every kind of reactor."""

import re
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

from flowsheet import Block, ModelError, Parameter, concatenate, constant, exp, in_unit, maximum
from library.checks import one_of, require_heat_capacity
from library.laws import Term
from library.vessel import NONE, Sources, Vessel

GAS_CONSTANT = constant(8.314462618, "J/mol/K")
_TERM = re.compile(r"(\d+\.?\d*|\.\d+)?\s*([^\W\d]\S*)")
_TRACE = 1e-12  # mol/m^3; below this a fractional order turns linear, which keeps its derivative finite


class Reaction(Block):
    """A reaction such as "2 A -> B" or "A <=> B + C". Leave out products that the fluid does not list: "B ->".

    The rate, in mol/m³/s, is k times the reactants' concentrations, each to the power of its coefficient, or of its
    entry in `orders`. With an `activation_energy`, k is multiplied by exp(−E/RT), or by exp(−E/R · (1/T − 1/T₀)) if a
    `reference_temperature` T₀ is given. "<=>" subtracts the like term of the products. For any other law give
    `rate`, a function of the concentrations and the temperature, which is converted from the units that it states.
    `activity` multiplies either kind.

    The law sees concentrations in mol/m³ on every basis. Mass is conserved: where the molar masses of the two sides
    differ, the solvent makes up the rest. `heat` holds at the reactor's own temperature. In a `Mixture` it follows
    from the enthalpies of formation unless it is given.
    """

    def __init__(
        self,
        equation: str,
        *,
        orders: Mapping[str, float] | None = None,
        rate: Callable[[Term, Term], Term] | None = None,
        **values: Any,
    ) -> None:
        self._equation, self._law = equation, rate
        self._reactants, self._products, reversible = _parse(equation)
        if not isinstance(orders, Mapping | None) or not all(isinstance(n, Real) for n in (orders or {}).values()):
            raise ModelError(f"Reaction {equation!r}: orders are numbers by species, as in {{'A': 2}}; got {orders!r}.")
        self._orders = {**self._reactants, **(orders or {})}
        if rate is None:
            self._declare_kinetics(reversible, values)
        elif orders or not callable(rate):
            raise ModelError(
                f"Reaction {equation!r}: give either `rate`, a function of composition and temperature, "
                "or the constant `k` and its `orders`."
            )
        if "heat" in values:
            self.heat = Parameter(0.0, "J/mol", description="Heat of the reaction as written; negative if exothermic")
        if "activity" in values:
            self.activity = Parameter(1.0, "1", min=0, description="Catalyst activity")
        super().__init__(**values)

    def _declare_kinetics(self, reversible: bool, values: Mapping[str, Any]) -> None:
        for name in ("k", "k_reverse") if reversible else ("k",):
            if name not in values:
                raise ModelError(f"Reaction {self._equation!r} needs its rate constant `{name}`, or a `rate` function.")
        self.k = Parameter(
            0.0, _rate_unit(self._orders), min=0, description="Rate constant; its unit follows the order"
        )
        if "activation_energy" in values:
            self.activation_energy = Parameter(0.0, "J/mol", description="Activation energy")
        if reversible:
            self.k_reverse = Parameter(0.0, _rate_unit(self._products), min=0, description="Reverse rate constant")
            if "activation_energy_reverse" in values:
                self.activation_energy_reverse = Parameter(0.0, "J/mol", description="Reverse activation energy")
        if "reference_temperature" in values:
            self.reference_temperature = Parameter(298.15, "K", min=0, description="Where the rate constants hold")

    def _made(self, reactor: Vessel, scale: Term) -> tuple[dict[str, Term], Term]:
        """What it makes of each species, as the fluid counts them, and the heat that it releases if that is stated.

        Both are per m^3 and second.
        """
        fluid = reactor.outlet.fluid
        named = list(self._orders | self._products)
        for name in named:
            one_of(f"species in the reaction {self._equation!r}:", name, fluid.species)
        rate = scale * self._rate(
            fluid, reactor._concentrations("mol", None if self._law else named), reactor.temperature
        )
        moles = fluid.species_amounts("mol", named)
        made = {name: coefficient * rate / moles[name] for name, coefficient in self._coefficients().items()}
        if hasattr(fluid, "components"):
            self._check_compounds({one.name: one for one in fluid.components})
        return made, -self.heat * rate if hasattr(self, "heat") else None

    def _coefficients(self) -> dict[str, float]:
        names = self._reactants | self._products
        return {name: self._products.get(name, 0) - self._reactants.get(name, 0) for name in names}

    def _check_compounds(self, compounds: Mapping[str, Any]) -> None:
        """A Mixture has no solvent that could make up for a missing product."""
        masses = [coefficient * compounds[name].molar_mass for name, coefficient in self._coefficients().items()]
        if abs(sum(masses)) > 1e-3 * sum(map(abs, masses)):
            raise ModelError(
                f"The reaction {self._equation!r} does not conserve mass: its products weigh {1e3 * sum(masses):+.4g} "
                "g/mol more than its reactants. Balance it, and list all its species in the Mixture."
            )

    def _is_formed(self, fluid: Any) -> bool:
        """Whether the fluid's own enthalpies give its heat."""
        compounds = [one for one in getattr(fluid, "components", ()) if one.name in self._coefficients()]
        lacking = [one.name for one in compounds if one.formation_enthalpy is None]
        if 0 < len(lacking) < len(compounds):
            raise ModelError(f"The reaction {self._equation!r} needs its heat, or the formation_enthalpy of {lacking}.")
        return bool(compounds) and not lacking

    def _rate(self, fluid: Any, composition: Term, temperature: Term) -> Term:
        if self._law is not None:
            rate = in_unit(self._law(composition, temperature), "mol/m^3/s")
        else:
            forward = self._arrhenius(self.k, "activation_energy", fluid, temperature)
            rate = _mass_action(forward, composition, self._orders)
            if hasattr(self, "k_reverse"):
                backward = self._arrhenius(self.k_reverse, "activation_energy_reverse", fluid, temperature)
                rate = rate - _mass_action(backward, composition, self._products)
        return self.activity * rate if hasattr(self, "activity") else rate

    def _arrhenius(self, k: Term, energy: str, fluid: Any, temperature: Term) -> Term:
        if not hasattr(self, energy):
            return k
        require_heat_capacity(self, fluid, "to have a temperature for its activation energy")
        slope = -getattr(self, energy) / GAS_CONSTANT
        if hasattr(self, "reference_temperature"):
            return k * exp(slope / temperature - slope / self.reference_temperature)
        return k * exp(slope / temperature)


def checked(reactions: Sequence[Reaction] | Reaction) -> list[Reaction]:
    """A reactor's `reactions` option as a list."""
    listed: list[Any] = list(reactions) if isinstance(reactions, list | tuple) else [reactions]
    for reaction in listed:
        if not isinstance(reaction, Reaction):
            raise ModelError(f'reactions must be a list such as [Reaction("A -> B", k=0.1)], and holds {reaction!r}.')
    return listed


def sources(reactor: Vessel, reactions: Sequence[Reaction], scale: Term = 1) -> Sources:
    """What the reactions do to the reactor's contents."""
    fluid, total = reactor.outlet.fluid, NONE
    for reaction in reactions:
        volume, (by_name, heat) = reactor._specific_volume(), reaction._made(reactor, scale)
        made = volume * concatenate([by_name.get(name, 0) for name in fluid.species])
        grown = fluid.amount_made(made)
        if heat is None and reaction._is_formed(fluid):
            released = -grown * reactor._enthalpy()
        else:
            released = reactor._isothermal(made - grown * reactor.composition)
        if heat is not None:
            require_heat_capacity(reactor, fluid, "to take up a heat of reaction")
            released = released + volume * heat
        total = Sources(total.made + made, total.grown + grown, total.released + released)
    return total


def _parse(equation: str) -> tuple[dict[str, float], dict[str, float], bool]:
    parts = re.split(r"(<=>|->)", equation) if isinstance(equation, str) else []
    if len(parts) != 3 or not (parts[0] + parts[2]).strip():
        raise ModelError(f"Cannot read the reaction {equation!r}. Write it as '2 A -> B' or 'A <=> B + C'.")
    return _side(parts[0], equation), _side(parts[2], equation), parts[1] == "<=>"


def _side(text: str, equation: str) -> dict[str, float]:
    coefficients: dict[str, float] = {}
    # A plus sign that ends a name, as in "H+ + OH-", is a charge.
    for term in re.split(r"\+(?=\s*[\w.])", text) if text.strip() else []:
        if not (match := _TERM.fullmatch(term.strip())):
            raise ModelError(f"Cannot read {term.strip()!r} in the reaction {equation!r}. Write a term as '2 A'.")
        coefficients[match[2]] = coefficients.get(match[2], 0) + float(match[1] or 1)
    return coefficients


def _rate_unit(orders: Mapping[str, float]) -> str:
    power = sum(orders.values()) - 1
    return {-1.0: "mol/m^3/s", 0.0: "1/s", 1.0: "m^3/mol/s"}.get(power, f"(m^3/mol)^{power:g}/s")


def _mass_action(k: Term, composition: Term, orders: Mapping[str, float]) -> Term:
    rate = k
    for name, order in orders.items():
        concentration = composition[name]
        if order >= 0 and order == int(order):
            rate = rate * concentration ** int(order)
        elif order > 0:
            rate = rate * concentration * maximum(abs(concentration), _TRACE) ** (order - 1)
        else:
            rate = rate * maximum(concentration, _TRACE) ** order
    return rate
