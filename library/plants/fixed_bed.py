"""The catalytic reactor of Goldmann (1969, chapter 6): the filter's model, and a stand-in for the true plant."""

from math import e
from typing import Any

from flowsheet import (
    Block,
    Flowsheet,
    Fluid,
    Input,
    ModelError,
    Parameter,
    Variable,
    concatenate,
    constant,
    der,
    exp,
    time,
)
from library.checks import count
from library.laws import Equations, Term
from library.reactions import GAS_CONSTANT, Reaction
from library.streams import Feed
from library.tubes import PlugFlowReactor

_SENSORS = range(1, 17)
_R = 1.987  # cal/mol/K
_FRESH = 3000.0


class _FixedBed(Block):
    """An adiabatic bed in which A → B → C, with 16 equally spaced thermocouples. The constants are from table 6.2."""

    time_unit = "min"
    Tin = Input(95.0, "degC", description="Temperature at the inlet")
    T = Variable(110.0, "degC", size=_SENSORS, description="Temperatures along the bed; T[16] is at the outlet")
    a = Variable(0.3, "1", size=_SENSORS, description="Share of the feed that is still A")
    b = Variable(0.2, "1", size=_SENSORS, description="Share of the feed that is B")
    k1 = Parameter(e**23.91 / _FRESH, min=0, description="Pre-exponential factor of A → B, per activity and length")
    k2 = Parameter(e**24.09 / _FRESH, min=0, description="Pre-exponential factor of B → C, per activity and length")
    k3 = Parameter(-0.59, description="Temperature rise of A → B, in K")
    k4 = Parameter(30.44, description="Temperature rise of B → C, in K")
    E = Parameter(17000.0, "cal/mol", description="Activation energy of both reactions")
    decay = Parameter(0.0, nominal=2e-3, description="Activity lost per minute and °C (α)")


class GoldmannReactor(_FixedBed):
    """Goldmann's (1969, chapter 6) simplified plug-flow model of a fixed bed, in which A → B → C: a static model.

    At the scaled length x the catalyst's activity is activity − decay · Tin · time − slope · x, which covers the
    thesis's models M2 to M4. The profile is integrated along the bed by one Runge-Kutta step per thermocouple.
    """

    activity = Parameter(_FRESH, min=0, description="Activity at the inlet at time 0 (λ₀)")
    slope = Parameter(0.0, nominal=50, description="Activity lost from inlet to outlet (β)")

    def equations(self) -> Equations:
        step = 1 / len(_SENSORS)
        left = concatenate([1, 0])
        for index in range(len(_SENSORS)):
            x = index * step
            s1 = self._gradient(x, left)
            s2 = self._gradient(x + step / 2, left + step / 2 * s1)
            s3 = self._gradient(x + step / 2, left + step / 2 * s2)
            s4 = self._gradient(x + step, left + step * s3)
            right = concatenate([list(self.a)[index], list(self.b)[index]])
            yield right == left + step / 6 * (s1 + 2 * (s2 + s3) + s4)
            left = right
        yield self.T == self._temperature(self.a, self.b)

    def _temperature(self, a: Term, b: Term) -> Term:
        return self.Tin + self.k3 * (1 - a) + self.k4 * (1 - a - b)

    def _gradient(self, x: float, shares: Term) -> Term:
        a, b = shares
        activity = self.activity - self.decay * self.Tin * time - self.slope * x
        speed = activity * exp(-self.E / (_R * (self._temperature(a, b) + 273)))
        return concatenate([-self.k1 * speed * a, speed * (self.k1 * a - self.k2 * b)])


class GoldmannTankSeries(_FixedBed, Flowsheet):
    """A stand-in for the proprietary plant behind `GoldmannReactor`: its kinetics in adiabatic stirred `tanks`.

    The back-mixing gives the simplified model its bias. The tanks are at steady state, and the only states are their
    activities. These fall at `decay` times a temperature: the inlet's where `local` is 0, the tank's own where it is 1.
    The thesis's data sets S2 and S3 have decay = 2000 / (95 · 9000), which takes 3000 to 1000 in 150 hours.
    """

    local = Parameter(0.0, "1", min=0, max=1, description="Weight of a tank's own temperature in its decay")

    def __init__(self, *, tanks: int = 16, **values: Any) -> None:
        if count("tanks", tanks) % len(_SENSORS):
            raise ModelError(f"tanks must be a multiple of 16, so that each thermocouple sits in one; got {tanks}.")
        self.activity = Variable(_FRESH, "1", size=range(1, tanks + 1), description="Activity of each tank")
        # A unit of feed with unit heat capacity passes in unit time, so heats of reaction are temperature rises.
        energy = self.E / constant(_R, "cal/mol/K") * GAS_CONSTANT
        reactions = [
            Reaction("A -> B", k=self.k1, activation_energy=energy, heat=-self.k3),
            Reaction("B ->", k=self.k2, activation_energy=energy, heat=-self.k4),
        ]
        fluid = Fluid(["A", "B"], heat_capacity=1.0)
        self.feed = Feed(fluid=fluid, flow=1, composition={"A": 1}, temperature=self.Tin.to("K") - 0.15)
        self.bed = PlugFlowReactor(
            reactions=reactions, cells=tanks, steady=True, activity=self.activity, temperature="110 degC"
        )
        self.feed >> self.bed
        super().__init__(**values)

    def equations(self) -> Equations:
        cells = self.bed.cells
        stride = len(cells) // len(_SENSORS)
        celsius = concatenate([cell.temperature for cell in cells]) - 273  # the thesis's absolute zero
        yield der(self.activity) == -self.decay * (self.Tin + self.local * (celsius - self.Tin))
        yield self.T == celsius[stride - 1 :: stride]
        unit = constant(1, "mol/m^3")
        yield self.a == concatenate([cell.composition["A"] / unit for cell in cells[stride - 1 :: stride]])
        yield self.b == concatenate([cell.composition["B"] / unit for cell in cells[stride - 1 :: stride]])
