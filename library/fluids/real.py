"""What all real fluids offer, on numbers and on variables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import Any, ClassVar

import casadi as ca

from flowsheet import Correlation, Fluid, ModelError
from library.checks import one_of
from library.fluids import equilibrium
from library.fluids.equilibrium import Problem, Split, Thermodynamics
from library.fluids.limits import Plain, held_above
from library.laws import Term

_UNSTABLE = 0.03  # a pressure this share off saturation is about a kelvin
_LOWEST_PRESSURE = 1e-3  # Pa


@dataclass(frozen=True)
class Phases:
    """A liquid and a vapour in equilibrium. The composition of an absent phase is that of its first drop or bubble."""

    _properties: "_Properties" = field(repr=False)
    temperature: Term
    pressure: Term
    vapour_fraction: Term
    liquid: Term
    vapour: Term

    def _of(self, quantity: str, vapour: bool) -> Term:
        composition = self.vapour if vapour else self.liquid
        return self._properties.of(quantity, checked=False)(self.temperature, composition, self.pressure, float(vapour))

    @cached_property
    def liquid_enthalpy(self) -> Term:
        """Per amount of liquid."""
        return self._of("enthalpy", False)

    @cached_property
    def vapour_enthalpy(self) -> Term:
        """Per amount of vapour."""
        return self._of("enthalpy", True)

    @cached_property
    def liquid_volume(self) -> Term:
        """Per amount of liquid."""
        return self._of("volume", False)

    @cached_property
    def vapour_volume(self) -> Term:
        """Per amount of vapour."""
        return self._of("volume", True)

    @property
    def enthalpy(self) -> Term:
        """Per amount of both phases together."""
        return self.liquid_enthalpy + self.vapour_fraction * (self.vapour_enthalpy - self.liquid_enthalpy)

    @property
    def volume(self) -> Term:
        """Per amount of both phases together."""
        return self.liquid_volume + self.vapour_fraction * (self.vapour_volume - self.liquid_volume)

    def enthalpy_slopes(self) -> tuple[Term, Term]:
        """How the liquid's enthalpy follows its composition, and its pressure, while it stays at its bubble point."""
        return self._properties.boiling_slopes(self.temperature, self.pressure, self.liquid, self.vapour)


class RealFluid(Fluid):
    """The methods take and give SI units, per mol of a `Mixture` and per kg of `Steam` or a `Solution`.

    Arguments may be numbers, texts such as "1 atm", or variables, and a composition may be a dict. Where one takes a
    `vapour_fraction`, 0 asks for the liquid and 1 for the vapour; by default it is the fluid's own `phase`.
    """

    real: ClassVar[bool] = True

    def _thermodynamics(self) -> Thermodynamics:
        raise NotImplementedError

    @property
    def _properties(self) -> "_Properties":
        return _properties_of(self.liquid())

    def _vector(self, composition: Term) -> Term:
        if composition is None:
            if self.basis == "mole" and len(self.species) > 1:
                raise ModelError(f"Give a composition, as in {{{self.species[0]!r}: 0.5, ...}}.")
            return [float(self.basis == "mole")] * len(self.species)
        if not isinstance(composition, Mapping):
            return composition
        for name in composition:
            one_of("species", name, self.species)
        return [composition.get(name, 0.0) for name in self.species]

    def _single(self, quantity: str, temperature: Term, composition: Term, pressure: Term, vapour: Term) -> Term:
        vapour = float(self.phase == "vapour") if vapour is None else vapour
        if pressure is None:
            pressure = self._unstated_pressure(quantity, temperature, composition, vapour)
        return self._properties.of(quantity)(temperature, self._vector(composition), pressure, vapour)

    def _unstated_pressure(self, quantity: str, temperature: Term, composition: Term, vapour: Term) -> Term:
        return self.flash(None, composition, temperature=temperature, vapour_fraction=vapour).pressure

    def normalized(self, composition: Term) -> Term:
        """The composition as the properties take it: that of a `Mixture` is scaled to add up to 1."""
        return self._properties.normalized(self._vector(composition))

    def enthalpy(
        self, temperature: Term, composition: Term = None, pressure: Term = None, vapour_fraction: Term = None
    ) -> Term:
        """The enthalpy of one phase, which is saturated unless a pressure is given. `flash` finds the phase."""
        return self._single("enthalpy", temperature, composition, pressure, vapour_fraction)

    def specific_volume(
        self, temperature: Term, composition: Term = None, pressure: Term = None, vapour_fraction: Term = None
    ) -> Term:
        """The m^3 that an amount of one phase takes up."""
        return self._single("volume", temperature, composition, pressure, vapour_fraction)

    def mass_density(
        self, temperature: Term, composition: Term = None, pressure: Term = None, vapour_fraction: Term = None
    ) -> Term:
        """The kg/m^3 of one phase."""
        volume = self.specific_volume(temperature, composition, pressure, vapour_fraction)
        return self.specific_mass(self._vector(composition)) / volume

    def heat_of_boiling(self, composition: Term = None, temperature: Term = None) -> Term:
        """The enthalpy of the saturated vapour less that of the saturated liquid, at a temperature."""
        if temperature is None:
            raise ModelError("The latent heat of a real fluid depends on its temperature. Give one.")
        return self.enthalpy(temperature, composition, None, 1.0) - self.enthalpy(temperature, composition, None, 0.0)

    def flash(
        self,
        pressure: Term,
        composition: Term = None,
        *,
        temperature: Term = None,
        enthalpy: Term = None,
        vapour_fraction: Term = None,
    ) -> Phases:
        """The phases at a pressure and one of the other three, or with no pressure at a temperature and a share.

        The result has `temperature`, `pressure`, `vapour_fraction`, `enthalpy` and `volume`; the compositions `liquid`
        and `vapour`; and `liquid_enthalpy`, `vapour_enthalpy`, `liquid_volume` and `vapour_volume`.
        """
        offered = {"pressure": pressure, "temperature": temperature, "enthalpy": enthalpy}
        given = {name: value for name, value in offered.items() if value is not None}
        if len(given) + (vapour_fraction is not None) != 2 or (enthalpy is not None and pressure is None):
            raise ModelError(
                "A flash takes a pressure and one of temperature, enthalpy and vapour_fraction; "
                "or a temperature and a vapour_fraction, with the pressure None."
            )
        if isinstance(vapour_fraction, int | float) and not 0 <= vapour_fraction <= 1:
            raise ModelError(f"A vapour_fraction lies between 0 and 1, and {vapour_fraction:g} does not.")
        if vapour_fraction is not None and not (isinstance(vapour_fraction, int | float) and vapour_fraction == 0):
            given["vapour_fraction"] = vapour_fraction
        properties = self._properties
        return Phases(properties, *properties.solver(tuple(given), None)(self._vector(composition), *given.values()))

    def bubble_temperature(self, pressure: Term, composition: Term = None) -> Term:
        """Where the liquid starts to boil."""
        return self._properties.solver(("pressure",), 0)(self._vector(composition), pressure)

    def dew_temperature(self, pressure: Term, composition: Term = None) -> Term:
        """Where the vapour starts to condense."""
        return self._properties.solver(("pressure", "vapour_fraction"), 0)(self._vector(composition), pressure, 1.0)

    def bubble_pressure(self, temperature: Term, composition: Term = None) -> Term:
        """Where the liquid starts to boil."""
        return self._properties.solver(("temperature",), 1)(self._vector(composition), temperature)

    def dew_pressure(self, temperature: Term, composition: Term = None) -> Term:
        """Where the vapour starts to condense."""
        solver = self._properties.solver(("temperature", "vapour_fraction"), 1)
        return solver(self._vector(composition), temperature, 1.0)

    def k_values(self, temperature: Term, pressure: Term, liquid: Term, vapour: Term = None) -> Term:
        """Each species' share of the vapour over its share of the liquid. By default the vapour is the first bubble."""
        if vapour is None:
            return self._properties.bubble_ratios(temperature, pressure, self._vector(liquid))
        return self._properties.ratios(temperature, pressure, self._vector(liquid), self._vector(vapour))

    def isentropic_work(self, temperature: Term, composition: Term, pressure: Term, final_pressure: Term) -> Term:
        """The rise in enthalpy of the vapour, compressed at constant entropy."""
        return self._properties.isentropic_work(temperature, self._vector(composition), pressure, final_pressure)

    def is_stable(self, temperature: Term, composition: Term, pressure: Term, vapour_fraction: Term = None) -> Term:
        """1 if a single phase would neither boil nor condense, give or take about a kelvin, and otherwise 0."""
        vapour = float(self.phase == "vapour") if vapour_fraction is None else vapour_fraction
        return self._properties.is_stable(temperature, self._vector(composition), pressure, vapour)


class _Properties:
    """One fluid's correlations. They take its listed composition, which leaves out the water of a solution."""

    def __init__(self, fluid: RealFluid) -> None:
        self._model, self._species = fluid._thermodynamics(), fluid.species
        self._all_listed = fluid.basis == "mole"
        amount = "mol" if self._all_listed else "kg"
        share = f"{amount}/{amount}"
        self._units = {"temperature": "K", "pressure": "Pa", "vapour_fraction": "1", "composition": share}
        self._units |= {"enthalpy": f"J/{amount}", "volume": f"m^3/{amount}"}
        self._phase_units = ["K", share, "Pa", "1"]
        self.of, self.solver = lru_cache(None)(self._of), lru_cache(None)(self._solver)
        pair = ["K", "Pa", share, share]
        self.ratios = Correlation(self._ratios, units=pair, result="1", valid=self._pair_doubts)
        self.bubble_ratios = Correlation(
            lambda y, T, p, x: self._ratios(T, p, x, self._listed(y)),
            units=pair[:3],
            result="1",
            valid=lambda y, T, p, x: self._pair_doubts(T, p, x, self._listed(y)),
            root=(lambda y, T, p, x: y - self._bubble(T, p, x, y), self._bubble),
        )
        self.normalized = Correlation(
            lambda x: ca.vertsplit(self._whole(x))[: x.numel()], units=[share], result=share, valid=self._adds_up
        )
        self.boiling_slopes = Correlation(self._slopes, units=pair, result=(f"J/{amount}", f"J/{amount}/Pa"))
        self.is_stable = Correlation(self._is_stable, units=self._phase_units, result="1")
        self.isentropic_work = Correlation(
            self._isentropic_work,
            units=["K", share, "Pa", "Pa"],
            result=f"J/{amount}",
            root=(self._entropy_rise, lambda T, y, p, final: T * (final / p) ** 0.2),
        )

    def _whole(self, listed: ca.SX) -> ca.SX:
        if listed.numel() != len(self._species):
            raise ModelError(f"The composition has {listed.numel()} entries, for the species {list(self._species)}.")
        if not self._all_listed:
            return ca.vertcat(listed, 1 - ca.sum1(listed))
        filled = listed + (ca.sum1(listed) < 1e-9)  # nothing at all counts as equal parts
        return filled / ca.sum1(filled)

    def _listed(self, whole: ca.SX) -> ca.SX:
        return whole[: len(self._species), 0]

    def _adds_up(self, listed: ca.SX) -> dict[str, Plain]:
        if not self._all_listed:
            return {}
        message = "The fractions of a Mixture do not add up to 1, and were scaled so that they do."
        return {message: ca.fabs(ca.sum1(listed) - 1) < 2e-3} if len(self._species) > 1 else {}

    def _one_phase(self, T: Plain, listed: ca.SX, p: Plain, vapour: Plain) -> Split:
        x = self._whole(listed)
        return Split(T, _positive(p), vapour, x, x, 0)

    def _of(self, quantity: str, checked: bool = True) -> Correlation:
        def value(*at: Plain) -> Plain:
            return equilibrium.mixed(getattr(self._model, quantity), self._one_phase(*at))

        def valid(*at: Plain) -> dict[str, Plain]:
            return equilibrium.doubts(self._model, self._one_phase(*at)) | self._adds_up(at[1])

        value.__name__ = quantity
        return Correlation(
            value, units=self._phase_units, result=self._units[quantity], valid=valid if checked else None
        )

    def _solver(self, given: tuple[str, ...], only: int | None) -> Correlation:
        """The temperature, pressure, vapour fraction and both compositions, or `only` one of them."""
        problem = Problem(self._model, given)
        pressures = [name == "pressure" for name in given]

        def call(method: Callable[..., Any], *arguments: Plain) -> Any:
            *unknown, z = arguments[: -len(given)]
            values = [_positive(v) if held else v for v, held in zip(arguments[-len(given) :], pressures, strict=True)]
            return method(*unknown, self._whole(z), *values)

        def results(unknown: ca.SX, z: ca.SX, *values: Plain) -> Any:
            state = call(problem.state, unknown, z, *values)
            pressure = values[given.index("pressure")] if "pressure" in given else state.p
            found: tuple[Any, ...] = (
                state.T,
                pressure,
                state.share,
                *(ca.vertsplit(self._listed(x)) if z.numel() else [] for x in state[3:5]),
            )
            return found if only is None else found[only]

        results.__name__ = "equilibrium"
        units = ("K", "Pa", "1", self._units["composition"], self._units["composition"])
        return Correlation(
            results,
            units=[self._units[name] for name in ("composition", *given)],
            result=units if only is None else units[only],
            valid=lambda unknown, z, *values: call(problem.doubts, unknown, z, *values) | self._adds_up(z),
            root=(partial(call, problem.residual), partial(call, problem.guess)),
        )

    def _ratios(self, T: Plain, p: Plain, x: ca.SX, y: ca.SX) -> list[Plain]:
        ratios = ca.exp(self._model.log_ratios(T, _positive(p), self._whole(x), self._whole(y)))
        return ca.vertsplit(ratios)[: len(self._species)]

    def _pair_doubts(self, T: Plain, p: Plain, x: ca.SX, y: ca.SX) -> dict[str, Plain]:
        state = Split(T, p, 0.5, self._whole(x), self._whole(y), 0)
        return equilibrium.doubts(self._model, state) | self._adds_up(x)

    def _bubble(self, T: Plain, p: Plain, listed: ca.SX, y: ca.SX | None = None) -> Plain:
        x = self._whole(listed)
        found = self._model.rough_log_ratios(T, p, x) if y is None else self._model.log_ratios(T, p, x, y / ca.sum1(y))
        return equilibrium.split(T, p, x, 0.0, found).y

    def _slopes(self, T: Plain, p: Plain, listed: ca.SX, vapour: Plain) -> tuple[list[Plain], Plain]:
        # By the Gibbs-Duhem equation, a change of the vapour alone leaves the bubble point where it is.
        x = self._whole(listed)
        excess = equilibrium.split(T, p, x, 0.0, self._model.log_ratios(T, p, x, self._whole(vapour))).excess
        enthalpy, by = self._model.enthalpy(T, p, x, False), ca.vertcat(T, listed, p)
        heat, boiling = ca.gradient(enthalpy, by), ca.gradient(excess, by)
        *by_composition, by_pressure = ca.vertsplit(heat[1:] - heat[0] / boiling[0] * boiling[1:])
        return by_composition, by_pressure

    def _is_stable(self, T: Plain, listed: ca.SX, p: Plain, vapour: Plain) -> Plain:
        boils, condenses = (
            equilibrium.instability(self._model, T, p, self._whole(listed), one) for one in (False, True)
        )
        return ca.if_else(vapour > 0.5, condenses, boils) < _UNSTABLE

    def _entropy_rise(self, final_T: Plain, T: Plain, listed: ca.SX, p: Plain, final_p: Plain) -> Plain:
        y, entropy = self._whole(listed), self._model.entropy
        return (entropy(final_T, _positive(final_p), y) - entropy(T, _positive(p), y)) * 300 / self._model.heat_scale

    def _isentropic_work(self, final_T: Plain, T: Plain, listed: ca.SX, p: Plain, final_p: Plain) -> Plain:
        y, enthalpy = self._whole(listed), self._model.enthalpy
        return enthalpy(final_T, _positive(final_p), y, True) - enthalpy(T, _positive(p), y, True)


_properties_of = lru_cache(maxsize=32)(_Properties)


def _positive(pressure: Plain) -> Plain:
    return held_above(pressure, 0.0, _LOWEST_PRESSURE)
