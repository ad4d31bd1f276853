"""Time and peak memory to compile and simulate chains of 100, 1,000 and 10,000 equations.

Each case runs in its own process, after a warm-up on a chain of two units that takes the imports out of the figures.
The equations are counted after flattening, connections included. Growth is the exponent k in cost ~ equations^k
from the size before: 1 is linear.
"""

from itertools import pairwise
from math import log
from time import perf_counter

import numpy as np

from benchmarks.measuring import in_fresh_process, peak_megabytes, row, table
from flowsheet import Block, Flowsheet, Fluid, HeatPort, Inlet, Input, Outlet, Parameter, Variable, der, sqrt
from flowsheet.language.flatten import flatten


class Feed(Block):
    fluid = Fluid(species=("A",))
    outlet = Outlet()
    flow = Input(0.012, "m^3/s")

    def equations(self):
        yield self.outlet.flow == self.flow
        yield self.outlet.composition == 2.0


class Tank(Block):
    """A stirred tank that drains by gravity, with a second-order reaction."""

    inlet = Inlet()
    outlet = Outlet()
    area = Parameter(1.0, "m^2")
    drain = Parameter(0.01, "m^2.5/s")
    rate = Parameter(1e-3, "m^3/mol/s")
    level = Variable(1.0, "m", min=0)
    c = Variable(0.0, inlet.composition, min=0)

    def equations(self):
        volume, inlet, outlet = self.area * self.level, self.inlet, self.outlet
        yield der(volume) == inlet.flow - outlet.flow
        yield (
            der(volume * self.c)
            == inlet.flow * inlet.composition - outlet.flow * self.c - volume * self.rate * self.c**2
        )
        yield outlet.flow == self.drain * sqrt(self.level)
        yield outlet.composition == self.c


class Equilibrium(Block):
    """A tank in which A and B are at a nonlinear equilibrium: index 2, and one algebraic loop in each."""

    inlet = Inlet()
    outlet = Outlet()
    a = Variable(1.0, min=0)
    b = Variable(0.7, min=0)
    rate = Variable(0.0)
    volume = Parameter(1.0, "m^3")

    def equations(self):
        yield self.volume * der(self.a) == self.inlet.flow * (self.inlet.composition["A"] - self.a) - self.rate
        yield self.volume * der(self.b) == self.rate - self.inlet.flow * self.b
        yield self.b * (1 + 0.4 * self.b**2) == self.a * (1 + 0.1 * self.a**2)
        yield self.outlet.flow == self.inlet.flow
        yield self.outlet.composition == self.a


class Fin(Block):
    """A slice of a cooling fin that stores no heat, so that the whole fin is one linear loop."""

    left = HeatPort()
    right = HeatPort(optional=True)
    conductance = Parameter(50.0, "W/K")
    loss = Parameter(0.1, "W/K")

    def equations(self):
        yield self.left.flow == self.conductance * (self.left.temperature - self.right.temperature)
        yield self.left.flow + self.right.flow == self.loss * (self.right.temperature - 290)


class Mass(Block):
    heat = HeatPort()
    temperature = Variable(350.0, "K")
    capacity = Parameter(500.0, "J/K")

    def equations(self):
        yield self.heat.temperature == self.temperature
        yield self.capacity * der(self.temperature) == self.heat.flow


def stream_chain(kind, count):
    plant = Flowsheet()
    plant.feed, plant.units = Feed(), [kind() for _ in range(count)]
    for upstream, downstream in pairwise([plant.feed, *plant.units]):
        upstream >> downstream
    return plant


def fin(count):
    plant = Flowsheet()
    plant.mass, plant.units = Mass(), [Fin() for _ in range(count)]
    for port, unit in zip([plant.mass.heat, *(unit.right for unit in plant.units)], plant.units, strict=False):
        port >> unit.left
    return plant


CHAINS = {
    "tanks": lambda count: stream_chain(Tank, count),
    "equilibria": lambda count: stream_chain(Equilibrium, count),
    "fin": fin,
}


def measure(chain, size):
    build, times = CHAINS[chain], np.linspace(0, 200, 11)
    build(2).compile().simulate(times)
    first, second = (len(flatten(build(count)).equations) for count in (1, 2))
    count = 1 + round((size - first) / (second - first))
    baseline, start = peak_megabytes(), perf_counter()
    model = build(count).compile()
    compiled = perf_counter()
    record = model.simulate(times)
    simulated = perf_counter()
    if not np.isfinite(record[model.states[-1]]).all():
        raise RuntimeError("The simulation is not finite.")
    return {
        "equations": first + (count - 1) * (second - first),
        "states": len(model.states),
        "compile": compiled - start,
        "simulate": simulated - compiled,
        "added": peak_megabytes() - baseline,
    }


def growth(result, before, key):
    if before is None or min(result[key], before[key]) <= 0:
        return ""
    return f"{log(result[key] / before[key]) / log(result['equations'] / before['equations']):.2f}"


def chains():
    table("Chain", "Equations", "States", "Compile, s", "Growth", "Simulate, s", "Growth", "Added memory, MB", "Growth")
    for chain in CHAINS:
        before = None
        for size in (100, 1000, 10_000):
            result = in_fresh_process(measure, chain, size)
            cells = [
                cell for key in ("compile", "simulate", "added") for cell in (result[key], growth(result, before, key))
            ]
            row([chain, f"{result['equations']:,}", f"{result['states']:,}", *cells])
            before = result
