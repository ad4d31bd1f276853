"""Distillation with constant relative volatilities, holdups and molar overflow, and so without energy balances."""

from typing import Any

from flowsheet import Block, Fluid, Inlet, ModelError, Outlet, Parameter, Variable, concatenate, der, time
from library.checks import count, require_basis
from library.laws import Equations, equilibrium


class _Holdup(Block):
    """A constant amount of well-mixed liquid in a column."""

    outlet = Outlet()
    holdup = Parameter(1.0, outlet.flow * time, min=0, description="Liquid holdup")
    composition = Variable(0.0, outlet.composition, min=0, max=1, description="Composition of the liquid")

    def _balance(self, entering: list[Inlet], vapour: Outlet | None = None) -> Equations:
        require_basis(self, self.outlet.fluid, ["mole", "mass"])
        if self.outlet.fluid.thermal:
            raise ModelError(f"{type(self).__name__} has no energy balance. Leave heat_capacity out of its fluid.")
        gained = sum(port.flow * (port.composition - self.composition) for port in entering)
        if vapour is not None:
            gained = gained - vapour.flow * (vapour.composition - self.composition)
        yield self.holdup * der(self.composition) == gained
        yield self.outlet.composition == self.composition


class _Boiling(_Holdup):
    """Liquid from above, and vapour in equilibrium with the holdup."""

    inlet = Inlet()
    vapour = Outlet(fluid=Fluid.vapour)
    volatility = Parameter(1.0, "1", size=inlet.composition, min=0, description="Relative volatilities")

    def equations(self) -> Equations:
        yield self.vapour.composition == equilibrium(self.outlet.fluid, self.composition, self.volatility)


class Stage(_Boiling):
    """An equilibrium stage for any number of species. What the fluid does not list has volatility 1.

    Liquid comes down through `inlet` and leaves by `outlet`; vapour rises from `below` to `vapour`. A `feed` is a
    saturated liquid. Holdup and molar overflow are constant, so a change of flow passes at once.
    """

    below = Inlet(fluid=Fluid.vapour)
    feed = Inlet(optional=True)

    def equations(self) -> Equations:
        liquids = [self.inlet, self.feed] if self.feed.connected else [self.inlet]
        yield self.outlet.flow == sum(port.flow for port in liquids)
        yield self.vapour.flow == self.below.flow
        yield from super().equations()
        yield from self._balance([*liquids, self.below], self.vapour)


class Reboiler(_Boiling):
    """A partial reboiler, which is one equilibrium stage. Its level is held perfectly by the bottoms, `outlet`."""

    boilup = Parameter(0.0, _Holdup.outlet.flow, min=0, description="Flow of vapour")

    def equations(self) -> Equations:
        yield self.vapour.flow == self.boilup
        yield self.outlet.flow == self.inlet.flow - self.boilup
        yield from super().equations()
        yield from self._balance([self.inlet], self.vapour)


class RefluxCondenser(_Holdup):
    """A total condenser and its drum. `outlet` returns the reflux; the `distillate` holds the level perfectly."""

    inlet = Inlet()
    outlet = Outlet(fluid=Fluid.liquid)
    distillate = Outlet(fluid=Fluid.liquid)
    reflux = Parameter(0.0, inlet.flow, min=0, description="Flow of reflux")

    def equations(self) -> Equations:
        yield self.outlet.flow == self.reflux
        yield self.distillate.flow == self.inlet.flow - self.reflux
        yield self.distillate.composition == self.composition
        yield from self._balance([self.inlet])


class Column(Block):
    """A binary column: a `Reboiler` (stage 1), `Stage`s, and a `RefluxCondenser` (stage `stages`), in one block.

    The feed is a saturated liquid and enters on `feed_stage`, by default the middle one. The fluid's first species is
    the one that `x` follows; listing the second is optional. Both products leave at the feed's temperature, and they
    hold the levels perfectly: keep the boil-up between the reflux and the reflux plus the feed, or one turns negative.
    """

    inlet = Inlet()
    distillate = Outlet()
    bottoms = Outlet()
    volatility = Parameter(2.0, "1", min=0, description="Volatility of the first species relative to the second")
    holdup = Parameter(1.0, inlet.flow * time, min=0, description="Liquid holdup of each stage")
    reflux = Parameter(0.0, inlet.flow, min=0, description="Flow of reflux")
    boilup = Parameter(0.0, inlet.flow, min=0, description="Flow of vapour")

    def __init__(self, *, stages: int = 10, feed_stage: int | None = None, **values: Any) -> None:
        middle = (count("stages", stages, 3) + 1) // 2
        self._feed_stage = middle if feed_stage is None else feed_stage
        if count("feed_stage", self._feed_stage, 2) >= stages:
            raise ModelError(f"feed_stage must lie between the reboiler (1) and the condenser ({stages}).")
        self.x = Variable(0.5, "1", size=range(1, stages + 1), min=0, max=1, description="Fraction in the liquid")
        super().__init__(**values)

    def equations(self) -> Equations:
        feed = self.inlet
        require_basis(self, feed.fluid, ["mole", "mass"])
        if len(feed.fluid.species) not in (1, 2):
            raise ModelError("A Column is binary: give its fluid one or two species, or build a column from Stages.")
        x = list(self.x)
        y = [self.volatility * liquid / (1 + (self.volatility - 1) * liquid) for liquid in x[:-1]]
        above, below, rising, fed = (
            flow / self.holdup for flow in (self.reflux, self.reflux + feed.flow, self.boilup, feed.flow)
        )
        yield der(x[0]) == below * (x[1] - x[0]) - rising * (y[0] - x[0])
        for i in range(1, len(y)):
            falling = below if i + 1 < self._feed_stage else above
            gained = falling * (x[i + 1] - x[i]) + rising * (y[i - 1] - y[i])
            yield der(x[i]) == (gained + fed * (feed.composition[0] - x[i]) if i + 1 == self._feed_stage else gained)
        yield der(x[-1]) == rising * (y[-1] - x[-1])
        yield self.distillate.flow == self.boilup - self.reflux
        yield self.bottoms.flow == feed.flow - self.distillate.flow
        for product, fraction in ((self.distillate, x[-1]), (self.bottoms, x[0])):
            yield product.composition == concatenate([fraction, 1 - fraction][: len(feed.fluid.species)])
            yield product.temperature == feed.temperature
