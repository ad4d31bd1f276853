import matplotlib.pyplot as plt
import numpy as np
import pytest

from flowsheet_cli import load_case
from support.claims import differing


@pytest.fixture(scope="module")
def column():
    yield load_case("goldmann1969_column").module
    plt.close("all")


def sensitivities(column):
    """Of the nine readings to the six unknowns."""
    linear = column.plant.linearize(column.plant.steady_state(), outputs=column.READ)
    assert list(linear.inputs) == column.UNKNOWN
    return linear.D


def test_only_the_ratio_of_the_assumed_variances_matters(column):
    errors = column.trial(0, {"E1": (1, 1, "normal"), "E7": (1, 0.25, "normal"), "vaguer": (4, 1, "normal")})
    np.testing.assert_allclose(errors["E7"]["drift"], errors["vaguer"]["drift"], atol=1e-6)
    assert abs(errors["E7"]["drift"][0] - errors["E1"]["drift"][0]) > 0.01


def test_a_vague_guess_helps_the_product_temperature_and_equation_5_16_hurts_it(column):
    chosen = {run: column.ENSEMBLES[run] for run in ("E4", "E2", "E3", "plain")}
    runs = column.statistics([column.trial(seed, chosen) for seed in range(10)])
    assert runs["E2"]["RMS TP"][1] < runs["E4"]["RMS TP"][1]
    assert runs["E2"]["RMS drift"][1] > runs["E4"]["RMS drift"][1]
    np.testing.assert_allclose(runs["E3"]["RMS TP"], runs["E2"]["RMS TP"], rtol=0.01)
    assert runs["plain"]["RMS TP"][1] < runs["E2"]["RMS TP"][1] / 2
    assert runs["E2"]["RMS drift"][-1] < column.DRIFT / 4
    spread = sensitivities(column)[column.READ.index("TP")] * [column.sensors[name] for name in column.UNKNOWN]
    assert np.linalg.norm(spread) == pytest.approx(5, abs=0.5)  # kelvin, in the guess


@pytest.mark.parametrize("seed", [1, 2])
def test_one_bias_or_drift_is_found_and_none_is_invented(column, seed):
    assert differing(column.right_model(seed)) == []


@pytest.mark.parametrize("seed", [1, 2])
def test_an_oscillating_memory_exposes_an_ignored_drift(column, seed):
    section = column.wrong_model(seed)
    assert differing(section) == []
    assert "in 0 when nothing drifts" in section.text


def test_nine_biases_get_the_share_that_three_balances_and_the_prior_give_them(column):
    log = column.plant_log(0, biased=["FP"], noise="none", samples=100)
    run = column.filtered(log, biased=column.READ)
    percent = np.array([column.PERCENT[name] for name in column.READ])
    balances = np.hstack([sensitivities(column)[6:], -np.eye(3)])
    prior, noise = np.diag((column.PRIOR * percent) ** 2), np.diag(column.EQ_5_17) / len(log)
    true = percent * (np.array(column.READ) == "FP")
    expected = prior @ balances.T @ np.linalg.solve(balances @ (prior + noise) @ balances.T, balances @ true)
    found = np.array([run[f"{name}.bias"][-1] for name in column.READ])
    np.testing.assert_allclose(found / percent, expected / percent, atol=0.005)
    assert found[column.READ.index("FP")] < true.max() / 4


def test_the_report_hides_every_constant_of_the_18_and_no_drift(column):
    model = column.filter_model(biased=column.READ, drifting=["FF", "TF", "cF"])
    assert len(model.states) == 18
    (hidden,) = model.observability(column.READ).hidden
    assert set(model.states) - set(hidden) == {"FF.rate", "TF.rate", "cF.rate"}
    assert column.filter_model(biased=["FP"], drifting=["FF", "TF", "cF"]).observability(column.READ).observable


@pytest.mark.slow
def test_the_whole_study(column):
    sections = list(column.study())
    assert differing(*sections) == [
        "Drift, vaguer guess (E4, E1, E5, E2)",
        "The biased meter",
    ]
    assert all(section.figures for section in sections)
