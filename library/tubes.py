"""Equipment that a stream passes through at constant volume: jacket, pipe, tubular reactor, heat exchanger."""

from collections.abc import Sequence
from itertools import pairwise
from math import exp
from typing import Any

from flowsheet import (
    Flowsheet,
    ModelError,
    Parameter,
    Variable,
    assume,
    constant,
    delay,
    der,
    guess,
    maximum,
    when,
    where,
)
from library.checks import count
from library.laws import Equations, Term
from library.reactions import Reaction, checked, sources
from library.thermal import Wall
from library.vessel import FullVessel, Sources

_OF_EVERY_CELL = ("composition", "temperature", "pressure", "vapour_fraction")
_TURNDOWN = 1e-6  # what entered at less than this share of the present flow is taken to have entered at that
_STILL = constant(1e-12, "1/s")  # volumes of a pipe; a flow below this counts as none
_ONE_VOLUME = 1 - exp(-1)


class Cell(FullVessel):
    """A well-mixed volume that is always full. A fluid that states only its mass has the density of water here."""

    def _specific_volume(self) -> Term:
        return self._volume_at(*self._state())

    def _volume_at(self, *state: Term) -> Term:
        fluid = self.outlet.fluid
        if fluid.basis == "mass" and fluid.density is None and not fluid.weighed:
            return constant(1e-3, "m^3/kg")
        return fluid.specific_volume(*state)


class Plug(Cell):
    """The contents of a pipe in which nothing mixes. `composition` and `temperature` are those at its end."""

    first_composition = Parameter(0.0, Cell.outlet.composition, min=0, description="Composition at the start")
    first_temperature = Parameter(298.15, Cell.outlet.temperature, min=0, description="Temperature at the start")
    residence_time = Variable(0.0, "s", min=0, description="Time that what now leaves has spent in the pipe")
    turnover = Variable(0.0, "1", min=0, nominal=1, description="1 − exp(−n), once n volumes have flowed in")
    flushed = Variable(0.0, "1", min=0, max=1, description="1 once the first contents have left, and until then 0")

    def equations(self) -> Equations:
        inlet, age, filled = self.inlet, self.residence_time, self.turnover > _ONE_VOLUME
        flow = inlet.flow * self._volume_at(inlet.temperature, inlet.composition, *self._state()[2:])
        assume(flow / self.volume > -_STILL, "The flow has reversed, which a sharp Pipe cannot follow.")
        rate = maximum(flow / self.volume, _STILL)
        # Unlike the volume that has flowed in, this comes to rest, so there is a steady state.
        yield der(self.turnover) == rate * (1 - self.turnover)
        # What entered during a stop has no volume, so the residence time falls by that stop almost at once.
        yield der(age) == 1 - where(filled, rate / maximum(delay(rate, age), _TURNDOWN * rate), 0)
        # A run that starts from a full pipe, as at a steady state, has its first flow for a past. The residence time
        # must agree with that, or else be found anew if nothing flows.
        resumed, flowing = self.turnover > _ONE_VOLUME + 1e-6, rate > _STILL
        full = when(filled).set(self.flushed, 1).set(age, where(resumed, where(flowing, 1 / rate, 0), age))
        yield full.set(self.turnover, where(resumed & ~flowing, 0, self.turnover))
        flushed = filled | (self.flushed > 0.5)
        yield self.composition == where(flushed, delay(inlet.composition, age), self.first_composition)
        yield self.temperature == where(flushed, delay(inlet.temperature, age), self.first_temperature)
        yield self.outlet.flow == flow / self._specific_volume()
        yield from self._heat_port()
        yield from self._leaving(self.outlet, self._pressure())
        if inlet.fluid.real:
            guess(self.first_composition, inlet.composition)
            guess(self.first_temperature, inlet.temperature)
            self._start_as_fed()


class ReactingCell(Cell):
    """A slice of a tubular reactor, which owns the reactions and the activity."""

    def __init__(self, reactions: Sequence[Reaction], activity: Term, steady: bool, **values: Any) -> None:
        self._kinetics, self._steady = (reactions, activity), steady
        super().__init__(**values)

    def _sources(self) -> Sources:
        return sources(self, *self._kinetics)

    def _accumulation(self, content: Term) -> Term:
        return 0 if self._steady else super()._accumulation(content)


class Jacket(Cell):
    """A well-mixed jacket or coil of constant volume, whose heat port lies beyond a wall that stores no heat."""

    conductance = Parameter(1.0, "W/K", min=0, description="Heat-transfer coefficient times area")

    def _heat_transfer(self) -> Term:
        return self.heat.flow == self.conductance * (self.heat.temperature - self.temperature)


class Pipe(Flowsheet):
    """A full pipe that delays composition and temperature by the dead time volume / flow. A flow change is immediate.

    It is `cells` mixed volumes in series (first-order upwind), so the mean delay is exact at any flow and a front
    spreads by the dead time over √cells. `composition` and `temperature` start every cell. With a `conductance`, the
    pipe has a port `heat` for the outside of its wall, which is at one temperature. On a real fluid it holds one
    phase and loses no pressure; `pressure` and `vapour_fraction` set those of every cell.

    With `sharp=True` nothing mixes, and a front arrives whole when one `volume` has flowed in behind it, also if the
    flow changes or stops. The pipe then has no cells and no wall, and `plug.residence_time` is its dead time. Each
    parcel keeps its volume, and the flow must not reverse.
    """

    volume = Parameter(1.0, "m^3", min=0, description="Volume of the contents")

    def __init__(self, *, cells: int = 10, sharp: bool = False, **values: Any) -> None:
        starts = {name: values.pop(name) for name in _OF_EVERY_CELL if name in values and name not in vars(self)}
        if not isinstance(sharp, bool):
            raise ModelError(f"sharp must be True or False, not {sharp!r}.")
        if sharp:
            if cells != 10 or "conductance" in values or type(self)._cell is not Pipe._cell:
                raise ModelError(
                    "A sharp front has no cells, and so no conductance or reactions. Leave out sharp=True."
                )
            first = {f"first_{name}": starts.pop(name) for name in ("composition", "temperature") if name in starts}
            self.plug = Plug(volume=self.volume, **first, **starts)
            self.inlet, self.outlet = self.plug.inlet, self.plug.outlet
            super().__init__(**values)
            return
        self.cells = [self._cell(index, volume=self.volume / cells, **starts) for index in range(count("cells", cells))]
        for cell, following in pairwise(self.cells):
            self.connect(cell.outlet, following.inlet)
        self.inlet, self.outlet = self.cells[0].inlet, self.cells[-1].outlet
        if "conductance" in values:
            self.conductance = Parameter(0.0, "W/K", min=0, description="Heat-transfer coefficient times area")
            self.walls = [Wall(conductance=self.conductance / cells) for _ in self.cells]
            self.heat = self.walls[0].left
            for wall, cell in zip(self.walls, self.cells, strict=True):
                self.connect(wall.right, cell.heat)
            for wall in self.walls[1:]:
                self.connect(self.heat, wall.left)
        super().__init__(**values)

    def _cell(self, index: int, **values: Any) -> Cell:
        return Cell(**values)


class PlugFlowReactor(Pipe):
    """A `Pipe` in which `reactions` take place, by the method of lines: its error falls as 1 / `cells`.

    If `activity` is given, it is the catalyst's profile, one entry for each cell. With `steady=True` the contents
    follow the feed at once and have no states, as suits a bed whose catalyst ages over days.
    """

    def __init__(
        self, *, reactions: Sequence[Reaction] = (), cells: int = 10, steady: bool = False, **values: Any
    ) -> None:
        self.reactions, self._steady = checked(reactions), steady
        if "activity" in values:
            self.activity = Parameter(1.0, "1", size=count("cells", cells), min=0, description="Catalyst activity")
        super().__init__(cells=cells, **values)

    def _cell(self, index: int, **values: Any) -> Cell:
        activity = self.activity[index] if hasattr(self, "activity") else 1
        return ReactingCell(self.reactions, activity, self._steady, **values)


class HeatExchanger(Flowsheet):
    """Two single-phase streams, each through `cells` mixed volumes, on either side of a wall that stores no heat.

    Its sides are the `Pipe`s `hot` and `cold`: connect them as in `feed >> exchanger.hot >> sink`. The flow is
    `counter_current` unless that is False. The error against plug flow falls as 1 / `cells`. `hot_temperature` and
    `cold_temperature` start every cell of a side; as `Variable(200, "degF")` they also set its unit.
    """

    conductance = Parameter(1.0, "W/K", min=0, description="Heat-transfer coefficient times area")
    hot_volume = Parameter(1.0, "m^3", min=0, description="Volume of the hot side")
    cold_volume = Parameter(1.0, "m^3", min=0, description="Volume of the cold side")

    def __init__(self, *, cells: int = 10, counter_current: bool = True, **values: Any) -> None:
        hot_start, cold_start = (
            {"temperature": values.pop(name)} if name in values else {}
            for name in ("hot_temperature", "cold_temperature")
        )
        self.hot = Pipe(cells=cells, volume=self.hot_volume, **hot_start)
        self.cold = Pipe(cells=cells, volume=self.cold_volume, **cold_start)
        self.walls = [Wall(conductance=self.conductance / cells) for _ in range(cells)]
        opposite = self.cold.cells[::-1] if counter_current else self.cold.cells
        for hot, wall, cold in zip(self.hot.cells, self.walls, opposite, strict=True):
            self.connect(hot.heat, wall.left)
            self.connect(wall.right, cold.heat)
        self.duty = Variable(sum(wall.duty for wall in self.walls), "W", description="Heat from hot to cold")
        super().__init__(**values)
