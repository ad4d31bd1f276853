"""Fluids and shorthands for the tests of the block library."""

from flowsheet import Flowsheet, Fluid

WATER_CP = 4.18e6  # J/m^3/K
BRINE = Fluid(["salt"], density=1000, heat_capacity=WATER_CP)


def sheet(**blocks):
    """A flowsheet that holds the blocks, not yet connected."""
    plant = Flowsheet()
    for name, block in blocks.items():
        setattr(plant, name, block)
    return plant


def chain(**blocks):
    """A flowsheet of the blocks in series."""
    plant = sheet(**blocks)
    plant.connect(*blocks.values())
    return plant
