"""A batch reactor that is filled, heated, left to react and drained, each phase ending on an event.

The jacket has steam while it heats and tempered water while the batch reacts, and is empty otherwise. The reaction
goes on in every phase, and a heel stays in the vessel. The kinetics and the sizes are stand-ins.
"""

from flowsheet import Flowsheet, Fluid, Parameter, Variable, constant, der, when, where
from library import Ambient, FedBatchReactor, Feed, Reaction, Wall

FILL, HEAT, REACT, DRAIN, DONE = range(1, 6)


class Batch(Flowsheet):
    time_unit = "min"
    full, heel = Parameter(1.0, "m^3"), Parameter(0.05, "m^3")
    hot, spent = Parameter(70, "degC"), Parameter(100, "mol/m^3")
    phase = Variable(FILL, description="1 fill, 2 heat, 3 react, 4 drain, 5 done")
    product = Variable(0, "mol", nominal=1000, description="B drained")

    def during(self, phase):
        return abs(self.phase - phase) < 0.5

    def equations(self):
        reactor = self.reactor
        yield when(self.during(FILL) & (reactor.volume >= self.full)).set(self.phase, HEAT)
        yield when(self.during(HEAT) & (reactor.temperature.to("degC") >= self.hot)).set(self.phase, REACT)
        yield when(self.during(REACT) & (reactor.composition["A"] <= self.spent)).set(self.phase, DRAIN)
        yield when(self.during(DRAIN) & (reactor.volume <= self.heel)).set(self.phase, DONE)
        yield der(self.product) == reactor.outflow.to("m^3/min") * reactor.composition["B"]


sheet = Batch()
sheet.feed = Feed(fluid=Fluid(["A", "B"], density=1000, heat_capacity="4 kJ/kg/K"), composition={"A": "2 mol/L"})
reaction = Reaction("A -> B", k="0.05 1/min", reference_temperature="70 degC", activation_energy=7e4, heat=-5e4)
sheet.reactor = FedBatchReactor(reactions=[reaction], volume=0.05, temperature=Variable(25, "degC"))
sheet.jacket, sheet.wall = Ambient(), Wall()
sheet.feed >> sheet.reactor
sheet.jacket.heat >> sheet.wall >> sheet.reactor.heat

sheet.feed.flow = where(sheet.during(FILL), constant(100, "L/min"), 0)
sheet.jacket.temperature = where(sheet.during(HEAT), constant(393.15, "K"), constant(338.15, "K"))
sheet.wall.conductance = where(sheet.during(HEAT) | sheet.during(REACT), constant(3, "kW/K"), 0)
sheet.reactor.outflow = where(sheet.during(DRAIN), constant(80, "L/min"), 0)

plant, dt = sheet.compile(), 0.25
scenario = {"duration": "100 min"}
plot = [
    "phase",
    "reactor.volume",
    "reactor.temperature",
    ["reactor.composition[A]", "reactor.composition[B]"],
    "product",
]
