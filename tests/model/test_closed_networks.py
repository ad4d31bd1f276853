"""Steady states with conserved totals, and the choice among several."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from flowsheet import Block, Flowsheet, Fluid, Input, Variable, der
from library import BatchReactor, Feed, Reaction, Splitter, ThermalMass, Wall
from support.warned import warned

SPECIES = "ABCDE"
RATES = st.floats(-6, 6).map(lambda power: 10**power)
STEPS = st.tuples(st.permutations(SPECIES).map(lambda order: order[:2]), RATES)


def batch(reactions, start):
    plant = Flowsheet()
    plant.pot = BatchReactor(fluid=Fluid(list(SPECIES), heat_capacity=None), reactions=reactions, composition=start)
    return plant.compile()


@settings(max_examples=20)
@given(st.lists(STEPS, min_size=2, max_size=8))
def test_first_order_networks_rest_where_the_matrix_exponential_does(steps):
    start, rates = [900, 0, 50, 0, 1], mpmath.zeros(5)
    with mpmath.workdps(80):
        for (source, target), k in steps:
            rates[SPECIES.index(source), SPECIES.index(source)] -= mpmath.mpf(k)
            rates[SPECIES.index(target), SPECIES.index(source)] += mpmath.mpf(k)
        exact = np.array(mpmath.expm(rates * mpmath.mpf(10) ** 50) * mpmath.matrix(start), float).ravel()
    with warned() as messages:
        model = batch([Reaction(f"{source} -> {target}", k=k) for (source, target), k in steps], start)
        found = model.steady_state()["pot.composition"]
    assert found.sum() == pytest.approx(951, rel=1e-12) and not messages
    assert_allclose(found, exact, rtol=1e-6, atol=1e-7)


@settings(max_examples=12)
@given(st.lists(RATES, min_size=6, max_size=6))
def test_second_order_networks_keep_their_atoms_and_rest_where_a_long_run_does(k):
    steps = ["A + B <=> C", "C <=> D", "2 B <=> E"]
    model = batch([Reaction(step, k=k[i], k_reverse=k[i + 3]) for i, step in enumerate(steps)], [3, 5, 0, 0, 0])
    found = model.steady_state()["pot.composition"]
    assert_allclose(np.array([[1, 0, 1, 1, 0], [0, 1, 1, 1, 2]]) @ found, [3, 5], rtol=1e-11)
    assert_allclose(found, model.simulate([0, *np.logspace(-6, 9, 16)])["pot.composition"][-1], atol=1e-3)


def test_a_tiny_probe_does_not_upset_the_energy_balance():
    plant = Flowsheet()
    plant.probe, plant.hot, plant.cold = (
        ThermalMass(heat_capacity=c, temperature=t) for c, t in [(0.01, 290), (1e7, 350), (1e7, 290)]
    )
    plant.film, plant.wall = Wall(conductance=1), Wall(conductance=10)
    plant.probe.heat >> plant.film >> plant.hot.heat
    plant.hot.heat >> plant.wall >> plant.cold.heat
    assert plant.compile().steady_state()["hot.temperature"] == pytest.approx(290 + 6e8 / (2e7 + 0.01), rel=1e-12)


def test_a_specification_keeps_the_totals_that_it_leaves_open():
    plant = Flowsheet()
    reaction = Reaction("A <=> B", k=Input(1.0), k_reverse=1e-3)
    plant.pot = BatchReactor(fluid=Fluid(["A", "B"], heat_capacity=None), reactions=[reaction], composition=[9, 0])
    model = plant.compile()
    point = model.steady_state(fix={"pot.composition[B]": 6}, free=model.inputs)
    assert (point["pot.composition[A]"], point[model.inputs[0]]) == pytest.approx((3, 2e-3))


class Bistable(Block):
    x = Variable(0.3)

    def equations(self):
        yield der(self.x) == (self.x - 1) * (2 - self.x) * (self.x - 5)


@pytest.mark.parametrize(("start", "reached"), [(1.7, 1), (2.4, 5), (2.9, 5), (-30, 1), (80, 5)])
def test_the_stable_point_that_the_start_leads_to(start, reached, caplog):
    assert Bistable().compile().steady_state(initial={"x": start})["x"] == pytest.approx(reached) and not caplog.text


def test_an_unstable_one_is_reported_unless_it_is_asked_for(caplog):
    model = Bistable().compile()
    assert model.steady_state(initial={"x": 2.4}, nearest=True)["x"] == pytest.approx(2) and not caplog.text
    assert model.steady_state(initial={"x": 2.01})["x"] == pytest.approx(2)
    assert "unstable" in caplog.text and __file__ in caplog.text


@pytest.mark.parametrize("given", [{"inputs": {"feed.flow": 20}}, {"parameters": {"split.fraction": 50}}])
def test_a_value_beyond_its_limits_is_reported(given, caplog):
    plant = Flowsheet()
    plant.feed, plant.split = Feed(flow=Input(1, min=0, max=2)), Splitter()
    plant.feed >> plant.split
    plant.compile().steady_state(**given)
    assert f"{next(iter(*given.values()))!r} is" in caplog.text and "outside its limits" in caplog.text
