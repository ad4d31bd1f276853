"""Valid models at the edge of what a solver can do, and the words for those beyond it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from flowsheet import Block, Flowsheet, Input, ModelError, Parameter, Ramp, SolverError, Variable, der, log_mean, sqrt
from flowsheet.model import resolution
from library import Feed, Orifice, Pump, Tank


class Exchanger(Block):
    hot_rate, cold_rate = Input(1000.0), Input(1000.0)
    hot, cold, duty, logged = Variable(60.0), Variable(40.0), Variable(0.0), Variable(0.0, nominal=2e4)

    def equations(self):
        yield self.duty == self.hot_rate * (90 - self.hot)
        yield self.duty == self.cold_rate * (self.cold - 20)
        yield self.duty == 1000 * log_mean(90 - self.cold, self.hot - 20)
        yield der(self.logged) == self.duty - self.logged


@pytest.mark.parametrize("side", ["hot_rate", "cold_rate"])
@pytest.mark.parametrize("rate", [100, 20, 0.1, 0])
def test_an_exchanger_turned_down_follows_effectiveness_and_ntu(side, rate):
    model, left = Exchanger().compile(), np.exp(1 - 1000 / rate) if rate else 0
    duty = pytest.approx(70 * rate * (1 - left) / (1 - rate / 1000 * left), rel=2e-6, abs=1e-5)
    assert model.steady_state(inputs={side: rate})["duty"] == duty
    assert all(20 - 1e-6 < model.steady_state(inputs={side: rate})[end] < 90 + 1e-6 for end in ("hot", "cold"))
    assert model.simulate([0, 50], inputs={side: Ramp({0: 1000, 10: rate})})["logged"][-1] == duty


@pytest.mark.parametrize("shut", [{100: 0, 300: 1}, {0: 0, 300: 1}, Ramp({50: 1, 100: 0, 300: 0, 350: 1})])
@pytest.mark.parametrize("count", [2, 3])
def test_shut_valves_in_series_hold_the_level(count, shut):
    plant = Flowsheet()
    plant.feeds, plant.tanks = [Feed(), Feed()], [Tank(level=level, discharge=0) for level in (2, 1)]
    plant.valves, end = [Orifice(opening=Input(1), capacity=0.01) for _ in range(count)], plant.tanks[0].bottom
    for feed, tank in zip(plant.feeds, plant.tanks, strict=True):
        feed >> tank
    for valve in [*plant.valves, plant.tanks[1].bottom]:
        end = end >> valve
    inputs = {f"valves[{place}].opening": shut for place in (0, count - 1)}
    level = plant.compile().simulate([0, 100, 300, 5000], inputs=inputs)["tanks[0].level"]
    assert_allclose(level[2:], [level[1], 1.5], rtol=1e-6)


def test_a_valve_with_a_plain_root_opens_again():
    class Valves(Block):
        opening, flow, between = Input(1.0), Variable(1.0), Variable(3.0)

        def equations(self):
            yield self.flow == sqrt(5 - self.between)
            yield self.flow == self.opening * sqrt(self.between - 1)

    run = Valves().compile().simulate([0, 1, 2], inputs={"opening": {1: 0, 2: 1}})
    assert_allclose(run["flow"], [2**0.5, 0, 2**0.5], atol=1e-7)


@pytest.mark.parametrize("decades", [8, 20])
def test_what_dies_down_to_a_trace_and_grows_again_keeps_its_digits(decades):
    class Infection(Block):
        spread, cells, exposed, ill = Input(4.0), Variable(1e9), Variable(2.0), Variable(1.0)

        def equations(self):
            yield der(self.cells) == (self.spread - 3) * self.cells
            yield der(self.exposed) == self.spread * self.ill - 2 * self.exposed
            yield der(self.ill) == self.exposed - self.ill

    half = decades * np.log(10)
    run = Infection().compile().simulate([0, 2 * half], inputs={"spread": {0: 0, half: 6}})
    exact = expm(half * np.array([[-2, 6], [1, -1]])) @ expm(half * np.array([[-2, 0], [1, -1]])) @ [2, 1]
    assert_allclose([run["exposed"][-1], run["ill"][-1]], exact, rtol=1e-4)
    run = Infection().compile().simulate([0, 2 * half], inputs={"spread": {0: 2, half: 4}})
    assert run["cells"][-1] == pytest.approx(1e9, rel=1e-4)


def test_a_level_that_creeps_has_no_steady_state():
    plant = Flowsheet()
    plant.feed, plant.tank = Feed(flow=1.000001e-3), Tank(drain="pumped", outflow=1e-3, level=2)
    plant.feed >> plant.tank
    with pytest.raises(SolverError, match="No steady state"):
        plant.compile().steady_state()


class Fading(Block):
    """The second-order loss of a trace, beside one that dies away and an integral of nothing."""

    trace, dying, held, integral = Variable(1.0), Variable(1.0), Variable(0.3), Variable(0.0)

    def equations(self):
        yield der(self.trace) == -(self.trace**2)
        yield der(self.dying) == -self.dying
        yield der(self.held) == 0.1 + 0.2 - self.held
        yield der(self.integral) == 0.3 - self.held


@pytest.mark.parametrize("end", [1e3, 1e9, 1e20])
def test_a_trace_that_fades_slowly_keeps_its_digits(end, caplog):
    assert Fading().compile().simulate([0, end])["trace"][-1] == pytest.approx(1 / (1 + end), rel=1e-4, abs=0)
    assert not caplog.text


def test_one_that_cannot_be_resolved_is_reported(caplog, monkeypatch):
    monkeypatch.setattr(resolution, "_REFINEMENTS", 0)
    Fading().compile().simulate([0, 1e9])
    assert "'trace' falls below what the solver could resolve" in caplog.text


@pytest.mark.parametrize("end", [1e11, 1e14, 1e16])
def test_robertsons_reactions_to_their_end(end, caplog):
    def rates(a, b, c):
        return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]

    class Robertson(Block):
        y = Variable([1.0, 0.0, 0.0])

        def equations(self):
            yield from (der(one) == rate for one, rate in zip(self.y, rates(*self.y), strict=True))

    # In the end b follows a, and a' = -3e7 b² = -4.8e-4 a².
    a = 1 / (4.8e-4 * end)
    assert_allclose(Robertson().compile().simulate([0, end])["y"][-1], [a, 4e-6 * a, 1], rtol=1e-4)
    assert not caplog.text


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (lambda u, z: z == sqrt(u), "The cause is sqrt(u)"),
        (lambda u, z: z == 1 / u, "It divides by u"),
        (lambda u, z: z**2 + z**4 == u, "'u' has reached"),
    ],
)
@pytest.mark.parametrize("course", [Ramp({0: 1, 9: -1}), lambda t: np.cos(np.pi * t / 9)])
def test_the_cause_of_a_failure_under_a_ramp(law, words, course):
    class Driven(Block):
        u, x, z = Parameter(1.0), Variable(0.0), Variable(1.0)

        def equations(self):
            yield der(self.x) == self.z - self.x
            yield law(self.u, self.z)

    with pytest.raises(SolverError, match=r"at time 4\.5") as error:
        Driven().compile().simulate([0, 7], parameters={"u": course})
    assert words in str(error.value) and __file__ in str(error.value)


def test_an_error_in_a_library_block_names_the_users_line_first():
    plant = Flowsheet()
    plant.feed, plant.tank, plant.pump = Feed(flow=1), Tank(area=0), Pump(flow=2)
    plant.feed >> plant.pump >> plant.tank
    with pytest.raises(ModelError, match=r"test_hard_runs.py:\d+, from the library's valves.py"):
        plant.compile()
    plant.pump.flow = Variable()
    with pytest.raises(SolverError, match=r"test_hard_runs.py:\d+, from the library's tanks.py"):
        plant.compile().simulate([0, 1])
