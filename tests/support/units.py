"""Every kind of fluid, and every block that a stream runs through, sized for about a kilogram a second."""

from dataclasses import dataclass
from functools import cache

import library as lib
from flowsheet import Flowsheet, Fluid, Parameter, Variable

CONSTANTS = {
    "density": "900 kg/m^3",
    "heat_capacity": "2.5 kJ/kg/K",
    "latent_heat": "600 kJ/kg",
    "molar_mass": {"A": "40 g/mol", "B": "80 g/mol", "solvent": "18 g/mol"},
}
PLAIN = ("volume", "mass", "mole")
REAL = ("ideal", "nrtl", "peng-robinson", "steam", "solution")


@dataclass(frozen=True)
class Medium:
    """A fluid, the state of its feed, which is a liquid some way below boiling, and a reaction of its species."""

    fluid: Fluid
    feed: dict
    reaction: str = ""

    def reactions(self):
        heat = {} if self.fluid.real else {"heat": -2e3}
        return [lib.Reaction(self.reaction, k=2e-3, **heat)] if self.reaction else []


@cache
def medium(kind):
    if kind in PLAIN:
        feed = {"composition": {"A": "0.3 kg/kg", "B": "0.2 kg/kg"}, "temperature": 330}
        feed["composition"]["base"] = "0.1 mol/L"
        constants = CONSTANTS | {"molar_mass": CONSTANTS["molar_mass"] | {"base": "40 g/mol"}}
        return Medium(Fluid(["A", "B", "base"], basis=kind, **constants), feed, "B -> 2 A")
    if kind == "ideal":
        fluid = lib.Mixture(["benzene", "o-xylene", "p-xylene"])
        return Medium(fluid, {"composition": [0.3, 0.5, 0.2], "temperature": 350}, "o-xylene -> p-xylene")
    if kind == "nrtl":
        return Medium(lib.Mixture(["ethanol", "water"], model="nrtl"), {"composition": [0.2, 0.8], "temperature": 335})
    if kind == "peng-robinson":
        fluid = lib.Mixture(["propane", "isobutane", "n-butane"], model="peng-robinson")
        feed = {"composition": [0.3, 0.2, 0.5], "temperature": 300, "pressure": "10 bar"}
        return Medium(fluid, feed, "n-butane -> isobutane")
    if kind == "steam":
        return Medium(lib.Steam(), {"temperature": 380, "pressure": "3 bar"})
    fluid = lib.Solution(["sugar"], boiling_point_rise=4.0, heat_capacity=3800, density=1050)
    return Medium(fluid, {"composition": [0.1], "temperature": 350})


def _volatility(m):
    return {} if m.fluid.real else {"volatility": {"A": 4.0, "B": 0.5, "base": 0.1}}


def add_unit(plant, name, kind, m):
    """Put a block of this kind in the plant, with what it needs besides. Returns its main inlet and outlet."""
    fluid, boiling = m.fluid, {"pressure": Parameter(m.feed.get("pressure", 101325.0))}
    makers = {
        "Tank": lambda: lib.Tank(level=0.5, area=0.2, discharge=1.5e-3),
        "Pipe": lambda: lib.Pipe(cells=2, volume=0.02),
        "Jacket": lambda: lib.Jacket(volume=0.02),
        "HeatExchanger": lambda: lib.HeatExchanger(cells=2, conductance=200, hot_volume=0.01, cold_volume=0.01),
        "StirredReactor": lambda: lib.StirredReactor(reactions=m.reactions(), volume=0.1),
        "FedBatchReactor": lambda: lib.FedBatchReactor(
            reactions=m.reactions(), volume=Parameter(0.1), outflow=Variable(1e-3)
        ),
        "PlugFlowReactor": lambda: lib.PlugFlowReactor(reactions=m.reactions(), cells=2, volume=0.05),
        "Mixer": lambda: lib.Mixer(inlets=1),
        "Splitter": lambda: lib.Splitter(fraction=0.9),
        "Pump": lambda: lib.Pump(flow=Variable()),
        "Valve": lambda: lib.Valve(kv=50, opening=Variable(0.5), pressure_drop=2000),
        "StreamHeater": lambda: lib.StreamHeater(duty=2e3),
        "Cooler": lambda: lib.Cooler(duty=2e3),
        "Condenser": lambda: lib.Condenser(subcooling=2),
        "Flash": lambda: lib.Flash(holdup="30 kg", vapour_fraction=0.1, **_volatility(m)),
        "FlashDrum": lambda: lib.FlashDrum(duty=1e3, residence_time=30),
        "Effect": lambda: lib.Effect(
            conductance=5e3,
            holdup=Parameter(30),
            outflow=Variable(1),
            **(boiling if fluid.real else {"temperature": Parameter(340)}),
        ),
        "Column": lambda: lib.Column(stages=4, reflux="0.1 kg/s", boilup="0.45 kg/s", holdup="10 kg", **_volatility(m)),
        "Stage": lambda: lib.Stage(holdup="30 kg", **_volatility(m), **(boiling if fluid.real else {})),
        "PHTank": lambda: lib.PHTank(reactions=m.reactions(), volume=0.1, acids={"A": 4.5}),
        "Reboiler": lambda: lib.Reboiler(
            holdup="30 kg", boilup="0.1 kg/s", **_volatility(m), **(boiling if fluid.real else {})
        ),
        "RefluxCondenser": lambda: lib.RefluxCondenser(
            holdup="30 kg", reflux="0.1 kg/s", **(boiling if fluid.real else {})
        ),
    }
    setattr(plant, name, block := makers[kind]())
    if kind == "Effect":
        steam = Fluid(basis="mass", phase="vapour", heat_capacity=4180, latent_heat=2.2e6)
        setattr(plant, f"{name}_steam", source := lib.Feed(fluid=steam, flow=0.07, temperature=Variable(400)))
        source >> block.steam
    if kind == "Stage":
        state = {"composition": m.feed.get("composition", []), **(boiling if fluid.real else {"temperature": 340})}
        saturated = {"vapour_fraction": 1} if fluid.real else {}
        if isinstance(fluid, lib.Solution):
            state["composition"] = [0]
        setattr(
            plant, f"{name}_vapour", source := lib.Feed(fluid=fluid.vapour(), flow="0.3 kg/s", **state, **saturated)
        )
        source >> block.below
    if kind == "HeatExchanger":
        water = Fluid(density=1000, heat_capacity="4.18 kJ/kg/K")
        setattr(plant, f"{name}_water", source := lib.Feed(fluid=water, flow=1e-3, temperature=300))
        source >> block.cold
        return block.hot.inlet, block.hot.outlet
    inlet = block.inlets[0] if kind == "Mixer" else block.inlet
    outlets = {"Splitter": lambda: block.outlets[0], "Column": lambda: block.bottoms}
    return inlet, block.distillate if kind == "RefluxCondenser" else outlets.get(kind, lambda: block.outlet)()


UNITS = (
    *("Tank", "Pipe", "Jacket", "HeatExchanger", "StirredReactor", "FedBatchReactor", "PlugFlowReactor"),
    *("Mixer", "Splitter", "Pump", "Valve", "StreamHeater", "Cooler", "Condenser"),
    *("Flash", "FlashDrum", "Effect", "Column", "Stage", "Reboiler", "RefluxCondenser", "PHTank"),
)


def units_for(kind):
    """Only a real fluid has the vapour pressure that a FlashDrum needs, and only the others here have a "base"."""
    return [unit for unit in UNITS if unit != ("PHTank" if kind in REAL else "FlashDrum")]


def line(kind, *units):
    """A feed of 1 kg/s, the units in series, and a sink."""
    m, plant = medium(kind), Flowsheet()
    plant.feed = lib.Feed(fluid=m.fluid, flow="1 kg/s", **m.feed)
    stream = plant.feed.outlet
    for place, unit in enumerate(units):
        inlet, outlet = add_unit(plant, f"unit{place}", unit, m)
        stream >> inlet
        stream = outlet
    plant.sink = lib.Sink(flow=Variable(unit="kg/s"))
    stream >> plant.sink
    return plant
