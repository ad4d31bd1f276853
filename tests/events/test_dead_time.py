import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_simpson
from scipy.special import lambertw

from flowsheet import (
    Input,
    Loop,
    ModelError,
    Parameter,
    Ramp,
    SolverError,
    Variable,
    delay,
    der,
    sin,
    time,
    when,
    where,
)
from support.hybrid import Feedback, Lagged, ReadLate, block, feedback_response, step_response


@pytest.mark.parametrize("grid", [[0, 10], np.linspace(0, 10, 73)])
def test_delayed_feedback_follows_the_method_of_steps(grid):
    assert_allclose(Feedback().compile().simulate(grid)["x"], feedback_response(grid), atol=1e-6)


@pytest.mark.parametrize("plant", [Lagged, ReadLate])
@pytest.mark.parametrize("dead", [0, 1e-4, 7.3, 30, 200])
def test_a_step_comes_through_late(plant, dead):
    times, model = np.arange(0, 100, 0.5), pickle.loads(pickle.dumps(plant(dead=dead).compile()))
    expected = step_response(times - 5, dead=dead) - step_response(times - 5.25, dead=dead)
    assert_allclose(model.simulate(times, inputs={"u": {5: 1, 5.25: 0}})["y"], expected, atol=1e-7)
    assert_allclose(Loop(model, dt=0.5).run(99.5, inputs={"u": {5: 1, 5.25: 0}})["y"], expected, atol=1e-6)


def test_a_dead_time_far_shorter_than_the_run_costs_little_and_still_counts():
    rate = lambertw(-1e-3).real / 1e-3  # of the slowest mode, 0.1 % beyond that with no dead time
    run = Feedback(dead=1e-3).compile().simulate([0, 1, 6])
    assert run["x"][2] / run["x"][1] == pytest.approx(np.exp(5 * rate), rel=1e-5)
    assert Feedback(dead=0).compile().simulate([0, 3])["x"][-1] == pytest.approx(np.exp(-3), rel=1e-6)


def test_a_model_with_no_states_has_dead_time_too_and_starts_from_its_first_values():
    def equations(b):
        yield b.y == delay(b.u, b.wait)
        yield b.twice == delay(b.y**2, 1)
        yield b.echo == b.u + 0.5 * delay(b.echo, 1)

    members = {"u": Input(0, "m"), "wait": Parameter(0.05, "min"), "y": Variable(unit="m"), "twice": Variable()}
    run = block(equations, **members, echo=Variable()).compile().simulate(np.arange(8), inputs={"u": {0: 1, 2: 3}})
    assert_allclose([run["y"], run["twice"]], [[1, 1, 1, 1, 1, 3, 3, 3], [1, 1, 1, 1, 1, 1, 9, 9]])
    assert_allclose(run["echo"], [2, 2, *(6 - 2 * 0.5 ** np.arange(6))])


def test_jumps_and_curves_inside_a_signal_are_kept():
    def equations(b):
        yield der(b.x) == 1
        yield when(b.x > 1).set(b.x, 0)
        yield b.late == delay(b.x + where(time > 2.2, 5, 0) + sin(3 * time) + b.u, 1.75)

    times = np.arange(0.03, 8, 0.1)
    run = (
        block(equations, x=Variable(0.03), late=Variable(), u=Input())
        .compile()
        .simulate(times, inputs={"u": Ramp({1: 0, 3: 1})})
    )
    past = np.maximum(times - 1.75, 0.03)
    assert_allclose(
        run["late"], past % 1 + 5 * (past > 2.2) + np.sin(3 * past) + np.clip((past - 1) / 2, 0, 1), atol=2e-6
    )


@pytest.mark.parametrize("swing", [0.3, 1.5], ids=["slowly", "faster than time"])
def test_a_dead_time_may_vary(swing):
    def equations(b):
        yield der(b.x) == 1 + b.u
        yield b.wait == 1.5 + swing * sin(1.0 * time)
        yield b.late == delay(b.x, b.wait)

    times = np.linspace(0, 12, 49)
    model = block(equations, x=Variable(0.0), u=Input(0.0), wait=Variable(max=3), late=Variable()).compile()
    past = np.maximum(times - 1.5 - swing * np.sin(times), 0)
    assert_allclose(model.simulate(times, inputs={"u": {3: 1}})["late"], past + np.maximum(past - 3, 0), atol=2e-6)


def test_a_negative_dead_time_is_an_error_that_names_its_line():
    with pytest.raises(SolverError, match=r"dead time in .*hybrid.py:\d+ is -1"):
        Lagged().compile().simulate([0, 9], parameters={"dead": {3: -1}})


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        (lambda b: b.y == delay(b.x, -2), "not negative"),
        (lambda b: b.y == delay(b.x, b.k), "dead time: Cannot convert"),
        (lambda b: b.y == der(delay(b.x, 1)), "cannot be differentiated"),
        (lambda b: b.x == delay(b.y, 1), "delayed signal"),
    ],
)
def test_a_bad_delay_is_refused_at_its_line(equation, message):
    with pytest.raises(ModelError, match=message) as error:
        block(lambda b: [der(b.x) == 1, equation(b)], x=Variable(), y=Variable(), k=Parameter(1, "kg")).compile()
    assert "test_dead_time.py" in str(error.value)


def test_a_steady_state_is_that_with_no_dead_time_but_may_be_unstable_for_it(caplog):
    assert ReadLate().compile().steady_state(inputs={"u": 1.5})["y"] == pytest.approx(3)
    Feedback(gain=1.5).compile().steady_state()
    assert not caplog.text
    Feedback(gain=1.6).compile().steady_state()  # beyond pi / 2
    assert "unstable" in caplog.text


def test_a_linear_model_has_the_poles_and_the_phase_of_its_dead_time():
    poles = Feedback().compile().linearize().poles
    assert poles[np.argmax(poles.real + 1e-6 * poles.imag)] == pytest.approx(lambertw(-1), abs=1e-8)
    linear = ReadLate().compile().linearize(outputs="y")
    assert linear.gain == pytest.approx(2)
    response = linear.C @ np.linalg.solve(0.5j * np.eye(len(linear.A)) - linear.A, linear.B) + linear.D
    assert response[0, 0] == pytest.approx(2 * np.exp(-7.3 * 0.5j) / (1 + 5j), abs=1e-6)


@pytest.mark.parametrize(("plant", "error"), [(Lagged, 1e-12), (ReadLate, 1e-4)])
@pytest.mark.parametrize("dead", [0.4, 7.3, 40])
def test_a_sampled_linear_model_steps_as_the_plant_does(plant, error, dead):
    sampled = plant(dead=dead).compile().linearize(outputs="y").discretize(1.0)
    x, found = np.zeros(len(sampled.A)), []
    for _ in range(60):
        found.append((sampled.C @ x + sampled.D[:, 0])[0])
        x = sampled.A @ x + sampled.B[:, 0]
    assert_allclose(found, step_response(np.arange(60), dead=dead), atol=error)
    assert sampled.gain == pytest.approx(2)


@pytest.mark.parametrize(("size", "dead"), [(1, 1), (5e-9, 1e6)])
def test_hutchinsons_equation_keeps_to_its_cycle_over_a_long_run(size, dead):
    def equations(b):
        yield dead * der(b.N) == 1.8 * b.N * (1 - delay(b.N, dead) / size)

    found = block(equations, N=Variable(0.1 * size)).compile().simulate([0, 60 * dead])["N"][-1]
    logs = np.full(1001, np.log(0.1))  # of N over one dead time, by the method of steps
    for _ in range(60):
        logs = logs[-1] + cumulative_simpson(1.8 * (1 - np.exp(logs)), dx=1e-3, initial=0)
    assert found / size == pytest.approx(np.exp(logs[-1]), rel=1e-5)


def test_a_small_step_comes_through_after_a_huge_one():
    run = Lagged(lag=0.1).compile().simulate([0, 17.5, 30], inputs={"u": {0: 0, 1: 1e-9, 10: 2e-9, 12: 2, 13: 1e-9}})
    assert run["y"][1] == pytest.approx(4e-9 - 2e-9 * np.exp(-2), rel=0.02)
