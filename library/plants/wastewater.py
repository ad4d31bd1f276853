"""The treatment of an electroplating plant's wastewater."""

from typing import Any

from flowsheet import Flowsheet, Fluid, Input, Parameter, Variable
from library.laws import Term
from library.neutralisation import PHTank
from library.reactions import Reaction
from library.streams import Feed

# In mol/L, L and min. The inlet (pH 9) and the first set point (pH 11) are published; the rest are stand-ins.
_KW, _NICKEL_IN, _HYDROXIDE = 1e-14, 8.5179e-5, 1e-3
_BASE_IN, _BASE = 1e-5 - _KW / 1e-5, _HYDROXIDE - _KW / _HYDROXIDE
_V, _FLOW, _K1, _REAGENT = 100.0, 50.0, 5e6, 0.1


def _nominal() -> tuple[float, float]:
    """The flow of base that holds pH 11, and the nickel that is then left."""
    dose, consumption = 0.0, _K1 * _V * _HYDROXIDE**2
    for _ in range(10):  # the dose barely dilutes the nickel, so this converges at once
        nickel = _FLOW * _NICKEL_IN / (_FLOW + dose + consumption)
        dose = (_FLOW * (_BASE - _BASE_IN) + 2 * consumption * nickel) / (_REAGENT - _BASE)
    return dose, nickel


_DOSE, _NICKEL = _nominal()


class WastewaterPH(Flowsheet):
    """The two tanks of Kittisupakorn et al. (2002): base precipitates nickel at pH 11, then acid brings the pH to 7.

    The states base1 and base2 are the excess of strong base, so that the pH is defined on both sides of 7; above pH 8
    they are the paper's hydroxide within 1 %. As in the paper, nickel is followed in the first tank only. Its limit is
    1.7036e-5 mol/L. Flows, volume, rate constant and reagent strengths are stand-ins.
    """

    time_unit = "min"
    base1 = Variable(_BASE, "mol/L", description="Excess base in the precipitating tank")
    base2 = Variable(0.0, "mol/L", nominal=1e-7, description="Excess base in the neutralising tank")
    Ni = Variable(_NICKEL, "mol/L", min=0, description="Dissolved nickel")
    OH1 = Variable(_HYDROXIDE, "mol/L", description="Hydroxide in the precipitating tank")
    OH2 = Variable(1e-7, "mol/L", description="Hydroxide in the neutralising tank")
    pH1 = Variable(11.0, "1", description="pH of the precipitating tank")
    pH2 = Variable(7.0, "1", description="pH of the neutralising tank")
    Fb = Input(_DOSE, "L/min", min=0, max=3, description="Sodium hydroxide")
    Fa = Input((_FLOW + _DOSE) * _BASE / _REAGENT, "L/min", min=0, max=3, description="Hydrochloric acid")
    Fin = Input(_FLOW, "L/min", min=0, description="Wastewater (stand-in)")
    base_in = Parameter(_BASE_IN, "mol/L", description="Excess base in the wastewater")
    Ni_in = Parameter(_NICKEL_IN, "mol/L", min=0, description="Nickel in the wastewater")
    Cb = Parameter(_REAGENT, "mol/L", min=0, description="Strength of the base (stand-in)")
    Ca = Parameter(_REAGENT, "mol/L", min=0, description="Strength of the acid (stand-in)")
    k1 = Parameter(_K1, "L^2/mol^2/min", min=0, description="Rate constant of Ni + 2 OH (stand-in)")
    V = Parameter(_V, "L", min=0, description="Volume of each tank (stand-in)")

    def __init__(self, **values: Any) -> None:
        laden, clear = Fluid(["base", "Ni"]), Fluid(["base"])
        precipitation = Reaction("Ni + 2 base ->", rate=self._precipitation)
        self.wastewater = Feed(fluid=laden, flow=self.Fin, composition=[self.base_in, self.Ni_in])
        self.caustic = Feed(fluid=laden, flow=self.Fb, composition={"base": self.Cb})
        self.tank1 = PHTank(
            reactions=[precipitation],
            inlets=2,
            volume=self.V,
            composition=[self.base1, self.Ni],
            hydroxide=self.OH1,
            pH=self.pH1,
        )
        self.overflow = Feed(fluid=clear, flow=self.Fin + self.Fb, composition=[self.base1])
        self.acid = Feed(fluid=clear, flow=self.Fa, composition=[-self.Ca])
        self.tank2 = PHTank(inlets=2, volume=self.V, composition=[self.base2], hydroxide=self.OH2, pH=self.pH2)
        self.wastewater >> self.tank1
        self.caustic >> self.tank1
        self.overflow >> self.tank2
        self.acid >> self.tank2
        super().__init__(**values)

    def _precipitation(self, composition: Term, temperature: Term) -> Term:
        return (self.k1 * self.Ni * self.OH1**2).to("mol/m^3/s")
