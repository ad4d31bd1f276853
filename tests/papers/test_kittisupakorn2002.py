"""The findings of Kittisupakorn et al. (2002), on the study's own runs."""

import copy

import pandas as pd
import pytest

from flowsheet_cli import load_case
from support.command import flowsheet


@pytest.fixture(scope="module")
def paper():
    return load_case("kittisupakorn2002").module


@pytest.fixture(scope="module")
def glc(paper):
    return paper.estimator, paper.controller


@pytest.fixture(scope="module")
def nominal(paper, glc):
    return paper.iae(paper.run(glc))


@pytest.fixture(scope="module")
def matched(paper, nominal):
    pid, gain = paper.matched_pid(nominal)
    return (None, pid), gain


def test_the_pid_has_the_nominal_iae_of_glc(paper, nominal, matched):
    run = paper.run(matched[0])
    assert paper.iae(run) == pytest.approx(nominal, rel=0.01)
    assert paper.swing(run) < 0.01


@pytest.mark.parametrize("case", ["feed +30 %", "k1 -30 %"])
def test_both_controllers_cope_with_the_feed_and_the_rate_constant(paper, glc, matched, case):
    runs = [paper.run(pair, **paper.CASES[case]) for pair in (glc, matched[0])]
    assert paper.iae(runs[1]) == pytest.approx(paper.iae(runs[0]), rel=0.15)
    for run in runs:
        assert [run["pH1"][-1], run["pH2"][-1]] == pytest.approx([11, 7], abs=0.05)
        assert run["Ni"][-1] < paper.NICKEL_LIMIT


def test_a_smaller_tank_destabilises_the_pid_and_not_glc(paper, glc, matched):
    pair, gain = matched
    steady, ringing = (paper.run(one, **paper.CASES["V -30 %"]) for one in (glc, pair))
    assert paper.swing(steady) < 0.05
    assert paper.swing(ringing) > 1
    assert paper.iae(ringing)["pH2"] > 2 * paper.iae(steady)["pH2"]
    assert 1 < paper.gain_margin(gain, 0.1) < 1 / 0.7


@pytest.mark.slow
def test_the_gain_margin_predicts_where_the_pid_starts_to_ring(paper, matched):
    pair, gain = matched
    critical = paper.nominal["V"] / paper.gain_margin(gain, 0.1)
    stable, unstable = (paper.run(pair, disturbances={"V": factor * critical}) for factor in (1.03, 0.97))
    assert paper.swing(stable) < 0.01 < 1 < paper.swing(unstable)


def test_the_printed_sign_of_the_second_gain_is_unstable(paper, glc):
    controller = copy.copy(paper.controller)
    controller.tune(gain={"base2": -2})
    assert abs(paper.run((glc[0], controller))["pH2"][-1] - 7) > 2


def test_nmpc_beats_glc_on_the_smaller_tank(paper, glc):
    run, other = (paper.run(pair, **paper.CASES["V -30 %"]) for pair in (paper.predictive(), glc))
    assert run.performance().failed_solves == 0
    assert [run["pH1"][-1], run["pH2"][-1]] == pytest.approx([11, 7], abs=0.01)
    assert paper.iae(run)["pH1"] < paper.iae(other)["pH1"]
    assert paper.iae(run)["pH2"] < 0.2 * paper.iae(other)["pH2"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_noisy_meters_cost_glc_more_than_the_pid(paper, glc, matched, seed):
    with_glc, with_pid = (paper.iae(paper.run(pair, sensors=paper.METERS, seed=seed)) for pair in (glc, matched[0]))
    assert with_glc["pH2"] > with_pid["pH2"]


@pytest.mark.slow
def test_the_command_differs_only_where_the_manual_says(tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    outcome = flowsheet("run", "kittisupakorn2002", "-o", tmp_path / "out")
    assert outcome.code == 0, outcome.err
    differing = [line for line in outcome.out.splitlines() if "  differs" in line]
    expected = ["pH1, PID / GLC, V -30 %", "pH2, PID / GLC, feed +30 %", "matched PI / GLC", "with the EKF"]
    assert all(subject in line for subject, line in zip(expected, differing, strict=True))
    assert len(list((tmp_path / "out").glob("figures-*.png"))) == 3
    table = pd.read_csv(tmp_path / "out" / "table-4-iae-of-ph2.csv", index_col="case")
    assert table["GLC"]["feed +30 %, unmeasured"] > 2 * table["PID"]["feed +30 %, unmeasured"]
    assert (table["NMPC"] < 0.2 * table[["GLC", "PID"]].min(axis=1)).all()
