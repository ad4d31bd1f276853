import numpy as np
import pytest

from flowsheet import Flowsheet, Fluid, Input, ModelError
from library import Ambient, CentrifugalPump, Feed, Heater, Orifice, Reservoir, Sink, Tank
from support.equipment import BRINE, WATER_CP, chain, sheet

SHAPES = [{"area": 0.5}, {"shape": "sphere", "diameter": 2.0}, {"shape": "cone", "diameter": 2.0, "height": 2.0}]


def test_water_tanks_have_only_their_levels_as_states():
    plant = Flowsheet()
    plant.feed = Feed(flow=Input(10, "mL/s", min=0, max=30))
    plant.upper = Tank(area="28 cm^2", discharge="3.1 cm^2.5/s")
    plant.lower = Tank(area="28 cm^2", discharge="2 cm^2.5/s")
    plant.feed >> plant.upper >> plant.lower
    model = plant.compile()
    assert (model.states, model.inputs) == (("upper.level", "lower.level"), ("feed.flow",))
    assert model.steady_state()["lower.level"] == pytest.approx(0.25)


def test_drains_by_torricellis_law_and_stays_empty():
    t = np.linspace(0, 300, 31)
    run = sheet(tank=Tank(inlets=0, level=1, discharge=0.01)).compile().simulate(t)
    np.testing.assert_allclose(run["tank.level"], np.maximum(1 - t / 200, 0) ** 2, atol=2e-6)


def test_linear_discharge_adds_to_the_root():
    plant = chain(feed=Feed(flow=0.1), tank=Tank(discharge=0.01, linear_discharge=0.02))
    assert plant.compile().steady_state()["tank.level"] == pytest.approx(4)


@pytest.mark.parametrize(("shape", "volume"), list(zip(SHAPES, [0.5, 2 * np.pi / 3, np.pi * 0.5**2 / 3], strict=True)))
def test_each_shape_fills_from_empty_to_its_volume(shape, volume):
    plant = chain(feed=Feed(fluid=BRINE, flow=0.01, composition=[3], temperature=350), tank=Tank(discharge=0, **shape))
    run = plant.compile().simulate([0, volume / 0.01])
    assert run["tank.level"][1] == pytest.approx(1, rel=1e-5)
    assert run["tank.volume"][1] == pytest.approx(volume, rel=1e-5)
    assert run["tank.composition[salt]"][1] == pytest.approx(3, rel=1e-5)
    assert run["tank.temperature"][1] == pytest.approx(350, rel=1e-5)


@pytest.mark.parametrize("drain", ["gravity", "pumped"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("level", [0.0, 2.0])
def test_derivatives_are_finite_when_empty_or_full_with_no_flow(shape, drain, level):
    plant = chain(feed=Feed(fluid=BRINE, flow=Input(0), composition=[3]), tank=Tank(drain=drain, level=level, **shape))
    linear = plant.compile().linearize()
    assert np.isfinite(linear.A).all() and np.isfinite(linear.B).all()


def test_pumped_outlet_stops_at_an_empty_tank():
    run = chain(feed=Feed(flow=0.1), tank=Tank(drain="pumped", outflow=0.2, level=1)).compile().simulate([0, 5, 50])
    assert run["tank.level"] == pytest.approx([1, 0.5, 0], abs=1e-3)
    assert run["tank.outlet.flow"] == pytest.approx([0.2, 0.2, 0.1])


def test_overflow_takes_the_excess_with_the_tanks_contents():
    plant = chain(feed=Feed(fluid=BRINE, flow=0.025, composition=[3]), tank=Tank(height=1, spill_time=0.01))
    plant.drain = Sink()
    plant.tank.overflow >> plant.drain
    run = plant.compile().simulate([0, 20, 2000])
    assert run["drain.flow"] == pytest.approx([0, 0, 0.015], abs=1e-5)
    assert run["tank.level"][2] == pytest.approx(1, abs=1e-3)
    assert run["drain.composition[salt]"][2] == pytest.approx(3)


def test_heated_tank_follows_its_first_order_response():
    plant = chain(feed=Feed(fluid=BRINE, flow=0.01, composition=[3]), tank=Tank(level=1))
    plant.heater = Heater(power=0.01 * WATER_CP * 20)
    plant.heater >> plant.tank
    run = plant.compile().simulate([0, 100])
    assert run["tank.temperature"][1] == pytest.approx(298.15 + 20 * (1 - np.exp(-1)))
    assert run["tank.composition[salt]"][1] == pytest.approx(3 * (1 - np.exp(-1)))


@pytest.mark.parametrize("levels", [(3, 0), (0, 3)])
def test_orifice_levels_two_tanks_in_either_direction(levels):
    first, second = (Tank(inlets=0, discharge=0, level=level) for level in levels)
    plant = sheet(first=first, second=second, line=Orifice(capacity=0.1))
    first.bottom >> plant.line.left
    plant.line.right >> second.bottom
    model = plant.compile()
    run = model.simulate([0, 20, 200])
    gap = (3**0.5 - 0.1 * (9810 / 1e5) ** 0.5 * 20) ** 2
    assert abs(run["first.level"] - run["second.level"]) == pytest.approx([3, gap, 0], abs=1e-5)
    assert run["first.level"] + run["second.level"] == pytest.approx(3)
    assert np.isfinite(model.linearize({"first.level": 1, "second.level": 1}).A).all()


def test_rigidly_joined_tanks_act_as_one():
    plant = chain(feed=Feed(flow=0.03), first=Tank(discharge=0))
    plant.second = Tank(inlets=0, area=2, discharge=0)
    plant.first.bottom >> plant.second.bottom
    model = plant.compile()
    assert len(model.states) == 1
    assert model.simulate([0, 100])["second.level"][1] == pytest.approx(1)


def test_centrifugal_pump_follows_its_curve_up_to_its_shutoff_head():
    plant = sheet(main=Reservoir(), pump=CentrifugalPump(speed=0.5, runout=0.1), tank=Tank(inlets=0, discharge=0))
    plant.main >> plant.pump.left
    plant.pump.right >> plant.tank.bottom
    model = plant.compile()
    run = model.simulate([0, 1000])
    assert run["pump.flow"][0] == pytest.approx(0.05)
    assert run["tank.pressure"][1] == pytest.approx(0.25e5)
    assert model.simulate([0, 1], initial={"tank.level": 5})["pump.flow"][0] < 0


def test_mistakes_name_their_remedy():
    with pytest.raises(ModelError, match="'sphere'"):
        Tank(shape="ball")
    with pytest.raises(ModelError, match='only with drain="pumped"'):
        Tank(outflow=1)
    with pytest.raises(ModelError, match="density and molar_mass"):
        chain(feed=Feed(fluid=Fluid(basis="mole")), tank=Tank()).compile()
    with pytest.raises(ModelError, match="heat_capacity to use its heat port"):
        chain(room=Ambient(), tank=Tank(inlets=0)).compile()
    with pytest.raises(ModelError, match="carries no species"):
        chain(main=Reservoir(), tank=Tank(inlets=0, fluid=BRINE)).compile()


def test_a_chain_runs_through_an_orifice_from_left_to_right():
    plant = Flowsheet()
    plant.full, plant.empty = (Tank(inlets=0, discharge=0, level=level) for level in (1.0, 0.0))
    plant.pipe = Orifice(capacity=0.1)
    plant.full.bottom >> plant.pipe >> plant.empty.bottom
    run = plant.compile().simulate([0, 1000])
    assert run["pipe.flow"][0] == pytest.approx(0.1 * 0.0981**0.5)
    assert run["empty.level"][-1] == pytest.approx(0.5)
