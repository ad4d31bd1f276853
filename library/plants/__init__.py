"""Plants from the literature, each in the symbols and units of its source and starting at its nominal state.

Any parameter, input or start can be given by keyword: `QuadrupleTank(gamma1=0.43).compile()`.
"""

from library.plants.columns import ColumnA, GoldmannColumn
from library.plants.evaporators import DoubleEffectEvaporator, ForcedCirculationEvaporator
from library.plants.fixed_bed import GoldmannReactor, GoldmannTankSeries
from library.plants.headbox import Headbox
from library.plants.heaters import TemperatureControlLab
from library.plants.reactors import DimerisationReactor, ReversibleReactor, VanDeVusse
from library.plants.tanks import CascadedTanks, QuadrupleTank, SextupleTank
from library.plants.wastewater import WastewaterPH

__all__ = [
    "CascadedTanks",
    "ColumnA",
    "DimerisationReactor",
    "DoubleEffectEvaporator",
    "ForcedCirculationEvaporator",
    "GoldmannColumn",
    "GoldmannReactor",
    "GoldmannTankSeries",
    "Headbox",
    "QuadrupleTank",
    "ReversibleReactor",
    "SextupleTank",
    "TemperatureControlLab",
    "VanDeVusse",
    "WastewaterPH",
]
