"""Inputs and parameters that change inside der()."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from flowsheet import Block, Flowsheet, Input, Loop, Parameter, Ramp, Variable, der, next_value
from library import Feed, Tank

TIMES = np.linspace(0, 4, 9)
FILLING = Ramp({1: 1, 3: 5})
VOLUMES = np.interp(TIMES, [1, 3], [1, 5])


class Diluted(Block):
    V, c = Parameter(1, "L"), Variable(10, "g/L")

    def equations(self):
        yield der(self.V * self.c) == 0


@pytest.mark.parametrize(("course", "volumes"), [(FILLING, VOLUMES), (np.exp, np.exp(TIMES)), (2.0, 1 + 0 * TIMES)])
def test_the_mass_stays(course, volumes, caplog):
    model = pickle.loads(pickle.dumps(Diluted().compile().with_values({"c": 20})))
    run = model.simulate(TIMES, parameters={"V": course})
    assert_allclose(run["c"] * volumes, 20, rtol=1e-6)
    assert set(run.names) == {"V", "c"} and not caplog.text


def test_through_a_tie_and_as_an_input():
    plant = Flowsheet()
    plant.height = Input(1.0)
    plant.pot = Diluted(V=plant.height**2)
    assert_allclose(plant.compile().simulate(TIMES, inputs={"height": FILLING})["pot.c"], 10 / VOLUMES**2, rtol=1e-6)


def test_a_level_that_is_driven_tells_the_flow_that_it_takes():
    plant = Flowsheet(time_unit="min")
    plant.feed, plant.tank = Feed(flow=Variable()), Tank(level=Input(1.0), area=3, discharge=0)
    plant.feed >> plant.tank
    run = plant.compile().simulate([0.5, 2, 3.5], inputs={"tank.level": FILLING})
    assert_allclose(run["feed.flow"], [0, 3 * 2 / 60, 0], atol=1e-12)


def test_a_second_derivative(caplog):
    class Pushed(Block):
        place, force = Input(0.0), Variable()

        def equations(self):
            yield self.force == 2 * der(der(self.place))

    model = Pushed().compile()
    caplog.clear()
    assert_allclose(model.simulate(TIMES, inputs={"place": np.sin})["force"], -2 * np.sin(TIMES), atol=1e-5)
    assert not caplog.text
    model.simulate(TIMES, inputs={"place": FILLING})
    assert "'der(place)' steps" in caplog.text


def test_the_plant_of_a_loop():
    run = Loop(Diluted().compile(), dt=0.01).run(4, disturbances={"V": FILLING})
    assert run["c"][-1] == pytest.approx(2, rel=1e-4)


def test_what_cannot_be_counted_is_reported(caplog):
    class Sampled(Diluted):
        sample_time = 1

        def equations(self):
            yield next_value(self.V * self.c) == self.V * self.c

    for model, course, words in [
        (Diluted().compile(), {2: 3}, "'V' steps"),
        (Diluted().compile(), lambda t: 1 + (t > 2), "'V' steps"),
        (Diluted().compile().augment(bias="c"), FILLING, "leaves its rate out"),
        (Sampled().compile(), FILLING, "leaves its rate out"),
    ]:
        caplog.clear()
        model.simulate(TIMES, parameters={"V": course})
        assert words in caplog.text and __file__ in caplog.text
