"""Two evaporators."""

from typing import Any

from flowsheet import Block, Flowsheet, Fluid, Input, Parameter, Variable, constant, der
from library.evaporation import Effect
from library.laws import Equations, Term
from library.streams import Feed

# Stand-in properties, in kJ/kg and °C: water, triethylene glycol, and saturated steam between 60 and 130 °C.
_WATER, _GLYCOL, _STEAM, _LATENT_AT_ZERO = 4.19, 2.3, 1.75, 2501.0


def _liquid(temperature: Term, glycol: Term = 0.0) -> Term:
    return (_WATER + (_GLYCOL - _WATER) * glycol) * temperature


def _vapour(temperature: Term) -> Term:
    return _LATENT_AT_ZERO + _STEAM * temperature


class _Liquor(Fluid):
    """Water and glycol, with a heat capacity that falls with concentration and a latent heat that falls with T."""

    def enthalpy(self, temperature: Term, composition: Term) -> Term:
        celsius = temperature / constant(1, "K") - 273.15
        specific = _vapour(celsius) if self.phase == "vapour" else _liquid(celsius, composition.sum())
        return constant(1000, "J/kg") * specific


# The published operating point (kg/min, mass fraction, kJ/kg) and two stand-in temperatures (°C).
_S, _B1, _B2, _F, _CF, _HF, _H1 = 0.91, 1.58, 0.72, 2.26, 0.032, 365.0, 441.0
_TS, _T2 = 120.0, 78.5
# What the balances then require.
_C1, _C2 = _F * _CF / _B1, _F * _CF / _B2
_T1 = _H1 / _liquid(1.0, _C1)
_Q1 = _S * (_vapour(_TS) - _liquid(_TS))
_Q2 = (_F - _B1) * (_vapour(_T1) - _liquid(_T1))
_LOSS1 = _Q1 + _F * _HF - _B1 * _H1 - (_F - _B1) * _vapour(_T1)
_LOSS2 = _Q2 + _B1 * _H1 - _B2 * _liquid(_T2, _C2) - (_B1 - _B2) * _vapour(_T2)


class DoubleEffectEvaporator(Flowsheet):
    """The pilot evaporator of Hamilton, Seborg and Fisher (1973): glycol in water, concentrated from 3 to 10 %.

    The operating point is published; the properties, the parameters and the inputs' limits are stand-ins. The
    published flows boil off less in the first effect than its steam would, and more in the second, so `loss1` and
    `loss2` close the two energy balances and nearly cancel. Both holdups integrate.
    """

    time_unit = "min"
    W1 = Variable(20.8, "kg", min=0, description="Holdup of the first effect")
    C1 = Variable(100 * _C1, "%", min=0, max=100, description="Glycol in the first effect")
    H1 = Variable(_H1, "kJ/kg", description="Enthalpy of the first effect")
    W2 = Variable(19.0, "kg", min=0, description="Holdup of the second effect")
    C2 = Variable(100 * _C2, "%", min=0, max=100, description="Glycol in the product")
    T1 = Variable(_T1, "degC", description="Temperature of the first effect")
    TS = Variable(_TS, "degC", description="Temperature of the steam")
    TF = Variable(88.0, "degC", description="Temperature of the feed")
    S = Input(_S, "kg/min", min=0, max=2, description="Steam")
    B1 = Input(_B1, "kg/min", min=0, max=4, description="Bottoms of the first effect")
    B2 = Input(_B2, "kg/min", min=0, max=2, description="Product")
    F = Input(_F, "kg/min", min=0, description="Feed")
    CF = Input(100 * _CF, "%", min=0, max=100, description="Glycol in the feed")
    HF = Input(_HF, "kJ/kg", description="Enthalpy of the feed")
    T2 = Parameter(_T2, "degC", description="Temperature of the second effect, held by its vacuum (stand-in)")
    UA1 = Parameter(_Q1 / (_TS - _T1), "kJ/min/K", min=0, description="Conductance of the first effect (stand-in)")
    UA2 = Parameter(_Q2 / (_T1 - _T2), "kJ/min/K", min=0, description="Conductance of the second effect (stand-in)")
    loss1 = Parameter(_LOSS1, "kJ/min", description="Heat lost by the first effect (stand-in)")
    loss2 = Parameter(_LOSS2, "kJ/min", description="Heat lost by the second effect (stand-in)")

    def __init__(self, **values: Any) -> None:
        water: dict[str, Any] = {"basis": "mass", "heat_capacity": 1e3 * _WATER, "latent_heat": 1e3 * _LATENT_AT_ZERO}
        self.feed = Feed(fluid=_Liquor(["glycol"], **water), flow=self.F, composition=[self.CF], temperature=self.TF)
        self.steam = Feed(fluid=_Liquor(phase="vapour", **water), flow=self.S, temperature=self.TS)
        self.effect1 = Effect(
            holdup=self.W1,
            composition=[self.C1],
            enthalpy=self.H1,
            temperature=self.T1,
            outflow=self.B1,
            conductance=self.UA1,
            heat_loss=self.loss1,
        )
        self.effect2 = Effect(
            holdup=self.W2,
            composition=[self.C2],
            temperature=self.T2,
            outflow=self.B2,
            conductance=self.UA2,
            heat_loss=self.loss2,
        )
        self.feed >> self.effect1 >> self.effect2
        self.steam >> self.effect1.steam
        self.effect1.vapour >> self.effect2.steam
        super().__init__(**values)

    def equations(self) -> Equations:
        yield self.HF.to("J/kg") == self.feed.outlet.enthalpy


class ForcedCirculationEvaporator(Block):
    """The evaporator of Newell and Lee, with its separator and condenser, as published.

    Its energy balances are empirical correlations, so it is one block. The separator's level integrates. The published
    operating point is rounded: there the level drifts by 0.01 mm/min.
    """

    time_unit = "min"
    L2 = Variable(1.0, "m", min=0, description="Level of the separator")
    X2 = Variable(25.0, "%", min=0, max=100, description="Composition of the product")
    P2 = Variable(50.5, "kPa", min=0, description="Operating pressure")
    F2 = Input(2.0, "kg/min", min=0, description="Product")
    P100 = Input(194.7, "kPa", min=0, max=400, description="Steam pressure")
    F200 = Input(208.0, "kg/min", min=0, max=400, description="Cooling water")
    F1 = Input(10.0, "kg/min", min=0, description="Feed")
    F3 = Input(50.0, "kg/min", min=0, description="Circulation")
    X1 = Input(5.0, "%", min=0, max=100, description="Composition of the feed")
    T1 = Input(40.0, "degC", description="Temperature of the feed")
    T200 = Input(25.0, "degC", description="Temperature of the cooling water")
    T2 = Variable(84.6, "degC", description="Temperature of the product")
    T3 = Variable(80.6, "degC", description="Temperature of the vapour")
    T100 = Variable(119.9, "degC", description="Temperature of the steam")
    F4 = Variable(8.0, "kg/min", description="Vapour")
    F5 = Variable(8.0, "kg/min", description="Condensate")
    F100 = Variable(9.3, "kg/min", description="Steam")
    Q100 = Variable(339.0, "kW", description="Duty of the heater")
    Q200 = Variable(308.0, "kW", description="Duty of the condenser")
    rhoA = Parameter(20.0, "kg/m", min=0, description="Density times the separator's cross-section")
    M = Parameter(20.0, "kg", min=0, description="Holdup of the evaporator")
    C = Parameter(4.0, "kg/kPa", min=0, description="Vapour held per unit of pressure")
    UA2 = Parameter(6.84, "kW/K", min=0, description="Conductance of the condenser")
    Cp = Parameter(0.07, "kW*min/kg/K", min=0, description="Heat capacity of the liquor and the water")
    latent = Parameter(38.5, "kW*min/kg", min=0, description="Latent heat of the liquor")
    latent_steam = Parameter(36.6, "kW*min/kg", min=0, description="Latent heat of the steam")

    def equations(self) -> Equations:
        yield self.rhoA * der(self.L2) == self.F1 - self.F4 - self.F2
        yield self.M * der(self.X2) == self.F1 * self.X1 - self.F2 * self.X2
        yield self.C * der(self.P2) == self.F4 - self.F5
        yield self.T2 == 0.5616 * self.P2 + 0.3126 * self.X2 + 48.43
        yield self.T3 == 0.507 * self.P2 + 55
        yield self.T100 == 0.1538 * self.P100 + 90
        yield self.Q100 == 0.16 * (self.F1 + self.F3) * (self.T100 - self.T2)
        yield self.F100 == self.Q100 / self.latent_steam
        yield self.F4 == (self.Q100 - self.Cp * self.F1 * (self.T2 - self.T1)) / self.latent
        water = 2 * self.Cp * self.F200  # multiplied through, so that no cooling water means no duty
        yield self.Q200 == self.UA2 * (self.T3 - self.T200) * water / (water + self.UA2)
        yield self.F5 == self.Q200 / self.latent
