"""The findings of Hamilton, Seborg and Fisher (1973), on the study's own runs."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

from flowsheet.loop.ensemble import default_executor
from flowsheet_cli import load_case


@pytest.fixture(scope="module")
def paper():
    module = load_case("hamilton1973").module
    module.SEEDS = 4
    with ThreadPoolExecutor(1) as executor, default_executor(executor):
        yield module


def test_the_three_gains(paper):
    for ratio, tolerance in ((1, 1.0), (25, 2.1)):
        np.testing.assert_allclose(1000 * paper.kalman(ratio).gain, paper.KALMAN_GAINS[ratio], atol=tolerance)
    np.testing.assert_allclose(-paper.controller.gain, paper.FEEDBACK_GAIN, atol=0.025)


@pytest.mark.parametrize("ratio", [1, 25])
def test_the_printed_kalman_gains_are_those_of_a_recursion_stopped_early(paper, ratio):
    gain, sample = paper.unconverged_gain(ratio)
    np.testing.assert_allclose(gain, paper.KALMAN_GAINS[ratio], rtol=0.005)
    assert not np.allclose(1000 * paper.kalman(ratio).gain, paper.KALMAN_GAINS[ratio], rtol=0.1)

    H, M = np.eye(5)[[0, 2, 3, 4]], np.full((5, 5), float(ratio))
    for _ in range(sample):  # equations 14 to 16
        K = M @ H.T @ np.linalg.inv(H @ M @ H.T + ratio * np.eye(4))
        M = paper.PHI @ (M - K @ H @ M) @ paper.PHI.T + paper.GAMMA @ paper.GAMMA.T
    np.testing.assert_allclose(gain, 1000 * K, atol=1e-6)


def test_the_errors_are_those_of_theory_and_least_at_the_true_ratio(paper):
    filters = {ratio: paper.kalman(ratio) for ratio in (0.04, 1, 25)}
    runs, totals = paper.trials(filters), {}
    for ratio, one in filters.items():
        errors = [paper.error(runs[ratio], name) for name in paper.STATES]
        totals[ratio] = paper.rms(errors)
        if ratio <= 1:  # a slower filter does not settle in two hours
            kept = np.eye(5) - one.gain @ np.eye(5)[[0, 2, 3, 4]]
            noise = 0.1 * np.hstack([kept @ paper.GAMMA, one.gain])
            theory = np.sqrt(np.diag(solve_discrete_lyapunov(kept @ paper.PHI, noise @ noise.T)))
            np.testing.assert_allclose(errors, theory, rtol=0.25)
    assert totals[1] < min(totals[0.04], totals[25], 0.03)


def test_a_poor_initial_estimate_is_forgotten(paper):
    runs = paper.trials({"poor": paper.kalman(initial=paper.LOW_PRODUCT), "right": paper.estimator})
    for poor, right in zip(*runs.values(), strict=True):
        gap = np.abs(poor["C2.estimate"] - right["C2.estimate"])
        assert gap[0] > 0.25
        assert gap[poor.time > 60].max() < 0.01


def test_an_unmeasured_step_misleads_the_filter_unless_it_is_estimated(paper):
    filters = {ratio: paper.kalman(ratio) for ratio in (100, 1, 0.01)}
    filters["estimated"] = paper.kalman(1, paper.plant.augment(["F", "CF"]))
    runs = paper.trials(filters, disturbances=paper.WEAKER_FEED)
    runs |= paper.trials({"measured": paper.estimator}, inputs=paper.WEAKER_FEED)
    for seed in range(paper.SEEDS):
        errors = {label: paper.error([records[seed]], "C2") for label, records in runs.items()}
        assert errors[100] > errors[1] > 2 * max(errors[0.01], errors["estimated"], errors["measured"])
    assert paper.settled(runs["estimated"], "CF.estimate") == pytest.approx(-0.3, abs=0.05)
    assert paper.error(runs[0.01], "H1") > 3 * paper.error(runs["estimated"], "H1")


def test_a_holdup_scales_its_effects_rates(paper):
    same, larger = (paper.with_holdups(*factors).linearize({}) for factors in ((1, 1), (1.25, 2)))
    np.testing.assert_allclose(np.hstack([same.A, same.B]), np.hstack([paper.PHI, paper.GAMMA]), atol=1e-10)
    assert larger.B[0, 1] == pytest.approx(paper.GAMMA[0, 1] / 1.25, rel=1e-3)  # B1 drains W1
    assert larger.B[3, 2] == pytest.approx(paper.GAMMA[3, 2] / 2)  # B2 drains W2


def test_wrong_holdups_cost_little_beside_the_noise(paper):
    filters = {factor: paper.kalman(1, paper.with_holdups(factor, factor)) for factor in (0.75, 1, 1.25)}
    runs = paper.trials(filters, inputs=paper.WEAKER_FEED)
    growth = [paper.error(runs[f], name) - paper.error(runs[1], name) for f in (0.75, 1.25) for name in paper.STATES]
    assert 0 < max(growth) < 0.015


def test_the_kalman_filter_controls_best(paper):
    filters = {alpha: paper.exponential(alpha) for alpha in (1, 0.5, 0.1)} | {"Kalman": paper.estimator}
    *others, kalman = paper.trials(filters, paper.controller, inputs=paper.LESS_FEED).values()
    for seed in range(paper.SEEDS):
        assert paper.deviation([kalman[seed]], "C2") < min(paper.deviation([runs[seed]], "C2") for runs in others) / 2


def test_estimating_the_feed_stops_the_drift_of_the_holdup(paper):
    filters = {ratio: paper.kalman(ratio) for ratio in (25, 1, 0.25)}
    filters["estimated"] = paper.kalman(1, paper.plant.augment(["F", "CF"]))
    runs = paper.trials(filters, paper.controller, disturbances=paper.LESS_FEED)
    for seed in range(paper.SEEDS):
        offsets = [paper.settled([records[seed]], "W1") for records in runs.values()]
        assert offsets == sorted(offsets)
        assert offsets[1] < -0.15 < -0.08 < offsets[3]


@pytest.mark.slow
def test_the_study_differs_only_where_the_manual_says(paper, monkeypatch):
    monkeypatch.setattr(paper, "SEEDS", 10)
    sections = list(paper.study())
    assert [claim.subject for section in sections for claim in section.claims if not claim.holds] == [
        "1000 K at r/q = 1, stationary",
        "1000 K at r/q = 25, stationary",
        "Holdups 25 % off, measured step in F",
    ]
    assert sum(len(section.figures) for section in sections) == 8
