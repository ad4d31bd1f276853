"""The findings of Lee and Ricker, on the study's own runs."""

import numpy as np
import pytest

from flowsheet import Disturbance, Loop, SolverError
from flowsheet_cli import load_case
from support.command import flowsheet


@pytest.fixture(scope="module")
def paper():
    return load_case("lee_ricker").module


@pytest.fixture(scope="module")
def servo(paper):
    return paper.step((paper.estimator, paper.controller))


def test_a_biased_estimate_converges_and_the_outputs_return(paper):
    loop = Loop(paper.plant, paper.estimator, paper.controller, sensors=paper.sensors)
    run = loop.run(15, initial=paper.BIASED_START)
    for name in paper.plant.states:
        assert abs(run[f"{name}.estimate"][0] - run[name][0]) > 0.4
        assert run[f"{name}.estimate"][-1] == pytest.approx(run[name][-1], abs=0.005)
    assert [run["H2"][-1], run["N2"][-1]] == pytest.approx([0, 0], abs=0.005)
    assert 1.5 <= paper.response_time(run, "H2") <= 3


def test_the_servo_step_is_that_of_an_independent_calculation(paper, servo):
    assert paper.response_time(servo, "H2") == 1.75
    assert servo.performance().overshoot["H2"] == pytest.approx(7.7, abs=0.1)
    assert np.abs(servo["N2"]).max() == pytest.approx(0.22, abs=0.005)  # the paper has about 0.1
    assert [servo[name][-1] for name in paper.plant.states] == pytest.approx([-1.0812, -1, 0.2484, 0], abs=1e-4)
    assert max(servo.performance().estimation_error.values()) < 1e-4


def test_linear_mpc_runs_away_on_the_full_step_and_matches_on_a_small_one(paper):
    linear = paper.linear()
    with pytest.raises(SolverError, match="grows without bound"):
        paper.step(linear)
    small = paper.step(linear, -0.01), paper.step((paper.estimator, paper.controller), -0.01)
    for name in paper.OUTPUTS:
        np.testing.assert_allclose(small[0][name], small[1][name], atol=2e-4)


def test_retuned_linear_mpc_is_stable_but_oscillates(paper, servo):
    run = paper.step(paper.linear(weight=0.4, horizon=20, blocks=[3, 5, 12]))
    assert run["H2"][-1] == pytest.approx(-1, abs=0.01)
    assert min(run["N2"].max(), -run["N2"].min()) > 2 * np.abs(servo["N2"]).max()


def test_model_error_leaves_an_offset_with_one_disturbance_and_none_with_three(paper):
    pairs, offsets = [(paper.estimator, paper.controller), paper.nonlinear(paper.THREE)], []
    for seed in range(4):
        one, three = (paper.step(pair, plant=paper.perturbed(seed)) for pair in pairs)
        offsets.append(max(paper.error(one, name)[-1] for name in paper.OUTPUTS))
        assert [three["H2"][-1], three["N2"][-1]] == pytest.approx([-1, 0], abs=1e-3)
        for name in paper.MEASURED:
            assert three[f"{name}.estimate"][-1] == pytest.approx(three[name][-1], abs=1e-3)
        assert one.performance().failed_solves == three.performance().failed_solves == 0
    assert min(offsets) > 0.02
    assert max(offsets) > 0.3


def test_a_fourth_disturbance_cannot_be_detected(paper):
    four = paper.THREE.augment(disturbances={"extra": Disturbance(states="H1")})
    assert paper.THREE.observability(paper.MEASURED).detectable
    assert not four.observability(paper.MEASURED).detectable


@pytest.mark.slow
def test_the_command_differs_only_where_the_manual_says(tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    outcome = flowsheet("run", "lee_ricker", "-o", tmp_path / "out")
    assert outcome.code == 0, outcome.err
    (differing,) = [line for line in outcome.out.splitlines() if "  differs" in line]
    assert "Largest deviation of N2" in differing
    assert len(list((tmp_path / "out").glob("figure-*.png"))) == 3
