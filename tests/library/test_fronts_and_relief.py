import numpy as np
import pytest
from numpy.testing import assert_allclose

from flowsheet import Fluid, Input, Loop, ModelError, Ramp, Variable
from flowsheet.model.accounts import balances_at
from flowsheet.model.model import system_of
from library import Feed, GasVessel, Mixture, Pipe, PlugFlowReactor, ReliefValve, Sink, Tank
from support.equipment import BRINE, chain
from support.units import PLAIN, REAL, medium

SALT, OUT = "feed.composition[salt]", "pipe.outlet.composition[salt]"
CLOCK = {SALT: Ramp({0: 0, 100: 100})}  # each parcel carries the time at which it entered
TIMES = np.array([0, *np.arange(0.13, 20, 0.5)])


@pytest.fixture(scope="module")
def line():
    feed = Feed(fluid=BRINE, flow=Input(1.0), composition=Input(0.0))
    return chain(feed=feed, pipe=Pipe(sharp=True, volume=2.4, composition=[7])).compile()


def entered(knots, flows, stepped, times=TIMES):
    """When what leaves at `times` came in, from the volume that has passed; 7 for the first contents."""
    fine = np.linspace(0, 20, 200_001)
    middles = fine[1:] - 5e-5
    flow = np.array(flows)[np.searchsorted(knots, middles) - 1] if stepped else np.interp(middles, knots, flows)
    passed = np.append(0, np.cumsum(flow) * 1e-4)
    behind = np.interp(times, fine, passed) - 2.4
    return np.where(behind > 0, np.interp(behind, passed, fine), 7)


@pytest.mark.parametrize(
    ("flows", "stepped"),
    [
        ({0: 1}, True),
        ({0: 1, 5: 2, 9: 0.5}, True),
        ({0: 1, 5: 0, 9: 1}, True),
        ({0: 0, 3: 1}, True),
        ({0: 1, 5: 0.5, 12: 2}, False),
        ({0: 1, 5: 0.01, 12: 2}, False),
        ({0: 1, 5: 0, 9: 0, 12: 2}, False),
    ],
)
def test_a_parcel_leaves_when_one_volume_has_followed_it(line, flows, stepped):
    run = line.simulate(TIMES, inputs={"feed.flow": flows if stepped else Ramp(flows), **CLOCK})
    assert_allclose(run[OUT], entered(list(flows), list(flows.values()), stepped), atol=2e-5)


def test_a_loops_plant_has_the_same_front(line):
    run = Loop(line, dt=0.5).run(10, inputs={"feed.flow": {0: 1, 5: 2}, SALT: {4: 3}})
    assert_allclose(run[OUT], np.select([run.time < 2.4, run.time < 5.7], [7, 0], 3), atol=1e-6)


@pytest.mark.parametrize(("flows", "arrival"), [({0: 1}, 3.4), ({0: 0.5}, 5.8), ({0: 0, 3: 2}, 4.2)])
def test_a_run_from_a_steady_state_holds_one_volume_at_any_first_flow(line, flows, arrival):
    point = line.steady_state(inputs={SALT: 2})
    assert (point[OUT], point["pipe.plug.residence_time"]) == pytest.approx((2, 2.4))
    run = line.with_values(point).simulate(
        [0, arrival - 1e-4, arrival + 1e-4, 9], inputs={"feed.flow": flows, SALT: {1: 5}}
    )
    assert_allclose(run[OUT], [2, 2, 5, 5], atol=1e-6)


def test_a_front_of_temperature_in_odd_units():
    oil = Fluid(basis="mass", density=800, heat_capacity=2000)
    feed = Feed(fluid=oil, flow="4.8 t/h", temperature="212 degF")
    plant = chain(feed=feed, pipe=Pipe(sharp=True, volume="250 L", temperature="20 degC"))
    plant.time_unit = "min"
    assert_allclose(plant.compile().simulate([0, 2.4999, 2.5001])["pipe.outlet.temperature"], [293.15, 293.15, 373.15])


@pytest.mark.parametrize("kind", [*PLAIN, *(pytest.param(kind, marks=pytest.mark.slow) for kind in REAL)])
def test_a_sharp_pipe_carries_any_fluid(kind):
    m = medium(kind)
    feed = Feed(fluid=m.fluid, flow="1 kg/s", **m.feed)
    model = chain(feed=feed, pipe=Pipe(sharp=True, volume=0.02), sink=Sink()).compile()
    matter, energy = balances_at(system_of(model), model.steady_state())
    assert max(balance.share for balance in matter + energy) < 1e-8
    run = model.simulate([0, 51, 99], parameters={"feed.temperature": {50: m.feed["temperature"] - 5}})
    assert_allclose(run["sink.temperature"][1:], m.feed["temperature"] - np.array([0, 5]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Pipe(sharp=True, conductance=1), "no conductance"),
        (lambda: Pipe(sharp=True, cells=3), "no cells"),
        (lambda: PlugFlowReactor(sharp=True), "or reactions"),
        (lambda: Pipe(sharp="yes"), "True or False"),
        (lambda: ReliefValve(characteristic="linear"), "no characteristic"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises(ModelError, match=message):
        make()


def test_a_relief_valve_cycles_a_tank_with_the_known_period():
    valve = ReliefValve(set_pressure="0.1962 barg", blowdown="25 %", capacity="360 m^3/h")
    plant = chain(feed=Feed(flow=0.01), tank=Tank(drain="drawn", level=1.8), valve=valve)
    plant.valve.pressure_drop, plant.time_unit = plant.tank.pressure, "min"
    # While it is open, der(level) = 0.01 - k * sqrt(level), from 2 m to 1.5 m.
    k, roots = 0.1 * np.sqrt(0.0981), np.sqrt([1.5, 2])
    relief = np.diff(2 * roots / k + 0.02 / k**2 * np.log(k * roots - 0.01))[0]
    times = [60 * event.time for event in plant.compile().simulate([0, 2.5]).events]
    assert_allclose(times, np.cumsum([20, relief, 50, relief]), rtol=1e-6)


@pytest.mark.parametrize(("held", "after"), [({}, 101325), ({"pressure": "2 bar"}, 2e5)])
def test_a_relief_valve_keeps_a_gas_between_its_two_pressures(held, after):
    plant = chain(
        feed=Feed(fluid=Mixture(["nitrogen"]), flow=1, composition=[1], pressure="20 bar"),
        vessel=GasVessel(pressure=Variable(55, "psig")),
        valve=ReliefValve(set_pressure="60 psig", blowdown=0.1, cv=10),
        sink=Sink(**held),
    )
    model = plant.compile()
    times = np.array([event.time for event in model.simulate([0, 40]).events])
    run = model.simulate([0, *(times[:4] + 1e-6)])
    assert_allclose(run["vessel.pressure"], [55, 60, 54, 60, 54], rtol=1e-5)
    assert list(run["sink.flow"] > 0) == [False, True, False, True, False]
    assert_allclose(run["valve.outlet.pressure"], after)
