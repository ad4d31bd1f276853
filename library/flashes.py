"""Drums that part a feed into a liquid and a vapour."""

from typing import Any

from flowsheet import (
    Fluid,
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
    time,
    where,
)
from library.boiling import Flow, enrichment, heat_needed, saturated
from library.checks import one_of, require_real
from library.laws import ATMOSPHERE, TYPICAL_FRACTION, Equations, admit, equilibrium, on_plain_fluid
from library.vessel import Contents, Sources, Vessel

_LEAST = 1e-9  # of fluid, in its own amount, so that an empty drum still has a composition


class Flash(Vessel):
    """A drum of constant liquid holdup that boils off a set share of its `inlets` as `vapour`, in equilibrium.

    The vapour space holds nothing, and `duty` is the heat that it takes. To drive the drum by its heating instead, give
    `duty=Input(...)` and `vapour_fraction=Variable()`. Both phases must stay; in a `FlashDrum` they need not.

    A real fluid is at its bubble point at `pressure`. On a `Fluid` the relative volatilities are constant, what it does
    not list has volatility 1, and `duty` supplies only the latent heat. For one that is counted by volume and has no
    molar masses, list all that boils. Its vapour is counted as the liquid that it condenses to.
    """

    vapour = Outlet(fluid=Fluid.vapour)
    holdup = Parameter(1.0, Vessel.outlet.flow * time, min=0, description="Liquid holdup")
    vapour_fraction = Parameter(0.5, "1", min=0, max=1, description="Share of the inflow that boils off")
    volatility = Parameter(
        1.0, "1", size=Vessel.outlet.composition, min=0, description="Relative volatilities", only_if=on_plain_fluid
    )
    duty = Variable(0.0, "W", size=Vessel.outlet.temperature, description="Heat that boils the vapour")

    _phase = 0.0

    def equations(self) -> Equations:
        yield self.vapour.flow == self.vapour_fraction * self._inflow()
        yield self.outlet.flow == self._inflow() - self.vapour.flow
        yield from self._boiling() if self.outlet.fluid.real else self._stripping()

    def _stripping(self) -> Equations:
        vapour, fluid = self.vapour, self.outlet.fluid
        yield vapour.composition == equilibrium(fluid, self.composition, self.volatility)
        yield vapour.temperature == self.temperature
        change = vapour.flow / self.holdup * (self.composition - vapour.composition)
        latent = vapour.flow * (vapour.enthalpy - self.outlet.enthalpy)
        yield self.duty == latent + self.holdup * self._isothermal(change)
        supplied(heat=latent)
        yield from self._balances(self.holdup, Sources(made=change, released=self._isothermal(change)))

    def _boiling(self) -> Equations:
        feeds, fluid = self._feeds(), self.outlet.fluid
        phases = fluid.flash(self.pressure, self.composition, vapour_fraction=0)
        boiled = Flow(self.vapour.flow, phases.vapour, phases.vapour_enthalpy)
        yield self.holdup * der(self.composition) == enrichment(self.composition, feeds, boiled)
        yield self.duty + self._heat_gained() == heat_needed(phases, self.composition, feeds, boiled)
        yield self.temperature == phases.temperature
        yield from self._heat_port()
        yield from saturated(self.outlet, phases, self.composition)
        yield from saturated(self.vapour, phases, phases.vapour, vapour=True)
        supplied(heat=self.duty)
        admit(feeds, self.pressure)
        if feeds:
            guess(self.composition, self._fed("composition"), nominal=TYPICAL_FRACTION)


class FlashDrum(Contents):
    """A drum of a real fluid at equilibrium, with a level and a pressure. Either phase may vanish and come back.

    Its states are the `holdup`, the `overall` composition and the `energy` of both phases together. They start as the
    feed would leave them, unless `level`, `temperature` or `composition` is given. The wall stores no heat.

    `drain` is "level" (the liquid leaves by `outlet` in `residence_time`, as under a proportional level controller) or
    "drawn" (whatever the `Pump` or `Valve` after it takes).

    `vent` is "held" (the `pressure` is held, and the vapour leaves in `vent_time`) or "drawn" (the drum is rigid and of
    the given `volume`, and the pressure follows from what the `Valve` or `Compressor` after `vapour` takes).
    """

    vapour = Outlet(fluid=Fluid.vapour)
    area = Parameter(1.0, "m^2", min=0, description="Cross-section")
    duty = Parameter(0.0, "W", description="Heat added")
    level = Variable(0.0, "m", description="Depth of liquid")
    holdup = Variable(1.0, Contents.outlet.flow * time, min=0, description="Amount of both phases")
    overall = Variable(0.0, Contents.outlet.composition, min=0, description="Composition of both phases")
    energy = Variable(
        0.0,
        constant(1, "J") / (Contents.outlet.flow * time),
        description="Their enthalpy per amount; in a rigid drum, their internal energy",
    )

    def __init__(self, *, drain: str = "level", vent: str = "held", inlets: int = 1, **values: Any) -> None:
        self._drawn = one_of("drain", drain, ("level", "drawn")) == "drawn"
        self._rigid = one_of("vent", vent, ("held", "drawn")) == "drawn"
        self._has_temperature = "temperature" in values or not inlets
        if not self._drawn:
            self.residence_time = Parameter(300.0, "s", min=0, description="Liquid held over liquid leaving")
        if self._rigid:
            self.volume = Parameter(2.0, "m^3", min=0, description="Volume of the drum")
            self.pressure = Variable(ATMOSPHERE, "Pa", min=0, description="Absolute pressure")
        else:
            self.vent_time = Parameter(1.0, "s", min=0, description="Vapour held over vapour leaving")
        for name, option in (
            ("residence_time", 'drain="level"'),
            ("volume", 'vent="drawn"'),
            ("vent_time", 'vent="held"'),
        ):
            if name in values and name not in vars(self):
                raise ModelError(f"A FlashDrum has {name!r} only with {option}.")
        super().__init__(inlets=inlets, **values)

    def equations(self) -> Equations:
        fluid, feeds, outlet, vapour = self.outlet.fluid, self._feeds(), self.outlet, self.vapour
        require_real(self, fluid, "vapour pressure")
        holdup = maximum(self.holdup, _LEAST)
        work = self.pressure * self.volume / holdup if self._rigid else 0
        phases = fluid.flash(self.pressure, self.overall, enthalpy=self.energy + work)
        streams: list[Any] = [*feeds, *(Flow(-port.flow, port.composition, port.enthalpy) for port in (outlet, vapour))]
        yield der(self.holdup) == sum(one.flow for one in streams)
        # Against the fractions as scaled, so that the solver's error in their sum does not grow as the drum drains.
        parted = enrichment(fluid.normalized(self.overall), streams[len(feeds) :])
        yield holdup * der(self.overall) == enrichment(self.overall, feeds) + parted
        yield holdup * der(self.energy) == (
            sum(one.flow * (one.enthalpy - self.energy) for one in streams) + self.duty + self._heat_gained()
        )
        liquid = (1 - phases.vapour_fraction) * self.holdup
        yield self.area * self.level == liquid * phases.liquid_volume
        yield self.temperature == phases.temperature
        yield self.composition == phases.liquid
        if self._drawn:
            assume((self.level > 1e-6) | (outlet.flow <= 0), "The drum has no liquid left, and liquid is still drawn.")
        else:
            yield outlet.flow == liquid / self.residence_time
        if self._rigid:
            yield holdup * phases.volume == self.volume
            assume(self.area * self.level < 0.99 * self.volume, "The drum is full of liquid.")
            if not vapour.connected:
                yield vapour.flow == 0
        else:
            yield vapour.flow == phases.vapour_fraction * self.holdup / self.vent_time
        yield from saturated(outlet, phases, phases.liquid)
        yield from saturated(vapour, phases, phases.vapour, vapour=True)
        yield from self._heat_port()
        supplied(heat=self.duty)
        admit(feeds, self.pressure)
        self._start()

    def _start(self) -> None:
        """From the flash of the feed, with as much of each phase as the drum holds at rest."""
        fluid, feeds, inflow = self.outlet.fluid, self._feeds(), self._inflow()
        pressure = guess(self.pressure, feeds[0].pressure if feeds else ATMOSPHERE) if self._rigid else self.pressure
        fed = guess(self.composition, self._fed("composition") if feeds else 0.0)
        if self._has_temperature:
            phases = fluid.flash(pressure, fed, temperature=guess(self.temperature, 298.15))
        else:
            heat = where(inflow > 0, self.duty / maximum(inflow, _LEAST), 0)
            phases = fluid.flash(pressure, fed, enthalpy=self._fed("enthalpy") + heat)
        wet = 1 - phases.vapour_fraction
        if self._drawn or not feeds:
            usual = where(wet > 1e-6, self.volume / self.area / 3 if self._rigid else 1.0, 0)
        else:
            usual = wet * inflow * self.residence_time * phases.liquid_volume / self.area
        liquid = guess(self.level, usual) * self.area / phases.liquid_volume
        if self._rigid:
            # Above a cold liquid there is only its own vapour.
            boiling = fluid.flash(None, phases.liquid, temperature=phases.temperature, vapour_fraction=0)
            pressure = where(wet > 1 - 1e-6, boiling.pressure, pressure)
            guess(self.pressure, pressure, iterate=True)
            specific = phases.vapour_volume * phases.pressure / pressure
            vapour = maximum(self.volume - liquid * phases.liquid_volume, 0.01 * self.volume) / specific
        else:
            vapour = phases.vapour_fraction * inflow * self.vent_time
        holdup = maximum(liquid + vapour, _LEAST)
        share = where(liquid + vapour > _LEAST, vapour / holdup, phases.vapour_fraction)
        enthalpy = phases.liquid_enthalpy + share * (phases.vapour_enthalpy - phases.liquid_enthalpy)
        guess(self.holdup, holdup)
        guess(self.overall, phases.liquid + share * (phases.vapour - phases.liquid), nominal=TYPICAL_FRACTION)
        guess(self.energy, enthalpy - pressure * self.volume / holdup if self._rigid else enthalpy)
