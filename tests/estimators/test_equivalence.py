"""On linear plants every estimator has an exact answer to be compared with."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag
from scipy.stats import chi2

from estimators import EKF, MHE, UKF, ConstrainedEKF, KalmanFilter, Smoother
from flowsheet import Model, Record
from support.filters import Linear, random_covariance, stepped

EXACT = {
    "discrete": EKF,
    "modified-discrete": partial(EKF, method="modified-discrete"),
    "constrained": ConstrainedEKF,
    "kalman": KalmanFilter,
    "unscented": UKF,
    **{f"mhe-{method}-{n}": partial(MHE, horizon=n, method=method) for method in ("rti", "sqp") for n in (1, 5, 20)},
    **{f"mhe-ipopt-{n}": partial(MHE, horizon=n, method="ipopt") for n in (1, 5, 20)},
}


def assert_kalman(plant, estimator, count=30, tolerance=1e-9):
    for gaps in (0.0, 0.4):
        estimator.reset()
        _, inputs, readings = plant.simulate(count, seed=1, gaps=gaps)
        pairs = zip(stepped(estimator, inputs, readings), plant.kalman(inputs, readings), strict=True)
        for estimate, (x, P, nis, likelihood) in pairs:
            assert estimate.status == "ok"
            np.testing.assert_allclose(estimate["x"], x, rtol=0, atol=tolerance)
            np.testing.assert_allclose(estimate.covariance, P, rtol=0, atol=tolerance)
            assert (estimate.nis, estimate.log_likelihood) == pytest.approx((nis, likelihood), abs=100 * tolerance)


@pytest.mark.parametrize("kind", EXACT)
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 3))])
def test_equals_the_kalman_filter_from_the_first_sample_and_with_gaps(kind, seed):
    plant = Linear.random(seed, discrete=seed % 2 == 0)
    assert_kalman(plant, plant.build(EXACT[kind]), count=24, tolerance=1e-7 if "ipopt" in kind else 1e-9)


@pytest.mark.parametrize("kind", ["discrete", "unscented", "mhe-rti-5"])
def test_so_it_does_on_a_plant_too_large_to_unroll(kind):
    plant = Linear.random(5, states=19, sensors=11)
    assert_kalman(plant, plant.build(EXACT[kind]), count=8)


@pytest.mark.parametrize("kind", ["discrete", "unscented", "constrained", "mhe-sqp-5"])
def test_so_it_does_with_singular_covariances(kind):
    plant = Linear.random(6, discrete=False)
    plant = replace(plant, Q=np.outer(*2 * [[0.1, 0.2, 0, -0.1]]), P=np.diag([1.0, 0, 0, 2.0]))
    assert_kalman(plant, plant.build(EXACT[kind]), count=12)


@pytest.mark.parametrize("kind", ["discrete", "unscented", "mhe-rti-5"])
def test_noise_on_inputs_enters_through_them_and_may_correlate_with_that_on_states(kind):
    plant = Linear.random(7)
    joint, G = random_covariance(np.random.default_rng(0), 6, 0.2), np.hstack([np.eye(4), plant.B])
    estimator = plant.build(EXACT[kind], process_noise=(["x", "u"], joint))
    assert_kalman(replace(plant, Q=G @ joint @ G.T), estimator, count=10)


@pytest.mark.parametrize("method", ["continuous-discrete", "continuous"])
def test_the_continuous_forms_converge_to_it_as_the_interval_shrinks(method):
    plant, errors = Linear.random(8, discrete=False), []
    for dt in (0.08, 0.02, 0.005):
        noise = {"sensors": (["y"], plant.R / dt), "process_noise": plant.Q * dt, "initial_std": plant.P / 20}
        time = np.arange(0, 1.601, dt)
        readings = np.column_stack([np.sin(time), np.cos(time), time])
        readings[(time > 0.81) & (time < 1.21), 0] = np.nan
        record = Record(time, {"y": readings, "u": np.ones((len(time), 2))})
        own, kalman = (EKF(plant.model, dt, method=name, **noise).run(record) for name in (method, "discrete"))
        errors.append(max(np.abs(own[name] - kalman[name])[time > 0.3].max() for name in ("x", "x.std")))
    assert errors[1] < errors[0] / 2.5 and errors[2] < errors[1] / 3 and errors[2] < 0.01


@pytest.mark.parametrize("method", ["continuous-discrete", "continuous"])
def test_the_continuous_forms_solve_their_differential_equations_on_a_stiff_plant(method):
    F, G, H = np.array([[-0.3, 1.0], [0.0, -500.0]]), np.array([[0.5], [40.0]]), np.array([[1.0, 0.0]])
    Q, P, r, dt = np.diag([0.04, 9.0]), np.diag([4.0, 1.0]), 1e-4, 0.5
    noise = (["x", "u"], block_diag(Q, 0.01))
    estimator = EKF(
        Model.from_matrices(F, G, H), dt, method=method, sensors={"y": r**0.5}, process_noise=noise, initial_std=P
    )
    start = estimator.correct({"y": 1.0}).covariance
    assert np.array_equal(start, P) == (method == "continuous")

    def rate(_, flat):
        P = flat.reshape(2, 2)
        measured = P @ H.T @ H @ P / (r * dt) * (method == "continuous")
        return (F @ P + P @ F.T + Q / dt + G @ G.T * 0.01 * dt - measured).ravel()

    expected = solve_ivp(rate, (0, dt), start.ravel(), "LSODA", rtol=1e-10, atol=1e-13).y[:, -1]
    np.testing.assert_allclose(estimator.predict().covariance.ravel(), expected, rtol=1e-5)


def test_the_smoother_equals_the_posterior_of_the_whole_trajectory(monkeypatch):
    monkeypatch.setattr("flowsheet.online.rows._BLOCK", 300)  # so that the sweep crosses blocks
    plant, count = Linear.random(9), 12
    _, inputs, readings = plant.simulate(count, seed=0, gaps=0.3)
    readings[[4, 5]] = np.nan
    inputs[[4, 5]] = inputs[3]
    steps = np.linalg.inv(np.eye(4 * count) - np.kron(np.eye(count, k=-1), plant.A))
    mean = steps @ np.concatenate([np.zeros(4), *(inputs[:-1] @ plant.B.T)])
    P = steps @ block_diag(plant.P, *[plant.Q] * (count - 1)) @ steps.T
    seen = np.isfinite(readings.ravel())
    C, R = np.kron(np.eye(count), plant.C)[seen], np.kron(np.eye(count), plant.R)[np.ix_(seen, seen)]
    K = np.linalg.solve(C @ P @ C.T + R, C @ P).T
    mean, std = mean + K @ (readings.ravel()[seen] - C @ mean), np.sqrt(np.diag(P - K @ C @ P))

    rows = np.delete(np.arange(count), [4, 5])  # a long interval
    result = plant.build(Smoother).run(Record(rows, {"u": inputs[rows], "y": readings[rows]}))
    np.testing.assert_allclose(result["x"], mean.reshape(count, 4)[rows], atol=1e-9)
    np.testing.assert_allclose(result["x.std"], std.reshape(count, 4)[rows], atol=1e-9)
    np.testing.assert_allclose(result["y"], result["x"] @ plant.C.T, atol=1e-9)


@pytest.mark.parametrize(
    "kind", ["discrete", *(pytest.param(k, marks=pytest.mark.slow) for k in ("unscented", "mhe-sqp-5"))]
)
def test_the_normalised_error_of_200_runs_lies_in_its_chi_square_band(kind):
    plant, runs = Linear.random(10), 200
    estimator, total = plant.build(EXACT[kind]), np.zeros(10)
    for seed in range(runs):
        estimator.reset()
        states, inputs, readings = plant.simulate(10, seed, gaps=0.2)
        for k, estimate in enumerate(stepped(estimator, inputs, readings)):
            error = list(estimate.values()) - states[k]
            total[k] += error @ np.linalg.solve(estimate.covariance, error)
    low, high = chi2.interval(0.99, 4 * runs)
    assert np.all((low < total) & (total < high))
