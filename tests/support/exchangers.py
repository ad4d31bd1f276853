"""Crude oil, part of it bypassed, is heated in two exchangers in series. The units are those of a US refinery."""

from flowsheet import Block, Flowsheet, Fluid, Inlet, Input, Outlet, Parameter, Variable, log_mean
from library import Feed, HeatExchanger, Lag, Mixer, Splitter

OUTLET, RUNDOWN = "thermowell.output", "second.hot_out.temperature"


class Shell(Block):
    """A counter-current exchanger with no holdup."""

    hot_in = Inlet(circuit="hot", flow="lb/h", temperature="degF")
    hot_out = Outlet(circuit="hot", flow="lb/h", temperature="degF")
    inlet = Inlet(flow="lb/h", temperature="degF")
    outlet = Outlet(flow="lb/h", temperature="degF")
    U = Parameter(60, "Btu/h/ft2/degF")
    area = Parameter(900, "ft2")
    fouling = Parameter(0.002, "h*ft2*degF/Btu", min=0)
    duty = Variable(3e6, "Btu/h")
    difference = Variable(80, "delta_degF")

    def mean(self, a, b):
        return log_mean(a, b)

    def equations(self):
        hot_in, hot_out, inlet, outlet = self.hot_in, self.hot_out, self.inlet, self.outlet
        ends = hot_in.temperature - outlet.temperature, hot_out.temperature - inlet.temperature
        yield self.difference == self.mean(*ends)
        yield self.duty == self.area / (1 / self.U + self.fouling) * self.difference
        yield self.duty == hot_in.flow * (hot_in.enthalpy - hot_out.enthalpy).to("Btu/lb")
        yield self.duty == inlet.flow * (outlet.enthalpy - inlet.enthalpy).to("Btu/lb")
        yield hot_out.flow == hot_in.flow
        yield outlet.flow == inlet.flow


def network(shell=Shell):
    """At a bypass of 28 % the two streams have the same heat capacity flow."""
    crude, oil = (Fluid(basis="mass", density="53 lb/ft3", heat_capacity=f"{c} Btu/lb/degF") for c in (0.5, 0.6))
    plant = Flowsheet(time_unit="min")
    plant.crude = Feed(fluid=crude, flow=Input(100, "kpph"), temperature="100 degF")
    plant.oil = Feed(fluid=oil, flow="60 kpph", temperature="400 degF")
    plant.bypass = Splitter(fraction=Input(25, "%", min=0, max=90))
    plant.first = HeatExchanger(
        cells=1,
        conductance="25000 Btu/h/degF",
        hot_volume="150 gal",
        cold_volume="200 gal",
        hot_temperature=Variable(210, "degF"),
        cold_temperature="145 degF",
    )
    plant.second, plant.mixer = shell(), Mixer()
    plant.crude >> plant.bypass >> plant.mixer
    plant.bypass >> plant.first.cold >> plant.second >> plant.mixer
    plant.oil >> plant.second.hot_in
    plant.second.hot_out >> plant.first.hot
    plant.thermowell = Lag(unit="degF", time_constant="30 s", signal=plant.mixer.outlet.temperature, output=240)
    return plant.compile()
