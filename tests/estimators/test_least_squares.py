"""Goldmann's filters, against batch least squares."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import least_squares

from estimators import LeastSquaresFilter
from flowsheet import Model, ModelError, Record
from library.plants import GoldmannColumn
from support.filters import Linear, stepped

ACCURACY = {"FB": 1.0, "TB": 1.0, "cB": 0.002, "FF": 1.5, "TF": 0.5, "cF": 0.005, "FP": 0.5, "TP": 0.5, "cP": 0.01}


def batch(plant, inputs, readings, weights, prior):
    """The state at the last sample, and its covariance, from weighted readings and the weighted prior."""
    reach, forced = np.eye(4), np.zeros(4)
    information, vector = prior * np.linalg.inv(plant.P), np.zeros(4)
    for k, (y, weight) in enumerate(zip(readings, weights, strict=True)):
        if k:
            reach, forced = plant.A @ reach, plant.A @ forced + plant.B @ inputs[k - 1]
        seen = np.isfinite(y)
        G, W = plant.C[seen] @ reach, weight * np.linalg.inv(plant.R[np.ix_(seen, seen)])
        information, vector = information + G.T @ W @ G, vector + G.T @ W @ (y[seen] - plant.C[seen] @ forced)
    return reach @ np.linalg.solve(information, vector) + forced, reach @ np.linalg.solve(information, reach.T)


@pytest.mark.parametrize("prior", [True, False])
@pytest.mark.parametrize(
    "memory", [{}, {"forgetting": 0.8}, {"horizon": 3}], ids=["growing", "weighted", "oscillating"]
)
def test_each_memory_equals_batch_least_squares_over_it(memory, prior):
    plant = Linear.random(0, sensors=5)
    _, inputs, readings = plant.simulate(11, seed=0)
    readings[[1, 4, 7], [0, 2, 3]] = np.nan
    built = plant.build(LeastSquaresFilter, process_noise=None, initial_std=plant.P if prior else None, **memory)
    for count, estimate in enumerate(stepped(built, inputs, readings), 1):
        weights = memory.get("forgetting", 1.0) ** np.arange(count, -1, -1)  # the prior's, then each sample's
        if "horizon" in memory and count >= 6:
            weights[: 1 + 3 * (count // 3 - 1)] = 0
        x, P = batch(plant, inputs, readings[:count], weights[1:], prior * weights[0])
        np.testing.assert_allclose(estimate["x"], x, atol=1e-9)
        np.testing.assert_allclose(estimate.covariance, P, atol=1e-9)


def test_with_no_prior_what_is_not_yet_determined_stays_and_says_so():
    model = Model.from_matrices(np.zeros((3, 3)), C=[[1, 1, 0], [1, -1, 0]], states=["a", "b", "c"], outputs=["s", "d"])
    built = LeastSquaresFilter(model, 1, sensors={"s": 0.1, "d": 0.1}, initial={"c": 7})
    first = built.correct({"s": 4})
    assert (first["s"], first.std("s")) == pytest.approx((4, 0.1), rel=1e-3) and first.std("a") > 1e3
    second = built.step({}, {"d": 2})
    assert list(second.values()) == pytest.approx([3, 1, 7]) and second.std("c") > 1e3


@cache
def column():
    """The static model, with its streams as unknowns, and its true readings."""
    model = GoldmannColumn().compile()
    point = model.steady_state()
    return model, model.augment(unknown=list(model.inputs)), np.array([point[name] for name in ACCURACY])


def log(count, seed=0, **errors):
    readings = column()[2] + np.random.default_rng(seed).standard_normal((count, 9)) * list(ACCURACY.values())
    columns = {name: values + errors.get(name, 0) for name, values in zip(ACCURACY, readings.T, strict=True)}
    return Record(np.arange(count), columns, time_unit="min")


@pytest.mark.slow
def test_reconciliation_is_the_weighted_least_squares_that_meets_the_balances():
    static, unknown, truth = column()
    readings = {name: log(3)[name][-1] for name in ACCURACY}

    def misfit(values):
        point = static.steady_state(inputs=dict(zip(static.inputs, values, strict=True)))
        return [(point[name] - readings[name]) / ACCURACY[name] for name in ACCURACY]

    best = least_squares(misfit, truth[:6], x_scale=truth[:6], xtol=1e-12, ftol=1e-12)
    result = LeastSquaresFilter(unknown, 1, sensors=ACCURACY, forgetting=0).run(log(3))
    np.testing.assert_allclose([result[name][-1] for name in static.inputs], best.x, rtol=1e-5)
    np.testing.assert_allclose(result["FF"], result["FB"] + result["FP"])
    assert all(result[f"{name}.std"][-1] < accuracy for name, accuracy in ACCURACY.items())


def test_an_instruments_bias_and_drift_are_found():
    model = column()[1].augment(drift=["FP"])
    result = LeastSquaresFilter(model, 1, sensors=ACCURACY).run(log(200, FP=2 + 0.01 * np.arange(200)))
    for name, truth, most in (("FP.bias", 3.99, 0.2), ("FP.drift", 0.01, 0.001), ("FP", column()[2][6], 0.2)):
        assert abs(result[name][-1] - truth) < 3 * result[f"{name}.std"][-1] < 3 * most


@pytest.mark.parametrize("memory", [{"forgetting": 0.9}, {"horizon": 20}])
def test_a_model_error_is_reported_when_the_memories_disagree(memory, caplog):
    built = LeastSquaresFilter(column()[1], 1, sensors=ACCURACY, **memory)
    assert set(built.run(log(200))["status"]) == {"ok"}
    assert built.run(log(200, TF=0.02 * np.arange(200)))["status"][-1] == "model_mismatch"
    assert "model may be wrong" in caplog.text


@pytest.mark.parametrize(
    "options",
    [{"forgetting": 1.1}, {"forgetting": 0.9, "horizon": 3}, {"process_noise": {"FF": 1}}, {"initial_std": {"FF": 0}}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(ModelError, match=next(iter(options)).replace("_", ".")):
        LeastSquaresFilter(column()[1], 1, sensors=ACCURACY, **options)


def test_a_static_model_must_name_its_unknowns():
    with pytest.raises(ModelError, match="augment"):
        LeastSquaresFilter(column()[0], 1, sensors=ACCURACY)
