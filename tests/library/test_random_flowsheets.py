"""Seeded random flowsheets with recycles: the balances close, and the order of declaration does not matter."""

import random

import numpy as np
import pytest

from flowsheet import Block, Fluid, Inlet, Parameter, Variable, der
from library import Condenser, Feed, Flash, Heater, Mixer, Pipe, Reaction, Splitter, StirredReactor, Tank
from support.equipment import sheet

CP, HEAT = 4e6, -4e4
FLUID = Fluid(["A", "B", "inert"], heat_capacity=CP, latent_heat=2e9)
TIMES = np.linspace(0, 60, 4)


class Meter(Block):
    """A sink that adds up what it receives."""

    inlet = Inlet()
    volume = Variable(0.0, nominal=1)
    amount = Variable(0.0, size=inlet.composition, nominal=1e3)
    energy = Variable(0.0, nominal=1e8)

    def equations(self):
        yield der(self.volume) == self.inlet.flow
        yield der(self.amount) == self.inlet.flow * self.inlet.composition
        yield der(self.energy) == self.inlet.flow * self.inlet.enthalpy


class Utility(Block):
    """Adds up a heat flow."""

    power = Parameter(0.0, "W")
    energy = Variable(0.0, "J", nominal=1e8)

    def equations(self):
        yield der(self.energy) == self.power


class Design:
    """A line of units, each behind a mixer and before a splitter whose side stream goes back or out."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.blocks, self.links, self.holdups = {}, [], []
        units = self.random.randint(3, 5)
        self.arrivals = [[] for _ in range(units)]
        self.arrivals[0].append(self.feed("feed0"))
        self.random.choice(self.arrivals).append(self.feed("feed1"))
        inlets = [self.stage(index, last=index == units - 1) for index in range(units)]
        for index, (streams, inlet) in enumerate(zip(self.arrivals, inlets, strict=True)):
            mixer = self.add(f"mixer{index}", Mixer(inlets=len(streams)))
            self.links += [*zip(streams, mixer.inlets, strict=True), (mixer.outlet, inlet)]

    def add(self, name, block):
        self.blocks[name] = block
        return block

    def contents(self):
        draw = self.random.uniform
        return {"composition": [draw(100, 1000) for _ in FLUID.species], "temperature": draw(290, 340)}

    def feed(self, name):
        return self.add(name, Feed(fluid=FLUID, flow=self.random.uniform(0.01, 0.03), **self.contents())).outlet

    def stage(self, index, last):
        unit = self.unit(f"unit{index}", index)
        splitter = self.add(f"splitter{index}", Splitter(fraction=self.random.uniform(0.4, 0.8)))
        self.links.append((unit.outlet, splitter.inlet))
        onward, side = splitter.outlets
        if last:
            self.links.append((onward, self.add("meter", Meter()).inlet))
        else:
            self.arrivals[index + 1].append(onward)
        self.divert(side, index, f"meter{index}", recycle=last)
        return unit.inlet

    def divert(self, stream, index, meter, recycle=False):
        if recycle or self.random.random() < 0.6:
            self.arrivals[self.random.randint(0, index)].append(stream)
        else:
            self.links.append((stream, self.add(meter, Meter()).inlet))

    def unit(self, name, index):
        draw, start = self.random.uniform, self.contents()
        kind = self.random.choice(["cylinder", "sphere", "cone", "reactor", "reactor", "pipe", "flash"])
        if kind == "pipe":
            self.holdups += [(f"{name}.cells[{cell}]", "volume") for cell in range(2)]
            return self.add(name, Pipe(cells=2, volume=draw(0.2, 1), **start))
        if kind == "reactor":
            reaction = Reaction("A -> B", k=0.02, activation_energy=4e4, reference_temperature=310, heat=HEAT)
            unit = StirredReactor(reactions=[reaction], volume=draw(0.5, 2), **start)
        elif kind == "flash":
            unit = Flash(volatility={"A": 3}, vapour_fraction=draw(0.1, 0.3), **start)
            condenser = self.add(f"{name}_condenser", Condenser(subcooling=5))
            self.links.append((unit.vapour, condenser.inlet))
            self.add(f"utility{index}", Utility(power=unit.duty - condenser.duty))
            self.divert(condenser.outlet, index, f"meter{index}_vapour")
        else:
            size = {"area": 1, "height": 0.9} if kind == "cylinder" else {"diameter": 3}
            unit = Tank(shape=kind, level=0.8, discharge=draw(0.02, 0.05), **size, **start)
            if kind != "sphere":
                self.links.append((unit.overflow, self.add(f"meter{index}_spill", Meter()).inlet))
        self.holdups.append((name, "holdup" if kind == "flash" else "volume"))
        self.links.append((self.add(f"heater{index}", Heater(power=draw(-1e5, 1e5))).heat, unit.heat))
        return self.add(name, unit)

    def run(self, order):
        blocks, links = list(self.blocks.items()), list(self.links)
        for items in (blocks, links):
            random.Random(order).shuffle(items)
        plant = sheet(**dict(blocks))
        for source, target in links:
            source >> target
        return plant.compile().simulate(TIMES, rtol=1e-10)

    def named(self, stem):
        return [name for name in self.blocks if name.startswith(stem)]


def conserved(volume, amount, energy):
    """Volume, inert, A and B together, and enthalpy with the heat that making B has released taken back."""
    A, B, inert = amount.T
    return np.array([volume, inert, A + B, energy + HEAT * B])


def carried(run, name, volume):
    enthalpy = CP * (run[f"{name}.temperature"] - 273.15)
    return conserved(volume, volume[:, None] * run[f"{name}.composition"], volume * enthalpy)


@pytest.mark.parametrize("seed", range(12))
def test_balances_close(seed):
    design = Design(seed)
    run = design.run(order=0)
    held = sum(carried(run, name, run[f"{name}.{size}"]) for name, size in design.holdups)
    fed = sum(carried(run, name, run[f"{name}.flow"] * TIMES) for name in design.named("feed"))
    left = sum(
        conserved(*(run[f"{name}.{total}"] for total in ("volume", "amount", "energy")))
        for name in design.named("meter")
    )
    fed[3] += sum(run[f"{name}.power"] for name in design.named("heater")) * TIMES
    fed[3] += sum(run[f"{name}.energy"] for name in design.named("utility"))
    error = held - held[:, :1] - (fed - left)
    assert np.abs(error / np.abs(held).max(axis=1, keepdims=True)).max() < 1e-7
    assert left[0, -1] > 0.1 * fed[0, -1]


@pytest.mark.parametrize("seed", range(6))
def test_order_of_declaration_changes_nothing(seed):
    first, second = (Design(seed).run(order) for order in (1, 2))
    assert set(first.names) == set(second.names)
    for name in first.names:
        np.testing.assert_allclose(
            first[name], second[name], atol=1e-7 * np.abs(first[name]).max() + 1e-9, err_msg=name
        )
