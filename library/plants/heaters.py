"""The Temperature Control Lab."""

from typing import Any

from flowsheet import Flowsheet, Input, Parameter, Variable
from library.instruments import Lag
from library.thermal import Ambient, Heater, Radiation, ThermalMass, Wall


class TemperatureControlLab(Flowsheet):
    """Hedengren's Temperature Control Lab: two heaters that warm the room and each other, each with a lagging sensor.

    Heat passes by convection and radiation. The coefficients, gains, lag and room temperature are fitted to a record
    of one board by J. Hedengren; fit them again for another. It starts at rest, at that room's temperature.
    """

    Th1 = Variable(23.6, "degC", description="Temperature of heater 1")
    Th2 = Variable(23.6, "degC", description="Temperature of heater 2")
    T1 = Variable(23.6, "degC", description="Reading of sensor 1")
    T2 = Variable(23.6, "degC", description="Reading of sensor 2")
    Q1 = Input(0.0, "%", min=0, max=100, description="Setting of heater 1")
    Q2 = Input(0.0, "%", min=0, max=100, description="Setting of heater 2")
    gain1 = Parameter(0.0064, "W/%", min=0, description="Gain of heater 1")
    gain2 = Parameter(0.0033, "W/%", min=0, description="Gain of heater 2")
    U = Parameter(5.1, "W/m^2/K", min=0, description="Heat-transfer coefficient to the room")
    Us = Parameter(4.6, "W/m^2/K", min=0, description="Heat-transfer coefficient between the heaters")
    lag = Parameter(17.5, "s", min=0, description="Time constant of the sensors")
    room = Parameter(23.6, "degC", description="Temperature of the room")
    capacity = Parameter(2.0, "J/K", min=0, description="Heat capacity of a heater")
    A = Parameter(10.0, "cm^2", min=0, description="Area of a heater that faces the room")
    As = Parameter(2.0, "cm^2", min=0, description="Area of a heater that faces the other")
    emissivity = Parameter(0.9, "1", min=0, max=1, description="Emissivity")

    def __init__(self, **values: Any) -> None:
        self.air = Ambient(temperature=self.room)
        self.heater1 = Heater(power=self.gain1 * self.Q1)
        self.heater2 = Heater(power=self.gain2 * self.Q2)
        self.body1 = ThermalMass(heat_capacity=self.capacity, temperature=self.Th1)
        self.body2 = ThermalMass(heat_capacity=self.capacity, temperature=self.Th2)
        self.sensor1 = Lag(unit="degC", signal=self.Th1, output=self.T1, time_constant=self.lag)
        self.sensor2 = Lag(unit="degC", signal=self.Th2, output=self.T2, time_constant=self.lag)
        self.heater1.heat >> self.body1.heat
        self.heater2.heat >> self.body2.heat
        gaps: list[tuple[Any, ...]] = [
            (self.body1, self.air, self.U, self.A),
            (self.body2, self.air, self.U, self.A),
            (self.body1, self.body2, self.Us, self.As),
        ]
        self.convection = [Wall(conductance=coefficient * area) for *_, coefficient, area in gaps]
        self.radiation = [Radiation(area=area, emissivity=self.emissivity) for *_, area in gaps]
        for (left, right, *_), *paths in zip(gaps, self.convection, self.radiation, strict=True):
            for path in paths:
                self.connect(left.heat, path.left)
                self.connect(path.right, right.heat)
        super().__init__(**values)
