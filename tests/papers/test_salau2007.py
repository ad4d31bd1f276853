"""The findings of Salau, Secchi and Trierweiler (2007), on the study's own runs."""

import numpy as np
import pytest
import scipy.linalg

from flowsheet_cli import load_case
from support.command import flowsheet


@pytest.fixture(scope="module")
def paper():
    return load_case("salau2007").module


@pytest.fixture(scope="module")
def log(paper):
    return paper.experiment()


def score(paper, label, model, log, **options):
    run = paper.estimate(label, model, log, **options)
    assert set(run["status"]) == {"ok"}
    return paper.itae(run, log)


def test_the_discrete_filters_agree_and_estimating_the_faults_helps(paper, log):
    plain, full = (score(paper, "DEKF", model, log) for model in (paper.model, paper.augmented))
    assert score(paper, "CEKF", paper.augmented, log) == pytest.approx(full, rel=1e-6)
    assert score(paper, "MDEKF", paper.augmented, log) == pytest.approx(full, rel=0.01)
    assert paper.ratios(full, plain, ["h1", "h2", "h5"]).max() < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_an_unconverted_r_gives_the_gap_of_table_3(paper, log, seed):
    log = paper.experiment(seed) if seed else log
    published = paper.ratios(paper.PAPER["EKF"], paper.PAPER["DEKF"])
    assert paper.ratios(*paper.unconverted(log)) == pytest.approx(published, rel=0.2)


def test_with_one_tuning_the_continuous_filters_have_no_lead(paper):
    log = paper.experiment(dt=0.5)
    discrete = score(paper, "DEKF", paper.model, log)
    for label in ("EKF", "CtEKF"):
        assert score(paper, label, paper.model, log) == pytest.approx(discrete, rel=0.06)


def test_only_a_vague_prior_lets_estimation_help_h6(paper, log):
    plain = score(paper, "DEKF", paper.model, log)
    tight, vague = (score(paper, "DEKF", paper.augmented, log, prior=prior) for prior in (1, 100))
    assert tight["h6"] > 5 * plain["h6"]
    assert paper.ratios(vague, plain).max() < 1


def test_the_zero_crosses_to_the_left_at_the_split_change(paper):
    assert paper.rightmost_zero(0.7) == pytest.approx(0.675, abs=0.001)  # computed independently
    assert paper.rightmost_zero(0.3) < 0


def test_the_stationary_gains_of_table_1_with_r_unconverted_rank_the_filters_as_table_3_does(paper):
    """The CtEKF's Riccati equation with the intensity R, and the same R in its gain, is no filter of ours."""
    point = paper.model.steady_state(inputs={"x1": 0.3, "x2": 0.3})
    linear = paper.model.linearize(point, outputs=["h1", "h2"])
    F, H, A, dt = linear.A, linear.C, scipy.linalg.expm(linear.A * paper.dt), paper.dt
    Q, R = np.eye(8), 10 * np.eye(2)

    def offset(P, R):
        """What a constant error in the balance of tank 1 leaves in the estimate of h1."""
        kept = np.eye(8) - P @ H.T @ np.linalg.inv(H @ P @ H.T + R) @ H
        return (H @ np.linalg.solve(np.eye(8) - kept @ A, kept @ H[0]))[0]

    discrete = offset(scipy.linalg.solve_discrete_are(A.T, H.T, Q * dt, R / dt), R / dt)
    ekf = offset(scipy.linalg.solve_discrete_are(A.T, H.T, Q * dt, R), R)
    continuous = offset(scipy.linalg.solve_continuous_are(F.T, H.T, Q, R), R)
    assert [ekf / discrete, continuous / discrete] == pytest.approx([0.39, 0.25], abs=0.01)  # table 3: 0.47, 0.36


def test_an_active_limit_helps_the_leak_that_lies_on_it(paper):
    log, runs = paper.constrained(0)
    free = paper.itae(runs["DEKF"], log)
    assert np.median(runs["DEKF"]["leak2"]) < 0
    for label in ("CEKF", "MHE"):
        assert set(runs[label]["status"]) == {"ok"}
        assert runs[label]["leak2"].min() >= 0
        assert paper.ratios(paper.itae(runs[label], log), free, ["h6", "R2", "leak2"]).max() < 0.8


@pytest.mark.slow
def test_the_command_differs_only_where_the_manual_says(tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    outcome = flowsheet("run", "salau2007", "-o", tmp_path / "out")
    assert outcome.code == 0, outcome.err
    differing = [line for line in outcome.out.splitlines() if "  differs" in line]
    expected = ["DEKF est / DEKF, h6", *["is better"] * 5, "Zero before and after"]
    assert all(subject in line for subject, line in zip(expected, differing, strict=True))
    assert len(list((tmp_path / "out").glob("*.png"))) == 2
