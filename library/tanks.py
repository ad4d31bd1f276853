"""An open tank of liquid."""

from math import pi
from typing import Any

from flowsheet import HydraulicPort, ModelError, Outlet, Parameter, Variable, clip, constant, der, maximum, supplied
from library.checks import one_of
from library.laws import GRAVITY, Equations, Term, root
from library.vessel import Vessel

_FILM = 1e-6  # m; below this level a tank counts as empty
_TIP = 1e-3  # share of a sphere's or cone's height within which its section stops shrinking
_SUCTION = constant(1e-3, "m")  # a pump starts to lose its prime below this level
_ONLY_WITH = {
    "area": 'shape="cylinder"',
    "diameter": 'shape="sphere" or shape="cone"',
    "discharge": 'drain="gravity"',
    "linear_discharge": 'drain="gravity"',
    "outflow": 'drain="pumped"',
    "spill_time": "a height",
}


class Tank(Vessel):
    """An open, well-mixed tank of liquid, fed by `inlets` streams.

    `shape` is "cylinder" (any constant `area`), "sphere" (`diameter`) or "cone" (point down, `diameter` at `height`).

    `drain` is "gravity" (outflow = discharge · √level, plus linear_discharge · level if that is given), "pumped" (the
    given `outflow`, fading over the last millimetre) or "drawn" (whatever the `Pump` or `Valve` after it takes).

    A tank that has a `height` spills what rises above it through its `overflow` outlet; a sphere without one must
    not fill up. The hydraulic port `bottom` joins tanks whose flow may reverse. It carries no species or heat, so it is
    for plain liquids only. The density is that of water unless the fluid states one. On a real fluid,
    `top_pressure` is that above the liquid, and a drawn outlet has the liquid's head on top of it.
    """

    bottom = HydraulicPort(pressure="delta_Pa", optional=True)
    level = Variable(0.0, "m", min=0, description="Depth of liquid")
    volume = Variable(0.0, "m^3", description="Volume of liquid")
    pressure = Variable(0.0, "delta_Pa", description="Gauge pressure at the bottom")

    _pressure_name, _phase = "top_pressure", 0.0

    def __init__(self, *, shape: str = "cylinder", drain: str = "gravity", inlets: int = 1, **values: Any) -> None:
        self._shape = one_of("shape", shape, ("cylinder", "sphere", "cone"))
        self._drain = one_of("drain", drain, ("gravity", "pumped", "drawn"))
        if shape == "cylinder":
            self.area = Parameter(1.0, "m^2", min=0, description="Cross-section of a cylinder")
        else:
            self.diameter = Parameter(1.0, "m", min=0, description="Diameter of a sphere, or of a cone at its top")
        if drain == "gravity":
            self.discharge = Parameter(0.01, "m^2.5/s", min=0, description="Gravity outflow per root of level")
            if "linear_discharge" in values:
                self.linear_discharge = Parameter(0.0, "m^2/s", description="Further gravity outflow per level")
        if drain == "pumped":
            self.outflow = Parameter(0.0, "m^3/s", min=0, of=self.outlet, description="Pumped flow")
        if "height" in values or shape == "cone":
            self.height = Parameter(1.0, "m", min=0, description="Level of the rim")
            self.spill_time = Parameter(1.0, "s", min=0, description="Time constant of the liquid above the rim")
            self.overflow = Outlet()
        for name, option in _ONLY_WITH.items():
            if name in values and not hasattr(self, name):
                raise ModelError(f"A Tank has {name!r} only with {option}.")
        super().__init__(inlets=inlets, **values)

    def equations(self) -> Equations:
        fluid, specific = self.outlet.fluid, self._specific_volume()
        section, volume = self._geometry()
        net_inflow = specific * (self._inflow() - self.outlet.flow) + volume * self._swelling()
        if hasattr(self, "overflow"):
            yield self.overflow.flow == section * maximum(self.level - self.height, 0) / self.spill_time / specific
            yield from self._leaving(self.overflow, self._pressure())
            net_inflow = net_inflow - specific * self.overflow.flow
        if self.bottom.connected:
            if fluid.species or fluid.thermal:
                raise ModelError(
                    "A Tank's bottom port carries no species or heat, and this tank's fluid has them. "
                    'Use drain="drawn" and a Valve on its outlet.'
                )
            net_inflow = net_inflow + self.bottom.flow
            supplied(flow=self.bottom.flow / specific)
        yield section * der(self.level) == net_inflow
        yield self.volume == volume
        yield self.pressure == self._density() * GRAVITY * self.level
        yield self.bottom.pressure == self.pressure
        yield from self._outflow(specific)
        yield from self._balances(maximum(volume, section * constant(_FILM, "m")) / specific)

    def _density(self) -> Term:
        fluid = self.outlet.fluid
        return fluid.mass_density(*self._state()) if fluid.real else constant(fluid.density or 1000.0, "kg/m^3")

    def _outlet_pressure(self) -> Term:
        return self._pressure() + self.pressure if self._drain == "drawn" else self._pressure()

    def _geometry(self) -> tuple[Term, Term]:
        """The area of the surface, kept above zero, and the volume under it."""
        level = self.level
        if self._shape == "cylinder":
            return self.area, self.area * level
        if self._shape == "sphere":
            depth = clip(level, _TIP * self.diameter, (1 - _TIP) * self.diameter)
            return pi * depth * (self.diameter - depth), pi * level**2 * (self.diameter / 2 - level / 3)
        spread = pi / 4 * (self.diameter / self.height) ** 2
        return spread * maximum(level, _TIP * self.height) ** 2, spread * level**3 / 3

    def _outflow(self, specific: Term) -> Equations:
        if self._drain == "gravity":
            linear = self.linear_discharge * self.level if hasattr(self, "linear_discharge") else 0
            yield self.outlet.flow == (self.discharge * root(self.level, _FILM) + linear) / specific
        elif self._drain == "pumped":
            yield self.outlet.flow == self.outflow * clip(self.level / _SUCTION, 0, 1) / specific
