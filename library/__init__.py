"""Unit blocks to compose plants from. Ready-made plants are in `library.plants`."""

from library.boiling import Condenser, Effect, Flash
from library.distillation import Column, Reboiler, RefluxCondenser, Stage
from library.hydraulics import CentrifugalPump, Orifice, Reservoir
from library.instruments import PI, Lag
from library.reactions import Reaction
from library.reactors import BatchReactor, FedBatchReactor, PHTank, StirredReactor
from library.streams import Feed, Mixer, Pump, Sink, Splitter, Valve
from library.tanks import Tank
from library.thermal import Ambient, Heater, Radiation, ThermalMass, Wall
from library.tubes import HeatExchanger, Jacket, Pipe, PlugFlowReactor

__all__ = [
    "PI",
    "Ambient",
    "BatchReactor",
    "CentrifugalPump",
    "Column",
    "Condenser",
    "Effect",
    "FedBatchReactor",
    "Feed",
    "Flash",
    "HeatExchanger",
    "Heater",
    "Jacket",
    "Lag",
    "Mixer",
    "Orifice",
    "PHTank",
    "Pipe",
    "PlugFlowReactor",
    "Pump",
    "Radiation",
    "Reaction",
    "Reboiler",
    "RefluxCondenser",
    "Reservoir",
    "Sink",
    "Splitter",
    "Stage",
    "StirredReactor",
    "Tank",
    "ThermalMass",
    "Valve",
    "Wall",
]
