"""The balances that every well-mixed vessel shares."""

from typing import Any, NamedTuple

from flowsheet import Block, HeatPort, Inlet, Outlet, Parameter, Variable, assume, der, guess, slope, supplied
from library.checks import count, require_heat_capacity
from library.laws import TYPICAL_FRACTION, Equations, Term, admit, fed, following, leave, offer, on_real_fluid


class Sources(NamedTuple):
    """What else changes a vessel's contents, for each unit of them and of time."""

    made: Term = 0  # of each species
    grown: Term = 0  # of the whole, as when a reaction makes more moles than it takes
    released: Term = 0  # of enthalpy


NONE = Sources()


class Contents(Block):
    """Well-mixed contents, fed by `inlets` streams. A single one is called `inlet`."""

    pressure: Term
    outlet = Outlet()
    heat = HeatPort(optional=True)
    composition = Variable(0.0, outlet.composition, min=0, description="Composition of the contents")
    temperature = Variable(298.15, outlet.temperature, min=0, description="Temperature of the contents")

    _pressure_name = "pressure"

    def __init__(self, *, inlets: int = 1, **values: Any) -> None:
        if count("inlets", inlets, 0) == 1:
            self.inlet = Inlet(back_pressure=self._pressure_name)
        else:
            self.inlets = [Inlet(back_pressure=self._pressure_name) for _ in range(inlets)]
        offer(self, **{self._pressure_name: following(self._feeds()[0] if inlets else None)})
        super().__init__(**values)

    def _feeds(self) -> list[Inlet]:
        return [self.inlet] if "inlet" in vars(self) else self.inlets

    def _inflow(self) -> Term:
        return sum(feed.flow for feed in self._feeds())

    def _pressure(self) -> Term:
        return getattr(self, self._pressure_name)

    def _fed(self, name: str) -> Term:
        return fed(self._feeds(), name)

    def _heat_gained(self) -> Term:
        return self.heat.flow if self.heat.connected else 0

    def _heat_port(self) -> Equations:
        if self.heat.connected:
            require_heat_capacity(self, self.outlet.fluid, "to use its heat port")
            yield self._heat_transfer()
        else:
            yield self.heat.temperature == (self.temperature if self.outlet.fluid.thermal else 298.15)

    def _heat_transfer(self) -> Term:
        return self.heat.temperature == self.temperature


class Vessel(Contents):
    """Contents of one phase. On a real fluid they start as the feed is, and are in the phase that it starts in."""

    vapour_fraction: Term
    _phase: float | None = None  # the vapour fraction, where the kind of vessel settles it

    def __init__(self, *, inlets: int = 1, **values: Any) -> None:
        if self._phase is None:
            described = "0 for a liquid and 1 for a gas; by default as the feed is at the start"
            offer(self, vapour_fraction=Parameter(0.0, "1", min=0, max=1, description=described, only_if=on_real_fluid))
        super().__init__(inlets=inlets, **values)

    def _state(self) -> tuple[Term, ...]:
        """The arguments of the fluid's properties."""
        if not self.outlet.fluid.real:
            return self.temperature, self.composition
        phase = self.vapour_fraction if self._phase is None else self._phase
        return self.temperature, self.composition, self._pressure(), phase

    def _specific_volume(self) -> Term:
        return self.outlet.fluid.specific_volume(*self._state())

    def _enthalpy(self) -> Term:
        return self.outlet.fluid.enthalpy(*self._state())

    def _concentrations(self, unit: str, species: Any = None) -> Term:
        """The "mol" or "kg" of each species in a m^3."""
        composition = self.composition if species is None else self.composition[list(species)]
        return composition * self.outlet.fluid.species_amounts(unit, species) / self._specific_volume()

    def _balances(self, holdup: Term, sources: Sources = NONE) -> Equations:
        """Species and energy balances, less the total balance, so that whatever leaves drops out of them."""
        fluid = self.outlet.fluid
        dilutions = [(feed.flow / holdup, feed) for feed in self._feeds()]
        carried = sum(dilution * (feed.composition - self.composition) for dilution, feed in dilutions)
        yield self._accumulation(self.composition) == carried + sources.made - sources.grown * self.composition
        yield from self._heat_port()
        if fluid.thermal:
            enthalpy = self._enthalpy()
            carried = sum(dilution * (feed.enthalpy - enthalpy) for dilution, feed in dilutions)
            released = sources.released + self.heat.flow / holdup if self.heat.connected else sources.released
            yield self._warming(enthalpy) == carried + released
            supplied(heat=holdup * (sources.released + sources.grown * enthalpy))
        yield from self._leaving(self.outlet, self._outlet_pressure())
        if fluid.real:
            self._start_as_fed()

    def _leaving(self, outlet: Outlet, pressure: Term) -> Equations:
        yield outlet.composition == self.composition
        yield outlet.temperature == self.temperature
        if outlet.fluid.real:
            yield from leave(outlet, pressure, self._enthalpy(), self._state()[-1])

    def _outlet_pressure(self) -> Term:
        return self._pressure()

    def _start_as_fed(self) -> None:
        fluid, feeds = self.outlet.fluid, self._feeds()
        if feeds:
            guess(self.composition, self._fed("composition"), nominal=TYPICAL_FRACTION)
            guess(self.temperature, self._fed("temperature"))
        if self._phase is None:
            guess(self.vapour_fraction, self._fed("vapour_fraction") > 0.5 if feeds else float(fluid.phase == "vapour"))
        admit(feeds, self._pressure())
        assume(
            fluid.is_stable(*self._state()),
            "The contents are held as one phase, and would boil or condense. A FlashDrum, a StreamHeater or a Cooler "
            "can hold both; or set the vessel's pressure or vapour_fraction.",
        )

    def _accumulation(self, content: Term) -> Term:
        return der(content)

    def _rate_of(self, quantity: Term) -> Term:
        """The rate of a property, with the pressure taken to change slowly."""
        return sum((slope(quantity, x) * self._accumulation(x)).sum() for x in (self.temperature, self.composition))

    def _warming(self, enthalpy: Term) -> Term:
        return self._rate_of(enthalpy) if self.outlet.fluid.real else self._accumulation(enthalpy)

    def _swelling(self, sources: Sources = NONE) -> Term:
        """By what share the contents' volume grows in a unit of time, if nothing enters or leaves."""
        volume = self._specific_volume()
        return sources.grown + self._rate_of(volume) / volume

    def _isothermal(self, change: Term) -> Term:
        """The enthalpy that a change of composition takes, if it is to leave the temperature as it is.

        A fluid without molar masses has the same enthalpy for all its species, unless a subclass says otherwise, and
        then its heats of reaction and of boiling count from 0 °C.
        """
        if not self.outlet.fluid.weighed or not self.outlet.fluid.thermal:
            return 0
        return (slope(self._enthalpy(), self.composition) * change).sum()


class FullVessel(Vessel):
    """A vessel that is always full, so that what enters pushes as much volume out."""

    volume = Parameter(1.0, "m^3", min=0, description="Volume of the contents")

    def equations(self) -> Equations:
        holdup, sources = self.volume / self._specific_volume(), self._sources()
        yield self.outlet.flow == self._inflow() + holdup * self._swelling(sources)
        yield from self._balances(holdup, sources)

    def _sources(self) -> Sources:
        return NONE
