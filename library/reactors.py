"""Well-mixed reactors. All are for fluids of constant density, counted by volume."""

from collections.abc import Sequence
from math import log
from typing import Any

from flowsheet import Fluid, ModelError, Parameter, Variable, asinh, constant, der, exp, log10, maximum, sqrt
from library.checks import require_basis
from library.laws import Equations
from library.reactions import Reaction, checked, sources
from library.vessel import Vessel

_DROP = constant(1e-12, "m^3")
_MOLAR = constant(1000.0, "mol/m^3")


class StirredReactor(Vessel):
    """A continuous stirred tank of constant volume, fed by `inlets` streams, in which `reactions` take place."""

    volume = Parameter(1.0, "m^3", min=0, description="Volume of the contents")

    def __init__(self, *, reactions: Sequence[Reaction] = (), inlets: int = 1, **values: Any) -> None:
        self.reactions = checked(reactions)
        super().__init__(inlets=inlets, **values)

    def equations(self) -> Equations:
        require_basis(self, self.outlet.fluid, ["volume"])
        yield self.outlet.flow == self._inflow()
        yield from self._balances(self.volume, *sources(self, self.reactions))


class FedBatchReactor(Vessel):
    """A stirred tank that `inlets` streams fill while `reactions` take place. By default nothing leaves."""

    volume = Variable(1.0, "m^3", min=0, description="Volume of the contents")
    outflow = Parameter(0.0, "m^3/s", min=0, description="Flow drawn off, even from an empty vessel")

    def __init__(self, *, reactions: Sequence[Reaction] = (), inlets: int = 1, **values: Any) -> None:
        self.reactions = checked(reactions)
        super().__init__(inlets=inlets, **values)

    def equations(self) -> Equations:
        require_basis(self, self.outlet.fluid, ["volume"])
        yield self.outlet.flow == self.outflow
        yield der(self.volume) == self._inflow() - self.outflow
        yield from self._balances(maximum(self.volume, _DROP), *sources(self, self.reactions))


class BatchReactor(Vessel):
    """A closed stirred tank of constant volume, in which `reactions` take place. Give it the `fluid`."""

    volume = Parameter(1.0, "m^3", min=0, description="Volume of the contents")

    def __init__(self, *, fluid: Fluid, reactions: Sequence[Reaction] = (), **values: Any) -> None:
        self.reactions = checked(reactions)
        super().__init__(inlets=0, fluid=fluid, **values)

    def equations(self) -> Equations:
        yield self.outlet.flow == 0
        yield from self._balances(self.volume, *sources(self, self.reactions))


class PHTank(StirredReactor):
    """A stirred reactor for strong acids and bases in water, whose pH is defined on both sides of 7.

    The fluid's species "base" is the excess of strong base over strong acid: negative in an acid stream, and
    conserved on mixing. The water is at equilibrium, the solution is ideal, and there is no buffer.
    """

    composition = Variable(0.0, Vessel.outlet.composition, description="Composition of the contents")
    ion_product = Parameter(1e-8, "mol^2/m^6", min=0, description="Ion product of water")
    hydroxide = Variable(1e-4, "mol/m^3", description="Concentration of hydroxide")
    pH = Variable(7.0, "1", description="pH")

    def equations(self) -> Equations:
        if "base" not in self.outlet.fluid.species:
            raise ModelError('A PHTank needs the species "base" in its fluid: the excess of strong base over acid.')
        neutral = sqrt(self.ion_product)
        # The root of OH − Kw/OH = base, written so that it loses no digits in strong acid.
        alkalinity = asinh(self.composition["base"] / (2 * neutral))
        yield self.hydroxide == neutral * exp(alkalinity)
        yield self.pH == alkalinity / log(10) - log10(neutral / _MOLAR)
        yield from super().equations()
