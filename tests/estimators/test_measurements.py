"""Measurements as plants deliver them: late, irregular, missing and wrong."""

import copy
from functools import cache

import numpy as np
import pytest

from estimators import EKF
from flowsheet import Block, Model, ModelError, Variable, der, sqrt
from support.filters import ESTIMATORS, Linear, assert_same, on_tanks, tank_samples, tanks

every_estimator = pytest.mark.parametrize("kind", ESTIMATORS)


@cache
def _built(kind):
    return on_tanks(kind, max_delay="0.5 min", gate=6)


def fresh(kind):
    return copy.copy(_built(kind))


@every_estimator
def test_late_values_give_the_estimate_of_a_replay_in_time_order(kind):
    late, prompt = fresh(kind), fresh(kind)
    # By the step after which each arrives: on a sample with a gap, between samples, out of order, and on a full sample.
    arrivals = {3: (5.0, 8.3), 5: (17.0, 8.5), 6: (11.5, 8.2), 8: (25.0, 8.45)}
    for k, (inputs, readings) in enumerate(tank_samples(10)):
        late.step(inputs, readings)
        if k in arrivals:
            assert late.correct({"upper": arrivals[k][1]}, time=arrivals[k][0]).status == "ok"
        between = [(time, value) for time, value in arrivals.values() if 5 * k < time <= 5 * k + 5]
        if between and between[0][0] == 5.0:
            readings = readings | {"upper": between[0][1]}
        elif between:
            prompt.step(inputs, {"upper": between[0][1]}, dt=between[0][0] - 5 * k)
        prompt.step(inputs, readings, dt=5 * k + 5 - prompt.estimate.time)
    assert late.estimate.time == prompt.estimate.time == 50
    assert_same(late.estimate, prompt.estimate, 1e-12)


def test_late_values_at_the_start_at_the_present_and_after_separate_calls():
    late, prompt = fresh("constrained"), fresh("constrained")
    assert_same(late.correct({"upper": 8.2}, time=0), prompt.correct({"upper": 8.2}))
    prompt.correct({"lower": 7.9})
    prompt.step({"pump": 20}, {"upper": 9.9})
    prompt.step({"pump": 3}, {"lower": 8.1, "upper": 9.0})
    late.predict({"pump": 20})
    late.predict({"pump": 3})
    late.correct({"lower": 8.1})
    for time, readings in ((10, {"upper": 9.0}), (0, {"lower": 7.9}), (5, {"upper": 9.9})):
        assert readings.keys() <= late.correct(readings, time=time).innovations.keys()
    assert_same(late.step(), prompt.step())


def test_a_late_value_that_cannot_be_used_is_flagged_and_changes_nothing():
    estimator = fresh("discrete")
    for sample in tank_samples(20):
        before = estimator.step(*sample)
    cases = [
        (69.0, 8.4, "too_late"),
        (-3, 8.4, "too_late"),
        (101, 8.4, "bad_measurement"),
        (np.nan, 8.4, "bad_measurement"),
    ]
    for time, value, status in [*cases, (80, "Bad", "bad_measurement"), (80, 50.0, "outlier"), (80, None, "ok")]:
        after = estimator.correct({"upper": value}, time=time)
        assert (after.status, after.time) == (status, 100)
        assert_same(after, before, 1e-12)
    assert estimator.correct({"upper": 8.4}, time=70).status == "ok"
    with pytest.raises(ModelError, match="max_delay"):
        on_tanks("discrete").correct({"upper": 8.4}, time=0)


@every_estimator
def test_a_long_interval_is_split_and_an_empty_one_does_nothing(kind):
    long, short = fresh(kind), fresh(kind)
    assert_same(long.predict(dt=0), short.estimate, 0)
    for _ in range(4):
        short.predict({"pump": 12}, dt=4.5)
    assert_same(long.step({"pump": 12}, {"lower": 8.4}, dt="0.3 min"), short.correct({"lower": 8.4}))
    assert long.estimate.time == pytest.approx(18)


@pytest.mark.parametrize("method", ["discrete", "continuous-discrete"])
@pytest.mark.parametrize("interval", [0.3, 2.0, 2.1, 47.0])
def test_noise_grows_in_proportion_to_the_interval(method, interval):
    walk = Model.from_matrices([[0.0]], [[1.0]], states=["x"], inputs=["u"])
    noise = {"sensors": {"x": 1}, "process_noise": {"x": 0.3, "u": 0.2}, "initial_std": {"x": 0}}
    estimate = EKF(walk, 2.0, method=method, **noise).predict(dt=interval)
    assert estimate.std("x") ** 2 == pytest.approx((0.3**2 + (2 * 0.2) ** 2) * interval / 2)


def test_a_discrete_model_takes_whole_samples_and_does_not_drift_under_jitter():
    counter = Model.from_matrices([[1.0]], [[1.0]], dt=1, states=["x"], inputs=["u"])
    estimator = EKF(counter, 1, sensors={"x": 1})
    counts = [estimator.predict({"u": 1}, dt=dt)["x"] for dt in (1.02, 0.97, 0.4, 0.4, 0.2, 3.0)]
    assert counts == [1, 2, 2, 3, 3, 6]


@every_estimator
def test_bad_readings_are_left_out_and_flagged_once(kind, caplog):
    estimator = on_tanks(kind)
    clean = copy.copy(estimator)
    for reading, status in [
        (None, "ok"),
        (np.nan, "ok"),
        *((bad, "bad_measurement") for bad in (np.inf, "Bad", -1e30, 1e300, 10**400, object())),
    ]:
        estimate = estimator.step({}, {"upper": reading, "lower": 8.1})
        assert (estimate.status, estimate.rejected) == (status, ("upper",) * (status != "ok"))
        assert_same(estimate, clean.step({}, {"lower": 8.1}), 0)
    assert len(caplog.records) == 1 and "'upper'" in caplog.text
    assert estimator.step({}, {"upper": "82 mm"}).status == "ok"


@every_estimator
def test_the_gate_rejects_an_outlier_and_says_so(kind):
    estimator, clean = fresh(kind), fresh(kind)
    for each in (estimator, clean):
        each.correct({"upper": 8.0, "lower": 8.0})
    estimate = estimator.step({}, {"upper": 8.1, "lower": 21.0})
    assert (estimate.status, estimate.rejected, list(estimate.innovations)) == ("outlier", ("lower",), ["upper"])
    assert_same(estimate, clean.step({}, {"upper": 8.1}), 0)


def test_a_bad_input_or_interval_is_replaced_by_the_last_good_one():
    estimator, clean = fresh("discrete"), fresh("discrete")
    assert_same(estimator.predict({"pump": "0.72 L/min"}), clean.predict({"pump": 12}))
    for inputs, dt in [({"pump": np.nan}, None), ({"pump": "off"}, None), ({}, -1), ({}, np.nan), ({}, 1e300)]:
        estimate = estimator.predict(inputs, dt=dt)
        assert estimate.status == "bad_input"
        assert_same(estimate, clean.predict({"pump": 12}))
    assert estimator.predict().status == "ok"


@pytest.mark.parametrize(
    ("inputs", "measurements", "message"),
    [
        ({"pump": 20, "pmp": 1}, {"lower": 9}, "Did you mean 'pump'"),
        ({"pump": 20}, {"lower": 9, "uper": None}, "Did you mean 'upper'"),
        ({"pump": 20}, {"lower": 9, "total": 1}, "Unknown sensor 'total'"),
        ({"pump": 20, "k": 3}, {}, "is a parameter"),
        ({"pump": 20}, [9.0], "must map names"),
    ],
)
def test_a_misspelt_name_leaves_the_memory_untouched(inputs, measurements, message):
    estimator, clean = fresh("discrete"), fresh("discrete")
    with pytest.raises(ModelError, match=message):
        estimator.step(inputs, measurements)
    assert_same(estimator.step(), clean.step(), 0)


class Draining(Block):
    level = Variable(1.0, min=0)
    flow = Variable(1.0)

    def equations(self):
        yield der(self.level) == 0.1 - 0.1 * self.flow
        yield self.flow == sqrt(self.level)


@pytest.mark.parametrize("kind", [kind for kind in ESTIMATORS if kind not in ("kalman", "stationary", "exponential")])
def test_a_model_that_gives_nan_is_reported_and_the_estimator_recovers(kind):
    noise = {"sensors": {"level": 0.01, "flow": 0.01}, "process_noise": {"level": 0.1}, "initial_std": {"level": 0.5}}
    estimator = ESTIMATORS[kind](Draining().compile(), 1, **noise)
    estimates = [estimator.step({}, {"level": level}) for level in (-5.0, -5.0, *[1.0] * 12)]
    assert all(np.isfinite([*e.values(), *e.covariance.ravel(), e.nis, e.log_likelihood]).all() for e in estimates)
    failed = {"model_failed", "solver_failed", "iteration_limit"} & {estimate.status for estimate in estimates[:3]}
    # Those with limits stay on the bound, where the edge is rounded off.
    assert bool(failed) == (kind != "constrained" and "mhe" not in kind)
    assert estimates[3].status not in ("model_failed", "solver_failed")
    assert estimates[-1]["level"] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * ("ipopt" in kind)) for kind in ESTIMATORS]
)
@pytest.mark.parametrize(("start", "first"), [(8.0, -50.0), (0.0, 0.0)], ids=["wild reading", "empty tanks"])
def test_every_estimator_comes_back_from_where_a_square_root_fails(kind, start, first):
    initial = {"upper": start, "lower": start}
    truth = tanks().simulate(np.arange(0, 905, 5.0), initial=initial)
    estimator = on_tanks(kind, sensors={"lower": 0.1}, initial=initial)
    estimator.correct({"lower": first})
    *_, last = (estimator.step({"pump": 9}, {"lower": level}) for level in truth["lower"][1:])
    assert last.status == "ok"
    assert dict(last) == pytest.approx({name: truth[name][-1] for name in initial}, abs=0.02)


@pytest.mark.parametrize("kind", ["discrete", "constrained", "mhe-sqp", "mhe-rti"])
def test_a_filter_idles_at_empty_tanks_without_failing(kind):
    estimator = on_tanks(kind, sensors={"lower": 0.02}, initial={"upper": 0, "lower": 0})
    estimates = [
        estimator.step({"pump": 0}, {"lower": level}) for level in np.random.default_rng(0).normal(0, 0.02, 30)
    ]
    assert {estimate.status for estimate in estimates} == {"ok"}
    assert abs(estimates[-1]["lower"]) < 0.05


def test_an_unstable_state_that_no_sensor_sees_never_overflows():
    model = Model.from_matrices(np.diag([0.5, 1.4]), C=[[1, 0]], dt=1, outputs=["y"])
    estimator = EKF(model, 1, sensors={"y": 1})
    *_, last = (estimator.step({}, {"y": 0.0}) for _ in range(1200))
    assert last.status == "model_failed" and np.isfinite(last.covariance).all()


def test_sensors_with_feedthrough_see_the_inputs_given_to_correct():
    model = Model.from_matrices([[0.0]], [[0.0]], [[1.0]], [[2.0]], states=["x"], inputs=["u"], outputs=["y"])
    estimator = EKF(model, 1, sensors={"y": 1e-6}, initial_std={"x": 10})
    assert estimator.correct({"y": 7}, inputs={"u": 3})["x"] == pytest.approx(1)


def test_sensors_at_different_rates_in_two_calls_equal_one():
    plant = Linear.random(0)
    together, apart = (plant.build(ESTIMATORS["mhe-rti"], sensors={"y": 0.3}) for _ in range(2))
    for k in range(6):
        apart.step({}, {"y[0]": k})
        assert_same(apart.correct({"y[2]": -k}), together.step({}, {"y[0]": k, "y[2]": -k}))


def test_tuning_equals_constructing_anew():
    changes = {
        "sensors": (["upper", "lower"], [[0.04, 0.01], [0.01, 0.09]]),
        "process_noise": {"upper": 0.1, "lower": 0.03},
    }
    tuned = on_tanks("discrete")
    tuned.tune(**changes | {"process_noise": {"upper": "1 mm"}}, parameters={"k": 3.3})
    anew = EKF(tanks().with_values({"k": 3.3}), 5, initial_std={"upper": 1, "lower": 1}, **changes)
    for bad in ({"sensors": {"total": 1}}, {"process_noise": {"pump": 1}}, {"process_noise": {"k": 1}}):
        with pytest.raises(ModelError):
            tuned.tune(parameters={"k": 9}, **bad)
    assert tuned.sensors == pytest.approx({"lower": 0.3, "upper": 0.2})
    for sample in tank_samples(5):
        assert_same(tuned.step(*sample), anew.step(*sample), 1e-6)
