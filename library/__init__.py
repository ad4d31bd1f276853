"""Unit blocks and real fluids to compose plants from. Ready-made plants are in `library.plants`."""

from library import checks as _checks
from library.column import Column
from library.evaporation import Effect
from library.flashes import Flash, FlashDrum
from library.fluids.components import Component
from library.fluids.mixture import Mixture
from library.fluids.real import Phases as _Phases
from library.fluids.steam import Solution, Steam
from library.gas import GasVessel
from library.growth import Growth
from library.heating import Condenser, Cooler, StreamHeater
from library.hydraulics import CentrifugalPump, Orifice, Reservoir
from library.instruments import PI, Analyser, Delay, Lag, Positioner, Relay
from library.neutralisation import PHTank
from library.reactions import Reaction
from library.reactors import BatchReactor, FedBatchReactor, StirredReactor
from library.stages import Reboiler, RefluxCondenser, Stage
from library.streams import Feed, Mixer, Sink, Splitter
from library.tanks import Tank
from library.thermal import Ambient, Heater, Radiation, ThermalMass, Wall
from library.transfer import TransferFunction
from library.tubes import HeatExchanger, Jacket, Pipe, PlugFlowReactor
from library.valves import Compressor, Pump, ReliefValve, Valve

__all__ = [
    "PI",
    "Ambient",
    "Analyser",
    "BatchReactor",
    "CentrifugalPump",
    "Column",
    "Component",
    "Compressor",
    "Condenser",
    "Cooler",
    "Delay",
    "Effect",
    "FedBatchReactor",
    "Feed",
    "Flash",
    "FlashDrum",
    "GasVessel",
    "Growth",
    "HeatExchanger",
    "Heater",
    "Jacket",
    "Lag",
    "Mixer",
    "Mixture",
    "Orifice",
    "PHTank",
    "Pipe",
    "PlugFlowReactor",
    "Positioner",
    "Pump",
    "Radiation",
    "Reaction",
    "Reboiler",
    "RefluxCondenser",
    "Relay",
    "ReliefValve",
    "Reservoir",
    "Sink",
    "Solution",
    "Splitter",
    "Stage",
    "Steam",
    "StirredReactor",
    "StreamHeater",
    "Tank",
    "ThermalMass",
    "TransferFunction",
    "Valve",
    "Wall",
]

_checks.check_keywords(Component)
_checks.check_keywords(_Phases)
