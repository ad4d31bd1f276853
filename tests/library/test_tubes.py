import numpy as np
import pytest
from scipy.stats import gamma

from flowsheet import Fluid
from library import Ambient, Feed, HeatExchanger, Pipe, PlugFlowReactor, Reaction
from support.equipment import BRINE, WATER_CP, chain, sheet

AB = Fluid(["A", "B"])


@pytest.mark.parametrize(("basis", "flow"), [("volume", 0.1), ("volume", 0.4), ("mass", 80)])
def test_pipe_delays_a_front_by_volume_over_flow(basis, flow):
    feed = Feed(fluid=Fluid(["dye"], basis=basis, density=800), flow=flow, composition=[1])
    dead_time = 2 / flow * (800 if basis == "mass" else 1)
    t = np.linspace(0, 3 * dead_time, 301)
    front = chain(feed=feed, pipe=Pipe(volume=2, cells=25)).compile().simulate(t)["pipe.outlet.composition[dye]"]
    assert np.trapezoid(1 - front, t) == pytest.approx(dead_time, rel=1e-5)
    np.testing.assert_allclose(front, gamma.cdf(t, 25, scale=dead_time / 25), atol=1e-5)


def test_pipe_of_plain_water_has_no_states():
    assert chain(feed=Feed(flow=1), pipe=Pipe()).compile().states == ()


def test_stagnant_pipe_keeps_its_start():
    model = chain(feed=Feed(fluid=BRINE), pipe=Pipe(cells=3, composition=[2], temperature="50 degC")).compile()
    run = model.simulate([0, 100])
    assert (run["pipe.outlet.composition[salt]"][1], run["pipe.outlet.temperature"][1]) == pytest.approx((2, 323.15))


def test_pipe_loses_heat_through_its_wall():
    plant = chain(feed=Feed(fluid=BRINE, flow=1e-3, temperature=350), pipe=Pipe(cells=20, conductance=1e-3 * WATER_CP))
    plant.room = Ambient(temperature=300)
    plant.pipe.heat >> plant.room
    assert plant.compile().steady_state()["pipe.outlet.temperature"] == pytest.approx(300 + 50 / (1 + 1 / 20) ** 20)


def unconverted(**values):
    reactor = PlugFlowReactor(reactions=[Reaction("A -> B", k=0.1)], volume=2, **values)
    model = chain(feed=Feed(fluid=AB, flow=0.2, composition={"A": 1}), reactor=reactor).compile()
    assert bool(model.states) != values.get("steady", False)
    return model.steady_state()["reactor.outlet.composition[A]"]


@pytest.mark.parametrize("steady", [False, True])
def test_plug_flow_converges_at_first_order(steady):
    coarse, fine = (unconverted(cells=cells, steady=steady) - np.exp(-1) for cells in (10, 20))
    assert 0 < fine < 0.01
    assert coarse / fine == pytest.approx(2, abs=0.05)


def test_catalyst_profile_acts_cell_by_cell():
    assert unconverted(cells=3, activity=[3, 0, 6]) == pytest.approx(1 / 2 / 3)


@pytest.mark.parametrize(
    ("counter_current", "effectiveness"),
    [(True, (1 - np.exp(-0.5)) / (1 - 0.5 * np.exp(-0.5))), (False, (1 - np.exp(-1.5)) / 1.5)],
)
def test_exchanger_tends_to_the_textbook_effectiveness(counter_current, effectiveness):
    def duty(cells):
        plant = sheet(
            oil=Feed(fluid=Fluid(basis="mass", heat_capacity=2000), flow=1, temperature=400),
            brine=Feed(fluid=BRINE, flow=4000 / WATER_CP, temperature=300),
            exchanger=HeatExchanger(conductance=2000, cells=cells, counter_current=counter_current),
        )
        plant.oil >> plant.exchanger.hot
        plant.brine >> plant.exchanger.cold
        point = plant.compile().steady_state()
        assert 2000 * (400 - point["exchanger.hot.outlet.temperature"]) == pytest.approx(point["exchanger.duty"])
        assert 4000 * (point["exchanger.cold.outlet.temperature"] - 300) == pytest.approx(point["exchanger.duty"])
        return point["exchanger.duty"]

    assert 2 * duty(20) - duty(10) == pytest.approx(effectiveness * 2000 * 100, rel=2e-3)
