"""Lumped thermal parts, joined by their heat ports."""

from flowsheet import Block, HeatPort, Parameter, Variable, constant, der
from library.laws import Equations

_STEFAN_BOLTZMANN = constant(5.670374419e-8, "W/m^2/K^4")


class ThermalMass(Block):
    """A body of uniform temperature and constant heat capacity."""

    heat = HeatPort()
    heat_capacity = Parameter(1000.0, "J/K", min=0, description="Mass times specific heat")
    temperature = Variable(298.15, "K", min=0, description="Temperature")

    def equations(self) -> Equations:
        yield self.heat.temperature == self.temperature
        yield self.heat_capacity * der(self.temperature) == self.heat.flow


class Heater(Block):
    """A source of heat whose power does not depend on temperature. A negative power cools."""

    heat = HeatPort()
    power = Parameter(0.0, "W", description="Heat given off")

    def equations(self) -> Equations:
        yield self.heat.flow == -self.power


class Ambient(Block):
    """Surroundings so large that no heat flow changes their temperature."""

    heat = HeatPort()
    temperature = Parameter(298.15, "K", min=0, description="Temperature")

    def equations(self) -> Equations:
        yield self.heat.temperature == self.temperature


class _HeatPath(Block):
    """Carries heat between two ports and stores none."""

    left = HeatPort()
    right = HeatPort()
    duty = Variable(0.0, "W", description="Heat flow from left to right")

    def equations(self) -> Equations:
        yield self.left.flow == self.duty
        yield self.right.flow == -self.duty


class Wall(_HeatPath):
    """Conduction or convection with a constant coefficient, storing no heat."""

    conductance = Parameter(1.0, "W/K", min=0, description="Heat-transfer coefficient times area")

    def equations(self) -> Equations:
        yield self.duty == self.conductance * (self.left.temperature - self.right.temperature)
        yield from super().equations()


class Radiation(_HeatPath):
    """Radiation between a grey surface and one that encloses it."""

    area = Parameter(1.0, "m^2", min=0, description="Radiating area")
    emissivity = Parameter(0.9, "1", min=0, max=1, description="Emissivity")

    def equations(self) -> Equations:
        contrast = self.left.temperature**4 - self.right.temperature**4
        yield self.duty == _STEFAN_BOLTZMANN * self.emissivity * self.area * contrast
        yield from super().equations()
