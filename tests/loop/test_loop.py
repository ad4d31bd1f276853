import copy

import numpy as np
import pytest

from estimators import EKF
from flowsheet import (
    PRBS,
    Block,
    Input,
    Loop,
    ModelError,
    Parameter,
    Ramp,
    Sensor,
    SolverError,
    Variable,
    compare,
    der,
    read_record,
)
from mpc import NMPC, PID


class Lag(Block):
    gain = Parameter(2.0)
    valve = Input(0.0, "%", min=-10, max=10)
    load = Input(0.0, "cm")
    level = Variable(0.0, "cm")

    def equations(self):
        yield 10 * der(self.level) == 1 * self.gain * self.valve + self.load - self.level


@pytest.fixture(scope="module")
def model():
    return Lag().compile()


def filter_of(model, **options):
    return EKF(model, 1.0, sensors={"level": 0.1}, process_noise={"level": 0.05}, **options)


def controller_of(model, **options):
    return NMPC(model, 1.0, horizon=8, track={"level": 1.0}, moves={"valve": 0.01}, **options)


@pytest.fixture(scope="module")
def loop(model):
    return Loop(model, filter_of(model), controller_of(model, limits={"level": (None, 5.0)}))


def test_the_plant_follows_its_closed_form_across_a_change_between_samples(model):
    record = Loop(model, dt=1.0).run(10, inputs={"valve": {2.5: 1.0}}, disturbances={"gain": 3.0})
    np.testing.assert_allclose(record["level"], 3 * (1 - np.exp(-np.maximum(record.time - 2.5, 0) / 10)), atol=1e-6)


@pytest.mark.parametrize("signal", [Ramp({0: 0.0, 20: 4.0}), PRBS(-1, 1, 2.5, seed=3)])
def test_an_open_loop_equals_a_simulation(model, signal):
    record = Loop(model, dt=0.25).run(30, disturbances={"load": signal})
    np.testing.assert_allclose(
        record["level"], model.simulate(record.time, inputs={"load": signal})["level"], atol=1e-3
    )


def test_the_loop_equals_stepping_by_hand(model, loop):
    record = loop.run(20, setpoints={"level": {5: 3.0}}, inputs={"load": {10: 1.0}}, seed=1)
    ekf, nmpc, held = filter_of(model), controller_of(model, limits={"level": (None, 5.0)}), None
    for row, time in enumerate(record.time):
        reading, load = {"level": record["level.measured"][row]}, {"load": float(time >= 10)}
        estimate = ekf.step(held, reading) if held else ekf.correct(reading)
        held = {**nmpc.step(estimate, {"level": 3.0 * (time >= 5)}, inputs=load), **load}
        assert record["level.estimate"][row] == pytest.approx(estimate["level"])
        assert record["valve"][row] == pytest.approx(held["valve"])


def test_a_seed_gives_one_result_and_the_parts_are_untouched(loop):
    first, again, other = (loop.run(10, setpoints={"level": 1.0}, seed=seed)["valve"] for seed in (4, 4, 5))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)
    assert loop.estimator.estimate.time == 0


def test_a_disturbance_is_not_told(model):
    loop = Loop(model, filter_of(model), sensors={"level": Sensor(dropout=1.0)})
    told, untold = (loop.run(30, **{kind: {"load": 1.0}}) for kind in ("inputs", "disturbances"))
    np.testing.assert_allclose(told["level.estimate"], told["level"], atol=1e-6)
    assert not untold["level.estimate"].any()


def test_a_preview_moves_before_the_set_point(model):
    loop = Loop(model, controller=controller_of(model))
    blind, ahead = (loop.run(12, setpoints={"level": {6: 1.0}}, preview=preview) for preview in (False, True))
    assert not blind["valve"][:6].any()
    assert ahead["level"][6] > 0.5


@pytest.mark.parametrize(("noise", "kurtosis"), [("gaussian", 3.0), ("uniform", 1.8)])
def test_noise_has_its_distribution(model, noise, kurtosis):
    errors = Loop(model, dt=1.0, sensors={"level": Sensor("2 mm", noise=noise)}).run(4000)["level.measured"]
    assert errors.std() == pytest.approx(0.2, rel=0.04)
    assert np.mean(errors**4) / errors.var() ** 2 == pytest.approx(kurtosis, rel=0.1)


def test_correlated_noise_and_drop_outs(model):
    sensors = {"level": Sensor(0.2, correlation=0.8), "load": Sensor(dropout=0.25)}
    record = Loop(model, dt=1.0, sensors=sensors).run(4000)
    errors = record["level.measured"]
    assert errors.std() == pytest.approx(0.2, rel=0.08)
    assert np.corrcoef(errors[1:], errors[:-1])[0, 1] == pytest.approx(0.8, abs=0.03)
    assert np.isnan(record["load.measured"]).mean() == pytest.approx(0.25, abs=0.02)


def test_bias_drift_and_period(model):
    record = Loop(model, dt=1.0, sensors={"level": Sensor(bias=0.5, drift="6 cm/min", period=3)}).run(6)
    np.testing.assert_allclose(record["level.measured"], [0.5, np.nan, np.nan, 0.8, np.nan, np.nan, 1.1])


def test_a_delayed_reading_is_taken_for_its_own_time_if_the_estimator_can(model):
    def error(**options):
        loop = Loop(model, filter_of(model, **options), sensors={"level": Sensor(delay=4)})
        return loop.run(30, inputs={"valve": 5.0}).performance().estimation_error["level"]

    assert error(max_delay=5) < 1e-5
    assert error() > 0.5


def test_process_noise_gives_the_stationary_variance(model):
    record = Loop(model, dt=10.0, process_noise={"level": 0.3}).run(30_000)
    assert record["level"].var() == pytest.approx(0.09 / (1 - np.exp(-2)), rel=0.08)


def test_scores_match_a_closed_form(model):
    """With its valve pinned, the plant is a first-order lag towards the set point."""
    pinned = NMPC(
        model, 0.1, horizon=2, track={"level": 1}, moves={"valve": 1}, limits={"valve": (1, 1), "level": (0, 1.5)}
    )
    score = Loop(model, controller=pinned).run(100, setpoints={"level": 2.0}).performance()
    assert score.iae["level"] == pytest.approx(20, rel=1e-3)
    assert score.itae["level"] == pytest.approx(200, rel=1e-3)
    assert score.settling_time["level"] == pytest.approx(10 * np.log(20), abs=0.1)
    assert score.overshoot["level"] == 0
    assert score.violations == pytest.approx({"valve": 0, "level": 0.5}, abs=1e-3)
    assert "level by 0.5" in str(score)

    score = Loop(model, controller=pinned).run(100, setpoints={"level": 1.6}).performance()
    assert score.overshoot["level"] == pytest.approx(25, abs=0.02)
    assert score.settling_time["level"] == np.inf


def test_a_step_is_scored_apart_from_the_noise_before_it_and_the_disturbance_after_it(loop):
    alone = loop.run(40, setpoints={"level": {10: 4.0}}).performance()
    upset = loop.run(70, setpoints={"level": {10: 4.0}}, disturbances={"load": {40: 8.0}}).performance()
    assert 0 < upset.settling_time["level"] == alone.settling_time["level"] < 10
    assert upset.overshoot == alone.overshoot


def test_a_controller_without_an_estimator_acts_on_the_readings(model):
    pid = PID(model, 1.0, pairs={"level": "valve"}, gain={"level": 1.0}, integral_time={"level": 10.0})
    record = Loop(model, controller=pid, sensors={"level": Sensor(bias=0.5, period=2)}).run(
        150, setpoints={"level": 2.0}
    )
    assert record["level"][-1] == pytest.approx(1.5, abs=1e-3)


def test_plots_and_the_stored_record(loop, tmp_path):
    record = loop.run(30, setpoints={"level": {5: 4.5}})
    level, valve = record.plot(units={"level": "mm"}, path=tmp_path / "run.png").axes
    lines = {line.get_label(): line.get_ydata() for line in level.lines}
    assert list(lines) == ["measured", "estimate", "plant", "set point", "limit"]
    np.testing.assert_allclose(lines["plant"], 10 * record["level"])
    assert (lines["limit"][0], level.get_ylabel(), valve.get_ylabel()) == (50, "level [mm]", "valve [%]")

    stored = read_record(record.to_csv(tmp_path / "run.csv"))
    both = compare({"now": record, "stored": stored}, "level", path=tmp_path / "both.png").axes[0]
    assert [line.get_label() for line in both.lines][:2] == ["now", "stored"]
    assert np.array_equal(*(line.get_ydata() for line in both.lines[:2]))


def test_estimators_on_one_plant_are_compared_by_their_estimates(model):
    loops = {f"noise {std}": Loop(model, filter_of(model), sensors={"level": std}) for std in (0.01, 1.0)}
    runs = {label: loop.run(5) for label, loop in loops.items()}
    lines = compare(runs, "level").axes[0].lines
    assert [line.get_label() for line in lines] == ["plant", *runs]
    expected = [runs["noise 1.0"]["level"], *(run["level.estimate"] for run in runs.values())]
    assert np.array_equal([line.get_ydata() for line in lines], expected)

    runs["noise 1.0"] = loops["noise 1.0"].run(5, initial={"level": 3.0})
    lines = compare(runs, "level").axes[0].lines
    assert np.array_equal([line.get_ydata() for line in lines], [run["level"] for run in runs.values()])


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"setpoints": {"levle": 1}}, "Did you mean 'level'"),
        ({"setpoints": {"load": 1}}, "tracks only 'level'"),
        ({"inputs": {"valve": 1}}, "controller moves 'valve'"),
        ({"inputs": {"load": 1}, "disturbances": {"load": 1}}, "either measured or not"),
        ({"disturbances": {"level": 1}}, "neither an input nor a parameter"),
        ({"duration": -1}, "duration must be"),
    ],
)
def test_a_bad_scenario(loop, scenario, message):
    with pytest.raises(ModelError, match=message):
        loop.run(**{"duration": 5, **scenario})


def test_a_plant_that_runs_away_leaves_its_record():
    class Runaway(Block):
        x = Variable(1.0)

        def equations(self):
            yield der(self.x) == self.x**2

    with pytest.raises(SolverError) as raised:
        Loop(Runaway().compile(), dt=0.3).run(3)
    np.testing.assert_allclose(raised.value.record["x"], 1 / (1 - 0.3 * np.arange(4)), rtol=1e-5)


def test_a_plan_draws_its_inputs_as_steps(loop, tmp_path):
    plan = copy.copy(loop.controller).step({"level": 0.0}, {"level": 1.0}).plan
    panels = plan.plot(["level", "valve"], units={"level": "mm"}, path=tmp_path / "plan.png").axes
    assert [axes.lines[0].get_drawstyle() for axes in panels] == ["default", "steps-post"]


def test_parts_that_do_not_fit(model):
    with pytest.raises(ModelError, match="one dt"):
        Loop(model, filter_of(model), dt=2.0)
    with pytest.raises(ModelError, match="compile"):
        Loop(Lag(), dt=1.0)
    with pytest.raises(ModelError, match="one unit"):
        Loop(Lag(level=Variable(0.0, "m")).compile(), filter_of(model))
    with pytest.raises(ModelError, match="lacks it"):
        Loop(model, filter_of(model), controller_of(model.augment(bias=["level"])))


def test_a_loop_that_rings_between_its_limits_warns_once_a_run(model, caplog):
    ringing = Loop(model, controller=PID(model, 1.0, pairs={"level": "valve"}, gain=30, integral_time=5))
    for runs in (1, 2):
        saturated = ringing.run(60, setpoints={"level": 3.0})["controller.status"] == "saturated"
        assert np.count_nonzero(saturated[1:] & ~saturated[:-1]) > 3
        assert caplog.text.count("saturated") == runs
