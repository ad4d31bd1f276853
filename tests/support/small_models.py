"""Small blocks with known solutions."""

from flowsheet import Block, Input, Parameter, Variable, der, next_value, sqrt


class TwoTanks(Block):
    area = Parameter(28.0, "cm^2", min=0)
    k = Parameter(3.0, "cm^2.5/s", min=0)
    pump = Input(9.0, "cm^3/s", min=0, max=30)
    upper = Variable(8.0, "cm", min=0)
    lower = Variable(8.0, "cm", min=0)
    outflow = Variable(0.0, "cm^3/s")

    def equations(self):
        yield self.outflow == self.k * sqrt(self.lower)
        yield self.area * der(self.upper) == self.pump - self.k * sqrt(self.upper)
        yield self.area * der(self.lower) == self.k * sqrt(self.upper) - self.outflow


class Lag(Block):
    tau = Parameter(2.0, "s", min=0)
    gain = Parameter(1.0)
    u = Input(0.0)
    y = Variable(0.0)

    def equations(self):
        yield self.tau * der(self.y) == self.gain * self.u - self.y


class Surge(Block):
    """A level between two pumps, and a concentration that it dilutes."""

    inflow = Input(2.0, "L/s", min=0)
    outflow = Input(2.0, "L/s", min=0)
    feed = Input(1.0)
    volume = Variable(50.0, "L", min=0)
    c = Variable(0.2)

    def equations(self):
        yield der(self.volume) == self.inflow - self.outflow
        yield self.volume * der(self.c) == self.inflow * (self.feed - self.c)


class Cubic(Block):
    """A lag behind an algebraic loop: z = u - x, but the compiler cannot see that."""

    u = Input(1.0)
    x = Variable(0.0)
    z = Variable(0.5)

    def equations(self):
        yield self.z**3 + self.z == (self.u - self.x) ** 3 + self.u - self.x
        yield der(self.x) == self.z


class Savings(Block):
    sample_time = 0.5
    keep = Parameter(0.8)
    u = Input(1.0)
    x = Variable(0.0)

    def equations(self):
        yield next_value(self.x) == self.keep * self.x + self.u


class Blend(Block):
    """A static model."""

    strength = Parameter(0.3, min=0, max=1)
    a = Input(1.0)
    b = Input(3.0)
    total = Variable(1.0)
    c = Variable(0.1)

    def equations(self):
        yield self.total == self.a + self.b
        yield self.total * self.c == self.a * self.strength
