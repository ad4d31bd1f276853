import numpy as np
import pytest

from flowsheet import Input, ModelError
from library import PI, Ambient, Feed, Heater, Lag, Radiation, Tank, ThermalMass, Wall
from support.equipment import chain, sheet


def cooling(path, room):
    plant = sheet(body=ThermalMass(heat_capacity=50, temperature=400), path=path, room=Ambient(temperature=room))
    plant.body >> path.left
    path.right >> plant.room
    return plant


def test_heated_body_follows_newtons_law():
    plant = cooling(Wall(conductance=5), 300)
    plant.heater = Heater(power=100)
    plant.heater >> plant.body
    t = np.linspace(0, 30, 7)
    np.testing.assert_allclose(plant.compile().simulate(t)["body.temperature"], 320 + 80 * np.exp(-t / 10), rtol=1e-6)


def test_body_radiates_into_space():
    run = cooling(Radiation(area=2, emissivity=0.5), 0).compile().simulate([0, 10])
    assert run["body.temperature"][1] == pytest.approx((400**-3 + 3 * 5.670374e-8 * 10 / 50) ** (-1 / 3))


def test_lag_converts_what_it_is_tied_to():
    plant = chain(room=Ambient(temperature=373.15), heater=Heater())
    plant.sensor = Lag(unit="degC", signal=plant.room.temperature, time_constant="1 min")
    assert plant.compile().simulate([0, 60])["sensor.output"][1] == pytest.approx(100 * (1 - np.exp(-1)))


def test_pi_ramps_on_a_constant_error():
    run = PI(setpoint=2, gain=3, bias=1, integral_time=4).compile().simulate([0, 8])
    assert run["output"] == pytest.approx([7, 7 + 3 * 2 * 8 / 4])


@pytest.mark.parametrize("sign", [1, -1])
def test_pi_leaves_its_limit_as_soon_as_the_error_turns(sign):
    model = PI(setpoint=Input(0), gain=2, low=-1, high=1).compile()
    run = model.simulate([0, 999, 1000], inputs={"setpoint": {0: 5 * sign, 1000: -0.1 * sign}})
    assert run["output"] == pytest.approx(sign * np.array([1, 1, 0.8]))


def test_pi_with_no_gain_holds_its_bias():
    assert PI(setpoint=1, gain=0, bias=3, high=2).compile().simulate([0, 1])["output"] == pytest.approx(2)


def test_pi_holds_a_level_without_offset():
    plant = chain(feed=Feed(), tank=Tank())
    plant.control = PI(unit="cm", output_unit="L/s", measurement=plant.tank.level, setpoint=25, integral_time=50, low=0)
    plant.feed.flow = plant.control.output
    run = plant.compile().simulate([0, 3000])
    assert (run["tank.level"][1], run["control.output"][1]) == pytest.approx((0.25, 5), rel=1e-5)


def test_pi_takes_a_gain_with_units_on_a_celsius_measurement():
    plant = cooling(Wall(conductance=5), 300)
    plant.control = PI(unit="degC", output_unit="kW", setpoint=136.85, gain="20 W/K", integral_time=10, low=0)
    plant.control.measurement = plant.body.temperature
    plant.heater = Heater(power=plant.control.output)
    plant.heater >> plant.body
    run = plant.compile().simulate([0, 500])
    assert run["heater.power"] == pytest.approx([20 * 10, 5 * 110])


def test_a_value_given_by_position_is_told_its_name():
    with pytest.raises(ModelError, match=r"by name, as in Lag\(unit=\.\.\.\)"):
        Lag("degF")
