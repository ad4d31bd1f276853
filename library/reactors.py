"""Well-mixed reactors."""

from collections.abc import Sequence
from typing import Any

from flowsheet import Fluid, Parameter, Variable, constant, der, maximum
from library.laws import Equations
from library.reactions import Reaction, checked, sources
from library.vessel import FullVessel, Sources, Vessel

_DROP = constant(1e-12, "m^3")


class StirredReactor(FullVessel):
    """A continuous stirred tank of constant volume, fed by `inlets` streams, in which `reactions` take place.

    It is full of liquid, or of gas at a pressure that is held. `GasVessel` is a reactor whose pressure is free.
    """

    def __init__(self, *, reactions: Sequence[Reaction] = (), inlets: int = 1, **values: Any) -> None:
        self.reactions = checked(reactions)
        super().__init__(inlets=inlets, **values)

    def _sources(self) -> Sources:
        return sources(self, self.reactions)


class FedBatchReactor(Vessel):
    """A stirred tank that `inlets` streams fill while `reactions` take place. By default nothing leaves."""

    volume = Variable(1.0, "m^3", min=0, description="Volume of the contents")
    outflow = Parameter(0.0, "m^3/s", min=0, of=Vessel.outlet, description="Flow drawn off, even from an empty vessel")

    def __init__(self, *, reactions: Sequence[Reaction] = (), inlets: int = 1, **values: Any) -> None:
        self.reactions = checked(reactions)
        super().__init__(inlets=inlets, **values)

    def equations(self) -> Equations:
        specific, changes = self._specific_volume(), sources(self, self.reactions)
        yield self.outlet.flow == self.outflow / specific
        yield der(self.volume) == specific * self._inflow() - self.outflow + self.volume * self._swelling(changes)
        yield from self._balances(maximum(self.volume, _DROP) / specific, changes)


class BatchReactor(Vessel):
    """A closed stirred tank of constant volume, in which `reactions` take place. Give it the `fluid`.

    Its pressure is held, so on a real fluid `volume` is that of the contents as they are now, and serves only to turn
    a heat flow into a rise in temperature. A `FedBatchReactor` follows the volume, and a `GasVessel` the pressure.
    """

    volume = Parameter(1.0, "m^3", min=0, description="Volume of the contents")

    def __init__(self, *, fluid: Fluid, reactions: Sequence[Reaction] = (), **values: Any) -> None:
        self.reactions = checked(reactions)
        super().__init__(inlets=0, fluid=fluid, **values)

    def equations(self) -> Equations:
        yield self.outlet.flow == 0
        yield from self._balances(self.volume / self._specific_volume(), sources(self, self.reactions))
