import numpy as np
import pytest

from flowsheet import Fluid, Input, ModelError
from library import Feed, Mixer, Pump, Sink, Splitter, Tank, Valve
from support.equipment import BRINE, chain, sheet


def blend(fluid, cold_flow=1.0, hot_flow=3.0):
    plant = sheet(
        cold=Feed(fluid=fluid, flow=Input(cold_flow), composition=[0.2], temperature="10 degC"),
        hot=Feed(fluid=fluid, flow=hot_flow, temperature="50 degC"),
        mixer=Mixer(),
        sink=Sink(),
    )
    plant.cold >> plant.mixer >> plant.sink
    plant.hot >> plant.mixer
    return plant.compile()


@pytest.mark.parametrize("basis", ["volume", "mass", "mole"])
def test_mixer_weighs_by_flow_on_any_basis(basis):
    point = blend(Fluid(["salt"], basis=basis, heat_capacity=75.0)).steady_state()
    assert point["sink.flow"] == 4
    assert point["sink.composition[salt]"] == pytest.approx(0.05)
    assert point["sink.temperature"] == pytest.approx(273.15 + 40)


def test_mixer_is_defined_when_nothing_flows():
    model = blend(BRINE, 0, 0)
    assert model.steady_state()["sink.temperature"] == pytest.approx(273.15 + 30)
    assert np.isfinite(model.linearize(outputs=["sink.temperature", "sink.composition"]).D).all()


def test_splitter_gives_the_rest_to_its_last_outlet():
    plant = chain(feed=Feed(fluid=BRINE, flow=10, composition=[2]), splitter=Splitter(outlets=3, fraction=[0.1, 0.3]))
    point = plant.compile().steady_state()
    assert [point[f"splitter.outlets[{i}].flow"] for i in range(3)] == pytest.approx([1, 3, 6])
    assert point["splitter.outlets[2].composition[salt]"] == 2


def test_splitter_refuses_shares_above_one():
    with pytest.raises(ModelError, match="add up to more than 1"):
        Splitter(outlets=3, fraction=[0.7, 0.6])


def test_pump_draws_from_a_tank():
    plant = chain(feed=Feed(flow=0.1), tank=Tank(area=2, level=1, drain="drawn"), pump=Pump(flow=0.3), sink=Sink())
    run = plant.compile().simulate([0, 5])
    assert run["tank.level"][1] == pytest.approx(0.5)
    assert run["sink.flow"][1] == pytest.approx(0.3)


def test_valve_passes_its_kv_and_never_flows_backwards():
    plant = chain(feed=Feed(flow="1 m^3/h"), tank=Tank(drain="drawn"), valve=Valve(capacity="4 m^3/h", opening=0.5))
    plant.back_pressure = Input(0, "Pa")
    plant.valve.pressure_drop = plant.tank.pressure - plant.back_pressure
    model = plant.compile()
    assert model.steady_state()["tank.pressure"] == pytest.approx(0.25e5)
    against = {"back_pressure": 1e5, "tank.level": 1}
    assert model.simulate([0, 1], inputs={"back_pressure": 1e5})["valve.outlet.flow"][1] == 0
    for point in (against, None):
        assert np.isfinite(model.linearize(point).A).all()


@pytest.mark.parametrize("make", [lambda: Mixer(inlets=0), lambda: Splitter(outlets=1), lambda: Tank(inlets=1.5)])
def test_port_counts_are_checked(make):
    with pytest.raises(ModelError, match="whole number of at least"):
        make()
