"""A vessel of gas, whose pressure follows from what it holds."""

from collections.abc import Sequence
from typing import Any

from flowsheet import Parameter, Variable, der, guess
from library.checks import require_real
from library.laws import ATMOSPHERE, Equations, Term
from library.reactions import Reaction, checked, sources
from library.vessel import Vessel


class GasVessel(Vessel):
    """A rigid, well-mixed vessel of gas, fed by `inlets` streams. With `reactions` it is a gas-phase reactor.

    Its states are the pressure, the temperature and the composition. The gas warms as it is compressed, and the wall
    stores no heat. A `Valve` or a `Compressor` before it discharges against its pressure, and one after it draws from
    it. Before any other block, give it an `outflow`. With its outlet unconnected it is closed.
    """

    volume = Parameter(1.0, "m^3", min=0, description="Volume")
    pressure = Variable(ATMOSPHERE, "Pa", min=0, description="Absolute pressure")

    _phase = 1.0

    def __init__(self, *, reactions: Sequence[Reaction] = (), inlets: int = 1, **values: Any) -> None:
        self.reactions = checked(reactions)
        if "outflow" in values:
            self.outflow = Parameter(0.0, self.outlet.flow, min=0, description="Flow drawn off")
        super().__init__(inlets=inlets, **values)

    def equations(self) -> Equations:
        require_real(self, self.outlet.fluid, "volume as a gas at a pressure")
        specific, changes = self._specific_volume(), sources(self, self.reactions)
        holdup = self.volume / specific
        if "outflow" in vars(self):
            yield self.outlet.flow == self.outflow
        elif not self.outlet.connected:
            yield self.outlet.flow == 0
        if self._feeds():
            guess(self.pressure, self._feeds()[0].pressure)
        yield -der(specific) / specific == (self._inflow() - self.outlet.flow) / holdup + changes.grown
        yield from self._balances(holdup, changes)

    def _warming(self, enthalpy: Term) -> Term:
        return der(enthalpy) - self._specific_volume() * der(self.pressure)
