"""Each plant against values that were published, or worked out independently from published ones."""

import pickle

import numpy as np
import pytest
from scipy.linalg import eigvals

from flowsheet import Input, ModelError
from library import plants

BATCHES = ["DimerisationReactor", "ReversibleReactor"]


def values(point, names):
    return [point[name] for name in names.split()]


def rightmost_zero(model, point, inputs, outputs):
    linear = model.linearize(point, outputs=outputs)
    B = linear.B[:, [model.inputs.index(name) for name in inputs]]
    pencil = np.block([[linear.A, B], [linear.C, np.zeros((2, 2))]])
    zeros = eigvals(pencil, np.diag([1.0] * len(linear.A) + [0, 0]))
    return zeros[np.abs(zeros) < 1e4].real.max()


@pytest.mark.parametrize("name", sorted(set(plants.__all__) - {*BATCHES, "ForcedCirculationEvaporator"}))
def test_starts_at_rest(name):
    model = getattr(plants, name)().compile()
    run = model.simulate([0, 10])
    for variable in model.states or model.variables:
        assert run[variable][1] == pytest.approx(run[variable][0], rel=1e-7, abs=1e-13), variable


@pytest.mark.parametrize("name", plants.__all__)
def test_can_be_sent_to_another_process(name):
    plant = getattr(plants, name)()
    assert pickle.loads(pickle.dumps(plant)).compile().values == plant.compile().values


def test_a_keyword_changes_a_value_or_promotes_a_parameter():
    model = plants.QuadrupleTank(a3="14.2 mm^2", gamma2=Input(0.6), h1=5).compile()
    assert set(model.inputs) == {"v1", "v2", "gamma2"}
    assert model.values["h1"] == 5
    assert model.steady_state(inputs={"gamma2": 0.2})["h3"] == pytest.approx(1.634, abs=5e-4)
    with pytest.raises(ModelError, match="Did you mean 'gamma1'"):
        plants.QuadrupleTank(gama1=0.5)


def test_quadruple_tank_in_both_settings():
    model = plants.QuadrupleTank().compile()
    assert values(model.values, "h1 h2 h3 h4") == pytest.approx([12.263, 12.783, 1.634, 1.409], abs=5e-4)
    assert rightmost_zero(model, None, ["v1", "v2"], ["h1", "h2"]) < 0
    model = plants.QuadrupleTank(v1=3.15, v2=3.15, k1=3.14, k2=3.29, gamma1=0.43, gamma2=0.34).compile()
    point = model.steady_state()
    assert values(point, "h1 h2 h3 h4") == pytest.approx([12.442, 13.167, 4.730, 4.986], abs=5e-4)
    assert rightmost_zero(model, point, ["v1", "v2"], ["h1", "h2"]) == pytest.approx(0.013, abs=5e-4)


def test_van_de_vusse_with_ten_litres():
    point = plants.VanDeVusse(V=10).compile().steady_state()
    assert values(point, "cA cB T Tk") == pytest.approx([2.140211, 1.090304, 114.19108, 112.90659], rel=5e-7)


def test_column_a():
    model = plants.ColumnA().compile()
    point = model.steady_state(initial={"x": 0.5})
    assert values(point, "x[1] x[21] x[41]") == pytest.approx([0.010000, 0.498725, 0.990000], abs=5e-7)
    linear = model.linearize(point, outputs=["x[41]", "x[1]"])
    assert -1 / np.linalg.eigvals(linear.A).real.max() == pytest.approx(194, abs=0.5)
    gain = -linear.C @ np.linalg.solve(linear.A, linear.B)
    np.testing.assert_allclose(gain, [[0.8754, -0.8618], [1.0846, -1.0982]], atol=5e-5)


@pytest.mark.parametrize("stages", [3, 4, 20, 410])
def test_column_a_of_any_length_starts_at_rest(stages):
    model = plants.ColumnA(stages=stages).compile()
    x = model.simulate([0, 10])["x"]
    assert x.shape == (2, stages)
    np.testing.assert_allclose(x[1], x[0], atol=1e-9)


def test_dimerisation_follows_its_closed_form():
    t = np.linspace(0, 10, 11)
    run = plants.DimerisationReactor().compile().simulate(t, rtol=1e-10)
    pA = 3 / (1 + 2 * 0.16 * 3 * t)
    np.testing.assert_allclose(run["P"], pA + 1 + (3 - pA) / 2, rtol=1e-7)


def test_reversible_reactor_ends_where_it_should():
    run = plants.ReversibleReactor().compile().simulate([0, 30])
    assert [run[name][-1] for name in ("cA", "cB", "cC")] == pytest.approx([0.0124, 0.186, 0.663], rel=4e-3)
    assert run["P"][0] == pytest.approx(32.84 * 0.55)


def test_headbox_after_a_level_change():
    point = plants.Headbox().compile().steady_state(fix={"H2": -1, "N2": 0}, free=["Gp", "Gw"])
    assert values(point, "H1 N1") == pytest.approx([-1.0812, 0.2484], abs=5e-5)


def test_sextuple_tank_at_both_splits():
    model = plants.SextupleTank().compile()
    point = model.steady_state()
    assert values(point, "h1 h2 h5 h6 R3") == pytest.approx([11.622, 11.622, 10.767, 10.767, 1936.5], rel=5e-5)
    assert rightmost_zero(model, point, ["F1", "F2"], ["h1", "h2"]) == pytest.approx(0.675, abs=5e-4)
    point = model.steady_state(inputs={"x1": 0.3, "x2": 0.3})
    assert values(point, "h1 h3 h5 h6") == pytest.approx([11.622, 15, 1.978, 1.978], abs=5e-4)
    assert rightmost_zero(model, point, ["F1", "F2"], ["h1", "h2"]) < 0


def test_a_leak_lowers_the_sextuple_tanks_feed():
    point = plants.SextupleTank(leak1=1000).compile().steady_state()
    assert point["h5"] == pytest.approx((0.7 * 6500 / 1600) ** 2)


@pytest.mark.parametrize("change", [{}, {"Fin": 65}, {"k1": 3.5e6}, {"V": 70}])
def test_wastewater_meets_its_nickel_limit_at_the_set_points(change):
    point = plants.WastewaterPH(**change).compile().steady_state(fix={"pH1": 11, "pH2": 7}, free=["Fb", "Fa"])
    assert point["Ni"] < 1.7036e-5
    assert point["Ni"] == pytest.approx(8.5179e-5 / (1 + point["k1"] * point["V"] / point["Fin"] * 1e-6), rel=3e-3)
    assert values(point, "OH1 OH2") == pytest.approx([1e-3, 1e-7], rel=1e-6)


def test_wastewater_has_a_ph_after_an_acid_overdose():
    model = plants.WastewaterPH().compile()
    run = model.simulate([0, 60], inputs={"Fa": 1.5})
    flow = 50 + model.values["Fb"]
    assert run["pH2"] == pytest.approx([7, -np.log10((1.5 * 0.1 - flow * 1e-3) / (flow + 1.5))], abs=1e-5)


def test_goldmann_column():
    model = plants.GoldmannColumn().compile()
    point = model.steady_state()
    assert values(point, "FP TP cP") == pytest.approx([33.7, 26.9, (34.4 - 66.3 * 0.041) / 33.7], abs=1e-3)
    bubbles = [model.steady_state(inputs={"cF": ammonia})["bubble"] for ammonia in (0.04, 0.35, 0.97)]
    assert bubbles == pytest.approx([167.8, 91.2, 24.6], abs=0.05)


def test_goldmann_reactor_profile():
    point = plants.GoldmannReactor().compile().steady_state()
    assert values(point, "T[4] T[8] T[12] T[16]") == pytest.approx([98.14, 106.96, 118.73, 124.09], abs=0.005)
    assert values(point, "a[4] a[8] a[12] a[16]") == pytest.approx([0.5956, 0.2784, 0.0650, 0.0059], abs=1e-4)


def test_goldmann_reactor_decays_with_time_and_length():
    model = plants.GoldmannReactor().compile()
    aged = model.simulate([0, 9000], parameters={"decay": 2000 / (95 * 9000)})
    assert aged["T[16]"][1] == pytest.approx(model.steady_state(parameters={"activity": 1000})["T[16]"])
    # Both rates scale with the activity, so only its mean along the bed decides the outlet.
    sloped, even = (model.steady_state(parameters=given) for given in ({"slope": 1000}, {"activity": 2500}))
    assert sloped["T[16]"] == pytest.approx(even["T[16]"], abs=0.005)
    assert sloped["T[8]"] > even["T[8]"] + 1


def test_goldmann_tanks_approach_plug_flow_at_first_order():
    plug = plants.GoldmannReactor().compile().simulate([0, 1])["T"][0]
    series = (plants.GoldmannTankSeries(tanks=tanks).compile().simulate([0, 1])["T"][0] for tanks in (16, 32))
    coarse, fine = (np.abs(temperatures - plug).max() for temperatures in series)
    assert 0.5 < coarse < 1.5  # the thesis's model bias is up to 1.46 °C
    assert coarse / fine == pytest.approx(2, abs=0.1)
    with pytest.raises(ModelError, match="multiple of 16"):
        plants.GoldmannTankSeries(tanks=20)


def test_goldmann_tanks_age_as_in_the_thesis():
    model = plants.GoldmannTankSeries(decay=2000 / (95 * 9000)).compile()
    np.testing.assert_allclose(model.simulate([0, 9000])["activity"][1], 1000)
    after_16_hours = model.simulate([0, 960], parameters={"local": 1})["activity"][1]
    assert after_16_hours[[0, -1]] == pytest.approx([2785, 2720], abs=4)
