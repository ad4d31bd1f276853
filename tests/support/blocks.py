"""Small blocks for tests of the language, and a way to evaluate flat equations without the compiler."""

import casadi as ca
import numpy as np

from flowsheet import Block, Fluid, HeatPort, Inlet, Outlet, Parameter, Variable, der
from flowsheet.language.flatten import flatten


class Source(Block):
    fluid = Fluid()
    outlet = Outlet()
    flow = Parameter(1.0, outlet.flow, min=0, description="what it delivers")
    composition = Parameter(0.0, outlet.composition)
    temperature = Parameter(300.0, outlet.temperature)

    def equations(self):
        yield self.outlet.flow == self.flow
        yield self.outlet.composition == self.composition
        yield self.outlet.temperature == self.temperature


class Vessel(Block):
    inlet = Inlet()
    outlet = Outlet()
    residence = Parameter(2.0, "s")
    composition = Variable(0.0, inlet.composition)
    temperature = Variable(300.0, inlet.temperature)

    def equations(self):
        yield self.residence * der(self.composition) == self.inlet.composition - self.composition
        yield self.residence * der(self.temperature) == self.inlet.temperature - self.temperature
        yield self.outlet.flow == self.inlet.flow
        yield self.outlet.composition == self.composition
        yield self.outlet.temperature == self.temperature


class Join(Block):
    outlet = Outlet()

    def __init__(self, count=2, **values):
        self.inlets = [Inlet() for _ in range(count)]
        super().__init__(**values)

    def equations(self):
        out = self.outlet
        yield out.flow == sum(port.flow for port in self.inlets)
        yield out.flow * out.composition == sum(port.flow * port.composition for port in self.inlets)
        yield out.flow * out.enthalpy == sum(port.flow * port.enthalpy for port in self.inlets)


class Divide(Block):
    inlet = Inlet()
    outlets = (Outlet(), Outlet())
    share = Parameter(0.5, "1")

    def equations(self):
        for port, share in zip(self.outlets, (self.share, 1 - self.share), strict=True):
            yield port.flow == share * self.inlet.flow
            yield port.composition == self.inlet.composition
            yield port.temperature == self.inlet.temperature


class Lump(Block):
    port = HeatPort()
    capacity = Parameter(2.0, "J/K")
    temperature = Variable(300.0, "K")

    def equations(self):
        yield self.port.temperature == self.temperature
        yield self.capacity * der(self.temperature) == self.port.flow


class Wall(Block):
    left = HeatPort(temperature="degC", flow="kW")
    right = HeatPort(temperature="degC", flow="kW")
    conductance = Parameter(0.001, "kW/K")

    def equations(self):
        yield self.left.flow == self.conductance * (self.left.temperature - self.right.temperature)
        yield self.left.flow + self.right.flow == 0


def block_of(equations, **attributes):
    """A block with these attributes, whose equations are what `equations(block)` returns."""
    return type("Sample", (Block,), {**attributes, "equations": equations})()


def signals(block):
    """Every scalar's Signal by name, and its role."""
    flat = flatten(block)
    groups = {"unknown": flat.unknowns, "input": flat.inputs, "parameter": flat.parameters}
    return {one.signal.name: (role, one.signal) for role, group in groups.items() for one in group}


def right_sides(block, time=0.0, by=None):
    """The equations' right sides at the declared values, or their first and second derivatives `by` a name."""
    flat = flatten(block)
    known = flat.unknowns + flat.inputs + flat.parameters
    sides = ca.vertcat(*[equation.right for equation in flat.equations])
    if by is not None:
        (symbol,) = [one.symbol for one in known if one.signal.name == by]
        sides = ca.vertcat(ca.jacobian(sides, symbol), ca.hessian(ca.sum1(sides), symbol)[0])
    function = ca.Function("sides", [flat.time, *[one.symbol for one in known]], [sides])
    return np.array(function.call([time, *[one.signal.value for one in known]])[0]).ravel()
