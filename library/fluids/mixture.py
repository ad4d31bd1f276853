"""A mixture of named compounds."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import combinations
from typing import Any

import casadi as ca

from flowsheet import Correlation, ModelError
from library.checks import number, one_of
from library.fluids import databank
from library.fluids.activity import Activity
from library.fluids.components import Component
from library.fluids.equilibrium import Thermodynamics
from library.fluids.peng_robinson import PengRobinson
from library.fluids.real import RealFluid
from library.laws import Term

_PARAMETERS = {"ideal": (), "nrtl": ("b12", "b21", "alpha"), "peng-robinson": ("kij",)}


@dataclass(frozen=True, init=False)
class Mixture(RealFluid):
    """Compounds by name, counted in moles, with their vapour-liquid equilibrium.

    components: names to look up, which needs the extra `properties`, or `Component`s with your own coefficients.
    model: "ideal" (Raoult's law), "nrtl" (for polar liquids at low pressure) or "peng-robinson" (for hydrocarbons and
        gases at any pressure).
    pairs: binary parameters by two names, in place of the tables': (b12, b21, alpha) with tau12 = b12 / T, or kij. A
        pair that neither has is reported; give it 0 if that is meant.
    phase: the one whose properties the methods give, and that a closed vessel holds. A stream finds its own.

    Enthalpies include those of formation, so a reaction needs no `heat`.
    """

    components: tuple[Component, ...] = field(default=(), repr=False)
    model: str = "ideal"
    pairs: tuple[tuple[tuple[int, int], tuple[float, ...]], ...] = field(default=(), repr=False)

    def __init__(
        self,
        components: Sequence[str | Component],
        *,
        model: str = "ideal",
        pairs: Mapping[tuple[str, str], Any] | None = None,
        phase: str = "liquid",
    ) -> None:
        one_of("model", model, _PARAMETERS)
        if isinstance(components, str) or not components or not all(isinstance(c, str | Component) for c in components):
            raise ModelError(f"A Mixture takes a list of names or Components, not {components!r}.")
        found = tuple(databank.look_up(one) if isinstance(one, str) else one for one in components)
        masses = {one.name: f"{one.molar_mass!r} kg/mol" for one in found}
        super().__init__([one.name for one in found], basis="mole", phase=phase, molar_mass=masses)
        object.__setattr__(self, "components", found)
        object.__setattr__(self, "model", model)
        object.__setattr__(self, "pairs", self._all_pairs(pairs or {}, [isinstance(one, str) for one in components]))
        self._thermodynamics()

    def __hash__(self) -> int:
        return hash((self.species, self.model, self.pairs))

    def __repr__(self) -> str:
        return f"Mixture({list(self.species)}, model={self.model!r})"

    def _all_pairs(self, given: Mapping[tuple[str, str], Any], named: list[bool]) -> tuple[Any, ...]:
        if given and self.model == "ideal":
            raise ModelError('An ideal mixture has no pairs. Give model="nrtl" or model="peng-robinson".')
        pairs, missing = dict(self._read_pair(names, values) for names, values in given.items()), []
        for i, j in combinations(range(len(named)), 2) if self.model != "ideal" else ():
            if (i, j) not in pairs and (j, i) not in pairs:
                names = self.species[i], self.species[j]
                if found := named[i] and named[j] and databank.look_up_pair(self.model, *names):
                    pairs[i, j] = found
                else:
                    missing.append(names)
        if missing:
            logging.getLogger("flowsheet").warning(
                "There are no %s parameters for %s, so they were taken as zero. Give them, as in pairs={%r: (%s)}, "
                "or give 0 if that is meant.",
                self.model, ", ".join(map(repr, missing)), missing[0], ", ".join(_PARAMETERS[self.model]),
            )  # fmt: skip
        return tuple(sorted(pairs.items()))

    def _read_pair(self, names: Any, values: Any) -> tuple[tuple[int, int], tuple[float, ...]]:
        wanted = _PARAMETERS[self.model]
        listed = values if isinstance(values, list | tuple) else [values] * (len(wanted) if values == 0 else 1)
        if not isinstance(names, tuple) or len(set(names)) != 2 or len(listed) != len(wanted):
            raise ModelError(f"A pair is (name, name): ({', '.join(wanted)}), not {names!r}: {values!r}.")
        i, j = (self.species.index(one_of("component", name, self.species)) for name in names)
        parts = zip(wanted, listed, strict=True)
        return (i, j), tuple(number(name, value, "K" if name.startswith("b") else "1") for name, value in parts)

    def _thermodynamics(self) -> Thermodynamics:
        return (PengRobinson if self.model == "peng-robinson" else Activity)(self.components, dict(self.pairs))

    def _unstated_pressure(self, quantity: str, temperature: Term, composition: Term, vapour: Term) -> Term:
        is_liquid = isinstance(vapour, float | int) and vapour == 0
        if self.model != "peng-robinson" and (quantity == "enthalpy" or is_liquid):
            return 101325.0  # it plays no part
        return super()._unstated_pressure(quantity, temperature, composition, vapour)

    def vapour_pressure(self, name: str, temperature: Term) -> Term:
        """That of one pure component."""
        component = self.components[self.species.index(one_of("component", name, self.species))]
        if self.model == "peng-robinson":
            return self.bubble_pressure(temperature, {name: 1.0})
        component._need("vapour_pressure", "this")
        return _vapour_pressure(component)(temperature)

    def activity_coefficients(self, temperature: Term, composition: Term) -> Term:
        """Those of the liquid, by NRTL; all are 1 in an ideal one."""
        if self.model == "peng-robinson":
            raise ModelError("Peng-Robinson has no activity coefficients. Use k_values.")
        return _activity_coefficients(self)(temperature, self._vector(composition))


@cache
def _vapour_pressure(component: Component) -> Correlation:
    liquid = Activity([component], {})
    return Correlation(
        lambda T: ca.exp(component._log_pressure(T)),
        units=["K"],
        result="Pa",
        valid=lambda T: liquid.doubts(T, 0.0, ca.SX.ones(1), False),
    )


@cache
def _activity_coefficients(mixture: Mixture) -> Correlation:
    liquid = Activity(mixture.components, dict(mixture.pairs))
    return Correlation(
        lambda T, x: ca.vertsplit(ca.exp(liquid.log_activities(T, x))), units=["K", "mol/mol"], result="1"
    )
