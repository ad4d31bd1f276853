"""Every block on every fluid, after every other; and flows and compositions in any unit."""

from dataclasses import dataclass

import numpy as np
import pytest

from flowsheet import Block, Fluid, Inlet, Input, ModelError, Outlet, Variable, der
from flowsheet.model.accounts import balances_at
from flowsheet.model.model import system_of
from library import (
    Column,
    Compressor,
    Effect,
    Feed,
    Flash,
    FlashDrum,
    GasVessel,
    Mixture,
    PHTank,
    Pipe,
    Reaction,
    Sink,
    Steam,
    StirredReactor,
    StreamHeater,
    Tank,
    Valve,
)
from support.equipment import chain, sheet
from support.units import CONSTANTS, PLAIN, REAL, add_unit, line, medium, units_for

MAIN = ("Tank", "StirredReactor", "PlugFlowReactor", "HeatExchanger", "Effect", "Flash", "Column")


def assert_rests_and_closes(plant):
    model = plant.compile()
    point = model.steady_state()
    matter, energy = balances_at(system_of(model), point)
    assert matter and energy and max(balance.share for balance in matter + energy) < 1e-8
    return point


@pytest.mark.parametrize("kind", [*PLAIN, *(pytest.param(kind, marks=pytest.mark.slow) for kind in REAL)])
@pytest.mark.parametrize("first", MAIN)
def test_the_main_blocks_feed_each_other(kind, first):
    for second in MAIN:
        assert 0 < assert_rests_and_closes(line(kind, first, second))["sink.flow"] < 1.6, second


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "first"), [(kind, unit) for kind in PLAIN + REAL for unit in units_for(kind)])
def test_every_block_feeds_every_other(kind, first):
    for second in units_for(kind):
        if not (first in MAIN and second in MAIN):
            assert 0 < assert_rests_and_closes(line(kind, first, second))["sink.flow"] < 1.6, second


@pytest.mark.parametrize("kind", ["ideal", "steam"])
def test_each_block_runs_on_a_real_fluid_without_a_warning(kind, caplog):
    for unit in units_for(kind):
        assert_rests_and_closes(line(kind, unit))
    assert not caplog.records


@pytest.mark.slow
@pytest.mark.parametrize("kind", REAL[:-1])
@pytest.mark.parametrize("unit", units_for("ideal"))
def test_the_blocks_for_gases_feed_and_follow_every_other(kind, unit):
    m, plant = medium(kind), sheet(boiler=StreamHeater(temperature=450), vessel=GasVessel(outflow="0.5 kg/s"))
    plant.feed, plant.compressor = Feed(fluid=m.fluid, flow="1 kg/s", **m.feed), Compressor(ratio=1.05)
    plant.before, plant.after = Compressor(ratio=1.01), GasVessel()
    inlet, outlet = add_unit(plant, "unit", unit, m)
    plant.connect(plant.feed, plant.boiler, plant.vessel, plant.compressor, inlet)
    plant.connect(outlet, plant.before, plant.after)
    model = plant.compile()
    assert np.isfinite(model.linearize().A).all()


def test_one_plant_gives_the_same_answer_on_all_three_bases():
    def run(basis):
        fluid, start = Fluid(["A", "B"], basis=basis, **CONSTANTS), {"composition": {"A": "100 g/L", "B": "1 mol/L"}}
        reaction = Reaction("2 A -> B", k="0.1 L/mol/min", activation_energy=3e4, reference_temperature=320, heat=-5e3)
        plant = chain(
            feed=Feed(fluid=fluid, flow="60 L/min", composition={"A": "0.3 kg/kg", "B": "50 g/L"}, temperature=320),
            tank=Tank(area=0.2, level=0.2, discharge=2e-3, **start),
            reactor=StirredReactor(inlets=2, volume="200 L", reactions=[reaction], **start),
            heater=StreamHeater(duty="20 kW"),
            product=Sink(flow=Variable(unit="kg/h"), composition=Variable(unit="g/L")),
        )
        plant.dose = Feed(fluid=fluid, flow=Input(200, "kmol/d"), composition={"A": "0.2 mol/mol"})
        plant.dose >> plant.reactor
        record = plant.compile().simulate([0, 60, 600], inputs={"dose.flow": {100: 400}}, rtol=1e-10)
        return np.column_stack(
            [record[name] for name in ("tank.level", "product.flow", "product.composition", "product.temperature")]
        )

    by_volume, by_mass, by_moles = map(run, PLAIN)
    assert by_volume[0, 2:4] == pytest.approx([100, 80])
    np.testing.assert_allclose(by_mass, by_volume, rtol=1e-7)
    np.testing.assert_allclose(by_moles, by_volume, rtol=1e-7)


def test_an_evaporator_and_a_column_rest_alike_on_all_three_bases():
    points = [line(kind, "StirredReactor", "Effect", "Column") for kind in PLAIN]
    for plant in points:
        plant.sink.composition = Variable(unit="kg/kg")
    first, *others = (
        [point["sink.flow"], *point["sink.composition"]] for point in map(assert_rests_and_closes, points)
    )
    assert others == [pytest.approx(first, rel=1e-8)] * 2


class Settler(Block):
    """A user's block that thinks in litres and grams, whatever the fluid counts."""

    inlet = Inlet(flow="L/s", composition="g/L")
    outlet = Outlet(flow="L/s", composition="g/L")
    caught = Variable(0.0, "g")

    def equations(self):
        yield der(self.caught) == 0.5 * self.inlet.flow * self.inlet.composition["B"]
        yield self.outlet.flow == self.inlet.flow
        yield self.outlet.composition == self.inlet.composition * [1, 0.5]
        yield self.outlet.temperature == self.inlet.temperature


@pytest.mark.parametrize("basis", PLAIN)
def test_a_port_sees_its_stream_in_any_unit(basis):
    feed = Feed(
        fluid=Fluid(["A", "B"], basis=basis, **CONSTANTS),
        flow="1.8 kg/s",
        composition={"A": "2 mol/L", "B": "0.1 kg/kg"},
    )
    plant = chain(feed=feed, settler=Settler(), sink=Sink())
    plant.left = plant.sink.composition.to("mol/L")
    run = plant.compile().simulate([0, 10])
    assert run["settler.caught"][1] == pytest.approx(0.5 * 2 * 90 * 10)
    assert run["left"][1] == pytest.approx([2, 45 / 80])


@pytest.mark.parametrize("basis", PLAIN)
def test_a_state_may_be_shown_started_and_tied_in_another_unit(basis):
    plant = sheet(strength=Variable(40, "g/L"))
    plant.feed = Feed(fluid=Fluid(["A", "B"], basis=basis, **CONSTANTS), flow="1 L/s", composition={"A": "200 g/L"})
    plant.first = StirredReactor(volume="10 L", composition=Variable([40, 0], "g/L"))
    plant.other = Feed(fluid=Fluid(["A", "B"], basis=basis, **CONSTANTS), flow="1 L/s", composition={"A": "200 g/L"})
    plant.second = StirredReactor(volume="10 L", composition={"A": plant.strength})
    plant.feed >> plant.first
    plant.other >> plant.second
    model = plant.compile()
    run = model.simulate([0, 10])
    assert model.units["first.composition[A]"] == "g/L"
    for name in ("first.composition[A]", "strength"):
        assert run[name] == pytest.approx([40, 200 - 160 / np.e], rel=1e-6)


def test_a_mass_flow_stays_one_when_the_composition_changes():
    fluid = Mixture(["ethanol", "water"], model="nrtl")
    plant = sheet(share=Input(0.2, "kg/kg"))
    plant.feed = Feed(fluid=fluid, flow="360 kg/h", composition=[plant.share, 1 - plant.share])
    plant.water = Feed(fluid=fluid, flow=2 * plant.feed.flow, composition={"water": 1})
    plant.litres = plant.water.outlet.flow.to("L/h")
    model = plant.compile()
    for share in (0.2, 0.9):
        point = model.steady_state(inputs={"share": share})
        moles = 0.1 * np.array([share / 0.04606844, (1 - share) / 0.018015])
        assert point["feed.outlet.flow"] * point["feed.outlet.composition"] == pytest.approx(moles, rel=1e-4)
        assert point["litres"] == pytest.approx(720 / 0.997, rel=2e-3)


def test_what_cannot_be_converted_for_sure_is_reported(caplog):
    model = chain(feed=Feed(fluid=medium("nrtl").fluid, composition=[0.5, 0.5]), sink=Sink()).compile()
    model.steady_state(parameters={"feed.composition": ["0.2 kg/kg", "0.8 kg/kg"]})
    assert "'kg/kg' was taken for 'mol/mol'" in caplog.text
    brine = Fluid(["salt"], basis="mole", density=1000, molar_mass={"salt": "58 g/mol"})
    chain(feed=Feed(fluid=brine, flow=1, composition=0.01), tank=Tank()).compile().steady_state()
    assert "mean molar mass" in caplog.text
    plant = sheet(wanted=Input(10, "L/min"))
    plant.feed = Feed(fluid=Fluid(basis="mass", density=800), flow=0.5 * plant.wanted)
    plant.compile()
    assert "bare factor" in caplog.text


@pytest.mark.parametrize(
    ("fluid", "make", "missing"),
    [
        (Fluid(["A"], basis="mass"), lambda: Tank(), "density"),
        (Fluid(["A"], basis="mole", density=900), lambda: Tank(), "molar_mass"),
        (Fluid(["A"], basis="mole", heat_capacity=75), lambda: Pipe(), "density and molar_mass"),
        (Fluid(["A"], basis="mass", density=900), lambda: StirredReactor(reactions=Reaction("A ->", k=1)), "of 'A'"),
        (Fluid(["A"], basis="mass"), lambda: StreamHeater(), "heat_capacity"),
        (Fluid(["A"], heat_capacity=4e6), lambda: Flash(), "latent_heat"),
        (Fluid(["A"]), lambda: FlashDrum(), "vapour pressure"),
        (Fluid(["A"]), lambda: GasVessel(), "volume as a gas"),
        (Fluid(["A"]), lambda: Compressor(), "entropy"),
        (Fluid(["A"]), lambda: Valve(kv=1, opening=Variable()), "density"),
        (Fluid(["base"], basis="mass", density=1000), lambda: PHTank(), "molar_mass of 'base'"),
    ],
)
def test_a_missing_property_is_named_at_the_users_line(fluid, make, missing):
    with pytest.raises(ModelError, match=missing) as caught:
        chain(feed=Feed(fluid=fluid), unit=make()).compile()
    assert f"{__file__}:" in str(caught.value)


def test_an_option_that_the_fluid_would_ignore_is_refused():
    for fluid, unit in ((medium("ideal").fluid, Column(volatility=3)), (Fluid(["A"]), StirredReactor(pressure=2e5))):
        with pytest.raises(ModelError, match="was given, but it is used only where"):
            chain(feed=Feed(fluid=fluid), unit=unit).compile()


def test_a_subclass_keeps_a_name_that_the_library_has_for_real_fluids():
    class Autoclave(StirredReactor):
        def __init__(self, **values):
            self.pressure = Variable(0.0, "bar")
            super().__init__(**values)

        def equations(self):
            yield from super().equations()
            yield self.pressure == 2.0

    assert chain(feed=Feed(flow=1), unit=Autoclave()).compile().steady_state()["unit.pressure"] == 2


def test_a_subclass_of_fluid_keeps_a_molar_mass_of_its_own():
    class Brine(Fluid):
        molar_mass = 58.44

    @dataclass(frozen=True)
    class Syrup(Fluid):
        molar_mass: float = 342.3

    assert (Brine().molar_mass, Syrup().molar_mass, Syrup(molar_mass=180.0).molar_mass) == (58.44, 342.3, 180.0)
    model = chain(feed=Feed(fluid=Syrup(["A"], basis="mass")), column=Column(stages=3)).compile()
    assert model.states == ("column.x[1]", "column.x[2]", "column.x[3]")


def test_steam_heats_an_effect_on_a_plain_fluid():
    plant = chain(feed=Feed(fluid=medium("mass").fluid, flow=1, temperature=350), effect=Effect(conductance=1e4))
    plant.effect.temperature, plant.effect.outflow = Input(350), 0.5
    plant.steam = Feed(fluid=Steam(), flow=Variable(), temperature="100 degC", vapour_fraction=1)
    plant.steam >> plant.effect.steam
    run = plant.compile().simulate([0, 0.1])
    assert run["steam.flow"][0] == pytest.approx(1e4 * 23.15 / 2256.47e3, rel=1e-4)
    assert run["steam.pressure"][0] == pytest.approx(101418, abs=1)
