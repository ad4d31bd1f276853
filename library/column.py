"""A distillation column in one block."""

from collections.abc import Mapping, Sequence
from typing import Any

from flowsheet import Block, Inlet, ModelError, Outlet, Parameter, Variable, assume, concatenate, der, time
from library.checks import count
from library.laws import Equations, following, offer, on_plain_fluid, on_real_fluid
from library.trays import Trays

_IF_GIVEN = ("efficiency", "tray_time", "drum", "sump")


def _follows_every_species(column: Any) -> bool:
    """the column is not the plain binary one"""
    fluid = column.inlet.fluid
    return column._extended or fluid.weighed or not fluid.fractional or len(fluid.species) > 2


class Column(Block):
    """A column of `stages`: a partial reboiler (1), trays, and a total condenser with its drum (`stages`).

    The feed enters on `feed_stage`, by default the middle one. With a list of stages there is one of `inlets` for each.
    `draws` lists the stages from which liquid leaves by `sides[stage]`, at the flow `side_flow[stage]`. A Murphree
    `efficiency` applies to the trays. With a `tray_time`, a tray keeps its `holdup` behind the weir and lets what is
    above it go in that time; without one, a change of flow passes at once.

    The products hold both levels perfectly: keep the boil-up between the reflux and the reflux plus the feed, or one
    turns negative. To close a level loop yourself, give `drum=Variable(...)` or `sump=Variable(...)`, and draw that
    product with a `Pump` or a `Valve`.

    On a real fluid every stage is at its bubble point and has an energy balance. `pressure` is held at the top, and
    the vapour space holds nothing. To drive the column by its heating, give
    `reboiler_duty=Input(...)` and `boilup=Variable()`.

    On a `Fluid`, `volatility` is that of the first of two species, or a dict by species. The feeds are saturated
    liquids, the products leave at their temperature, and the overflow is constant in the amount that the latent heat
    is stated for. A binary counted by mass or moles, with no molar masses and none of the options, has only the states
    `x`; listing its second species is optional.
    """

    inlet = Inlet(back_pressure="pressure")
    distillate = Outlet()
    bottoms = Outlet()
    volatility = Parameter(2.0, "1", min=0, description="Relative volatility", only_if=on_plain_fluid)
    holdup = Parameter(1.0, inlet.flow * time, min=0, description="Liquid holdup of each stage")
    reflux = Parameter(0.0, distillate.flow, min=0, description="Flow of reflux")
    raised = Variable(0.0, inlet.composition, description="Composition of the boil-up", only_if=_follows_every_species)
    boilup = Parameter(0.0, inlet.flow, min=0, of=raised, description="Flow of vapour")

    def __init__(self, *, stages: int = 10, feed_stage: Any = None, draws: Sequence[int] = (), **values: Any) -> None:
        middle = (count("stages", stages, 3) + 1) // 2
        self._stages = stages
        self._feed_stages = self._trays("feed_stage", middle if feed_stage is None else feed_stage)
        self._draws = self._trays("draws", draws)
        if not self._feed_stages or len(set(self._draws)) < len(self._draws):
            raise ModelError("A Column needs a feed_stage, and has at most one draw from a stage.")
        by_species = isinstance(values.get("volatility"), Mapping | list | tuple)
        self._given = [name for name in _IF_GIVEN if name in values and name not in vars(self)]
        self._extended = bool(self._given or self._draws or len(self._feed_stages) > 1 or by_species)
        self.x = Variable(0.5, "1", size=range(1, stages + 1), min=0, max=1, description="Fraction in the liquid")
        if len(self._feed_stages) > 1:
            self.inlets = [self.inlet, *(Inlet(back_pressure="pressure") for _ in self._feed_stages[1:])]
        if self._draws:
            self.sides = {stage: Outlet() for stage in self._draws}
            labels = [str(stage) for stage in self._draws]
            self.side_flow = Parameter(
                0.0, self.sides[self._draws[0]].flow, size=labels, min=0, description="Flow of a draw"
            )
        if by_species:
            self.volatility = Parameter(1.0, size=self.inlet.composition)
        self._declare_profiles(values)
        self._declare_options()
        super().__init__(**values)

    def _trays(self, option: str, given: Any) -> list[int]:
        stages = [count(option, stage, 2) for stage in (given if isinstance(given, list | tuple) else [given])]
        if any(stage >= self._stages for stage in stages):
            raise ModelError(f"{option} must lie between the reboiler (1) and the condenser ({self._stages}).")
        return stages

    def _declare_profiles(self, values: Mapping[str, Any]) -> None:
        stages, general = range(1, self._stages + 1), _follows_every_species
        for name in {"composition", "vapour"} & values.keys() - vars(self).keys():
            raise ModelError(f"A Column has a {name} for each stage. Start them with `x`, or with a run's `initial`.")

        def profile(labels: range, description: str) -> dict[int, Variable]:
            return {
                j: Variable(0.0, self.inlet.composition, min=0, description=description, only_if=general)
                for j in labels
            }

        def flows(labels: range, description: str) -> Variable:
            return Variable(0.0, self.inlet.flow, size=labels, description=description, only_if=general)

        offer(
            self,
            composition=profile(stages, "Composition of a stage's liquid"),
            vapour=profile(stages[:-1], "Composition of the vapour that leaves a stage"),
            liquid_flow=flows(stages[1:-1], "Liquid that a tray lets down"),
            vapour_flow=flows(stages[:-1], "Vapour that leaves a stage"),
            temperature=Variable(350.0, "K", size=stages, min=0, description="Temperature", only_if=on_real_fluid),
        )

    def _declare_options(self) -> None:
        real: dict[str, Any] = {"only_if": on_real_fluid}
        offer(
            self,
            pressure=following(self.inlet),
            pressure_drop=Parameter(0.0, "delta_Pa", min=0, description="From each stage to the one above", **real),
            reboiler_duty=Variable(0.0, "W", description="Heat added", **real),
            condenser_duty=Variable(0.0, "W", description="Heat removed", **real),
        )
        if "efficiency" in self._given:
            self.efficiency = Parameter(1.0, "1", min=0, description="Murphree vapour efficiency of the trays")
        if "tray_time" in self._given:
            self.tray_time = Parameter(4.0, "s", min=0, description="Time constant of the liquid above a weir")
            self.held = Variable(0.0, self.holdup, size=range(2, self._stages), min=0, description="Liquid on a tray")
        if "drum" in self._given:
            self.drum = Parameter(1.0, self.distillate.flow * time, min=0, description="Holdup of the reflux drum")
        if "sump" in self._given:
            self.sump = Parameter(1.0, self.bottoms.flow * time, min=0, description="Holdup of the reboiler")

    def equations(self) -> Equations:
        fluid = self.inlet.fluid
        if not (fluid.species or fluid.real):
            raise ModelError("A Column parts species, and its fluid has none. Give it some, as in Fluid(['A', 'B']).")
        yield from Trays(self).equations() if _follows_every_species(self) else self._binary()

    def _binary(self) -> Equations:
        feed, (feed_stage,) = self.inlet, self._feed_stages
        x = list(self.x)
        y = [self.volatility * liquid / (1 + (self.volatility - 1) * liquid) for liquid in x[:-1]]
        above, below, rising, fed = (
            flow / self.holdup for flow in (self.reflux, self.reflux + feed.flow, self.boilup, feed.flow)
        )
        yield der(x[0]) == below * (x[1] - x[0]) - rising * (y[0] - x[0])
        for i in range(1, len(y)):
            falling = below if i + 1 < feed_stage else above
            gained = falling * (x[i + 1] - x[i]) + rising * (y[i - 1] - y[i])
            yield der(x[i]) == (gained + fed * (feed.composition[0] - x[i]) if i + 1 == feed_stage else gained)
        yield der(x[-1]) == rising * (y[-1] - x[-1])
        yield self.distillate.flow == self.boilup - self.reflux
        yield self.bottoms.flow == feed.flow - self.distillate.flow
        for product, fraction in ((self.distillate, x[-1]), (self.bottoms, x[0])):
            yield product.composition == concatenate([fraction, 1 - fraction][: len(feed.fluid.species)])
            yield product.temperature == feed.temperature
        assume(
            (self.distillate.flow >= -1e-7) & (self.bottoms.flow >= -1e-7),
            "A product of the column is negative. Keep the boil-up between the reflux and the reflux plus the feed.",
        )
        if len(feed.fluid.species) == 2:
            assume(
                abs(feed.composition.sum() - 1) < 1e-3,
                "The feed's two species do not add up to 1, and a binary Column takes the second for all the rest. "
                "To follow both, give the volatility by species.",
            )
