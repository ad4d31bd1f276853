"""Real fluids against reference values from thermo, chemicals, CoolProp and the IAPWS tables, and against CoolProp."""

import pickle
from contextlib import suppress

import casadi as ca
import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI

from flowsheet import Flowsheet, Input, ModelError, SolverError, exp
from library import Component, Feed, Mixture, Solution, Steam
from library.fluids import databank, if97

ATM = 101325
GAS = [0.5, 0.2, 0.2, 0.1]


def digits(expected):
    """Equal in every digit shown, give or take one in the last."""
    return pytest.approx(float(expected), abs=1.5 * 10.0 ** -len(expected.partition(".")[2]))


def row(text):
    return [digits(one) for one in text.split()]


@pytest.fixture(scope="module")
def natural_gas():
    return Mixture(["methane", "ethane", "propane", "n-butane"], model="peng-robinson")


@pytest.mark.parametrize(
    ("name", "values", "errors"),
    [
        ("water", "41706.7 41790.5 54.0324", (0.0021, 0.0046, 0.0007)),
        ("ethanol", "94382.1 38971.3 15.9743", (0.025, 0.011, 0.0065)),
        ("benzene", "91362.9 30948.1 10.4832", (0.013, 0.0016, 0.003)),
        ("toluene", "34296.6 35196.7 8.84049", (0.044, 0.0035, 0.0032)),
    ],
)
def test_pure_compounds_meet_their_tables_and_coolprop(name, values, errors):
    pure = Mixture([name])

    def ours(T):
        return [pure.vapour_pressure(name, T), pure.heat_of_boiling(temperature=T), 1e-3 / pure.specific_volume(T)]

    assert ours(350) == row(values)
    for T in np.linspace(300, 450, 7):
        pressure, liquid, vapour, density = (
            PropsSI(what, "T", T, "Q", share, name)
            for what, share in (("P", 0), ("Hmolar", 0), ("Hmolar", 1), ("Dmolar", 0))
        )
        assert (
            np.abs(np.divide(ours(T), [pressure, vapour - liquid, density / 1e3]) - 1) < 1.05 * np.array(errors)
        ).all()
        capacity = pure.vapour().enthalpy(T + 0.5) - pure.vapour().enthalpy(T - 0.5)
        assert capacity == pytest.approx(PropsSI("Cp0molar", "T", T, "P", 100, name), rel=0.0115)


@pytest.mark.parametrize(
    ("pressure", "values"),
    [
        (1e4, "318.957548 191.8123 2583.8869 989.8436 0.068164"),
        (ATM, "373.124300 418.9907 2675.5315 958.3727 0.597623"),
        (5e5, "424.986244 640.1853 2748.1076 915.2843 2.668058"),
        (1e6, "453.035632 762.6828 2777.1195 887.1275 5.145386"),
        (4e6, "523.507519 1087.4260 2800.8973 798.3582 20.089761"),
        (1e7, "584.149488 1407.8675 2725.4726 688.4113 55.452121"),
    ],
)
def test_saturated_steam(pressure, values):
    both = Steam().flash(pressure, vapour_fraction=0.5)
    found = [both.liquid_enthalpy / 1e3, both.vapour_enthalpy / 1e3, 1 / both.liquid_volume, 1 / both.vapour_volume]
    assert [Steam().saturation_temperature(pressure), *found] == row(values)
    assert both.temperature == row(values)[0]


def test_saturation_pressures():
    found = [Steam().saturation_pressure(T) / 1e6 for T in (300, 373.15, 500, 600)]
    assert found == row("0.003536589413 0.1014179779 2.638897756 12.34431458")


@pytest.mark.parametrize(
    ("T", "megapascals", "vapour", "values"),
    [
        (300, 3, 0, "115.331273 0.3922948 0.00100215168 4.1730122"),
        (500, 3, 0, "975.542239 2.5804191 0.001202418 4.6558068"),
        (300, 0.0035, 1, "2549.911451 8.5223897 39.4913866 1.9130016"),
        (700, 0.0035, 1, "3335.683754 10.1749996 92.3015898 2.0814127"),
        (700, 30, 1, "2631.494745 5.1754030 0.00542946619 10.3505092"),
        (523.15, 1, 1, "2943.222165 6.9266227 0.232738933 2.2116203"),
        (673.15, 4, 1, "3214.373509 6.7711920 0.073431804 2.3642243"),
    ],
)
def test_water_and_steam_away_from_saturation(T, megapascals, vapour, values, caplog):
    pressure = 1e6 * megapascals
    found = Steam().flash(pressure, temperature=T)
    warmer, colder = (Steam().enthalpy(T + step, None, pressure, vapour) for step in (1e-3, -1e-3))
    entropy = float(if97.region(bool(vapour))(T, pressure)[2])
    assert [found.enthalpy / 1e3, entropy / 1e3, found.volume, (warmer - colder) / 2] == row(values)
    assert found.vapour_fraction == vapour and not caplog.records
    assert Steam().flash(pressure, enthalpy=found.enthalpy).temperature == pytest.approx(T)


def test_the_steam_tables_equal_coolprops_all_over():
    draw = np.random.default_rng(0)
    for T, pressure in zip(draw.uniform(274, 620, 60), 10 ** draw.uniform(3, 7.8, 60), strict=True):
        found = Steam().flash(pressure, temperature=T)
        wanted = [PropsSI(what, "T", T, "P", pressure, "IF97::Water") for what in "HD"]
        assert [found.enthalpy, 1 / found.volume] == pytest.approx(wanted, rel=1e-9)


@pytest.mark.parametrize(
    ("share", "values"),
    [
        (0.1, "379.19412 0.208346 381.52334 0.045187"),
        (0.3, "371.65588 0.511033 377.08915 0.152176"),
        (0.5, "365.35299 0.714326 371.96393 0.291063"),
        (0.7, "360.00183 0.856376 365.84242 0.483200"),
        (0.9, "355.39325 0.959084 358.13659 0.777534"),
    ],
)
def test_bubble_and_dew_points_of_benzene_and_toluene(share, values):
    fluid, z = Mixture(["benzene", "toluene"]), {"benzene": share, "toluene": 1 - share}
    bubble, dew = fluid.bubble_temperature(ATM, z), fluid.dew_temperature("1 atm", z)
    drop = fluid.flash(ATM, z, vapour_fraction=1).liquid[0]
    assert [bubble, share * fluid.k_values(bubble, ATM, z)[0], dew, drop] == row(values)
    assert [fluid.bubble_pressure(bubble, z), fluid.dew_pressure(dew, z)] == pytest.approx([ATM, ATM])


def test_flashes_of_benzene_and_toluene():
    fluid = Mixture(["benzene", "toluene"])
    table = {
        366: "0.1018848 0.4778403 0.6953376",
        368: "0.3969001 0.4118136 0.6340015",
        370: "0.6874311 0.3492969 0.5685234",
    }
    for T, values in table.items():
        found = fluid.flash(ATM, [0.5, 0.5], temperature=T)
        assert [found.vapour_fraction, found.liquid[0], found.vapour[0]] == row(values)
    cold, hot = (fluid.flash(ATM, [0.5, 0.5], temperature=T) for T in (360, 375))
    assert [cold.vapour_fraction, cold.liquid[0], hot.vapour_fraction, hot.vapour[0]] == pytest.approx([0, 0.5, 1, 0.5])


@pytest.mark.parametrize(
    ("share", "values"),
    [
        (0.02, "368.56963 0.168180 4.523579 1.001055"),
        (0.1, "359.83911 0.437230 3.220872 1.024882"),
        (0.3, "354.67983 0.584370 1.742838 1.192515"),
        (0.5, "352.97787 0.655702 1.252910 1.481114"),
        (0.7, "351.88501 0.749824 1.067855 1.875159"),
        (0.95, "351.63312 0.944966 1.001428 2.500584"),
    ],
)
def test_ethanol_and_water_by_nrtl(share, values):
    fluid, x = Mixture(["ethanol", "water"], model="nrtl"), [share, 1 - share]
    found = fluid.flash(ATM, x, vapour_fraction=0)
    assert [found.temperature, found.vapour[0], *fluid.activity_coefficients(found.temperature, x)] == row(values)


def test_the_azeotrope_and_the_heat_of_mixing():
    from scipy.optimize import brentq

    fluid = Mixture(["ethanol", "water"], model="nrtl")
    for pressure, values in ((ATM, "0.8683157 351.531938"), (5e5, "0.8522967 398.729396")):
        share = brentq(lambda x, p=pressure: fluid.flash(p, [x, 1 - x], vapour_fraction=0).vapour[0] - x, 0.7, 0.95)
        assert [share, fluid.bubble_temperature(pressure, [share, 1 - share])] == row(values)
    mixed, *pure = (fluid.enthalpy(350, x) for x in ([0.5, 0.5], [1, 0], [0, 1]))
    assert mixed - sum(pure) / 2 == digits("585.657")


@pytest.mark.parametrize(
    ("T", "pressure", "share", "liquid", "vapour", "departures"),
    [
        (250, 3e6, "0.485018547", "0.2168637 0.2536000 0.3421200 0.1874164", "0.8006276 0.1430888 0.0491003 0.0071833",
         "0.0998681 0.8167019 -14717.177 -1150.994"),
        (280, 6e6, "0.427138224", "0.3282613 0.2287300 0.2844630 0.1585457", "0.7303295 0.1614684 0.0867214 0.0214808",
         "0.1991744 0.6892450 -11814.226 -2462.001"),
        (220, 1e6, "0.553534374", "0.1066949 0.2660885 0.4067845 0.2204321", "0.8172291 0.1466949 0.0332133 0.0028628",
         "0.0363106 0.9189347 -17431.954 -411.692"),
    ],
)  # fmt: skip
def test_peng_robinson_flashes(natural_gas, T, pressure, share, liquid, vapour, departures):
    found = natural_gas.flash(pressure, GAS, temperature=T)
    assert (found.vapour_fraction, list(found.liquid), list(found.vapour)) == (digits(share), row(liquid), row(vapour))
    ideal = [natural_gas.enthalpy(T, x, 0.01, 1) for x in (found.liquid, found.vapour)]
    compressibilities = np.array([found.liquid_volume, found.vapour_volume]) * pressure / (8.31446261815324 * T)
    assert [*compressibilities, found.liquid_enthalpy - ideal[0], found.vapour_enthalpy - ideal[1]] == row(departures)
    assert natural_gas.flash(pressure, GAS, enthalpy=found.enthalpy).temperature == pytest.approx(T)


def test_peng_robinson_saturation_and_fugacities(natural_gas, caplog):
    found = [natural_gas.bubble_temperature(3e6, GAS), natural_gas.dew_temperature(3e6, GAS)]
    assert found == row("202.46346 312.02317")
    phases, model = natural_gas.flash(3e6, GAS, temperature=250), natural_gas._thermodynamics()
    for x, vapour, values in (
        (phases.liquid, False, "1.1992027 -0.9630199 -2.5566449 -4.1025603"),
        (phases.vapour, True, "-0.1069242 -0.3907273 -0.6153487 -0.8409875"),
    ):
        assert ca.evalf(ca.SX(model.log_fugacities(250, 3e6, ca.DM(x), vapour))).nonzeros() == row(values)
    assert natural_gas.k_values(250, 3e6, phases.liquid) == pytest.approx(phases.vapour / phases.liquid)
    assert not caplog.records
    with suppress(SolverError):
        natural_gas.dew_temperature(3e7, GAS)  # there is none above the cricondenbar
        assert "The equation of state has no" in caplog.text


def test_a_solution_boils_above_water():
    brine = Solution(["salt"], boiling_point_rise="20 delta_degC", heat_capacity="3.5 kJ/kg/K", density=1100)
    found = brine.flash(ATM, [0.1], vapour_fraction=0.5)
    assert found.temperature == pytest.approx(373.1243 + 20 * 0.2, abs=1e-4)
    assert found.liquid_enthalpy == pytest.approx(3500 * (found.temperature - 273.15))
    assert found.vapour_enthalpy == pytest.approx(PropsSI("H", "T", found.temperature, "P", ATM, "IF97::Water"))
    assert brine.mass_density(300, [0.1], ATM) == pytest.approx(1100)


def test_a_mixture_from_own_coefficients_needs_no_extra(monkeypatch):
    monkeypatch.setattr(databank, "find_spec", lambda name: None)
    monkeypatch.setattr(databank, "_compounds", databank._compounds.__wrapped__)
    light = Component("L", molar_mass="50 g/mol", vapour_pressure=lambda T: exp(23 - 4000 / T), heat_capacity=60)
    heavy = Component("H", molar_mass="70 g/mol", vapour_pressure=[22, -4000], heat_capacity=[70, 0.01])
    fluid = Mixture([light, heavy])
    assert fluid.bubble_temperature(1e5, [0.5, 0.5]) == pytest.approx(4000 / (22 + np.log((np.e + 1) / 2e5)))
    assert fluid.heat_of_boiling([1, 0], 350) == pytest.approx(4000 * 8.314462618)  # Clausius and Clapeyron
    with pytest.raises(ModelError, match="'L' has no density"):
        fluid.specific_volume(300, [0.5, 0.5])
    with pytest.raises(ModelError, match=r"flowsheet\[properties\]"):
        Mixture(["krypton"])


def test_names_and_pairs_that_are_not_there_are_reported(caplog):
    with pytest.raises(ModelError, match="Did you mean 'toluene'"):
        Mixture(["benzene", "toulene"])
    assert Mixture(["butane", "71-43-2"]).species == ("butane", "71-43-2") and not caplog.records
    Mixture(["xylene"])
    assert "taken to be 'o-xylene'" in caplog.text
    caplog.clear()
    Mixture(["ethanol", "n-decane", "water"], model="nrtl", pairs={("ethanol", "n-decane"): 0})
    assert "no nrtl parameters for ('n-decane', 'water'), so" in caplog.text


@pytest.mark.parametrize(
    ("make", "composition", "outside", "message"),
    [
        (lambda: Mixture(["benzene", "toluene"]), [0.5, 0.5], 250, "range of liquid 'benzene'"),
        (lambda: Mixture(["propane"], model="peng-robinson"), [1], 1600, "heat capacity of 'propane'"),
        (Steam, [], 260, "outside the steam tables"),
        (Steam, [], 1200, "outside the steam tables"),
    ],
)
def test_a_run_that_leaves_the_range_says_so_and_stays_finite(make, composition, outside, message, caplog):
    plant = Flowsheet()
    plant.feed = Feed(fluid=make(), composition=composition, temperature=Input(300))
    model = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(plant)).compile()))
    model.simulate([0, 10])
    assert not caplog.records
    run = model.simulate([0, 10, 20], inputs={"feed.temperature": {10: outside}})
    assert message in caplog.text and "From time 10 s, in 'feed'" in caplog.text and __file__ in caplog.text
    assert np.isfinite(run["feed.outlet.enthalpy"]).all()
    assert model.linearize({"feed.temperature": outside}, outputs=["feed.outlet.enthalpy"]).D[0, 0] > 0


def test_two_liquids_are_reported(caplog):
    fluid = Mixture(["ethanol", "water"], model="nrtl", pairs={("ethanol", "water"): (700, 1200, 0.2)})
    fluid.bubble_temperature(ATM, [0.4, 0.6])
    assert "two liquids" in caplog.text


def test_properties_take_variables_outside_equations():
    fluid, plant = Mixture(["benzene", "toluene"]), Flowsheet()
    plant.share, plant.pressure = Input(0.5), Input(1.01325, "bar")
    plant.boiling = fluid.bubble_temperature(plant.pressure, {"benzene": plant.share, "toluene": 1 - plant.share})
    plant.steam = Steam().saturation_temperature(plant.pressure).to("degC")
    model = plant.compile()
    assert model.steady_state(inputs={"share": 0.3})["boiling"] == digits("371.65588")
    assert model.steady_state()["steam"] == digits("99.974300")
    step = (fluid.bubble_temperature(ATM, [0.501, 0.499]) - fluid.bubble_temperature(ATM, [0.499, 0.501])) / 0.002
    assert model.linearize(outputs=["boiling"]).D[0, 0] == pytest.approx(step, rel=1e-5)
