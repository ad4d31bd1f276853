"""Seeded flowsheets of all the blocks, on every kind of fluid: what they hold changes by what comes in and goes out."""

import random

import numpy as np
import pytest

import library as lib
from flowsheet import Block, Flowsheet, Inlet, Parameter, Variable, der
from support.units import PLAIN, REAL, add_unit, medium, units_for

DURATION = 40.0


class Meter(Block):
    """A sink that adds up what it receives."""

    inlet = Inlet()
    amount = Variable(0.0, nominal=1)
    species = Variable(0.0, size=inlet.composition, nominal=1)
    energy = Variable(0.0, nominal=1e6)

    def equations(self):
        yield der(self.amount) == self.inlet.flow
        yield der(self.species) == self.inlet.flow * self.inlet.composition
        yield der(self.energy) == self.inlet.flow * self.inlet.enthalpy


class Utility(Block):
    power = Parameter(0.0, "W")
    energy = Variable(0.0, "J", nominal=1e6)

    def equations(self):
        yield der(self.energy) == self.power


class Design:
    """A line of units, a share of whose product goes back to a mixer upstream; and a line of gas beside it."""

    def __init__(self, kind, seed):
        self.medium, self.random, self.plant = medium(kind), random.Random(f"{kind}{seed}"), Flowsheet()
        plant, m = self.plant, self.medium
        plant.meters, plant.utilities, self.units, self.feeds = [], [], {}, ["feed"]
        # Three seeds in a row deal out every unit.
        deck = random.Random(f"{kind}{seed // 3}").sample(units_for(kind), len(units_for(kind)))
        plant.feed, plant.mixer = lib.Feed(fluid=m.fluid, flow="1 kg/s", **m.feed), lib.Mixer()
        plant.purge = lib.Splitter(fraction=self.random.uniform(0.1, 0.3))
        stream, joins = plant.feed.outlet, self.random.randrange(3)
        for place, unit in enumerate(deck[seed % 3 :: 3]):
            if place == joins:
                stream >> plant.mixer
                stream = plant.mixer.outlet
            stream = self.add(f"unit{place}", unit, stream)
        stream >> plant.purge >> plant.mixer
        self.meter(plant.purge.outlets[1])
        if kind in REAL[:-1]:
            self.add_gas_line()

    def meter(self, outlet):
        self.plant.meters.append(Meter())
        outlet >> self.plant.meters[-1]

    def heat(self, power):
        self.plant.utilities.append(Utility(power=power))

    def add(self, name, unit, stream):
        inlet, outlet = add_unit(self.plant, name, unit, self.medium)
        stream >> inlet
        block, self.units[name] = getattr(self.plant, name), unit
        if unit in ("Flash", "FlashDrum", "Effect", "Stage", "Reboiler"):
            self.meter(block.vapour)
        if unit in ("Splitter", "Column"):
            self.meter(block.outlets[1] if unit == "Splitter" else block.distillate)
        if unit == "Stage":
            self.feeds.append(f"{name}_vapour")
        if unit == "RefluxCondenser":
            self.meter(block.outlet)
        if unit in ("Flash", "FlashDrum", "Effect", "Reboiler", "StreamHeater"):
            self.heat(block.duty)
        if unit in ("Cooler", "Condenser", "RefluxCondenser", "HeatExchanger"):
            self.heat(-block.duty)
        if unit == "Column" and self.medium.fluid.real:
            self.heat(block.reboiler_duty - block.condenser_duty)
        return outlet

    def add_gas_line(self):
        plant, m = self.plant, self.medium
        plant.gas = lib.Feed(fluid=m.fluid, flow="0.1 kg/s", **{**m.feed, "temperature": 480, "pressure": 2e5})
        plant.compressor, plant.vent = lib.Compressor(), lib.Valve(kv=self.random.uniform(5, 20), pressure_drop=1e5)
        plant.vessel = lib.GasVessel(reactions=m.reactions(), pressure=3e5)
        plant.gas >> plant.compressor >> plant.vessel >> plant.vent
        self.meter(plant.vent.outlet)
        self.heat(plant.compressor.power)
        self.units["vessel"] = "GasVessel"
        self.feeds.append("gas")

    def held(self, at):
        """The amount, the composition and the energy per amount of every holdup."""
        fluid = self.medium.fluid

        def composition(name):
            return at(name) if fluid.species else np.empty(0)

        def contents(name, volume=None, amount=None, pressure="pressure"):
            T, x = at(f"{name}.temperature"), composition(f"{name}.composition")
            state = (T, x, at(f"{name}.{pressure}"), at(f"{name}.outlet.vapour_fraction")) if fluid.real else (T, x)
            if self.units.get(name) in ("Flash", "Effect", "Stage", "Reboiler", "RefluxCondenser") and fluid.real:
                state = (*state[:3], 0)
            return amount or volume / fluid.specific_volume(*state), x, fluid.enthalpy(*state)

        for name, unit in self.units.items():
            if unit in ("Pipe", "PlugFlowReactor", "HeatExchanger"):
                cells = (f"{name}{'.hot' * (unit == 'HeatExchanger')}.cells[{n}]" for n in range(2))
                yield from (contents(cell, at(f"{cell}.volume")) for cell in cells)
            elif unit in ("Tank", "Jacket", "StirredReactor", "FedBatchReactor", "PHTank"):
                yield contents(name, at(f"{name}.volume"), pressure="top_pressure" if unit == "Tank" else "pressure")
            elif unit == "GasVessel":
                amount, x, enthalpy = contents(name, 1.0)
                yield amount, x, enthalpy - at("vessel.pressure") / amount
            elif unit in ("Flash", "Stage", "Reboiler", "RefluxCondenser"):
                yield contents(name, amount=at(f"{name}.holdup"))
            elif unit == "Effect":
                yield contents(name, amount=30 / fluid.specific_mass(composition(f"{name}.composition")))
            elif unit == "FlashDrum":
                yield at(f"{name}.holdup"), composition(f"{name}.overall"), at(f"{name}.energy")
            elif unit == "Column":
                for j in range(1, 5):
                    x = composition(f"{name}.composition[{j}]")
                    state = (at(f"{name}.temperature[{j}]"), x, at(f"{name}.pressure")) if fluid.real else None
                    yield at(f"{name}.holdup"), x, fluid.enthalpy(*state) if state else 0.0


def conserved(m, amount, species, energy):
    """Mass; each species, or those of the reaction together; and energy with the heat that it has yet to release."""
    fluid, species = m.fluid, np.asarray(species)
    mass = amount * fluid.specific_mass(species / amount) if amount else 0.0
    masses = dict(zip(fluid.species, species * fluid.species_amounts("kg"), strict=True))
    reacting = [name for name in fluid.species if name in m.reaction.split()]
    latent = 0.0 if fluid.real else 2e3 * masses["B"] / 0.08
    others = [value for name, value in masses.items() if name not in reacting]
    return np.array([mass, sum(masses[name] for name in reacting), *others, energy + latent])


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        pytest.param(kind, seed, marks=[pytest.mark.slow] * (seed > 2 or kind not in (*PLAIN, "ideal")))
        for kind in PLAIN + REAL
        for seed in range(6)
    ],
)
def test_mass_species_and_energy_close_in_a_transient(kind, seed):
    design, m = Design(kind, seed), medium(kind)
    warmer = {"feed.temperature": {0: m.feed["temperature"] + 3}}
    run = design.plant.compile().simulate([0, DURATION], parameters=warmer, rtol=1e-10)

    def species(name):
        return run[name][-1] if m.fluid.species else np.empty(0)

    before, after = (
        sum(conserved(m, N, N * x, N * h) for N, x, h in design.held(lambda name, row=row: run[name][row]))
        for row in (0, 1)
    )
    fed = 0
    for name in design.feeds:
        amount, x = run[f"{name}.outlet.flow"][-1] * DURATION, species(f"{name}.outlet.composition")
        if m.fluid.real:
            enthalpy = run[f"{name}.outlet.enthalpy"][-1]
        else:
            enthalpy = (m.fluid if name == "feed" else m.fluid.vapour()).enthalpy(run[f"{name}.temperature"][-1], x)
        fed = fed + conserved(m, amount, amount * x, amount * enthalpy)
    fed[-1] += sum(run[f"utilities[{n}].energy"][-1] for n in range(len(design.plant.utilities)))
    left = sum(
        conserved(m, run[f"meters[{n}].amount"][-1], species(f"meters[{n}].species"), run[f"meters[{n}].energy"][-1])
        for n in range(len(design.plant.meters))
    )
    scale = np.full(len(fed), DURATION)
    scale[-1] *= 1e5  # J/kg, well below a latent heat
    error = np.abs(after - before - (fed - left)) / scale
    if kind == "mole" and "Column" in design.units.values():
        error = error[:-1]  # on a Fluid it has no energy balance, and here the mass that it holds varies
    assert error.max() < 1e-6, design.units
    assert np.abs((after - before) / scale).max() > 1e-3
