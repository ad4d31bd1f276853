"""Where streams start, end, join and part, and what sets their flow."""

from typing import Any

from flowsheet import Block, Fluid, Inlet, ModelError, Outlet, Parameter, Variable, maximum
from library.checks import count
from library.laws import BAR, LAMINAR, Equations, pass_on, root

# Weighs every inlet of a mixer a little, so that the mixture is defined when nothing flows.
_TRICKLE = 1e-18


class Feed(Block):
    """A stream of given flow, composition and temperature.

    Its `fluid` (plain water unless given) spreads to every block downstream.
    """

    fluid = Fluid()
    outlet = Outlet()
    flow = Parameter(0.0, outlet.flow, min=0, description="Flow")
    composition = Parameter(0.0, outlet.composition, description="Composition")
    temperature = Parameter(298.15, outlet.temperature, min=0, description="Temperature")

    def equations(self) -> Equations:
        yield self.outlet.flow == self.flow
        yield self.outlet.composition == self.composition
        yield self.outlet.temperature == self.temperature


class Sink(Block):
    """The end of a stream. It takes whatever arrives, and gives it a name."""

    inlet = Inlet()
    flow = Variable(0.0, inlet.flow, description="Flow")
    composition = Variable(0.0, inlet.composition, description="Composition")
    temperature = Variable(298.15, inlet.temperature, description="Temperature")

    def equations(self) -> Equations:
        yield self.flow == self.inlet.flow
        yield self.composition == self.inlet.composition
        yield self.temperature == self.inlet.temperature


class Mixer(Block):
    """Joins `inlets` streams, with no holdup and no heat of mixing.

    When nothing flows, the outlet has the mean of the inlets' compositions and enthalpies.
    """

    outlet = Outlet()

    def __init__(self, *, inlets: int = 2, **values: Any) -> None:
        self.inlets = [Inlet() for _ in range(count("inlets", inlets))]
        super().__init__(**values)

    def equations(self) -> Equations:
        yield self.outlet.flow == sum(inlet.flow for inlet in self.inlets)
        weights = [(inlet.flow + _TRICKLE, inlet) for inlet in self.inlets]
        total = sum(weight for weight, _ in weights)
        yield self.outlet.composition == sum(weight * inlet.composition for weight, inlet in weights) / total
        yield self.outlet.enthalpy == sum(weight * inlet.enthalpy for weight, inlet in weights) / total


class Splitter(Block):
    """Divides a stream among `outlets` streams of the same composition and temperature.

    The last outlet takes the rest. With more than two, `fraction` has one entry for each of the others.
    """

    inlet = Inlet()

    def __init__(self, *, outlets: int = 2, **values: Any) -> None:
        self.outlets = [Outlet() for _ in range(count("outlets", outlets, 2))]
        size = outlets - 1 if outlets > 2 else None
        self.fraction = Parameter(1 / outlets, "1", size=size, min=0, max=1, description="Share of the first outlet")
        shares = values.get("fraction")
        if (
            isinstance(shares, list | tuple)
            and sum(share for share in shares if isinstance(share, int | float)) > 1 + 1e-12
        ):
            raise ModelError(f"A Splitter's fractions add up to more than 1: {shares}. The last outlet takes the rest.")
        super().__init__(**values)

    def equations(self) -> Equations:
        *others, last = self.outlets
        fractions = list(self.fraction) if len(others) > 1 else [self.fraction]
        for outlet, fraction in zip(others, fractions, strict=True):
            yield outlet.flow == fraction * self.inlet.flow
        yield last.flow == self.inlet.flow - sum(outlet.flow for outlet in others)
        for outlet in self.outlets:
            yield from pass_on(self.inlet, outlet)


class _FlowSetter(Block):
    """Sets the flow of its stream, and changes nothing else."""

    inlet = Inlet()
    outlet = Outlet()

    def equations(self) -> Equations:
        yield self.outlet.flow == self.inlet.flow
        yield from pass_on(self.inlet, self.outlet)


class Pump(_FlowSetter):
    """A metering pump: it draws `flow` whatever the head, and does not warm the liquid.

    The block before it must leave the flow open, as `Tank(drain="drawn")` does. It draws even from an empty tank.
    """

    flow = Parameter(0.0, _FlowSetter.inlet.flow, min=0, description="Flow")

    def equations(self) -> Equations:
        yield self.inlet.flow == self.flow
        yield from super().equations()


class Valve(_FlowSetter):
    """A control valve with a linear characteristic: flow = opening · capacity · √(pressure_drop / 1 bar).

    The block before it must leave the flow open, as `Tank(drain="drawn")` does; tie `pressure_drop` to that tank's
    `pressure`. A stream flows one way, so a reversed drop shuts the valve. `Orifice` flows both ways.
    """

    capacity = Parameter(
        1e-3, _FlowSetter.inlet.flow, min=0, description="Flow when fully open at a drop of 1 bar (Kv)"
    )
    opening = Parameter(1.0, "1", min=0, max=1, description="Stem position")
    pressure_drop = Parameter(1e5, "Pa", description="Pressure before the valve less that after it")

    def equations(self) -> Equations:
        yield self.inlet.flow == self.opening * self.capacity * root(maximum(self.pressure_drop / BAR, 0), LAMINAR)
        yield from super().equations()
