"""The balances that every well-mixed vessel shares."""

from typing import Any

from flowsheet import Block, HeatPort, Inlet, Outlet, Variable, der
from library.checks import count, require_property
from library.laws import Equations, pass_on


class Vessel(Block):
    """Well-mixed contents, fed by `inlets` streams. A single one is called `inlet`."""

    outlet = Outlet()
    heat = HeatPort(optional=True)
    composition = Variable(0.0, outlet.composition, min=0, description="Composition of the contents")
    temperature = Variable(298.15, outlet.temperature, min=0, description="Temperature of the contents")

    def __init__(self, *, inlets: int = 1, **values: Any) -> None:
        if count("inlets", inlets, 0) == 1:
            self.inlet = Inlet()
        else:
            self.inlets = [Inlet() for _ in range(inlets)]
        super().__init__(**values)

    def _feeds(self) -> list[Inlet]:
        return [self.inlet] if hasattr(self, "inlet") else self.inlets

    def _inflow(self) -> Any:
        return sum(feed.flow for feed in self._feeds())

    def _balances(self, holdup: Any, made: Any = 0, released: Any = 0) -> Equations:
        """Species and energy balances, less the total balance, so that whatever leaves drops out of them.

        `made` and `released` are what else adds to each species and to the enthalpy, per unit of holdup and time.
        """
        fluid = self.outlet.fluid
        dilutions = [(feed.flow / holdup, feed) for feed in self._feeds()]
        carried = sum(dilution * (feed.composition - self.composition) for dilution, feed in dilutions)
        yield self._accumulation(self.composition) == carried + made
        yield from pass_on(self, self.outlet)
        if self.heat.connected:
            require_property(self, fluid, "heat_capacity", "to use its heat port")
            yield self._heat_transfer()
            released = released + self.heat.flow / holdup
        else:
            yield self.heat.temperature == (self.temperature if fluid.thermal else 298.15)
        if fluid.thermal:
            enthalpy = fluid.enthalpy(self.temperature, self.composition)
            carried = sum(dilution * (feed.enthalpy - enthalpy) for dilution, feed in dilutions)
            yield self._accumulation(enthalpy) == carried + released

    def _accumulation(self, content: Any) -> Any:
        return der(content)

    def _heat_transfer(self) -> Any:
        return self.heat.temperature == self.temperature
