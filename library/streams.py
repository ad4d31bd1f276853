"""Where streams start, end, join and part."""

from typing import Any

from flowsheet import Block, Fluid, Inlet, ModelError, Outlet, Parameter, Variable, assume
from library.checks import count
from library.laws import ATMOSPHERE, TRICKLE, Equations, Term, admit, following, leave, offer, on_real_fluid, pass_on


class Feed(Block):
    """A stream of given flow, composition and temperature.

    Its `fluid` (plain water unless given) spreads to every block downstream. A real fluid also has a `pressure`, and
    is liquid, vapour or both as those decide. For a saturated one, give `vapour_fraction` and only one of temperature
    and pressure: `Feed(fluid=Steam(), pressure="3 bar", vapour_fraction=1)`.
    """

    pressure: Term
    fluid = Fluid()
    outlet = Outlet()
    flow = Parameter(0.0, outlet.flow, min=0, description="Flow")
    composition = Parameter(0.0, outlet.composition, description="Composition")
    temperature = Parameter(298.15, outlet.temperature, min=0, description="Temperature")

    def __init__(self, **values: Any) -> None:
        offer(self, pressure=Parameter(ATMOSPHERE, "Pa", min=0, description="Absolute pressure", only_if=on_real_fluid))
        self._found = ""  # the one of temperature and pressure that follows from the other
        if "vapour_fraction" in values and "vapour_fraction" not in vars(self):
            self.vapour_fraction = Parameter(
                0.0, "1", min=0, max=1, description="Share of vapour", only_if=on_real_fluid
            )
            if "temperature" in values and "pressure" in values:
                raise ModelError(
                    "A Feed with a vapour_fraction is saturated. Give its temperature or its pressure, not both."
                )
            self._found = "pressure" if "temperature" in values else "temperature"
            values[self._found] = Variable()
        super().__init__(**values)

    def equations(self) -> Equations:
        outlet, fluid = self.outlet, self.outlet.fluid
        yield outlet.flow == self.flow
        yield outlet.temperature == self.temperature
        if not fluid.real:
            if fluid.fractional:
                assume(self.composition.sum() <= 1.001, "The feed's fractions add up to more than 1.")
            yield outlet.composition == self.composition
            return
        if self._found == "temperature":
            phases = fluid.flash(self.pressure, self.composition, vapour_fraction=self.vapour_fraction)
            yield self.temperature == phases.temperature
        elif self._found == "pressure":
            phases = fluid.flash(
                None, self.composition, temperature=self.temperature, vapour_fraction=self.vapour_fraction
            )
            yield self.pressure == phases.pressure
        else:
            phases = fluid.flash(self.pressure, self.composition, temperature=self.temperature)
        yield outlet.composition == fluid.normalized(self.composition)
        yield from leave(outlet, self.pressure, phases.enthalpy, phases.vapour_fraction)


class Sink(Block):
    """The end of a stream. It takes whatever arrives, and gives it a name.

    On a real fluid, a `pressure` that is given is what a valve or a compressor upstream discharges against.
    """

    inlet = Inlet(back_pressure="pressure")
    flow = Variable(0.0, inlet.flow, description="Flow")
    composition = Variable(0.0, inlet.composition, description="Composition")
    temperature = Variable(298.15, inlet.temperature, description="Temperature")

    def __init__(self, **values: Any) -> None:
        offer(self, pressure=following(self.inlet))
        super().__init__(**values)

    def equations(self) -> Equations:
        yield self.flow == self.inlet.flow
        yield self.composition == self.inlet.composition
        yield self.temperature == self.inlet.temperature


class Mixer(Block):
    """Joins `inlets` streams, with no holdup. A real fluid leaves at equilibrium, and so may boil.

    When nothing flows, the outlet has the mean of the inlets' compositions and enthalpies.
    """

    pressure: Term
    outlet = Outlet()

    def __init__(self, *, inlets: int = 2, **values: Any) -> None:
        self.inlets = [Inlet(back_pressure="pressure") for _ in range(count("inlets", inlets))]
        offer(self, pressure=following(self.inlets[0]))
        super().__init__(**values)

    def equations(self) -> Equations:
        inlets, outlet = self.inlets, self.outlet
        yield outlet.flow == sum(inlet.flow for inlet in inlets)
        weights = [(inlet.flow + TRICKLE, inlet) for inlet in inlets]
        total = sum(weight for weight, _ in weights)
        yield outlet.composition == sum(weight * inlet.composition for weight, inlet in weights) / total
        yield outlet.enthalpy == sum(weight * inlet.enthalpy for weight, inlet in weights) / total
        yield outlet.pressure == self.pressure
        admit(inlets, outlet.pressure)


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
