"""Two distillation columns."""

from typing import Any

import numpy as np

from flowsheet import Block, Flowsheet, Fluid, Input, Parameter, Variable, sqrt
from library.checks import count
from library.column import Column
from library.laws import Equations, Term
from library.streams import Feed

_REFLUX, _BOILUP, _VOLATILITY = 2.70629, 3.20629, 1.5


def _steady_profile(stages: int) -> list[float]:
    """Column A's nominal compositions, by stepping along the operating lines from both ends to the feed stage."""
    feed_stage = (stages + 1) // 2

    def halves(impurity: float) -> tuple[list[float], list[float]]:
        # Each product is half of an equimolar feed, so both have the same impurity. The upper half is in the heavy
        # species, so that a long column's traces are not lost to rounding.
        light, heavy = [impurity], [impurity]
        for _ in range(feed_stage - 1):
            vapour = _VOLATILITY * light[-1] / (1 + (_VOLATILITY - 1) * light[-1])
            light.append((_BOILUP * vapour + 0.5 * impurity) / (_REFLUX + 1))
        for _ in range(stages - feed_stage):
            vapour = (_REFLUX * heavy[-1] + 0.5 * impurity) / _BOILUP
            heavy.append(_VOLATILITY * vapour / (1 + (_VOLATILITY - 1) * vapour))
        return light, heavy

    low, high = -700.0, float(np.log(0.5))
    for _ in range(60):
        middle = (low + high) / 2
        light, heavy = halves(float(np.exp(middle)))
        low, high = (middle, high) if light[-1] + heavy[-1] < 1 else (low, middle)
    return light + [1 - fraction for fraction in heavy[-2::-1]]


class ColumnA(Flowsheet):
    """Column A of Skogestad, with constant holdups: a binary column that makes 99 % products.

    x[1] is the reboiler and x[41] the total condenser. With any other number of `stages` the feed stays in the middle,
    and the column still starts at its steady state.
    """

    time_unit = "min"
    L = Input(_REFLUX, "kmol/min", min=0, description="Reflux")
    V = Input(_BOILUP, "kmol/min", min=0, description="Boil-up")
    F = Parameter(1.0, "kmol/min", min=0, description="Feed, a saturated liquid")
    zF = Parameter(0.5, "1", min=0, max=1, description="Light fraction of the feed")
    alpha = Parameter(_VOLATILITY, "1", min=0, description="Relative volatility")
    M = Parameter(0.5, "kmol", min=0, description="Holdup of each stage")

    def __init__(self, *, stages: int = 41, **values: Any) -> None:
        profile = _steady_profile(count("stages", stages, 3))
        self.x = Variable(
            profile, "1", size=range(1, stages + 1), min=0, max=1, nominal=0.1, description="Light fraction"
        )
        self.feed = Feed(fluid=Fluid(["light"], basis="mole"), flow=self.F, composition=[self.zF])
        self.column = Column(
            stages=stages, x=self.x, volatility=self.alpha, holdup=self.M, reflux=self.L, boilup=self.V
        )
        self.feed >> self.column
        super().__init__(**values)


_CP, _CURVATURE = 32.2575, 0.01  # the thesis's heat capacity; a stand-in for its rise with temperature


def _saturated(temperature: Term) -> Term:
    return (_CP + _CURVATURE * temperature) * temperature


def _cubic(temperature: Term, c0: float, c1: float, c2: float, c3: float) -> Term:
    reduced = temperature / 170
    return c0 + reduced * (c1 + reduced * (c2 + reduced * c3))


class GoldmannColumn(Block):
    """The ammonia-water column of Goldmann (1969, chapter 5), as three steady balances around it: a static model.

    The feed and the bottoms are inputs, and give the product. The thesis prints neither its nominal point, which is
    inferred from its variances, nor units for flow and enthalpy. Its liquid enthalpy as printed falls with temperature,
    so that enthalpy and the net `duty` are stand-ins, which put the product at the inferred 26.9 °C. The
    equilibrium ratios are its cubics, without the exponentials that it adds outside their ranges.
    """

    time_unit = "min"
    FB = Input(66.3, min=0, description="Flow of the bottoms")
    TB = Input(174.0, "degC", description="Temperature of the bottoms")
    cB = Input(0.041, "1", min=0, max=1, description="Ammonia in the bottoms")
    FF = Input(100.0, min=0, description="Flow of the feed")
    TF = Input(16.3, "degC", description="Temperature of the feed")
    cF = Input(0.344, "1", min=0, max=1, description="Ammonia in the feed")
    FP = Variable(33.7, description="Flow of the product")
    TP = Variable(26.9, "degC", description="Temperature of the product")
    cP = Variable(0.94, "1", description="Ammonia in the product")
    bubble = Variable(92.0, "degC", description="Bubble point of the feed")
    HF = Variable(600.0, description="Enthalpy of the subcooled feed")
    HP = Variable(875.0, description="Enthalpy of the product")
    duty = Parameter(360570.6, description="Heat of the reboiler less that of the condenser (stand-in)")

    def equations(self) -> Equations:
        yield self.FF == self.FB + self.FP
        yield self.FF * self.cF == self.FB * self.cB + self.FP * self.cP
        yield self.FF * self.HF + self.duty == self.FB * _saturated(self.TB) + self.FP * self.HP
        yield self.HF == _saturated(self.bubble) - _CP * (self.bubble - self.TF)
        ammonia = _cubic(self.bubble, 0.427799, 4.420266, -2.144682, 3.400508)
        water = _cubic(self.bubble, -0.046666, 0.223197, -0.692144, 1.344717)
        yield self.cF * ammonia + (1 - self.cF) * water == 1
        yield 2 * self.HP / (_CP + sqrt(_CP**2 + 4 * _CURVATURE * self.HP)) == self.TP  # _saturated, inverted
