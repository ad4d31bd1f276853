"""Vessels in which liquid boils or vapour condenses."""

from typing import Any

from flowsheet import Block, Fluid, Inlet, ModelError, Outlet, Parameter, Variable, constant, der, maximum, time
from library.checks import require_basis, require_property
from library.laws import Equations, equilibrium, pass_on
from library.vessel import Vessel

_DROP = constant(1e-9, "kg")


class Effect(Block):
    """One effect of an evaporator: well-mixed boiling liquor, heated by condensing `steam`, with a pumped outlet.

    The solutes do not boil off, the vapour is at the liquor's temperature, and neither the vapour space nor the wall
    stores anything. All the steam condenses and leaves saturated, so only its flow or its temperature can be given:
    free the other, as in `Feed(fluid=steam, flow=..., temperature=Variable())`. The flow of `vapour` is what the next
    effect condenses. In the last effect, fix `temperature` instead, as its condenser does: `Parameter("60 degC")`.

    The third state, after holdup and composition, is the temperature, unless the constructor is given `enthalpy`.
    """

    inlet = Inlet()
    outlet = Outlet()
    vapour = Outlet(fluid=Fluid.vapour)
    steam = Inlet(circuit="chest")
    condensate = Outlet(circuit="chest", fluid=Fluid.liquid)
    conductance = Parameter(1000.0, "W/K", min=0, description="Heat-transfer coefficient times area")
    outflow = Parameter(0.0, "kg/s", min=0, description="Pumped flow of liquor")
    heat_loss = Parameter(0.0, "W", description="Heat lost to the surroundings")
    holdup = Variable(1.0, "kg", min=0, description="Mass of liquor")
    composition = Variable(0.0, outlet.composition, min=0, max=1, description="Mass fractions of the solutes")
    enthalpy = Variable(4.18e5, "J/kg", description="Specific enthalpy of the liquor")
    temperature = Variable(373.15, "K", min=0, description="Boiling temperature")
    duty = Variable(0.0, "W", description="Heat from the steam")

    def __init__(self, **values: Any) -> None:
        self._enthalpy_is_state = "enthalpy" in values
        super().__init__(**values)

    def equations(self) -> Equations:
        feed, vapour, steam = self.inlet, self.vapour, self.steam
        for port in (feed, steam):
            require_basis(self, port.fluid, ["mass"])
            require_property(self, port.fluid, "heat_capacity", "for its energy balance")
            require_property(self, port.fluid, "latent_heat", "for its energy balance")
        if steam.fluid.phase != "vapour":
            raise ModelError('An Effect is heated by a vapour. Give its steam a Fluid with phase="vapour".')
        holdup, enthalpy = maximum(self.holdup, _DROP), feed.fluid.enthalpy(self.temperature, self.composition)
        yield der(self.holdup) == feed.flow - self.outflow - vapour.flow
        yield holdup * der(self.composition) == (
            feed.flow * (feed.composition - self.composition) + vapour.flow * self.composition
        )
        yield holdup * der(self.enthalpy if self._enthalpy_is_state else enthalpy) == (
            feed.flow * (feed.enthalpy - self.enthalpy)
            - vapour.flow * (vapour.enthalpy - self.enthalpy)
            + (self.duty - self.heat_loss)
        )
        yield self.enthalpy == enthalpy
        transferred = self.conductance * (steam.temperature - self.temperature)
        yield steam.flow * (steam.enthalpy - self.condensate.enthalpy) == transferred
        yield self.duty == transferred
        yield self.outlet.flow == self.outflow
        yield from pass_on(self, self.outlet)
        yield vapour.composition == 0
        yield vapour.temperature == self.temperature
        yield self.condensate.flow == steam.flow
        yield from pass_on(steam, self.condensate)


class Condenser(Block):
    """Condenses all of a vapour, cools it by `subcooling`, and holds nothing up."""

    inlet = Inlet()
    outlet = Outlet(fluid=Fluid.liquid)
    subcooling = Parameter(0.0, "delta_degC", size=inlet.temperature, min=0, description="Fall in temperature")
    duty = Variable(0.0, "W", size=inlet.temperature, description="Heat removed")

    def equations(self) -> Equations:
        yield self.outlet.flow == self.inlet.flow
        yield self.outlet.composition == self.inlet.composition
        yield self.outlet.temperature == self.inlet.temperature - self.subcooling
        yield self.duty == self.inlet.flow * (self.inlet.enthalpy - self.outlet.enthalpy)


class Flash(Vessel):
    """A drum of constant liquid holdup that boils off a set share of its `inlets` as `vapour`, in equilibrium.

    Relative volatilities are constant, and what the fluid does not list has volatility 1. For a fluid counted by
    volume, list all that boils; the vapour is then counted as the liquid that it condenses to. The vapour space holds
    nothing. `duty` supplies the latent heat, so only the feed and the heat port change the temperature. To drive the
    drum by its heating instead, give `duty=Input(...)` and `vapour_fraction=Variable()`.
    """

    vapour = Outlet(fluid=Fluid.vapour)
    holdup = Parameter(1.0, Vessel.outlet.flow * time, min=0, description="Liquid holdup")
    vapour_fraction = Parameter(0.5, "1", min=0, max=1, description="Share of the inflow that boils off")
    volatility = Parameter(1.0, "1", size=Vessel.outlet.composition, min=0, description="Relative volatilities")
    duty = Variable(0.0, "W", size=Vessel.outlet.temperature, description="Heat that boils the vapour")

    def equations(self) -> Equations:
        vapour, fluid = self.vapour, self.outlet.fluid
        yield vapour.flow == self.vapour_fraction * self._inflow()
        yield self.outlet.flow == self._inflow() - vapour.flow
        yield vapour.composition == equilibrium(fluid, self.composition, self.volatility)
        yield vapour.temperature == self.temperature
        yield self.duty == vapour.flow * (vapour.enthalpy - self.outlet.enthalpy)
        yield from self._balances(self.holdup, vapour.flow / self.holdup * (self.composition - vapour.composition))
