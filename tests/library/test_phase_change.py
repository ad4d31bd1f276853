"""Columns, evaporators, drums and heaters on real fluids."""

import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI
from scipy.optimize import brentq, root
from thermo import EnthalpyVaporization, HeatCapacityGas, VaporPressure

from flowsheet import Flowsheet, Input, Parameter, Ramp, SolverError, Variable, constant
from flowsheet.model.model import system_of
from library import (
    PI,
    Column,
    Condenser,
    Cooler,
    Effect,
    Feed,
    Flash,
    FlashDrum,
    Mixture,
    Pipe,
    Pump,
    Reaction,
    Reboiler,
    RefluxCondenser,
    Sink,
    Solution,
    Splitter,
    Stage,
    Steam,
    StirredReactor,
    StreamHeater,
    Valve,
)
from support.equipment import chain, sheet

ATM = 101325
BTX = ["benzene", "toluene", "p-xylene"]


def aromatics_feed(**values):
    return Feed(fluid=Mixture(BTX), **{"flow": 10, "composition": [0.3, 0.4, 0.3], "temperature": 373.15, **values})


def thermo_properties(component):
    """By thermo, from the same coefficients: the vapour pressure, and the gas's and the liquid's enthalpy."""
    pressure, latent, gas = VaporPressure(), EnthalpyVaporization(), HeatCapacityGas()
    limits = {"name": "chemsep", "Tmin": 200.0, "Tmax": 520.0}

    def letters(form):
        return dict(zip("ABCDE", form.coefficients, strict=True))

    pressure.add_correlation(model="DIPPR101", **limits, **letters(component.vapour_pressure))
    latent.add_correlation(
        model="DIPPR106", Tc=component.critical_temperature, **limits, **letters(component.latent_heat)
    )
    gas.add_correlation(model="DIPPR100", **limits, **letters(component.heat_capacity))

    def properties(T):
        vapour = gas.calculate_integral(298.15, T, "chemsep") / 1e3
        return pressure(T), vapour, vapour - latent.calculate(T, "chemsep") / 1e3

    return properties


def test_a_30_tray_column_equals_its_equations_solved_by_thermo_and_scipy():
    stages, feed_stage, reflux, boilup, z = 32, 16, 9.0, 11.5, np.array([0.3, 0.4, 0.3])
    compounds = [thermo_properties(one) for one in Mixture(BTX).components]

    def at(T):
        T = np.clip(T, 300, 500)
        return np.array([[one(t) for one in compounds] for t in T]).transpose(2, 0, 1)

    def profiles(unknowns):
        """The species balances are linear once temperatures and flows are known."""
        T, V = unknowns[:stages], np.concatenate([[boilup], unknowns[stages:], [0]])
        (pressures, gas, liquid), fed = at(T), 10.0 * (np.arange(stages) == feed_stage - 1)
        distillate = V[-2] - reflux
        L = np.concatenate([[0], V[:-1]]) + np.cumsum(fed[::-1])[::-1] - distillate
        out = L + distillate * (np.arange(stages) == stages - 1)
        K, x = pressures / ATM, np.empty((stages, 3))
        for i in range(3):
            matrix = np.diag(out + V * K[:, i]) - np.diag(L[1:], 1) - np.diag((V * K[:, i])[:-1], -1)
            x[:, i] = np.linalg.solve(matrix, fed * z[i])
        x /= x.sum(axis=1, keepdims=True)
        h, H = (x * liquid).sum(axis=1), (K * x * gas).sum(axis=1) / (K * x).sum(axis=1)
        heat = L[2:] * h[2:] + (V * H)[:-2] + fed[1:-1] * (at([373.15])[2, 0] @ z) - (L * h + V * H)[1:-1]
        return T, x, np.concatenate([np.log((K * x).sum(axis=1)), heat / 3e5])

    guess = np.concatenate([np.linspace(393, 354, stages), np.full(stages - 2, 12.0)])
    solved = root(lambda unknowns: profiles(unknowns)[2], guess, method="lm")
    T, x, misses = profiles(solved.x)
    assert np.abs(misses).max() < 1e-9
    point = (
        chain(feed=aromatics_feed(), column=Column(stages=stages, reflux=reflux, boilup=boilup))
        .compile()
        .steady_state()
    )
    assert point["column.temperature"] == pytest.approx(T, abs=1e-4)
    assert np.array([point[f"column.composition[{j + 1}]"] for j in range(stages)]) == pytest.approx(x, abs=1e-6)


def test_a_columns_equations_stay_sparse():
    def entries(stages, **options):
        column = Column(stages=stages, reflux=9, boilup=11.5, **options)
        dynamics = system_of(chain(feed=aromatics_feed(), column=column).compile()).dynamics
        return sum(dynamics.jac_sparsity(row, by).nnz() for row in range(2) for by in range(2))

    for options in ({}, {"efficiency": 0.7, "tray_time": 4}):
        assert entries(24, **options) < 2.3 * entries(12, **options)


def test_an_ethanol_column_stops_short_of_the_azeotrope():
    feed = Feed(fluid=Mixture(["ethanol", "water"], model="nrtl"), flow=10, composition=[0.3, 0.7], vapour_fraction=0)
    point = chain(feed=feed, column=Column(stages=45, feed_stage=6, reflux=40, boilup=40.5)).compile().steady_state()
    assert 0.86 < point["column.distillate.composition[ethanol]"] < 0.8683157
    assert point["column.bottoms.composition[ethanol]"] > 0.05  # there was ethanol to spare


def test_a_column_equals_a_tower_of_its_stages_in_a_transient():
    column = Column(stages=5, feed_stage=3, reflux=8, boilup=12, holdup=200)
    whole = chain(feed=aromatics_feed(), column=column).compile().simulate([0, 100])
    start = {"holdup": 200, "composition": [0.3, 0.4, 0.3]}
    plant = sheet(feed=aromatics_feed(), trays=[Stage(**start) for _ in range(3)])
    plant.reboiler, plant.condenser = Reboiler(boilup=12, **start), RefluxCondenser(reflux=8, **start)
    plant.connect(plant.condenser, *plant.trays[::-1], plant.reboiler)
    for lower, upper in zip([plant.reboiler, *plant.trays], plant.trays, strict=False):
        lower.vapour >> upper.below
    plant.trays[-1].vapour >> plant.condenser
    plant.feed >> plant.trays[1].feed
    parts = plant.compile().simulate([0, 100])
    for ours, theirs in {"distillate.composition": "condenser.composition", "reboiler_duty": "reboiler.duty"}.items():
        assert whole[f"column.{ours}"][1] == pytest.approx(parts[theirs][1], rel=1e-6)


def test_a_column_with_two_feeds_a_draw_efficiency_and_its_own_level_loops(caplog):
    plant = sheet(
        light=Feed(fluid=Mixture(BTX), flow=4, composition=[0.7, 0.3, 0], pressure=1.1e5, vapour_fraction=0.5)
    )
    plant.heavy = aromatics_feed(flow=6, composition=[0, 0.4, 0.6])
    plant.column = column = Column(
        stages=12, feed_stage=[8, 4], draws=[6], side_flow={6: 1.5}, reflux=9, boilup=10, efficiency=0.6, holdup=100,
        tray_time=3, pressure=ATM, pressure_drop=600, drum=Variable(900), sump=Variable(2500),
    )  # fmt: skip
    plant.light >> column
    plant.heavy >> column
    for level, product in (("drum", column.distillate), ("sump", column.bottoms)):
        control = PI(measurement=getattr(column, level), setpoint=1500, gain=-0.004, integral_time=600, bias=4, low=0)
        setattr(plant, f"{level}_control", control)
        setattr(plant, f"{level}_pump", pump := Pump(flow=control.output))
        product >> pump
    model = plant.compile()
    run, point = model.simulate([0, 3e4]), model.steady_state()
    assert (run["column.drum"][0], run["column.drum"][1], point["column.sump"]) == pytest.approx((900, 1500, 1500))
    assert run["column.temperature"][1] == pytest.approx(point["column.temperature"])
    assert sum(point[f"column.{port}.flow"] for port in ("distillate", "bottoms", "sides[6]")) == pytest.approx(10)
    x, pressure = point["column.composition[7]"], ATM + 5 * 600
    ideal = x * Mixture(BTX).k_values(point["column.temperature[7]"], pressure, x)
    below, leaving = point["column.vapour[6]"], point["column.vapour[7]"]
    assert ideal.sum() == pytest.approx(1) and leaving - below == pytest.approx(0.6 * (ideal - below))
    assert point["column.held[7]"] == pytest.approx(100 + 3 * point["column.liquid_flow[7]"])
    assert not caplog.records


def triple_effect(backward=False):
    juice = Solution(
        ["sugar"], boiling_point_rise=lambda x: 1.78 * x + 6.22 * x**2, heat_capacity=lambda x: 4190 - 2350 * x
    )
    plant = sheet(area=Parameter(80, "m^2", min=0))
    plant.feed = Feed(fluid=juice, flow="22680 kg/h", composition=[0.1], temperature="26.7 degC")
    plant.steam = Feed(fluid=Steam(), flow=Variable(unit="kg/h"), pressure="205.5 kPa", vapour_fraction=1)
    plant.effects = effects = [
        Effect(conductance=constant(U, "W/m^2/K") * plant.area, holdup=Parameter(2000), outflow=Variable())
        for U in (3123, 1987, 1136)
    ]
    effects[2].pressure = Parameter("13.4 kPa")
    plant.connect(plant.feed, *(effects[::-1] if backward else effects))
    for source, effect in zip([plant.steam, effects[0].vapour, effects[1].vapour], effects, strict=True):
        source >> effect.steam
    return plant.compile().steady_state(fix={f"effects[{0 if backward else 2}].composition[sugar]": 0.5}, free="area")


def test_a_triple_effect_evaporator_meets_its_design():
    point = triple_effect()
    boiled = 3600 * sum(point[f"effects[{n}].vapour.flow"] for n in range(3))
    assert [point["steam.flow"], point["area"], boiled / point["steam.flow"]] == pytest.approx(
        [8954.8, 104.98, 2.0262], rel=2e-4
    )
    for name, offset, wanted in (
        ("temperature", 273.15, [104.39, 87.08, 54.10]),
        ("composition[sugar]", 0, [0.1333, 0.2070, 0.5]),
        ("pressure", 0, [116.93e3, 61.24e3, 13.4e3]),
    ):
        assert [point[f"effects[{n}].{name}"] - offset for n in range(3)] == pytest.approx(wanted, rel=3e-4)


def test_backward_feed_saves_steam_on_a_cold_feed_and_closes_its_energy():
    point = triple_effect(backward=True)
    assert point["steam.flow"] < 0.9 * 8954.8

    def water(pressure, share):
        return PropsSI("H", "P", pressure, "Q", share, "IF97::Water")

    effect = [
        {name: point[f"effects[{n}].{name}"] for name in ("temperature", "pressure", "vapour.flow")} for n in range(3)
    ]
    entering = point["steam.flow"] / 3600 * (water(205.5e3, 1) - water(205.5e3, 0)) + 6.3 * (4190 - 235) * 26.7
    leaving = 1.26 * (4190 - 1175) * (effect[0]["temperature"] - 273.15)
    leaving += sum(one["vapour.flow"] * water(one["pressure"], 0) for one in effect[:2])
    leaving += effect[2]["vapour.flow"] * PropsSI("H", "P", 13.4e3, "T", effect[2]["temperature"], "IF97::Water")
    assert leaving == pytest.approx(entering, rel=2e-4)


@pytest.mark.parametrize(
    ("make", "z", "pressure", "hottest"),
    [
        (lambda: Mixture(["benzene", "toluene"]), [0.5, 0.5], ATM, 450),
        (lambda: Mixture(["ethanol", "water"], model="nrtl"), [0.3, 0.7], ATM, 450),
        (lambda: Mixture(["methane", "propane", "n-butane"], model="peng-robinson"), [0.05, 0.45, 0.5], 3e6, 480),
        (Steam, [], 5e5, 600),
    ],
)
def test_a_drum_heated_from_subcooled_to_superheated_and_back_runs_through(make, z, pressure, hottest, caplog):
    fluid = make()
    feed = Feed(fluid=fluid, flow=1, composition=z, temperature=290, pressure=pressure)
    plant = chain(feed=feed, drum=FlashDrum(duty=Input(0), residence_time=10, area=1e-3))
    cold, hot = (fluid.flash(pressure, z, temperature=T) for T in (290, hottest))
    full = hot.enthalpy - cold.enthalpy
    duty = Ramp({0: 0, 1000: full / 2, 1500: full / 2, 2000: full, 2500: full, 4000: 0})
    run = plant.compile().simulate([0, 1500, 2500, 4500], inputs={"drum.duty": duty})
    half = fluid.flash(pressure, z, enthalpy=cold.enthalpy + full / 2)
    assert 0.05 < half.vapour_fraction < 0.95 and not caplog.records
    assert run["drum.temperature"] == pytest.approx([290, half.temperature, hottest, 290], rel=1e-6)
    assert run["drum.vapour.flow"] == pytest.approx([0, half.vapour_fraction, 1, 0], abs=1e-6)
    assert run["drum.level"][2] == 0 and run["drum.level"][3] == pytest.approx(10 * cold.volume / 1e-3)


def test_a_closed_drum_of_water_follows_the_steam_tables():
    drum = FlashDrum(fluid=Steam(), inlets=0, vent="drawn", drain="drawn", level=0.5, temperature=350, duty=1e5)
    run = chain(drum=drum, pump=Pump()).compile().simulate([0, 2000])

    def inventory(T, share):
        density, energy = (np.array([PropsSI(what, "T", T, "Q", q, "IF97::Water") for q in (0, 1)]) for what in "DU")
        return density @ [share, 2 - share], density * energy @ [share, 2 - share]

    (mass, energy), (later_mass, later_energy) = map(inventory, run["drum.temperature"], run["drum.level"])
    assert (run["drum.temperature"][0], run["drum.level"][0]) == pytest.approx((350, 0.5), rel=1e-4)
    assert (later_mass, later_energy - energy) == pytest.approx((mass, 2e8), rel=1e-6)
    assert run["drum.pressure"][1] == pytest.approx(
        PropsSI("P", "T", run["drum.temperature"][1], "Q", 0, "IF97::Water")
    )


def test_a_rigid_drums_pressure_is_what_its_vent_needs():
    plant = chain(feed=Feed(fluid=Steam(), flow=1, temperature=450, pressure="20 bar"), drum=FlashDrum(vent="drawn"))
    plant.vent, plant.air = Valve(kv=8), Sink(pressure=ATM)
    plant.drum.vapour >> plant.vent >> plant.air
    model = plant.compile()
    for opening in (1, 0.4):
        point = model.steady_state(parameters={"vent.opening": opening})
        share = PropsSI("Q", "P", point["drum.pressure"], "H", point["feed.outlet.enthalpy"], "IF97::Water")
        assert point["air.flow"] == pytest.approx(share, rel=1e-4)
    assert point["drum.pressure"] > 4e5


@pytest.mark.parametrize(
    "make",
    [
        lambda: Flash(vapour_fraction=0.3969001),
        lambda: Flash(temperature=Parameter(368), vapour_fraction=Variable()),
        lambda: FlashDrum(temperature=Parameter(368), duty=Variable()),
    ],
)
def test_a_flash_meets_the_table_however_it_is_specified(make):
    fluid = Mixture(["benzene", "toluene"])
    point = chain(feed=Feed(fluid=fluid, flow=1, composition=[0.5, 0.5]), drum=make()).compile().steady_state()
    found = [point[f"drum.{name}"] for name in ("temperature", "vapour.flow", "composition[benzene]")]
    assert found == pytest.approx([368, 0.3969001, 0.4118136], rel=1e-6)
    cold, hot = (fluid.flash(ATM, [0.5, 0.5], temperature=T).enthalpy for T in (298.15, 368))
    assert point["drum.duty"] == pytest.approx(hot - cold, rel=1e-6)


def test_water_is_boiled_superheated_and_condensed():
    plant = chain(
        feed=Feed(fluid=Steam(), flow=2, temperature=300, pressure="10 bar"),
        boiler=StreamHeater(vapour_fraction=1),
        superheater=StreamHeater(temperature=523.15),
        pipe=Pipe(cells=2),
        cooler=Cooler(duty=2 * (2943.222165e3 - (762.6828e3 + 2777.1195e3) / 2)),
        condenser=Condenser(subcooling=3),
    )
    point = plant.compile().steady_state()
    assert point["superheater.duty"] == pytest.approx(2 * (2943.222165e3 - 2777.1195e3))
    assert (point["pipe.cells[1].vapour_fraction"], point["cooler.vapour_fraction"]) == pytest.approx((1, 0.5))
    cooled = PropsSI("H", "P", 1e6, "T", 453.035632 - 3, "IF97::Water")
    assert point["condenser.duty"] == pytest.approx(762.6828e3 + 2777.1195e3 - 2 * cooled)


def test_condensing_steam_heats_a_vessel_through_its_wall():
    plant = chain(
        steam=Feed(fluid=Steam(), flow=0.05, pressure="5 bar", vapour_fraction=1), jacket=Cooler(conductance=800)
    )
    plant.water, plant.tank = Feed(fluid=Steam(), flow=0.5, temperature=300), StirredReactor(volume=0.1)
    plant.water >> plant.tank
    plant.jacket.heat >> plant.tank.heat

    def surplus(T):
        warm, cold = (PropsSI("H", "P", ATM, "T", one, "IF97::Water") for one in (T, 300))
        return 800 * (424.986244 - T) - 0.5 * (warm - cold)

    assert plant.compile().steady_state()["tank.temperature"] == pytest.approx(brentq(surplus, 300, 370))


def test_a_vessel_whose_liquid_would_boil_says_so(caplog):
    plant = chain(
        feed=Feed(fluid=Steam(), flow=1, temperature=Input(350)), tank=StirredReactor(volume=0.01, pressure=5e4)
    )
    plant.compile().simulate([0, 50, 200], inputs={"feed.temperature": {60: 365}})
    assert "From time 200 s, in 'tank'" in caplog.text and "would boil" in caplog.text


@pytest.mark.parametrize(("recycled", "feed_temperature"), [(0.5, 280), (0.8, 280), (0.95, 300)])
def test_a_recycle_finds_its_steady_state_from_its_feed_alone(recycled, feed_temperature, caplog):
    fluid, plant = Mixture(["isobutane", "n-butane", "n-pentane"]), Flowsheet()
    plant.feed = Feed(
        fluid=fluid, flow=16, composition=[0, 0.98, 0.02], temperature=feed_temperature, pressure="10 bar"
    )
    plant.reactor = StirredReactor(
        inlets=2, volume=3, reactions=Reaction("n-butane <=> isobutane", k=2e-3, k_reverse=5e-4)
    )
    plant.column = Column(stages=12, pressure="4 bar", reflux=62, boilup=Variable(), reboiler_duty=Parameter(1.3e6))
    plant.purge = Splitter(fraction=recycled)
    plant.feed >> plant.reactor >> plant.column
    plant.column.bottoms >> plant.purge >> plant.reactor
    model = plant.compile()
    assert sum(model.values[f"column.composition[3][{name}]"] for name in fluid.species) == pytest.approx(1)
    point = model.steady_state()
    products = [
        (point[f"{port}.flow"], point[f"{port}.composition"]) for port in ("column.distillate", "purge.outlets[1]")
    ]
    isobutane, butane, pentane = sum(flow * composition for flow, composition in products)
    assert (isobutane + butane, pentane) == pytest.approx((0.98 * 16, 0.02 * 16)) and isobutane > 5
    assert not caplog.records


def test_a_recycle_whose_cold_start_is_impossible_still_finds_its_steady_state(caplog):
    fluid, plant = Mixture(["isobutane", "n-butane", "n-pentane"]), Flowsheet()
    plant.feed = Feed(fluid=fluid, flow=16, composition=[0, 0.98, 0.02], temperature=280, pressure="10 bar")
    reaction = Reaction("n-butane <=> isobutane", k=8e-4, k_reverse=2e-4)
    plant.reactor = StirredReactor(inlets=2, volume=3, reactions=reaction)
    plant.column, plant.purge = (
        Column(stages=12, holdup=2e3, pressure="4 bar", reflux=63, boilup=66.5),
        Splitter(fraction=0.9),
    )
    plant.feed >> plant.reactor >> plant.column
    plant.column.bottoms >> plant.purge >> plant.reactor
    point = plant.compile().steady_state()
    assert point["column.distillate.flow"] + point["purge.outlets[1].flow"] == pytest.approx(16) and not caplog.records


def test_an_impossible_column_says_what_goes_wrong(caplog):
    model = chain(feed=aromatics_feed(), column=Column(stages=5, reflux=12, boilup=8, holdup=100)).compile()
    try:
        model.steady_state()
        told = caplog.text
    except SolverError as error:
        told = str(error)
    assert "'distillate' is negative" in told
