"""One effect of an evaporator."""

from typing import Any

from flowsheet import (
    Block,
    Fluid,
    Inlet,
    ModelError,
    Outlet,
    Parameter,
    Variable,
    assume,
    constant,
    der,
    guess,
    maximum,
    supplied,
)
from library.boiling import Flow, enrichment, heat_needed, saturated
from library.checks import require_heat_capacity
from library.laws import ATMOSPHERE, TYPICAL_FRACTION, Equations, Term, offer, on_real_fluid, pass_on, whole

_DROP = constant(1e-9, "kg")
_USUAL_DIFFERENCE = 12.0  # K, by which an effect starts below its steam


class Effect(Block):
    """One effect of an evaporator: well-mixed boiling liquor, heated by condensing `steam`, with a pumped outlet.

    The vapour is at the liquor's temperature, and neither the vapour space nor the wall stores anything. All the steam
    condenses and leaves saturated, so only its flow or its state can be given: free the other, as in
    `Feed(fluid=Steam(), flow=Variable(), pressure="2 bar", vapour_fraction=1)`. The flow of `vapour` is what the next
    effect condenses. The last effect's condenser holds its boiling point instead: give it
    `pressure=Parameter("13 kPa")` or `temperature=Parameter("60 degC")`. The liquor may go forward or backward. For a
    level that is held, give `holdup=Parameter(...)` and `outflow=Variable()`.

    On a `Solution` or a `Mixture` the liquor is at its bubble point, and the third state, after holdup and composition,
    is the pressure. On a `Fluid` the species do not boil off, and the third state is the temperature, unless the
    constructor is given `enthalpy`.
    """

    pressure: Term
    inlet = Inlet(back_pressure="pressure")
    outlet = Outlet()
    vapour = Outlet(fluid=Fluid.vapour)
    steam = Inlet(circuit="chest")
    condensate = Outlet(circuit="chest", fluid=Fluid.liquid)
    conductance = Parameter(1000.0, "W/K", min=0, description="Heat-transfer coefficient times area")
    outflow = Parameter(0.0, "kg/s", min=0, of=outlet, description="Pumped flow of liquor")
    heat_loss = Parameter(0.0, "W", description="Heat lost to the surroundings")
    holdup = Variable(1.0, "kg", min=0, of=outlet, description="Mass of liquor")
    composition = Variable(0.0, outlet.composition, min=0, max=whole, description="Composition of the liquor")
    enthalpy = Variable(4.18e5, "J/kg", description="Specific enthalpy of the liquor")
    temperature = Variable(373.15, "K", min=0, description="Boiling temperature")
    duty = Variable(0.0, "W", description="Heat from the steam")

    def __init__(self, **values: Any) -> None:
        self._enthalpy_is_state = "enthalpy" in values
        offer(self, pressure=Variable(ATMOSPHERE, "Pa", min=0, description="Absolute pressure", only_if=on_real_fluid))
        super().__init__(**values)

    def equations(self) -> Equations:
        feed, vapour, fluid = self.inlet, self.vapour, self.inlet.fluid
        for port in (feed, self.steam):
            require_heat_capacity(self, port.fluid, "for its energy balance")
        mass = fluid.specific_mass(self.composition)
        holdup = maximum(self.holdup, _DROP) / mass
        fed, boiled = (port.flow * fluid.specific_mass(port.composition) for port in (feed, vapour))
        yield der(self.holdup) == fed - self.outflow - boiled
        yield from (self._boiling if fluid.real else self._evaporating)(holdup, mass)
        yield from self._chest()
        yield self.outlet.flow == self.outflow / mass
        supplied(heat=-self.heat_loss)

    def _evaporating(self, holdup: Term, mass: Term) -> Equations:
        feed, vapour = self.inlet, self.vapour
        enthalpy, own = feed.fluid.enthalpy(self.temperature, self.composition), mass * self.enthalpy
        yield holdup * der(self.composition) == (
            feed.flow * (feed.composition - self.composition) + vapour.flow * self.composition
        )
        yield holdup * der(own if self._enthalpy_is_state else enthalpy) == (
            feed.flow * (feed.enthalpy - own) - vapour.flow * (vapour.enthalpy - own) + (self.duty - self.heat_loss)
        )
        yield self.enthalpy == enthalpy / mass
        yield self.outlet.composition == self.composition
        yield self.outlet.temperature == self.temperature
        yield vapour.composition == 0
        yield vapour.temperature == self.temperature

    def _boiling(self, holdup: Term, mass: Term) -> Equations:
        feed, fluid = self.inlet, self.inlet.fluid
        phases = fluid.flash(self.pressure, self.composition, vapour_fraction=0)
        boiled = Flow(self.vapour.flow, phases.vapour, phases.vapour_enthalpy)
        yield holdup * der(self.composition) == enrichment(self.composition, [feed], boiled)
        yield holdup * phases.enthalpy_slopes()[1] * der(self.pressure) == (
            self.duty - self.heat_loss - heat_needed(phases, self.composition, [feed], boiled)
        )
        yield self.temperature == phases.temperature
        yield self.enthalpy == phases.liquid_enthalpy / mass
        yield from saturated(self.outlet, phases, self.composition)
        yield from saturated(self.vapour, phases, phases.vapour, vapour=True)
        composition = guess(self.composition, feed.composition, nominal=TYPICAL_FRACTION)
        temperature = guess(self.temperature, self.condensate.temperature - _USUAL_DIFFERENCE)
        guess(self.pressure, fluid.bubble_pressure(temperature, composition))

    def _chest(self) -> Equations:
        steam, condensate = self.steam, self.condensate
        if steam.fluid.real:
            assume(steam.vapour_fraction > 0.01, "An Effect is heated by a vapour, and its steam is liquid.")
            condensing = steam.fluid.flash(steam.pressure, steam.composition, vapour_fraction=0)
            yield from saturated(condensate, condensing, steam.composition)
        elif steam.fluid.phase == "vapour":
            yield from pass_on(steam, condensate)
        else:
            raise ModelError('An Effect is heated by a vapour. Give it Steam(), or a Fluid with phase="vapour".')
        transferred = self.conductance * (condensate.temperature - self.temperature)
        yield steam.flow * (steam.enthalpy - condensate.enthalpy) == transferred
        yield self.duty == transferred
        yield condensate.flow == steam.flow
