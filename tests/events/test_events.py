import numpy as np
import pytest
from numpy.testing import assert_allclose

from flowsheet import (
    Input,
    Loop,
    ModelError,
    Parameter,
    Ramp,
    SolverError,
    Variable,
    der,
    exp,
    next_value,
    sin,
    sqrt,
    time,
    when,
)
from support.hybrid import Ball, Room, block, landings


def times_of(record):
    return [event.time for event in record.events]


@pytest.mark.parametrize("grid", [[0, 3.5], np.linspace(0, 3.5, 351), [0, 1e-9, 0.4515, 0.4516, 3.5]])
def test_a_ball_bounces_at_the_same_times_on_any_grid(grid):
    run, expected = Ball().compile().simulate(grid), landings(0.8, 9)
    assert_allclose(times_of(run), expected, atol=1e-6)
    rise, since = 9.81 * expected[0] * 0.8**9, 3.5 - expected[-1]
    assert run["height"][-1] == pytest.approx(rise * since - 9.81 * since**2 / 2, abs=1e-6)
    assert run.events[0] == (
        pytest.approx(expected[0]),
        "height <= 0",
        "",
        {"speed": pytest.approx(7.848 * expected[0])},
    )


@pytest.mark.parametrize("bounce", [0.001, 0.02, 0.1, 0.5, 0.9])
def test_bounces_that_pile_up_stop_the_run_and_name_the_event(bounce):
    with pytest.raises(SolverError, match=r"without end: when\(height <= 0\), .*hybrid.py:\d+"):
        Ball(bounce=bounce).compile().simulate([0, 100])


def test_a_thermostat_has_its_period():
    run = Room().compile().simulate([0, 2000])
    assert times_of(run)[0] == pytest.approx(100 * np.log(10 / 8), rel=1e-6)
    assert_allclose(np.diff(times_of(run)), 100 * np.log(1.5), rtol=1e-6)
    assert run["starts"][-1] == 24
    assert run.convert({"time": "min"}).events[0].time == pytest.approx(times_of(run)[0] / 60)


def test_a_thermostat_with_no_gap_stops_with_an_error():
    def equations(b):
        yield der(b.T) == 10 + 20 * b.on - b.T
        yield [when(b.T > 20).set(b.on, 0), when(b.T < 20).set(b.on, 1)]

    with pytest.raises(SolverError, match="without end"):
        block(equations, T=Variable(15.0), on=Variable(1.0)).compile().simulate([0, 10])


def test_a_condition_that_is_true_at_the_start_fires_there():
    run = Room(T=15, on=0).compile().simulate([0, 1])
    assert (times_of(run), list(run["on"])) == ([0], [1, 1])


def test_steps_and_other_events_fire_events_and_values_are_those_from_before():
    def equations(b):
        yield when(b.u > 1).set(b.a, b.b).set(b.b, b.a)
        yield when(b.u > 1).set(b.c, b.a + 10)
        yield when(b.a > 1.5).set(b.d, b.c)

    model = block(equations, u=Input(0.0), a=Variable(1.0), b=Variable(2.0), c=Variable(), d=Variable()).compile()
    for end in (2, 3):
        run = model.simulate(np.arange(end + 1), inputs={"u": {2: 5}})
        assert [list(run[name][1:3]) for name in "abcd"] == [[1, 2], [2, 1], [0, 11], [0, 11]]
        assert times_of(run) == [2, 2, 2]
    assert times_of(model.simulate([0, 9], inputs={"u": Ramp({0: 0, 6: 3, 7: 0, 9: 4})}))[::2] == pytest.approx(
        [2, 2, 7.5]
    )


def test_a_brief_condition_is_not_missed():
    def equations(b):
        yield [der(b.x) == b.v, der(b.v) == -b.x]
        yield when(b.x > 0.99999).set(b.peaks, b.peaks + 1)
        yield when(sin(time / 3) > 0.9999).set(b.ticks, b.ticks + 1)

    model = block(equations, x=Variable(0.0), v=Variable(1.0), peaks=Variable(), ticks=Variable()).compile()
    run = model.simulate([0, 100])
    assert (run["peaks"][-1], run["ticks"][-1]) == (16, 6)


def test_an_event_heads_off_a_blow_up_and_the_end_of_the_equations():
    def equations(b):
        yield der(b.x) == 1 + b.x**2
        yield der(b.level) == -1 + 0 * b.x - 1e-9 * sqrt(b.level)
        yield when(b.x > 100).set(b.x, 0)
        yield when(b.level < 0.01).set(b.level, 1)

    run = block(equations, x=Variable(0.0), level=Variable(1.0)).compile().simulate([0, 10])
    assert_allclose([e.time for e in run.events if "x" in e.changes], np.arctan(100) * np.arange(1, 7), rtol=1e-6)
    assert_allclose([e.time for e in run.events if "level" in e.changes], 0.99 * np.arange(1, 11), rtol=1e-6)


def test_events_work_through_algebraic_loops_vectors_and_units():
    def equations(b):
        yield der(b.level) == b.rate.to("m/s")
        yield b.shown + exp(b.shown) == b.level[0].to("m") / b.metre
        yield when(b.level >= b.top.to("m")).set(b.level.to("cm"), b.bottom)
        yield when(b.shown > 0.2).set(b.count, b.count + 1)

    members = {
        "level": Variable([0, 0], "m", size=2),
        "rate": Parameter([60, 30], "m/min", size=2),
        "shown": Variable(),
    }
    members |= {
        "top": Parameter(200, "cm"),
        "bottom": Parameter(50, "cm"),
        "metre": Parameter(1, "m"),
        "count": Variable(),
    }
    run = block(equations, **members).compile().simulate([0, 4.5])
    assert_allclose(run["level"][-1], [1.5, 0.75], rtol=1e-7)
    assert_allclose(
        [e.time for e in run.events if "count" in e.changes], 0.2 + np.exp(0.2) + 1.5 * np.arange(3), rtol=1e-6
    )


def test_a_loops_plant_has_the_same_events():
    run = Loop(Room().compile(), dt=7).run(700)
    assert_allclose(times_of(run), times_of(Room().compile().simulate([0, 700])), rtol=1e-6)


def test_a_steady_state_heeds_the_events():
    assert Room().compile().steady_state(inputs={"power": 5}, initial={"on": 0})["T"] == pytest.approx(15)
    with pytest.raises(SolverError, match=r"never comes to rest.*when\(T"):
        Room().compile().steady_state()


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (lambda b: when(b.x > 1), "sets nothing"),
        (lambda b: when(b.x == 1), "uses =="),
        (lambda b: when(b.x > 1).set(b.k, 2), "cannot set the parameter 'k'"),
        (lambda b: when(b.x > 1).set(b.y, 2), "cannot set 'y', which the equations compute.*such as 'x'"),
        (lambda b: when(b.x > 1).set(b.x * b.k, 2), "sets a Variable"),
        (lambda b: when(b.x > 1).set(b.x, b.k), "'m'.*'kg'|'kg'.*'m'"),
    ],
)
def test_a_bad_event_is_refused_at_its_line(event, message):
    def equations(b):
        yield [der(b.x) == 1, b.y == b.x**2, event(b)]

    with pytest.raises(ModelError, match=message) as error:
        block(equations, x=Variable(0, "m"), y=Variable(), k=Parameter(1, "kg")).compile()
    assert "test_events.py" in str(error.value)


def test_a_discrete_model_has_no_events():
    def equations(b):
        yield [next_value(b.x) == b.x + 1, when(b.x > 3).set(b.x, 0)]

    with pytest.raises(ModelError, match="Use where"):
        block(equations, x=Variable(), sample_time=1).compile()
