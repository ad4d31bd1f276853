"""Three standard stirred reactors."""

from typing import Any

from flowsheet import Flowsheet, Fluid, Input, Parameter, Variable
from library.laws import Equations
from library.reactions import GAS_CONSTANT, Reaction
from library.reactors import BatchReactor, StirredReactor
from library.streams import Feed
from library.thermal import Heater, ThermalMass, Wall


class VanDeVusse(Flowsheet):
    """The cooled reactor of Klatt and Engell: A → B → C and 2 A → D, with B the product.

    The liquid has a density of 0.9342 kg/L and a heat capacity of 3.01 kJ/kg/K. The first two reactions share k10, E1.
    """

    time_unit = "h"
    cA = Variable(2.139998009096, "mol/L", min=0, description="Concentration of A")
    cB = Variable(1.090304135121, "mol/L", min=0, description="Concentration of B")
    T = Variable(114.194190435141, "degC", description="Temperature of the reactor")
    Tk = Variable(112.909698925359, "degC", description="Temperature of the jacket")
    F = Input(14.19, "1/h", min=3, max=35, description="Dilution rate")
    Qk = Input(-1.1135, "MJ/h", min=-9, max=0, description="Heat added to the jacket")
    cA0 = Parameter(5.1, "mol/L", min=0, description="Concentration of A in the feed")
    T0 = Parameter(104.9, "degC", description="Temperature of the feed")
    k10 = Parameter(1.287e12, "1/h", min=0, description="Pre-exponential factor of A → B and B → C")
    k30 = Parameter(9.043e9, "L/mol/h", min=0, description="Pre-exponential factor of 2 A → D, counted in A")
    E1 = Parameter(9758.3, "K", description="Activation energy of A → B and B → C, over R")
    E3 = Parameter(8560.0, "K", description="Activation energy of 2 A → D, over R")
    dH1 = Parameter(4.2, "kJ/mol", description="Heat of A → B")
    dH2 = Parameter(-11.0, "kJ/mol", description="Heat of B → C")
    dH3 = Parameter(-41.85, "kJ/mol", description="Heat of 2 A → D, per mole of A")
    V = Parameter(10.01, "L", min=0, description="Volume of the reactor")
    kA = Parameter(4032 * 0.215, "kJ/h/K", min=0, description="Conductance of the wall")
    Ck = Parameter(10.0, "kJ/K", min=0, description="Heat capacity of the coolant")

    def __init__(self, **values: Any) -> None:
        liquid = Fluid(["A", "B"], density="0.9342 kg/L", heat_capacity="3.01 kJ/kg/K")
        first, third = self.E1 * GAS_CONSTANT, self.E3 * GAS_CONSTANT
        reactions = [
            Reaction("A -> B", k=self.k10, activation_energy=first, heat=self.dH1),
            Reaction("B ->", k=self.k10, activation_energy=first, heat=self.dH2),
            Reaction("A ->", orders={"A": 2}, k=self.k30, activation_energy=third, heat=self.dH3),
        ]
        self.feed = Feed(fluid=liquid, flow=self.F * self.V, composition={"A": self.cA0}, temperature=self.T0)
        self.reactor = StirredReactor(
            reactions=reactions, volume=self.V, composition=[self.cA, self.cB], temperature=self.T
        )
        self.wall = Wall(conductance=self.kA)
        self.jacket = ThermalMass(heat_capacity=self.Ck, temperature=self.Tk)
        self.cooler = Heater(power=self.Qk)
        self.feed >> self.reactor
        self.connect(self.reactor.heat, self.wall.left)
        self.connect(self.wall.right, self.jacket.heat, self.cooler.heat)
        super().__init__(**values)


class DimerisationReactor(Flowsheet):
    """The gas-phase batch 2 A → B of Haseltine and Rawlings, in partial pressures, with no units.

    Only the total pressure is measured, and from a poor prior an EKF settles on a negative pA.
    """

    pA = Variable(3.0, min=0, description="Partial pressure of A")
    pB = Variable(1.0, min=0, description="Partial pressure of B")
    P = Variable(4.0, description="Total pressure")
    k = Parameter(0.16, min=0, description="Rate constant")

    def __init__(self, **values: Any) -> None:
        reactions = [Reaction("2 A -> B", k=self.k)]
        self.reactor = BatchReactor(fluid=Fluid(["A", "B"]), reactions=reactions, composition=[self.pA, self.pB])
        super().__init__(**values)

    def equations(self) -> Equations:
        yield self.P == self.pA + self.pB


class ReversibleReactor(Flowsheet):
    """The gas-phase batch A ⇌ B + C, 2 B ⇌ C of Haseltine and Rawlings, with no units.

    Only the total pressure is measured, and from a poor prior an EKF settles on negative concentrations.
    """

    cA = Variable(0.5, min=0, description="Concentration of A")
    cB = Variable(0.05, min=0, description="Concentration of B")
    cC = Variable(0.0, min=0, description="Concentration of C")
    P = Variable(18.0, description="Total pressure")
    k1 = Parameter(0.5, min=0, description="Rate constant of A → B + C")
    k1r = Parameter(0.05, min=0, description="Rate constant of B + C → A")
    k2 = Parameter(0.2, min=0, description="Rate constant of 2 B → C")
    k2r = Parameter(0.01, min=0, description="Rate constant of C → 2 B")
    RT = Parameter(32.84, min=0, description="Gas constant times temperature")

    def __init__(self, **values: Any) -> None:
        reactions = [
            Reaction("A <=> B + C", k=self.k1, k_reverse=self.k1r),
            Reaction("2 B <=> C", k=self.k2, k_reverse=self.k2r),
        ]
        gas = Fluid(["A", "B", "C"])
        self.reactor = BatchReactor(fluid=gas, reactions=reactions, composition=[self.cA, self.cB, self.cC])
        super().__init__(**values)

    def equations(self) -> Equations:
        yield self.P == self.RT * (self.cA + self.cB + self.cC)
