"""Estimators and fits on models with events and dead times, against `simulate` and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from estimators import EKF, MHE, Smoother, fit
from flowsheet import Input, Loop, Record, Sensor, Variable, delay, der
from flowsheet.compiler.system import column_of
from flowsheet.discrete.choice import discretize
from flowsheet.discrete.sampling import sampled
from flowsheet.model.model import system_of
from flowsheet_cli.analysis.forecast import PREDICTED, forecast
from support.filters import ESTIMATORS
from support.hybrid import Ball, Feedback, Lagged, ReadLate, Room, block, step_response

STEPS = {"u": {0: 0, 2: 1, 12: -0.5, 13: 0.3}}
RUNS = {
    "delayed input": (Lagged, 1.0, STEPS, "y", ["y"]),
    "delayed state": (lambda: ReadLate(dead=2.3), 1.0, STEPS, "y", ["x", "y"]),
    "feedback": (Feedback, 0.25, {}, "x", ["x"]),
    "thermostat": (Room, 7.0, {}, "T", ["T", "on", "starts"]),
    "ball": (Ball, 0.1, {}, "height", ["height", "speed"]),
}


@pytest.mark.parametrize("kind", [kind for kind in ESTIMATORS if kind != "exponential"])
@pytest.mark.parametrize("run", RUNS)
def test_every_estimator_follows_an_exact_log(run, kind):
    plant, dt, inputs, sensor, read = RUNS[run]
    model = plant().compile()
    log = model.simulate(np.arange(24) * dt, inputs=inputs)
    found = ESTIMATORS[kind](model, dt, sensors={sensor: 0.01}).run(log)
    assert set(found["status"]) == {"ok"}
    for name in read:
        assert_allclose(found[name], log[name], atol=3e-4 if kind == "unscented" else 3e-5)


def test_a_delayed_input_adds_no_states():
    model = Lagged(dead=500.0).compile()
    log = model.simulate(np.arange(530.0), inputs=STEPS)
    ekf = EKF(model, 1.0, sensors={"y": 10.0}, initial_std={"y": 1e-6}, process_noise={"y": 1e-6})
    assert_allclose(ekf.run(log)["y"], log["y"], atol=1e-5)
    assert ekf._program.slots["covariance"].size == 1


def test_uneven_rows_meet_a_delayed_step_where_it_falls():
    times = np.concatenate([[0, 2], np.sort(np.random.default_rng(0).uniform(2, 30, 25))])
    log = Record(times, {"u": 1.0 * (times >= 2), "y": np.full(times.size, np.nan)})
    found = EKF(Lagged().compile(), 1.0, sensors={"y": 0.1}).run(log)
    assert_allclose(found["y"], step_response(times - 2), atol=1e-5)


def test_a_buffer_that_overflows_says_so():
    times = np.arange(0, 12, 0.1)
    log = Record(times, {"u": np.sin(times), "y": np.full(times.size, np.nan)})
    assert EKF(Lagged().compile(), 1.0, sensors={"y": 0.1}).run(log)["status"][-1] == "inaccurate"


@pytest.mark.parametrize(("kind", "plant"), [(EKF, Lagged), (EKF, ReadLate), (MHE, Lagged)])
def test_an_estimator_tracks_the_dead_time(kind, plant):
    model = plant(dead=3.0).compile().augment("dead")
    square = {"u": {10.0 * k: k % 2 for k in range(10)}}
    found = Loop(plant(dead=3.6).compile(), kind(model, 1.0, sensors={"y": 0.01})).run(100, inputs=square)
    assert found["dead.estimate"][-1] == pytest.approx(3.6, abs=0.1)


@pytest.mark.parametrize("plant", [Lagged, ReadLate])
def test_a_checkpoint_holds_what_is_on_its_way(plant, tmp_path):
    model = plant().compile()
    first, second = (EKF(model, 1.0, sensors={"y": 0.01}) for _ in range(2))
    for u in (0, 0, 1, 1, 1):
        first.step({"u": u}, {})
    first.save(tmp_path / "state.json")
    second.restore(tmp_path / "state.json")
    found = [second.step({"u": 1}, {})["y"] for _ in range(10)]
    assert_allclose(found, step_response(np.arange(4, 14)), atol=3e-4)


@pytest.mark.parametrize("plant", [Lagged, ReadLate])
def test_a_late_reading_is_replayed_through_the_dead_time(plant):
    model = plant(dead=2.3).compile()
    prompt, late = (EKF(model, 1.0, sensors={"y": 0.01}, max_delay=5) for _ in range(2))
    for k in range(1, 9):
        prompt.step({"u": k % 3}, {"y": 0.2} if k == 5 else {})
        late.step({"u": k % 3}, {})
    assert late.correct({"y": 0.2}, time=5)["y"] == pytest.approx(prompt.estimate["y"], abs=1e-9)


def test_the_smoother_goes_back_through_events():
    model = Room().compile()
    log = model.simulate(np.arange(30) * 7.0)
    smooth = Smoother(model, 7.0, sensors={"T": 0.01}).run(log)
    assert_allclose(smooth["T"], log["T"], atol=1e-5)


def test_a_noisy_thermostat_is_followed():
    model = Room().compile()
    ekf = EKF(model, 5.0, sensors={"T": 0.1}, process_noise={"T": 0.003}, initial_std={"T": 0.1})
    found = Loop(model, ekf, sensors={"T": Sensor(0.1)}).run(1000)
    assert np.std(found["T.estimate"] - found["T"]) < 0.05
    assert set(found["on.estimate"]) == {0, 1}


@pytest.mark.parametrize(("plant", "dt", "start"), [(Ball, 1.4, [1.0, 0.3]), (Room, 150.0, [20.0, 1.0, 0.0])])
def test_sensitivities_through_events_equal_finite_differences(plant, dt, start):
    model = plant().compile()
    system = sampled(system_of(model), dt).system
    x, u = np.append(start, np.zeros(len(system.events))), column_of(system.inputs)
    A, B = discretize(system, dt, tolerance=1e-9).jacobians(x, [], u, column_of(system.parameters), 0, dt)[3:]
    names, point = [*model.states, *model.inputs], np.append(start, u)

    def end(values):
        given = dict(zip(names, values, strict=True))
        inputs = {name: given.pop(name) for name in model.inputs}
        run = model.simulate([0, dt], initial=given, inputs=inputs, rtol=1e-12)
        return np.array([run[name][-1] for name in model.states])

    differences = np.transpose([(end(point + h) - end(point - h)) / 2e-5 for h in 1e-5 * np.eye(point.size)])
    found = np.hstack([A.full()[:, : len(start)], B.full()])[: len(start)]
    assert_allclose(found, differences, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("plant", [Lagged, ReadLate])
@pytest.mark.parametrize("guess", [1.0, 7.0, 15.0])
def test_first_order_plus_dead_time_is_recovered_from_a_step_test(plant, guess):
    t = np.arange(80.0)
    y = step_response(t - 5) + np.random.default_rng(1).normal(0, 0.005, t.size)
    model = plant(gain=1.0, lag=20.0, dead=guess).compile()
    found = fit(model, Record(t, {"u": 1.0 * (t >= 5), "y": y}), sensors=["y"], parameters=["gain", "lag", "dead"])
    assert_allclose([found["gain"], found["lag"], found["dead"]], [2, 10, 7.3], rtol=0.02)


@pytest.mark.slow
def test_a_dead_time_is_found_far_beyond_its_guess():
    t = np.arange(0, 120.0, 2)
    log = Record(t, {"u": 1.0 * (t >= 4), "y": step_response(t - 4, dead=41.0)})
    found = fit(ReadLate(dead=2.0).compile(), log, sensors=["y"], parameters=["dead"], initial={"x": 0})
    assert found["dead"] == pytest.approx(41, rel=1e-3)


def test_a_fit_goes_through_events():
    log = Room(lag=90.0).compile().simulate(np.arange(0, 300, 5.0))
    assert fit(Room().compile(), log, sensors=["T"], parameters=["lag"])["lag"] == pytest.approx(90, rel=1e-5)
    log = Ball(bounce=0.75).compile().simulate(np.arange(0, 1.5, 0.05))
    assert fit(Ball().compile(), log, sensors=["height"], parameters=["bounce"])["bounce"] == pytest.approx(0.75, 1e-5)


def test_a_dead_time_that_follows_an_input():
    def equations(self):
        yield 5 * der(self.y) == delay(self.u, 4 / self.flow) - self.y

    model = block(equations, u=Input(0.0), flow=Input(1.0, min=0.5), y=Variable(0.0)).compile()
    log = model.simulate(np.arange(30.0), inputs=STEPS | {"flow": {0: 1, 4: 0.7, 14: 3}})
    log = Record(log.time, {"u": log["u"], "flow": log["flow"], "y": np.nan * log["y"], "true": log["y"]})
    assert_allclose(EKF(model, 1.0, sensors={"y": 0.1}).run(log)["y"], log["true"], atol=1e-5)


@pytest.mark.parametrize("plant", [Lagged, ReadLate, Room])
def test_a_forecast_knows_what_is_on_its_way(plant):
    model, sensor = plant().compile(), "T" if plant is Room else "y"
    log = model.simulate(np.arange(40.0), inputs={} if plant is Room else STEPS)
    found = forecast(model, log, log, [sensor], 5.0)
    assert_allclose(found[sensor + PREDICTED], found[sensor], atol=1e-4)
