import logging
import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import ellipj, ellipk

from flowsheet import (
    Block,
    Flowsheet,
    HydraulicPort,
    Input,
    Loop,
    ModelError,
    Parameter,
    SolverError,
    Variable,
    concatenate,
    der,
    next_value,
    sin,
    time,
    where,
)
from flowsheet.model.model import system_of

G = 9.81


class Vessel(Block):
    bottom = HydraulicPort()
    area = Parameter(1.0)
    density = Parameter(1000.0)
    inflow = Input(0.0)
    drain = Parameter(0.0)
    level = Variable(1.0, min=0)

    def equations(self):
        yield self.area * der(self.level) == self.inflow + self.bottom.flow - self.drain * self.level
        yield self.bottom.pressure == self.density * G * self.level


def joined(first, second):
    plant = Flowsheet()
    plant.a, plant.b = first, second
    plant.a.bottom >> plant.b.bottom
    return plant.compile()


def pendulum(degrees, speed=0.0):
    angle = np.radians(degrees)

    class Pendulum(Block):
        x = Variable(np.sin(angle))
        y = Variable(-np.cos(angle))
        vx = Variable(speed * np.cos(angle))
        vy = Variable(speed * np.sin(angle))
        tension = Variable(0.0)

        def equations(self):
            yield der(self.x) == self.vx
            yield der(self.y) == self.vy
            yield der(self.vx) == -self.tension * self.x
            yield der(self.vy) == -self.tension * self.y - G
            yield self.x**2 + self.y**2 == 1

    return Pendulum


def exact_angle(degrees, times):
    """Released from rest, in Jacobi's elliptic functions."""
    k = np.sin(np.radians(degrees) / 2)
    return 2 * np.arcsin(k * ellipj(ellipk(k**2) - np.sqrt(G) * times, k**2)[0])


def test_rigidly_joined_tanks_act_as_one():
    model = joined(Vessel(area=2.0, inflow=3.0), Vessel(area=4.0, drain=0.5, level=2.0))
    times = np.linspace(0, 50, 11)
    record = model.simulate(times, rtol=1e-10)
    level = 6 - 4 * np.exp(-times / 12)
    assert model.states == ("b.level",)  # the one that was given a start
    assert not system_of(model).algebraics
    np.testing.assert_allclose(record["a.level"], level, rtol=1e-7)
    np.testing.assert_allclose(record["b.bottom.flow"], 3 - 2 * (6 - level) / 12, rtol=1e-7)


def test_a_start_that_a_constraint_overrules_is_reported(caplog):
    with caplog.at_level(logging.WARNING, "flowsheet"):
        joined(Vessel(level=2.0), Vessel(level=2.0))
        assert not caplog.records
        joined(Vessel(level=2.0), Vessel(level=3.0))
    assert "'b.level' starts at 2, not 3" in caplog.text


def test_a_reaction_at_equilibrium_does_not_drift():
    class Dimer(Block):
        a = Variable(1.0, min=0)
        b = Variable(3.0, min=0)
        rate = Variable()

        def equations(self):
            yield der(self.a) == 0.5 * (10 - self.a) - 2 * self.rate
            yield der(self.b) == -0.5 * self.b + self.rate
            yield self.b == 3 * self.a**2

    model = Dimer().compile()
    times = np.linspace(0, 1000, 501)
    record = model.simulate(times, rtol=1e-9)
    assert model.states == ("a",)  # b follows from a everywhere; a from b only away from zero
    assert not system_of(model).structure.notes
    np.testing.assert_allclose(record["b"], 3 * record["a"] ** 2, rtol=1e-14)
    np.testing.assert_allclose(record["a"] + 2 * record["b"], 10 - 3 * np.exp(-times / 2), rtol=1e-6)


@pytest.mark.parametrize("degrees", [5, 30, 60, 85])
def test_the_pendulum_follows_its_closed_form(degrees):
    model = pendulum(degrees)().compile()
    times = np.linspace(0, 10, 101)
    record = model.simulate(times, rtol=1e-10)
    angle = exact_angle(degrees, times)
    assert model.states == ("x", "vx")
    np.testing.assert_allclose(record["x"], np.sin(angle), atol=1e-5)
    np.testing.assert_allclose(record["x"] ** 2 + record["y"] ** 2, 1, atol=1e-8)
    np.testing.assert_allclose(record["tension"], G * (3 * np.cos(angle) - 2 * np.cos(angle[0])), atol=1e-3)


def test_a_pushed_pendulum_keeps_its_length_and_energy():
    record = pendulum(0, speed=2.0)().compile().simulate(np.linspace(0, 100, 201), rtol=1e-10)
    energy = (record["vx"] ** 2 + record["vy"] ** 2) / 2 + G * record["y"]
    np.testing.assert_allclose(record["x"] ** 2 + record["y"] ** 2, 1, atol=1e-8)
    np.testing.assert_allclose(energy, 2 - G, rtol=1e-5)
    assert record["y"].max() == pytest.approx(2 / G - 1, abs=1e-3)  # it does swing
    assert record["x"].min() < -0.6


def by_angle(degrees, speed, times):
    rates = lambda t, state: [state[1], -G * np.sin(state[0])]  # noqa: E731
    return solve_ivp(rates, times[[0, -1]], [np.radians(degrees), speed], "DOP853", times, rtol=1e-12, atol=1e-12).y[0]


@pytest.mark.parametrize(("degrees", "speed"), [(90, 0.0), (170, 0.0), (0, 5.0), (0, 8.0)])
def test_the_pendulum_goes_past_any_choice_of_states_and_round(degrees, speed):
    times = np.linspace(0, 5, 31)
    angle, radians = by_angle(degrees, speed, times), np.radians(degrees)
    start = {"x": np.sin(radians), "y": -np.cos(radians), "vx": speed, "vy": 0}
    for model, initial in [(pendulum(degrees, speed)().compile(), None), (pendulum(5)().compile(), start)]:
        record = pickle.loads(pickle.dumps(model)).simulate(times, initial=initial)
        np.testing.assert_allclose([record["x"], record["y"]], [np.sin(angle), -np.cos(angle)], atol=2e-5)


def test_a_chain_of_links_keeps_its_energy():
    class Chain(Block):
        x, y = Variable([1.0, 2.0, 3.0, 4.0, 5.0]), Variable(0.0, size=5)
        u, v, pull = Variable(0.0, size=5), Variable(0.0, size=5), Variable(size=5)

        def equations(self):
            dx, dy = (place - concatenate([0, place[:-1]]) for place in (self.x, self.y))
            for place, speed, link, weight in [(self.x, self.u, dx, 0), (self.y, self.v, dy, G)]:
                yield der(place) == speed
                yield der(speed) == concatenate([(self.pull * link)[1:], 0]) - self.pull * link - weight
            yield dx**2 + dy**2 == 1

    run = Chain().compile().simulate(np.linspace(0, 3, 7))
    assert run["x[4]"].min() < -2
    np.testing.assert_allclose(((run["u"] ** 2 + run["v"] ** 2) / 2 + G * run["y"]).sum(axis=1), 0, atol=1e-4)


def test_a_loop_past_the_end_of_the_choice_of_states_says_so():
    with pytest.raises(SolverError, match="states are chosen once") as error:
        Loop(pendulum(120)().compile(), dt=0.1).run(3)
    assert "reached the end of the choice of states" in str(error.value)
    assert "ends where 2*x nears zero" in str(error.value)


def test_second_derivatives():
    class Spring(Block):
        x = Variable(1.0)

        def equations(self):
            yield der(der(self.x)) == -4 * self.x

    model = Spring().compile()
    times = np.linspace(0, 3, 7)
    record = model.simulate(times, initial={"der(x)": 2.0}, rtol=1e-10)
    assert model.states == ("x", "der(x)")
    np.testing.assert_allclose(record["x"], np.cos(2 * times) + np.sin(2 * times), atol=1e-7)


def test_a_prescribed_motion_gives_its_force():
    class Driven(Block):
        x = Variable()
        v = Variable()
        force = Variable()

        def equations(self):
            yield der(self.x) == self.v
            yield 2 * der(self.v) == self.force
            yield self.x == sin(3 * time)

    model = Driven().compile()
    times = np.linspace(0, 2, 5)
    assert model.states == ()
    np.testing.assert_allclose(model.simulate(times)["force"], -18 * np.sin(3 * times), atol=1e-12)


class Filling(Block):
    volume = Variable(1.0, min=0)
    h = Variable()
    temperature = Variable(20.0)
    c = Variable(0.0, min=0)
    rate = Variable(1.0)
    cp = Parameter(4.0)

    def equations(self):
        yield der(self.volume) == 1
        yield der(self.volume * self.c) == 5
        yield der(self.volume * self.h) == self.cp * 80
        yield self.h == self.cp * self.temperature
        yield self.rate == 2 * self.c


def test_der_of_a_product_keeps_the_natural_variables_as_states():
    model = Filling().compile()
    times = np.linspace(0, 4, 5)
    record = model.simulate(times, rtol=1e-10)
    assert model.states == ("volume", "temperature", "c")
    np.testing.assert_allclose(record["c"], 5 * times / (1 + times), rtol=1e-7)
    np.testing.assert_allclose(record["temperature"], (20 + 80 * times) / (1 + times), rtol=1e-7)


def test_a_property_under_der_does_not_displace_the_state_that_it_depends_on():
    class Heated(Block):
        density = Variable(990.0)
        volume = Variable(1.0)
        temperature = Variable(20.0)

        def equations(self):
            yield der(self.density * self.volume) == 0
            yield der(self.temperature) == 10
            yield self.density == 1000 - 0.5 * self.temperature

    model = Heated().compile()
    assert model.states == ("volume", "temperature")
    assert model.simulate([0, 8], rtol=1e-10)["volume"][-1] == pytest.approx(990 / 950, rel=1e-7)


def test_a_differentiated_input_is_held_and_the_user_is_told(caplog):
    with caplog.at_level(logging.WARNING, "flowsheet"):
        model = Filling(cp=Input(4.0), h=80.0).compile()
        assert not caplog.records

        class Thermostat(Block):
            target = Input(20.0)
            temperature = Variable()
            duty = Variable()

            def equations(self):
                yield 5 * der(self.temperature) == self.duty - 2 * self.temperature
                yield self.temperature == self.target

        model = Thermostat().compile()
    assert "differentiate the input 'target'" in caplog.text
    assert list(model.simulate([0, 2], inputs={"target": {0: 20.0, 1: 30.0}})["duty"]) == [40, 60]


def test_next_value_of_a_product():
    class Account(Block):
        sample_time = 1.0
        volume = Variable(1.0)
        c = Variable(2.0)

        def equations(self):
            yield next_value(self.volume) == self.volume + 1
            yield next_value(self.volume * self.c) == self.volume * self.c

    np.testing.assert_allclose(Account().compile().simulate([0, 1, 2, 3])["c"], [2, 1, 2 / 3, 1 / 2])


def test_the_next_value_of_an_input_is_refused():
    class Prophet(Block):
        sample_time = 1.0
        u = Input(1.0)
        x = Variable(1.0)

        def equations(self):
            yield next_value(self.x * self.u) == self.x

    with pytest.raises(ModelError, match="next value of the input 'u'"):
        Prophet().compile()


@pytest.mark.parametrize("second", [lambda x, y: 2 * x + 2 * y == 2, lambda x, y: where(x > y, 1, 0) == 1])
def test_constraints_that_cannot_be_used_are_named(second):
    class Twice(Block):
        x, y, p, q = Variable(0.7), Variable(0.3), Variable(), Variable()

        def equations(self):
            yield der(self.x) == self.p
            yield der(self.y) == self.q
            yield self.x + self.y == 1
            yield second(self.x, self.y)

    with pytest.raises(
        ModelError, match=r"(?s)not independent, or cannot be differentiated.*test_index_reduction.py:\d+"
    ):
        Twice().compile()
