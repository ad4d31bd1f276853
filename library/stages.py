"""The parts of a column, one block each, with constant holdups.

On a real fluid each is at its bubble point and has an energy balance. On a `Fluid` the relative volatilities are
constant, and as much vapour leaves a stage as the heat of that which enters can raise.
"""

from typing import Any

from flowsheet import Block, Fluid, Inlet, Outlet, Parameter, Variable, der, guess, supplied, time
from library.boiling import Flow, enrichment, heat_needed, overflow, saturated
from library.laws import (
    ATMOSPHERE,
    TYPICAL_FRACTION,
    Equations,
    Term,
    equilibrium,
    fed,
    offer,
    on_plain_fluid,
    on_real_fluid,
    pass_on,
    whole,
)


class _Holdup(Block):
    """A constant amount of well-mixed liquid in a column."""

    pressure: Term
    temperature: Term
    volatility: Term
    duty: Term
    outlet = Outlet()
    holdup = Parameter(1.0, outlet.flow * time, min=0, description="Liquid holdup")
    composition = Variable(0.0, outlet.composition, min=0, max=whole, description="Composition of the liquid")

    def __init__(self, **values: Any) -> None:
        offer(
            self,
            temperature=Variable(298.15, self.outlet.temperature, min=0, description="Temperature of the liquid"),
            pressure=Parameter(ATMOSPHERE, "Pa", min=0, description="Absolute pressure", only_if=on_real_fluid),
        )
        super().__init__(**values)

    def _balances(self, liquids: list[Inlet], vapours: list[Inlet], boiled: Outlet | None, heat: Term) -> Equations:
        """`heat` is what the liquid gains. On a fluid of constant properties it is only the latent heat."""
        fluid, entering, x = self.outlet.fluid, [*liquids, *vapours], self.composition
        yield self.holdup * der(x) == enrichment(x, entering, Flow(boiled.flow, boiled.composition) if boiled else None)
        supplied(heat=heat)
        if fluid.real:
            phases = fluid.flash(self.pressure, x, vapour_fraction=0)
            rising = Flow(boiled.flow, phases.vapour, phases.vapour_enthalpy) if boiled else None
            yield heat == heat_needed(phases, x, entering, rising)
            yield self.temperature == phases.temperature
            yield from saturated(self.outlet, phases, x)
            yield from saturated(boiled, phases, phases.vapour, vapour=True) if boiled else ()
            guess(x, fed(liquids or vapours, "composition"), nominal=TYPICAL_FRACTION)
            return
        yield self.outlet.composition == x
        if boiled:
            yield boiled.composition == equilibrium(fluid, x, self.volatility)
        if fluid.thermal:
            enthalpy = fluid.enthalpy(self.temperature, x)
            carried = sum(port.flow * (port.enthalpy - enthalpy) for port in entering)
            lost = boiled.flow * (boiled.enthalpy - enthalpy) if boiled else 0
            yield self.holdup * der(enthalpy) == carried - lost + heat
            yield [port.temperature == self.temperature for port in (self.outlet, boiled) if port]


class _Boiling(_Holdup):
    """Liquid from above, and vapour in equilibrium with the holdup."""

    inlet = Inlet()
    vapour = Outlet(fluid=Fluid.vapour)
    volatility = Parameter(
        1.0, "1", size=inlet.composition, min=0, description="Relative volatilities", only_if=on_plain_fluid
    )


class Stage(_Boiling):
    """An equilibrium stage for any number of species. What a `Fluid` does not list has volatility 1.

    Liquid comes down through `inlet` and leaves by `outlet`; vapour rises from `below` to `vapour`. The holdup is
    constant, so a change of flow passes at once. On a `Fluid`, a `feed` is a saturated liquid.
    """

    below = Inlet(fluid=Fluid.vapour)
    feed = Inlet(optional=True)

    def equations(self) -> Equations:
        fluid, below, vapour = self.outlet.fluid, self.below, self.vapour
        liquids = [self.inlet, self.feed] if self.feed.connected else [self.inlet]
        falling = sum(port.flow for port in liquids)
        if fluid.real:
            guess(vapour.flow, below.flow, iterate=True)
        else:
            yield vapour.flow == below.flow * overflow(fluid, below.composition, vapour.composition)
        varies = fluid.real or fluid.weighed
        yield self.outlet.flow == (falling + below.flow - vapour.flow if varies else falling)
        yield from self._balances(liquids, [below], vapour, 0)


class Reboiler(_Boiling):
    """A partial reboiler, which is one equilibrium stage. Its level is held perfectly by the bottoms, `outlet`."""

    boilup = Parameter(0.0, _Boiling.vapour.flow, min=0, description="Flow of vapour")

    def __init__(self, **values: Any) -> None:
        offer(self, duty=Variable(0.0, "W", size=self.outlet.temperature, description="Heat added"))
        super().__init__(**values)

    def equations(self) -> Equations:
        fluid = self.outlet.fluid
        yield self.vapour.flow == self.boilup
        yield self.outlet.flow == self.inlet.flow - self.boilup
        if fluid.thermal and not fluid.real:
            yield self.duty == self.boilup * fluid.heat_of_boiling(self.vapour.composition)
        yield from self._balances([self.inlet], [], self.vapour, self.duty if fluid.thermal else 0)


class RefluxCondenser(_Holdup):
    """A total condenser and its drum. `outlet` returns the reflux; the `distillate` holds the level perfectly."""

    inlet = Inlet()
    outlet = Outlet(fluid=Fluid.liquid)
    distillate = Outlet(fluid=Fluid.liquid)
    reflux = Parameter(0.0, outlet.flow, min=0, description="Flow of reflux")

    def __init__(self, **values: Any) -> None:
        offer(self, duty=Variable(0.0, "W", size=self.outlet.temperature, description="Heat removed"))
        super().__init__(**values)

    def equations(self) -> Equations:
        inlet, fluid = self.inlet, self.outlet.fluid
        yield self.outlet.flow == self.reflux
        yield self.distillate.flow == inlet.flow - self.reflux
        yield from pass_on(self.outlet, self.distillate)
        if fluid.thermal and not fluid.real:
            yield self.duty == inlet.flow * (inlet.enthalpy - fluid.enthalpy(inlet.temperature, inlet.composition))
        yield from self._balances([], [inlet], None, -self.duty if fluid.thermal else 0)
