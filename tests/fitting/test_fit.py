import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from estimators import EKF, fit, score
from estimators.fitting.arguments import experiments_of, shooting_problem
from flowsheet import Block, DataError, ModelError, Parameter, Record, SolverError, Variable, concatenate, der, sqrt
from flowsheet.model.model import system_of
from support.logs import disturbed_lag, logged
from support.small_models import Blend, Cubic, Lag, Savings, TwoTanks

TIMES = np.arange(0.0, 600, 5)
TRUTH = {"k": 2.6, "area": 35.0}


@pytest.fixture(scope="module")
def tanks():
    return TwoTanks().compile()


def tank_log(tanks, noise=0.05, times=TIMES, seed=0, initial=None):
    truth = tanks.with_values(TRUTH | (initial or {"upper": 5.0, "lower": 11.0}))
    return logged(truth, times, {"pump": 9 + 3 * np.sign(np.sin(times / 40))}, {"lower": noise}, seed)


def test_exact_data_give_the_truth_back(tanks):
    result = fit(tanks, tank_log(tanks, noise=0), parameters=["k", "area"], sensors="lower")
    assert dict(result) == pytest.approx(TRUTH, rel=1e-5)
    assert result.initial[0] == pytest.approx({"upper": 5, "lower": 11}, rel=1e-5)
    assert tanks.with_values(result).values["k"] == result["k"]
    assert pickle.loads(pickle.dumps(result)).std("k") == result.std("k")


def test_a_linear_problem_equals_the_textbook_regression():
    class Line(Lag):
        offset = Parameter(0.0)

        def equations(self):
            yield self.y == self.gain * self.u + self.offset

    rng = np.random.default_rng(0)
    u = rng.uniform(1, 3, 12)
    y = 2 * u + 1 + 0.1 * rng.normal(size=12)
    result = fit(Line().compile(), Record(range(12), {"u": u, "y": y}), parameters=["gain", "offset"], sensors="y")
    expected, covariance = np.polyfit(u, y, 1, cov=True)
    stds = np.sqrt(np.diag(covariance))
    assert_allclose(list(result.values()), expected, rtol=1e-6)
    assert_allclose([result.std("gain"), result.std("offset")], stds, rtol=1e-5)
    assert result.correlation[0, 1] == pytest.approx(covariance[0, 1] / stds.prod())
    assert_allclose(result.interval("gain"), expected[0] + 2.228139 * stds[0] * np.array([-1, 1]), rtol=1e-5)
    assert_allclose(result.residuals[0]["y"], y - np.polyval(expected, u), atol=1e-6)


class Loop(Cubic):
    rate = Parameter(0.7)

    def equations(self):
        yield self.z**3 + self.z == self.rate * (self.u - self.x)
        yield der(self.x) == self.z


@pytest.mark.parametrize(
    ("block", "name", "sensor"),
    [(TwoTanks, "k", "outflow"), (Loop, "rate", "z"), (Savings, "keep", "x"), (Blend, "strength", "c")],
)
def test_every_kind_of_model_has_exact_slopes_and_is_fitted(block, name, sensor):
    model = block().compile()
    times, true = np.array([0, 0.5, 1, 1, 1.5, 4, 4.5, 5, 5.5, 6]), 0.9 * model.values[name]
    values = [1.0, 2, 3, 3, 1, 2, 5, 1, 2, 2]
    record = logged(model.with_values({name: true}), times, {model.inputs[0]: values}, {sensor: 0})
    system = system_of(model)
    problem = shooting_problem(
        system, [name], [sensor], experiments_of(system, [name], record, [sensor], {}, {}), [{}], 2
    )
    exact = problem.misfit(problem.prior, True)
    for column, nudge in enumerate(1e-5 * np.eye(len(problem.prior))):
        above, below = problem.misfit(problem.prior + nudge), problem.misfit(problem.prior - nudge)
        assert_allclose(exact.error_slopes[:, column], (above.errors - below.errors) / 2e-5, atol=1e-6)
        assert_allclose(exact.jump_slopes[:, column], (above.jumps - below.jumps) / 2e-5, atol=1e-6)
    assert fit(model, record, parameters=name, sensors=sensor)[name] == pytest.approx(true, rel=1e-4)


def test_several_records_with_gaps_other_names_and_other_units(tanks):
    uneven = np.concatenate([np.arange(0, 200, 5.0), np.arange(331, 600, 4.3)])
    records = []
    for seed, start in enumerate([{"upper": 2.0, "lower": 3.0}, {"upper": 15.0, "lower": 9.0}]):
        log = tank_log(tanks, 0.02, uneven, seed, start)
        level = np.where(np.arange(len(uneven)) % 3, 10 * log["lower"], np.nan)
        columns, units = {"FT1": 0.06 * log["pump"], "LT2": level}, {"FT1": "L/min", "LT2": "mm"}
        records.append(Record(uneven / 60, columns, units=units, time_unit="min"))
    result = fit(tanks, records, parameters=TRUTH.keys(), sensors="lower", columns={"pump": "FT1", "lower": "LT2"})
    assert dict(result) == pytest.approx(TRUTH, rel=0.01)
    assert [start["upper"] for start in result.initial] == pytest.approx([2, 15], abs=0.15)
    assert result.rmse["lower"] == pytest.approx(0.02, rel=0.25)
    assert len(result.predictions[1]) == len(uneven)


def test_each_sensor_is_weighed_by_its_own_noise(tanks):
    log = logged(tanks.with_values(TRUTH), TIMES, {"pump": {100: 12.0}}, {"upper": 1.0, "lower": 0.01})
    result = fit(tanks, log, parameters=list(TRUTH), sensors=["upper", "lower"])
    assert result.sensors == pytest.approx({"upper": 1, "lower": 0.01}, rel=0.15)
    assert result["area"] == pytest.approx(35, rel=0.003)
    assert fit(tanks, log, parameters=list(TRUTH), sensors={"upper": 1, "lower": 1}).std("area") > 5 * result.std(
        "area"
    )


def test_known_starts_and_limits_hold(tanks):
    result = fit(
        tanks,
        tank_log(tanks),
        initial={"upper": "50 mm"},
        parameters=list(TRUTH),
        sensors="lower",
        limits={"area": (None, 33)},
    )
    assert (result["area"], result.interval("area")[1], result.initial[0]["upper"]) == pytest.approx((33, 33, 5))
    assert "'area' ended at its upper limit" in str(result)


def test_an_unknown_input_and_a_sensor_bias_are_fitted(tanks):
    log = logged(tanks, TIMES, {"pump": 11.0}, {"upper": 0.01, "lower": 0.01})
    biased = Record(TIMES, {"upper": log["upper"], "lower": log["lower"] + 0.5})
    result = fit(tanks.augment(bias="lower"), biased, parameters="pump", sensors=["upper", "lower"], validation=biased)
    assert (result["pump"], result.initial[0]["lower.bias"]) == pytest.approx((11, 0.5), abs=0.01)
    assert result.validation["lower"] < 0.03


def test_what_the_data_cannot_determine_stays_at_its_guess(tanks):
    steady = logged(tanks.with_values({"k": 2.6, "upper": (9 / 2.6) ** 2}), TIMES, {}, {"upper": 0.05})
    result = fit(tanks, steady, initial={"upper": (9 / 2.6) ** 2}, parameters={"k": 3, "area": 31}, sensors="upper")
    assert (result.undetermined, result["area"], result.std("area")) == (("area",), 31, np.inf)
    assert result["k"] == pytest.approx(2.6, rel=0.002)
    assert "do not determine the start of 'lower'" in str(result)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_of_two_parameters_that_trade_off_the_later_is_held(noise):
    class Product(Lag):
        other = Parameter(2.0)

        def equations(self):
            yield self.tau * der(self.y) == self.gain * self.other * self.u - self.y

    model = Product().compile()
    log = logged(model.with_values({"gain": 3}), np.arange(0, 20, 0.2), {"u": {2: 1.0}}, {"y": noise})
    result = fit(model, log, parameters=["gain", "other", "tau"], sensors="y")
    assert (result.undetermined, result["other"]) == (("other",), 2)
    assert result["gain"] == pytest.approx(3, rel=0.01)
    assert "trades off against 'gain'" in str(result)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_loss_shrugs_off_spikes(tanks, loss):
    log = tank_log(tanks)
    spiked = Record(TIMES, {"pump": log["pump"], "lower": np.where(np.arange(120) % 15 == 0, 40.0, log["lower"])})
    arguments = {"parameters": list(TRUTH), "sensors": "lower"}
    result = fit(tanks, spiked, loss=loss, **arguments)
    assert dict(result) == pytest.approx(TRUTH, rel=0.01)
    assert result.std("k") == pytest.approx(fit(tanks, log, **arguments).std("k"), rel=0.4)
    assert "8 of 120 readings" in str(result)
    assert fit(tanks, spiked, **arguments)["k"] != pytest.approx(2.6, rel=0.03)


class Spring(Block):
    stiffness = Parameter(1.0, min=0)
    x = Variable(1.0)
    v = Variable(0.0)

    def equations(self):
        yield der(self.x) == self.v
        yield der(self.v) == -self.stiffness * self.x


def test_multiple_shooting_or_several_starts_escape_a_local_minimum():
    model = Spring().compile()
    log = logged(model.with_values({"stiffness": 3.0}), np.arange(0, 30, 0.2), {}, {"x": 0.05})
    arguments = {"parameters": "stiffness", "sensors": "x"}
    assert fit(model, log, **arguments).rmse["x"] > 0.5
    shot, scattered = fit(model, log, segments=12, **arguments), fit(model, log, starts=16, **arguments)
    assert shot["stiffness"] == pytest.approx(3, rel=0.002)
    assert (shot["stiffness"], shot.std("stiffness")) == pytest.approx(
        (scattered["stiffness"], scattered.std("stiffness")), rel=1e-3
    )


def test_multiple_shooting_fits_an_unstable_plant_logged_in_closed_loop():
    y, rows = 0.0, []

    class Unstable(Lag):
        def equations(self):
            yield self.tau * der(self.y) == self.gain * self.u + self.y

    rng, growth = np.random.default_rng(0), np.exp(0.5 / 1.5)
    for _ in range(200):
        rows.append((u := -2 * y + rng.normal(), y + 0.01 * rng.normal()))
        y = growth * y + (growth - 1) * u
    model, log = Unstable().compile(), Record(0.5 * np.arange(200), dict(zip("uy", np.transpose(rows), strict=True)))
    result = fit(model, log, parameters=["tau", "gain"], sensors="y", segments=25)
    assert dict(result) == pytest.approx({"tau": 1.5, "gain": 1}, rel=0.01)


def test_the_step_is_refined_for_a_plant_much_faster_than_its_guess():
    model = Lag(tau=30).compile()
    times = np.arange(0.0, 60)
    log = logged(model.with_values({"tau": 0.3}), times, {"u": times // 5 % 2}, {"y": 1e-4})
    assert fit(model, log, parameters="tau", sensors="y")["tau"] == pytest.approx(0.3, rel=0.005)


def test_a_score_uses_only_the_warm_up_for_the_start(tanks):
    truth, log = tanks.with_values(TRUTH), tank_log(tanks, noise=0)
    shifted = Record(TIMES, {"pump": log["pump"], "lower": log["lower"] + 0.3 * (np.arange(120) >= 20)})
    result = score(truth, shifted, sensors="lower", warmup=20)
    assert result.rmse["lower"] == pytest.approx(0.3, rel=1e-3)
    assert result.prediction["upper"][0] == pytest.approx(5, rel=1e-3)
    assert score(truth, log, sensors="lower", warmup=0).prediction["lower"][0] == 8
    with pytest.raises(DataError, match="leaves none"):
        score(truth, log, sensors="lower", warmup=120)


def test_noise_levels_are_fitted_within_15_percent_and_tune_a_filter():
    model, log = Lag().compile(), disturbed_lag(2500, process=0.05, sensor=0.1, seed=0)
    result = fit(model, log, parameters=["tau", "gain"], sensors="y", process_noise="y")
    assert (result.sensors["y"], result.process_noise["y"]) == pytest.approx((0.1, 0.05), rel=0.15)
    ekf = EKF(model.with_values(result), result.dt, sensors=result.sensors, process_noise=result.process_noise)
    assert ekf.run(log)["nis"].mean() == pytest.approx(1, abs=0.02)
    assert "residuals are correlated" in str(result)


def test_a_model_that_cannot_be_run_names_its_equation():
    class Drain(Block):
        k = Parameter(1.0)
        h = Variable(1.0)

        def equations(self):
            yield der(self.h) == -self.k * (0.1 + sqrt(self.h))

    with pytest.raises(SolverError, match=r"(?s)sqrt\(h\).*starts="):
        fit(Drain().compile(), Record(range(9), {"h": np.ones(9)}), parameters="k", sensors="h")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"parameters": "aera"}, ModelError, "Did you mean 'area'"),
        ({"parameters": "upper"}, ModelError, "is a state"),
        ({"parameters": {"k": -1}}, ModelError, "outside its limits"),
        ({"sensors": []}, ModelError, "sensors must name"),
        ({"sensors": {"lower": 0}}, ModelError, "positive"),
        ({"sensors": ["lower", "upper"]}, DataError, "No record has a reading of 'upper'"),
        ({"sensors": "upper"}, DataError, "no readings of 'upper'"),
        ({"loss": "l1"}, ModelError, "'huber'"),
        ({"segments": 0}, ModelError, "whole number"),
        ({"limits": {"k": (-2, -1)}}, ModelError, "no room"),
        ({"initial": [{}, {}]}, ModelError, "2 entries for 1 records"),
        ({"initial": {"k": 1}}, ModelError, "'k' is a parameter"),
        ({"columns": {"lowr": "lower"}}, ModelError, "Did you mean 'lower'"),
        ({"process_noise": "k"}, ModelError, "'k' is a parameter"),
        ({"record": "log.csv"}, DataError, "read_record"),
        ({"record": Record([0, 1, 2, 3], {"lower": [1, 1, 1, 1]})}, DataError, "no values for the input 'pump'"),
        ({"record": Record([0, 1], {"pump": [1, 1], "lower": [1, 1]})}, DataError, "too few"),
        ({"record": Record([0, 1, 2, 1e9], {"pump": [1] * 4, "lower": [1] * 4})}, DataError, "Split it"),
    ],
)
def test_mistakes_are_named(tanks, arguments, error, message):
    with pytest.raises(error, match=message):
        fit(tanks, **{"record": tank_log(tanks), "parameters": "k", "sensors": "lower"} | arguments)


def test_a_search_that_runs_away_is_brought_back(tanks):
    log = logged(tanks.with_values({"k": 2.6}), TIMES, {"pump": {100: 12}}, {"lower": 0.05})
    result = fit(tanks, log, parameters={"k": 0.3, "area": 400}, sensors="lower")
    assert dict(result) == pytest.approx({"k": 2.6, "area": 28}, rel=0.01)


def test_a_plant_with_more_states_than_its_sensor_can_place():
    class Chain(Lag):
        cells = Variable(1.0, size=25)

        def equations(self):
            yield self.tau * der(self.cells) == concatenate([self.u, self.cells[:-1]]) - self.cells
            yield self.y == self.cells[24]

    model = Chain().compile()
    log = logged(model.with_values({"tau": 1.8}), np.arange(150.0), {"u": {0: 1.0, 40: 2.0}}, {"y": 0.01})
    result = fit(model, log, parameters="tau", sensors="y")
    assert result.interval("tau", level=0.99)[0] < 1.8 < result.interval("tau", level=0.99)[1] < 1.85
    assert "do not determine the start of 'cells[" in str(result)
