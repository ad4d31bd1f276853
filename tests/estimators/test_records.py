"""Running over a record, diagnosing the result, and what an estimate and a constructor offer."""

import pickle

import numpy as np
import pytest

from estimators import EKF, Smoother, diagnose
from flowsheet import DataError, Model, ModelError, Record
from support.filters import ESTIMATORS, Linear, Tanks, assert_same, on_tanks, tanks


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_run_equals_stepping_through_the_rows(kind):
    time = np.array([100, 105, 105, 107, 140, 145.0])
    pump, lower = [np.nan, 12, 13, np.nan, 7, 8], [8.1, np.nan, 8.2, np.inf, 9.0, 9.1]
    columns = {"P-101": np.multiply(pump, 0.06), "Lower": lower, "upper": np.full(6, np.nan)}
    log = Record(time / 60, columns, units={"P-101": "L/min"}, time_unit="min")
    running, stepping = on_tanks(kind), on_tanks(kind)
    running.step({"pump": 30}, {"lower": 3})
    result = running.run(log, columns={"pump": "P-101"}, variables=["outflow"])
    np.testing.assert_allclose(result.time, time)
    for row, (dt, held) in enumerate(zip(np.diff(time, prepend=100), [9, 9, 12, 13, 13, 7], strict=True)):
        estimate = stepping.step({"pump": held}, {"lower": lower[row]}, dt=dt)
        for name in ("upper", "lower", "outflow"):
            assert (result[name][row], result[f"{name}.std"][row]) == pytest.approx(
                (estimate[name], estimate.std(name))
            )
        assert (result["status"][row], result["nis"][row]) == (estimate.status, pytest.approx(estimate.nis))
        assert result["lower.innovation"][row] == pytest.approx(estimate.innovations.get("lower", np.nan), nan_ok=True)
    assert list(result["lower.rejected"]) == [0, 0, 0, 1, 0, 0] and result.units["outflow.std"] == "cm^3/s"
    assert_same(running.step(), stepping.step(), 1e-7)


@pytest.mark.parametrize("estimator", [EKF, Smoother])
def test_in_a_run_sensors_with_feedthrough_see_their_own_rows_inputs(estimator):
    model = Model.from_matrices([[-1.0]], [[1.0]], [[1.0]], [[2.0]], states=["x"], inputs=["u"], outputs=["y"])
    truth = model.simulate(np.arange(6.0), inputs={"u": {0: 1, 2: -1, 3: 4}})
    np.testing.assert_allclose(estimator(model, 1, sensors={"y": 0.1}).run(truth)["x"], truth["x"], atol=1e-6)


def test_a_record_that_does_not_fit_is_refused_and_an_absent_input_is_reported(caplog):
    estimator = on_tanks("discrete", sensors={"lower": 0.1})
    before = estimator.step({}, {"lower": 9})
    with pytest.raises(DataError, match="Say which column holds 'lower'"):
        estimator.run(Record([0], {"level": [1]}))
    with pytest.raises(DataError, match="no rows"):
        estimator.run(Record([], {"lower": []}))
    for options in ({"columns": {"pmp": "lower"}}, {"variables": ["outflw"]}):
        with pytest.raises(ModelError, match="Did you mean"):
            estimator.run(Record([0], {"lower": [1]}), **options)
    assert_same(estimator.estimate, before, 0)
    estimator.run(Record([0], {"lower": [8]}))
    assert "no column for the inputs 'pump'" in caplog.text


def diagnosed(change=0.0, **options):
    plant = Linear.random(0, sensors=6)
    _, inputs, readings = plant.simulate(1500, seed=0, gaps=0.1)
    log = Record(np.arange(1500), {"u": inputs, "y": readings + change})
    return diagnose(plant.build(EKF, **{name: value(plant) for name, value in options.items()}).run(log))


def test_a_filter_that_is_right_has_no_findings_and_the_best_likelihood():
    right = diagnosed()
    assert right.findings == () and right.nis == pytest.approx(1, abs=0.05) and "white" in str(right)
    assert right.log_likelihood > max(diagnosed(process_noise=lambda p, k=k: k * p.Q).log_likelihood for k in (0.5, 2))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"change": 0.5 * np.eye(6)[2]}, "y[2] reads 0."),
        ({"process_noise": lambda plant: plant.Q / 100}, "lags behind"),
        ({"process_noise": lambda plant: plant.Q * 100}, "chases the noise"),
        ({"sensors": lambda plant: (["y"], plant.R / 20)}, "too small"),
        ({"sensors": lambda plant: (["y"], plant.R * 20)}, "too large"),
        ({"change": np.where(np.arange(1500) == 7, np.inf, 0)[:, None]}, "1 of the readings of y[0] were left out"),
        ({"change": [np.nan, 0, 0, 0, 0, 0]}, "y[0] has 0 usable readings"),
    ],
)
def test_each_fault_is_named_in_plain_words(options, words):
    assert words in str(diagnosed(**options))


def test_diagnose_reports_statuses_and_refuses_a_plain_log():
    log = Record([0, 5, 10], {"pump": [9, np.inf, 9], "lower": [8, 8, 8], "upper": [8, 8, 8]})
    assert "In 1 of 3 rows, first at 10 s, an input" in diagnose(on_tanks("discrete").run(log)).findings[-1]
    with pytest.raises(DataError, match="run"):
        diagnose(log)


def test_an_estimate_is_an_immutable_mapping_that_reads_any_variable():
    estimator = on_tanks("discrete")
    estimate = estimator.step({"pump": 12}, {"lower": 8.3})
    values = dict(estimate)
    estimator.tune(parameters={"k": 5})
    estimator.step({"pump": 1}, {"lower": 2})
    for each in (estimate, pickle.loads(pickle.dumps(estimate))):
        assert dict(each) == values and list(each) == ["upper", "lower"] and (each["pump"], each["k"]) == (12, 3.1)
        assert each["outflow"] == pytest.approx(3.1 * each["lower"] ** 0.5)
        assert each.std("outflow") == pytest.approx(each.std("lower") * 3.1 / 2 / each["lower"] ** 0.5)
        assert each.std("total") == pytest.approx(each.covariance.sum() ** 0.5)
    assert "total" in estimate and "level" not in estimate and estimate.get("level", 3) == 3
    with pytest.raises(ModelError, match="Did you mean 'lower'"):
        estimate["lowr"]
    with pytest.raises(ValueError, match="read-only"):
        estimate.covariance[0, 0] = 1
    assert EKF(tanks(), dt="5 min", sensors={"lower": 1}, initial=estimate).estimate["upper"] == estimate["upper"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": Tanks()}, "compile"),
        ({"dt": 0}, "dt"),
        ({"dt": "5 kg"}, "dt"),
        ({"sensors": {}}, "needs sensors"),
        ({"sensors": ["lower"]}, "standard deviations by name"),
        ({"sensors": {"lowr": 1}}, "Did you mean"),
        ({"sensors": {"lower": 0}}, "above zero"),
        ({"sensors": (["lower", "upper"], np.ones((2, 2)))}, "singular"),
        ({"process_noise": {"upper": -1}}, "standard deviation"),
        ({"process_noise": {"total": 1}}, "computed variable"),
        ({"process_noise": [[1, 2], [2, 1]]}, "semi-definite"),
        ({"initial_std": np.eye(3)}, "2 by 2"),
        ({"initial_std": {"pump": 1}}, "an input"),
        ({"initial": {"upper": np.nan}}, "finite"),
        ({"method": "hybrid"}, "continuous-discrete"),
        ({"gate": -1}, "gate"),
        ({"max_delay": 1e12}, "Shorten"),
    ],
)
def test_a_bad_construction_is_refused(options, message):
    with pytest.raises(ModelError, match=message):
        EKF(**{"model": tanks(), "dt": 5, "sensors": {"lower": 0.1}} | options)
