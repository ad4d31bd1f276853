import numpy as np
import pytest
from numpy.testing import assert_allclose

from flowsheet import Block, Input, Model, ModelError, Parameter, SolverError, Variable, der, exp, log10, sqrt, tanh
from support.small_models import Blend, Cubic, Savings, Surge, TwoTanks


@pytest.fixture(scope="module")
def tanks():
    return TwoTanks().compile()


@pytest.fixture(scope="module")
def surge():
    return Surge().compile()


@pytest.mark.parametrize("guess", [0.0, 1e-6, 8.0, 1e5])
@pytest.mark.parametrize("pump", [0.0, 1e-3, 12.0])
def test_meets_the_closed_form_from_any_guess(tanks, guess, pump):
    point = tanks.steady_state(inputs={"pump": pump}, initial={"upper": guess, "lower": guess})
    assert point["lower"] == pytest.approx((pump / 3) ** 2, rel=1e-9, abs=1e-16)


def test_is_a_read_only_mapping_of_every_name(tanks):
    point = tanks.steady_state()
    assert set(point) == set(tanks.variables)
    assert "nothing" not in point
    assert "9 cm^3/s" in repr(point)
    with pytest.raises(ModelError, match="Did you mean 'lower'"):
        point["lowr"]
    with pytest.raises(TypeError):
        point["lower"] = 1
    assert_allclose(Model.from_matrices(-np.eye(2), [1, 2]).steady_state(inputs={"u": 1})["x"], [1, 2])


def test_specifications(tanks):
    assert tanks.steady_state(fix={"lower": "0.16 m"}, free="pump")["pump"] == pytest.approx(12)
    point = tanks.steady_state(fix={"outflow": 6, "upper": 16}, free=["pump", "k"])
    assert (point["pump"], point["k"]) == pytest.approx((6, 1.5))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"fix": {"lower": 400}, "free": "pump"}, SolverError, "'pump' is at its max of 30"),
        ({"fix": {"lower": 4}}, SolverError, "Name in free="),
        ({"free": "pump"}, ModelError, "does not determine 'pump'"),
        ({"fix": {"lower": 9}, "free": "area"}, ModelError, "does not determine 'area'"),
        ({"fix": {"lower": -1}, "free": "pump"}, ModelError, "outside its limits"),
        ({"fix": {"pump": 1}}, ModelError, "Set it in inputs="),
        ({"initial": {"pump": 12}}, ModelError, "Give it in inputs="),
        ({"free": "lower"}, ModelError, "'lower' is a state"),
    ],
)
def test_bad_specifications_are_explained(tanks, arguments, error, message):
    with pytest.raises(error, match=message):
        tanks.steady_state(**arguments)


def test_an_integrating_level_stays_where_it_starts(surge):
    point = surge.steady_state(initial={"volume": 30})
    assert (point["volume"], point["c"]) == pytest.approx((30, 1))
    point = surge.steady_state(inputs={"inflow": 3}, free="outflow")
    assert (point["volume"], point["outflow"], point["c"]) == pytest.approx((50, 3, 1))
    assert surge.steady_state(fix={"volume": 20})["volume"] == pytest.approx(20)


@pytest.mark.parametrize("inflow", [3.0, 2.0001, 1.0])
def test_unbalanced_flows_have_no_steady_state(surge, inflow):
    with pytest.raises(SolverError, match=r"(?s)der\(.*volume\).*flows balance"):
        surge.steady_state(inputs={"inflow": inflow})


def test_a_conserved_total_is_kept():
    class Batch(Block):
        a = Variable(3.0, min=0)
        b = Variable(1.0, min=0)
        back = Parameter(0.5)

        def equations(self):
            rate = self.a**2 - self.back * self.b
            yield der(self.a) == -2 * rate
            yield der(self.b) == rate

    point = Batch().compile().steady_state()
    assert point["a"] + 2 * point["b"] == pytest.approx(5, rel=1e-6)
    assert point["a"] ** 2 == pytest.approx(0.5 * point["b"])
    assert Batch(back=0).compile().steady_state()["b"] == pytest.approx(2.5, rel=1e-3)


def test_an_infinite_slope_is_not_taken_for_a_solution():
    class Sink(Block):
        h = Variable(1.0, min=0)

        def equations(self):
            yield der(self.h) == -0.01 - sqrt(self.h)

    with pytest.raises(SolverError, match="'h' is at its min"):
        Sink().compile().steady_state()


def test_bounds_choose_the_physical_root():
    class Quadratic(Block):
        c = Variable(0.1, min=0)

        def equations(self):
            yield der(self.c) == (2 - self.c) * (self.c + 0.5)

    assert Quadratic().compile().steady_state()["c"] == pytest.approx(2)


def test_falls_back_where_newton_is_trapped_or_blind():
    class Hump(Block):
        x = Variable(1.0)

        def equations(self):
            yield der(self.x) == -(self.x**3 - 2 * self.x + 2)

    class Flat(Block):
        x = Variable(1.0)

        def equations(self):
            yield der(self.x) == -tanh(self.x - 60)

    assert Hump().compile().steady_state()["x"] == pytest.approx(-1.7692923542)
    assert Flat().compile().steady_state()["x"] == pytest.approx(60)


def test_the_guess_chooses_among_a_reactors_three_steady_states():
    class Reactor(Block):
        c = Variable(1.0, min=0)
        T = Variable(300.0, min=200)

        def equations(self):
            rate = 7.2e10 * exp(-8750 / self.T) * self.c
            yield der(self.c) == 1 - self.c - rate
            yield der(self.T) == 350 - self.T + 5e4 / 239 * rate + 5e4 / 23900 * (300 - self.T)

    model = Reactor().compile()
    found = [model.steady_state(initial={"c": c, "T": T}) for c, T in [(1, 300), (0.5, 351), (0.2, 372)]]
    assert_allclose([point["T"] for point in found], [324.475, 350.0, 369.70], atol=0.02)
    assert model.linearize(found[1]).poles.real.max() > 0


@pytest.mark.parametrize("acid", [1e-3, 1e-9, -1e-3])
def test_a_ph_loop_is_solved_over_eleven_orders_of_magnitude(acid):
    class Water(Block):
        excess = Input(0.0)
        h = Variable(1e-7, min=0)
        pH = Variable(7.0)

        def equations(self):
            yield self.h - 1e-14 / self.h == self.excess
            yield self.pH == -log10(self.h)

    root = np.hypot(acid, 2e-7)
    expected = (acid + root) / 2 if acid > 0 else 2e-14 / (root - acid)
    model = Water().compile()
    assert model.steady_state(inputs={"excess": acid})["h"] == pytest.approx(expected, rel=1e-8, abs=0)
    assert model.simulate([0, 1], inputs={"excess": [-acid, acid]})["h"][1] == pytest.approx(expected, rel=1e-8, abs=0)


def test_dae_discrete_and_static_models():
    assert Cubic().compile().steady_state(inputs={"u": 3})["x"] == pytest.approx(3)
    assert Savings().compile().steady_state()["x"] == pytest.approx(5)
    blend = Blend().compile()
    assert blend.steady_state()["c"] == pytest.approx(0.075)
    assert blend.steady_state(fix={"c": 0.1}, free="b")["b"] == pytest.approx(2)
    with pytest.raises(SolverError, match="Name in free="):
        blend.steady_state(fix={"c": 0.1})
