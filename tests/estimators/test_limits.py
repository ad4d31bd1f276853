"""The estimators that keep within limits."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear, minimize

from estimators import EKF, MHE, ConstrainedEKF
from flowsheet import Model, ModelError, Record
from library.plants import DimerisationReactor, ReversibleReactor
from support.filters import Linear, assert_same, on_tanks, stepped, tank_samples

# Haseltine and Rawlings: the plant, dt, steps, the prior, its standard deviation, and the sensor's.
REACTORS = {
    "dimerisation": (DimerisationReactor, 0.1, 100, (0.1, 4.5), 6.0, 0.1),
    "reversible": (ReversibleReactor, 0.25, 120, (1.0, 0.0, 4.0), 0.5, 0.25),
}
BOUNDED = ["constrained", "mhe-rti", "mhe-sqp", "mhe-ipopt"]


@cache
def batch_runs(reactor, estimator, seeds=20, **options):
    """The estimates of each seed, and how far each ends from the truth."""
    plant, dt, steps, prior, spread, noise = REACTORS[reactor]
    model = plant().compile()
    truth, names = model.simulate(dt * np.arange(steps + 1)), model.states
    start = {"initial": dict(zip(names, prior, strict=True)), "initial_std": dict.fromkeys(names, spread)}
    built = estimator(model, dt, sensors={"P": noise}, process_noise=dict.fromkeys(names, 0.001), **start, **options)
    runs = []
    for seed in range(seeds):
        readings = truth["P"] + noise * np.random.default_rng(seed).standard_normal(steps + 1)
        result = built.run(Record(truth.time, {"P": readings}, time_unit=model.time_unit))
        assert set(result["status"]) == {"ok"}
        runs.append(np.column_stack([result[name] for name in names]))
    return np.array(runs), np.abs(np.array(runs)[:, -1] - [truth[name][-1] for name in names]).max(axis=1)


def test_the_ekf_ends_at_negative_values_on_the_batch_reactors():
    runs, errors = batch_runs("dimerisation", EKF)
    assert runs[:, -1, 0].max() < 0 and 2 < errors.min() < errors.max() < 4
    runs, _ = batch_runs("reversible", EKF)
    np.testing.assert_allclose(np.median(runs[:, -1], axis=0), (-0.03, -0.28, 1.17), atol=0.03)
    assert (runs[:, -1, 1] < -0.2).sum() == 19  # with one seed it finds its way back


@pytest.mark.parametrize("reactor", REACTORS)
@pytest.mark.parametrize("seeds", [3, pytest.param(20, marks=pytest.mark.slow)])
def test_the_constrained_ekf_never_leaves_its_bounds(reactor, seeds):
    assert batch_runs(reactor, ConstrainedEKF, seeds)[0].min() >= 0


@pytest.mark.parametrize("reactor", REACTORS)
@pytest.mark.parametrize(
    ("method", "seeds"),
    [("sqp", 2), *(pytest.param(*pair, marks=pytest.mark.slow) for pair in (("sqp", 20), ("rti", 20), ("ipopt", 2)))],
)
def test_mhe_ends_near_the_truth(reactor, method, seeds):
    runs, errors = batch_runs(reactor, MHE, seeds, method=method)
    assert runs.min() >= 0 and errors.max() < 0.05


def bounded_least_squares(plant, inputs, readings, low, high):
    """The likeliest trajectory within bounds, from all the data at once."""
    count, n = len(readings), len(plant.A)
    rows = np.vstack([np.eye(n * count) - np.kron(np.eye(count, k=-1), plant.A), np.kron(np.eye(count), plant.C)])
    target = np.concatenate([np.zeros(n), *(inputs[: count - 1] @ plant.B.T), *readings])
    weight = np.linalg.inv(np.linalg.cholesky(block_diag(plant.P, *[plant.Q] * (count - 1), *[plant.R] * count)))
    return lsq_linear(weight @ rows, weight @ target, (low, high), "bvls", tol=1e-14).x.reshape(count, n)


@pytest.mark.parametrize("qp", ["auto", "daqp", "qpoases"])
def test_the_constrained_correction_is_salaus_qp(qp):
    plant = Linear.random(1)
    estimator = plant.build(ConstrainedEKF, limits={"x": (0.1, 0.8)}, qp=qp)  # the prior, zero, is outside
    for seed in range(10):
        estimator.reset()
        _, inputs, readings = plant.simulate(1, seed)
        expected = bounded_least_squares(plant, inputs, readings, 0.1, 0.8)[0]
        np.testing.assert_allclose(estimator.correct({"y": readings[0]})["x"], expected, atol=1e-8)


@pytest.mark.parametrize("method", ["rti", "sqp", "ipopt"])
def test_mhe_is_bounded_least_squares_over_its_window(method):
    plant = Linear.random(2)
    _, inputs, readings = plant.simulate(6, seed=0)
    for k, estimate in enumerate(
        stepped(plant.build(MHE, horizon=5, method=method, limits={"x": (-1, 1)}), inputs, readings)
    ):
        expected = bounded_least_squares(plant, inputs, readings[: k + 1], -1, 1)
        assert np.abs(expected).max() == pytest.approx(1)
        np.testing.assert_allclose(estimate["x"], expected[-1], atol=1e-5 if method == "ipopt" else 1e-8)


def test_sqp_and_ipopt_agree_on_a_nonlinear_plant_with_a_limited_variable():
    options = {"limits": {"outflow": (None, 8.9)}, "sensors": {"lower": 0.1, "upper": 0.2}, "convergence": 1e-10}
    sqp, ipopt = on_tanks("mhe-sqp", **options), on_tanks("mhe-ipopt", **options)
    for sample in tank_samples(8):
        first, second = sqp.step(*sample), ipopt.step(*sample)
        assert (first.status, second.status) == ("ok", "ok")
        assert_same(first, second, 1e-6)
    assert first["outflow"] == pytest.approx(8.9)


@pytest.mark.parametrize("kind", ["constrained", "mhe-sqp", "mhe-ipopt"])
def test_a_nonlinear_limit_gives_the_nearest_estimate_that_meets_it(kind):
    P = np.array([[1.0, 0.6], [0.6, 1.0]])
    estimator = on_tanks(kind, limits={"outflow": ("0.54 L/min", None), "total": (None, 16.5)}, initial_std=P)
    estimate = estimator.correct({"upper": 8.5})
    best = minimize(
        lambda x: (x - 8) @ np.linalg.solve(P, x - 8) + (x[0] - 8.5) ** 2 / 0.04,
        [8, 8.5],
        constraints={"type": "ineq", "fun": lambda x: [3.1 * x[1] ** 0.5 - 9, 16.5 - x.sum()]},
        tol=1e-12,
    )
    assert estimate.status == "ok"
    np.testing.assert_allclose(list(estimate.values()), best.x, atol=1e-5)


@pytest.mark.parametrize("kind", BOUNDED)
def test_limits_that_cannot_all_hold_are_reported_and_can_be_tuned_away(kind):
    estimator = on_tanks(kind, limits={"upper": (8, None), "lower": (8, None), "total": (None, 15)})
    estimate = estimator.step({}, {"lower": 8.1})
    assert estimate.status in ("limit_violated", "solver_failed") and min(estimate.values()) >= 8
    estimator.tune(limits={"total": (None, 20)})
    assert estimator.step({}, {"lower": 8.1}).status == "ok"
    with pytest.raises(ModelError, match="none at construction"):
        estimator.tune(limits={"outflow": (0, 1)})


@pytest.mark.parametrize("estimator", [ConstrainedEKF, partial(MHE, horizon=3)], ids=["constrained", "mhe"])
@pytest.mark.parametrize(
    "P", [np.zeros((4, 4)), np.ones((4, 4)), np.diag([1e-20, 1e12, 1, 1e-9])], ids=["zero", "rank-one", "ill-scaled"]
)
def test_a_singular_or_badly_scaled_covariance_does_not_stop_them(estimator, P):
    plant = Linear.random(4)
    _, inputs, readings = plant.simulate(8, seed=0)
    built = replace(plant, P=P, Q=np.zeros((4, 4))).build(estimator, limits={"x": (-0.5, 0.5)}, gate=np.inf)
    for estimate in stepped(built, inputs, readings):
        # The plant is outside these limits, so the readings disagree.
        assert estimate.status in ("ok", "model_mismatch") and np.abs(estimate["x"]).max() <= 0.5


def test_a_prediction_alone_stays_within_the_limits_and_splits_a_step_exactly():
    model = Model.from_matrices([[1.0]], [[1.0]], dt=1, states=["x"], inputs=["u"])
    options = {"sensors": {"x": 1}, "process_noise": {}, "initial_std": {"x": 1}, "limits": {"x": (0, None)}}
    estimator = ConstrainedEKF(model, 1, **options)
    assert estimator.predict({"u": -2})["x"] == 0
    assert estimator.correct({"x": 3})["x"] == pytest.approx((-2 + 3) / 2)


def test_running_out_of_iterations_is_reported():
    estimate = on_tanks("mhe-sqp", sensors={"outflow": 0.01}, iterations=1).step({}, {"outflow": 5})
    assert estimate.status == "iteration_limit" and estimate["outflow"] == pytest.approx(5, abs=0.5)


@pytest.mark.parametrize(
    ("limits", "message"),
    [({"pump": (0, 1)}, "augment"), ({"upper": (None, -1)}, "outside"), ({"uper": (0, 1)}, "upper")],
)
def test_bad_limits_are_refused(limits, message):
    with pytest.raises(ModelError, match=message):
        on_tanks("constrained", limits=limits)
