"""Three laboratory rigs of tanks that drain into each other."""

from typing import Any

from flowsheet import Flowsheet, Input, Parameter, Variable, constant, minimum, smooth_max
from library.instruments import PI
from library.laws import Equations
from library.streams import Feed, Splitter
from library.tanks import Tank


def _level(flow: float, discharge: float, tank: int) -> Variable:
    """The level, in cm, at which a gravity outlet passes `flow`."""
    return Variable((flow / discharge) ** 2, "cm", min=0, description=f"Level of tank {tank}")


_JET = (2 * 981) ** 0.5  # Torricelli's √(2g), in cm and s


class QuadrupleTank(Flowsheet):
    """The quadruple tank of Johansson, in its minimum-phase setting.

    Each pump feeds one lower tank (1, 2) and the upper tank (4, 3) above the other. For the non-minimum-phase setting
    give v1=3.15, v2=3.15, k1=3.14, k2=3.29, gamma1=0.43, gamma2=0.34, and start from its steady state.
    """

    h1 = _level(3 * (0.7 * 3.33 + 0.4 * 3.35), 0.071 * _JET, 1)
    h2 = _level(3 * (0.6 * 3.35 + 0.3 * 3.33), 0.057 * _JET, 2)
    h3 = _level(3 * 0.4 * 3.35, 0.071 * _JET, 3)
    h4 = _level(3 * 0.3 * 3.33, 0.057 * _JET, 4)
    v1 = Input(3.0, "V", min=0, max=10, description="Voltage of pump 1")
    v2 = Input(3.0, "V", min=0, max=10, description="Voltage of pump 2")
    k1 = Parameter(3.33, "cm^3/V/s", min=0, description="Gain of pump 1")
    k2 = Parameter(3.35, "cm^3/V/s", min=0, description="Gain of pump 2")
    gamma1 = Parameter(0.7, "1", min=0, max=1, description="Share of pump 1 that goes to tank 1")
    gamma2 = Parameter(0.6, "1", min=0, max=1, description="Share of pump 2 that goes to tank 2")
    A1 = Parameter(28.0, "cm^2", min=0, description="Cross-section of tank 1")
    A2 = Parameter(32.0, "cm^2", min=0, description="Cross-section of tank 2")
    A3 = Parameter(28.0, "cm^2", min=0, description="Cross-section of tank 3")
    A4 = Parameter(32.0, "cm^2", min=0, description="Cross-section of tank 4")
    a1 = Parameter(0.071, "cm^2", min=0, description="Outlet of tank 1")
    a2 = Parameter(0.057, "cm^2", min=0, description="Outlet of tank 2")
    a3 = Parameter(0.071, "cm^2", min=0, description="Outlet of tank 3")
    a4 = Parameter(0.057, "cm^2", min=0, description="Outlet of tank 4")

    def __init__(self, **values: Any) -> None:
        jet = constant(_JET, "cm^0.5/s")
        self.pump1, self.valve1 = Feed(flow=self.k1 * self.v1), Splitter(fraction=self.gamma1)
        self.pump2, self.valve2 = Feed(flow=self.k2 * self.v2), Splitter(fraction=self.gamma2)
        self.tank1 = Tank(level=self.h1, area=self.A1, discharge=self.a1 * jet, inlets=2)
        self.tank2 = Tank(level=self.h2, area=self.A2, discharge=self.a2 * jet, inlets=2)
        self.tank3 = Tank(level=self.h3, area=self.A3, discharge=self.a3 * jet)
        self.tank4 = Tank(level=self.h4, area=self.A4, discharge=self.a4 * jet)
        self.pump1 >> self.valve1 >> self.tank1
        self.pump2 >> self.valve2 >> self.tank2
        self.valve1 >> self.tank4 >> self.tank2
        self.valve2 >> self.tank3 >> self.tank1
        super().__init__(**values)


class SextupleTank(Flowsheet):
    """The six spherical tanks of Salau, Secchi and Trierweiler (2007). Every number is a stand-in.

    Feed 1 is split between tank 5, which drains through 3 into 1, and tank 4; feed 2 likewise between tanks 6 and 3.
    PI controllers hold h3 and h4 with the outlet valves. The zero is in the right half-plane where x1 + x2 > 1.
    """

    time_unit = "min"
    h1 = _level(7500, 2200, 1)
    h2 = _level(7500, 2200, 2)
    h3 = Variable(15.0, "cm", min=0, description="Level of tank 3")
    h4 = Variable(15.0, "cm", min=0, description="Level of tank 4")
    h5 = _level(0.7 * 7500, 1600, 5)
    h6 = _level(0.7 * 7500, 1600, 6)
    I3 = Variable(0.0, "cm", nominal=1, description="Integral action on tank 3")
    I4 = Variable(0.0, "cm", nominal=1, description="Integral action on tank 4")
    R3 = Variable(1936.5, "cm^2.5/min", description="Valve of tank 3")
    R4 = Variable(1936.5, "cm^2.5/min", description="Valve of tank 4")
    F1 = Input(7500.0, "cm^3/min", min=0, description="Feed 1")
    F2 = Input(7500.0, "cm^3/min", min=0, description="Feed 2")
    x1 = Input(0.7, "1", min=0, max=1, description="Share of feed 1 that goes to tank 5")
    x2 = Input(0.7, "1", min=0, max=1, description="Share of feed 2 that goes to tank 6")
    leak1 = Parameter(0.0, "cm^3/min", nominal=1000, description="Loss from feed 1, before its split")
    leak2 = Parameter(0.0, "cm^3/min", nominal=1000, description="Loss from feed 2, before its split")
    D1 = Parameter(35.0, "cm", min=0, description="Diameter of tank 1")
    D2 = Parameter(35.0, "cm", min=0, description="Diameter of tank 2")
    D3 = Parameter(30.0, "cm", min=0, description="Diameter of tank 3")
    D4 = Parameter(30.0, "cm", min=0, description="Diameter of tank 4")
    D5 = Parameter(25.0, "cm", min=0, description="Diameter of tank 5")
    D6 = Parameter(25.0, "cm", min=0, description="Diameter of tank 6")
    R1 = Parameter(2200.0, "cm^2.5/min", min=0, description="Valve of tank 1")
    R2 = Parameter(2200.0, "cm^2.5/min", min=0, description="Valve of tank 2")
    R5 = Parameter(1600.0, "cm^2.5/min", min=0, description="Valve of tank 5")
    R6 = Parameter(1600.0, "cm^2.5/min", min=0, description="Valve of tank 6")
    R3s = Parameter(7500 / 15**0.5, "cm^2.5/min", min=0, description="Valve of tank 3 at rest")
    R4s = Parameter(7500 / 15**0.5, "cm^2.5/min", min=0, description="Valve of tank 4 at rest")
    h3s = Parameter(15.0, "cm", min=0, description="Set point of tank 3")
    h4s = Parameter(15.0, "cm", min=0, description="Set point of tank 4")
    KP = Parameter(-150.0, "cm^1.5/min", description="Gain of both controllers")
    TI = Parameter(2.0, "min", min=0, description="Reset time of both controllers")

    def __init__(self, **values: Any) -> None:
        self.feed1, self.valve1 = Feed(flow=self.F1 - self.leak1), Splitter(fraction=self.x1)
        self.feed2, self.valve2 = Feed(flow=self.F2 - self.leak2), Splitter(fraction=self.x2)
        self.tank1 = Tank(shape="sphere", level=self.h1, diameter=self.D1, discharge=self.R1)
        self.tank2 = Tank(shape="sphere", level=self.h2, diameter=self.D2, discharge=self.R2)
        self.tank3 = Tank(shape="sphere", level=self.h3, diameter=self.D3, discharge=self.R3, inlets=2)
        self.tank4 = Tank(shape="sphere", level=self.h4, diameter=self.D4, discharge=self.R4, inlets=2)
        self.tank5 = Tank(shape="sphere", level=self.h5, diameter=self.D5, discharge=self.R5)
        self.tank6 = Tank(shape="sphere", level=self.h6, diameter=self.D6, discharge=self.R6)
        tuning: dict[str, Any] = {"unit": "cm", "output_unit": "cm^2.5/min", "gain": self.KP, "integral_time": self.TI}
        self.pi3 = PI(measurement=self.h3, setpoint=self.h3s, bias=self.R3s, integral=self.I3, output=self.R3, **tuning)
        self.pi4 = PI(measurement=self.h4, setpoint=self.h4s, bias=self.R4s, integral=self.I4, output=self.R4, **tuning)
        self.feed1 >> self.valve1 >> self.tank5 >> self.tank3 >> self.tank1
        self.feed2 >> self.valve2 >> self.tank6 >> self.tank4 >> self.tank2
        self.valve1 >> self.tank4
        self.valve2 >> self.tank3
        super().__init__(**values)


class CascadedTanks(Flowsheet):
    """The cascaded tanks of Schoukens and Noël: a pump fills one tank, which drains into another. Both overflow.

    No dimensions are published, so the levels have no unit, and `upper` is 10 at the rim. The sensor is linear, but
    levels off towards a `floor` and saturates. The parameters are stand-ins of the right size, from which to fit the
    rig's record; by default the floor is out of reach.
    """

    upper = Variable((2.8 * 0.04 / 0.045) ** 2, min=0, description="Level of the upper tank")
    lower = Variable((2.8 * 0.04 / 0.05) ** 2, min=0, description="Level of the lower tank")
    y = Variable(5.0, "V", description="Reading of the lower tank's sensor")
    u = Input(2.8, "V", min=0, max=10, description="Voltage of the pump")
    pump = Parameter(0.04, min=0, description="Flow per volt")
    k1 = Parameter(0.045, nominal=0.05, description="Outflow of the upper tank per root of level")
    k2 = Parameter(0.05, nominal=0.05, description="Outflow of the lower tank per root of level")
    c1 = Parameter(0.0, nominal=0.01, description="Further outflow of the upper tank per level")
    c2 = Parameter(0.0, nominal=0.01, description="Further outflow of the lower tank per level")
    area = Parameter(1.0, min=0, description="Cross-section of the lower tank over that of the upper")
    spill = Parameter(0.5, min=0, max=1, description="Share of the upper overflow that lands in the lower tank")
    rim = Parameter(10.0, min=0, description="Level at which the lower tank overflows")
    spill_time = Parameter(2.0, "s", min=0, description="Time constant of the water above a rim")
    gain = Parameter(1.0, "V", min=0, description="Reading per level")
    offset = Parameter(0.0, "V", nominal=1, description="Reading of the empty tank, were there no floor")
    floor = Parameter(-1.0, "V", description="Least reading")
    knee = Parameter(1e-6, "V", min=1e-6, nominal=1, description="Width of the bend towards the floor")
    saturation = Parameter(10.0, "V", description="Greatest reading")

    def __init__(self, **values: Any) -> None:
        self.supply = Feed(flow=self.pump * self.u)
        self.tank1 = Tank(
            level=self.upper, discharge=self.k1, linear_discharge=self.c1, height=10, spill_time=self.spill_time
        )
        self.tank2 = Tank(
            level=self.lower,
            discharge=self.k2,
            linear_discharge=self.c2,
            height=self.rim,
            spill_time=self.spill_time,
            area=self.area,
            inlets=2,
        )
        self.splash = Splitter(fraction=self.spill)
        self.supply >> self.tank1 >> self.tank2
        self.tank1.overflow >> self.splash >> self.tank2
        super().__init__(**values)

    def equations(self) -> Equations:
        yield self.y == minimum(
            smooth_max(self.gain * self.lower + self.offset, self.floor, self.knee), self.saturation
        )
