"""Gas vessels, compressors and rated valves, against closed forms and CoolProp."""

import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI

from flowsheet import Fluid, ModelError, Variable
from library import Component, Compressor, Feed, GasVessel, Mixture, PlugFlowReactor, Reaction, Sink, Steam, Valve
from support.equipment import chain

R, MASS = 8.31446261815324, 0.029
AIR = Mixture([Component("air", molar_mass=MASS, heat_capacity=3.5 * R)], phase="vapour")
DIMER = Mixture(
    [
        Component("A", molar_mass=0.06, heat_capacity=60, formation_enthalpy=0),
        Component("B", molar_mass=0.03, heat_capacity=30, formation_enthalpy=-2e3),
    ]
)


def test_a_vessel_blows_down_isentropically_through_a_choked_valve():
    vessel = GasVessel(fluid=AIR, inlets=0, volume=2, pressure=2e6, temperature=300)
    run = chain(vessel=vessel, valve=Valve(kv=1), air=Sink(pressure=1e5)).compile().simulate([0, 100, 200])
    pressure, T = run["vessel.pressure"], run["vessel.temperature"]
    assert T == pytest.approx(300 * (pressure / 2e6) ** (0.4 / 1.4), rel=1e-6)
    # IEC 60534: W = 31.6 Kv Y √(x p ρ) in kg/h and bar, which chokes at x = xt and Y = 2/3.
    first = 31.6 * 2 / 3 * np.sqrt(0.7 * 20 * 2e6 * MASS / (R * 300)) / 3600
    assert run["air.flow"][0] * MASS == pytest.approx(first, rel=5e-4)
    emptying = run["air.flow"][0] / (2e6 * 2 / (R * 300))
    assert pressure == pytest.approx(2e6 * (1 + 0.2 * emptying * run.time) ** -7, rel=1e-6)


def test_a_vessel_that_is_filled_warms():
    feed = Feed(fluid=AIR, flow=2, temperature=300, pressure="50 bar")
    run = chain(feed=feed, vessel=GasVessel(pressure=1e5)).compile().simulate([0, 100])
    assert run["vessel.pressure"][1] == pytest.approx(1e5 + 1.4 * R * 300 * 200, rel=1e-6)


@pytest.mark.parametrize("downstream", [9.9e5, 7e5, 3e5, 1e5, 12e5])
def test_a_gas_valve_expands_and_chokes(downstream):
    feed = Feed(fluid=AIR, flow=Variable(unit="kg/h"), temperature=300, pressure=1e6)
    point = chain(feed=feed, valve=Valve(cv=10, xt=0.6), sink=Sink(pressure=downstream)).compile().steady_state()
    x = np.clip(1 - downstream / 1e6, 0, 0.6)
    assert point["feed.flow"] == pytest.approx(
        27.3 * 10 * (1 - x / 1.8) * np.sqrt(x * 10 * 1e6 * MASS / (R * 300)), rel=2e-3
    )
    assert point["sink.temperature"] == pytest.approx(300)


@pytest.mark.parametrize(("opening", "share"), [(1, 1), (0.5, 50**-0.5), (0, 0)])
def test_an_equal_percentage_valve_on_a_liquid(opening, share):
    valve = Valve(kv=12, characteristic="equal-percentage", opening=opening, pressure_drop="4 bar")
    feed = Feed(fluid=Fluid(basis="mass", density=799.28), flow=Variable(unit="m^3/h"))
    assert chain(feed=feed, valve=valve).compile().steady_state()["feed.flow"] == pytest.approx(
        12 * share * np.sqrt(4 / 0.8)
    )


def test_a_compressor_on_an_ideal_gas_and_on_steam():
    plant = chain(feed=Feed(fluid=AIR, flow=3, temperature=300), machine=Compressor(ratio=4, efficiency=0.8))
    rise = 300 * (4 ** (0.4 / 1.4) - 1) / 0.8
    point = plant.compile().steady_state()
    assert (point["machine.outlet.temperature"], point["machine.power"]) == pytest.approx((300 + rise, 10.5 * R * rise))
    feed = Feed(fluid=Steam(), flow=1, temperature=400, pressure=1e5)
    point = chain(feed=feed, machine=Compressor(), sink=Sink(pressure=3e5)).compile().steady_state()
    entropy, enthalpy = (PropsSI(what, "T", 400, "P", 1e5, "Water") for what in "SH")
    assert point["machine.power"] == pytest.approx(
        (PropsSI("H", "S", entropy, "P", 3e5, "Water") - enthalpy) / 0.75, rel=2e-4
    )


def test_methane_cools_through_a_valve_and_is_compressed_as_coolprop_has_it():
    feed = Feed(fluid=Mixture(["methane"], model="peng-robinson"), flow=1, temperature=300, pressure=8e6)
    valve = Valve(kv=1, opening=Variable(0.5), pressure_drop=6e6)
    point = chain(feed=feed, valve=valve, machine=Compressor(pressure=6e6, efficiency=1)).compile().steady_state()
    fluid, T = "PR::Methane", point["valve.outlet.temperature"]
    assert PropsSI("Hmolar", "T", T, "P", 2e6, fluid) == pytest.approx(
        PropsSI("Hmolar", "T", 300, "P", 8e6, fluid), abs=10
    )
    before, after = (
        PropsSI("Smolar", "T", t, "P", p, fluid) for t, p in ((T, 2e6), (point["machine.outlet.temperature"], 6e6))
    )
    assert T < 275 and after == pytest.approx(before, abs=0.06)


def test_a_reaction_in_a_closed_vessel_keeps_its_internal_energy():
    vessel = GasVessel(
        fluid=DIMER, inlets=0, composition=[1, 0], temperature=400, reactions=Reaction("A -> 2 B", k=0.1)
    )
    run = vessel.compile().simulate([0, 10], rtol=1e-10)
    left, T = np.exp(-1), run["temperature"][1]
    before = 60 * (400 - 298.15) - R * 400
    assert left * (60 * (T - 298.15) - R * T) + 2 * (1 - left) * (-2e3 + 30 * (T - 298.15) - R * T) == pytest.approx(
        before
    )
    assert run["pressure"][1] == pytest.approx(101325 * (2 - left) * T / 400)


def test_a_gas_expands_along_a_tubular_reactor():
    reactor = PlugFlowReactor(cells=40, volume=0.5, reactions=Reaction("A -> 2 B", k=0.1, heat=0))
    point = (
        chain(feed=Feed(fluid=DIMER, flow=1, composition=[1, 0], temperature=400), tube=reactor)
        .compile()
        .steady_state()
    )
    converted, residence = point["tube.outlet.flow"] - 1, 0.5 * 101325 / (R * 400)
    assert point["tube.outlet.temperature"] == pytest.approx(400)
    assert -2 * np.log(1 - converted) - converted == pytest.approx(0.1 * residence, rel=0.03)  # the design equation


def test_a_reaction_that_loses_mass_from_a_mixture_is_refused():
    with pytest.raises(ModelError, match="does not conserve mass"):
        GasVessel(fluid=DIMER, inlets=0, reactions=Reaction("A -> B", k=1)).compile()
