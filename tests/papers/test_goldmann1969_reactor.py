import matplotlib.pyplot as plt
import numpy as np
import pytest

from flowsheet_cli import load_case
from support.claims import differing


@pytest.fixture(scope="module")
def reactor():
    yield load_case("goldmann1969_reactor").module
    plt.close("all")


@pytest.mark.parametrize("guess", [2500, 2900, 3100, 3500])
def test_convergence_follows_table_6_5(reactor, guess):
    log, start = reactor.plant_log(reactor.plant, 120, seed=None), reactor.model.with_values({"activity": guess})
    ours = reactor.filtered(log, reactor.M2, bias=reactor.model_bias(), start=start)["activity"]
    np.testing.assert_allclose(ours[2::2], reactor.TABLE_6_5[guess], atol=17)
    assert ours[-1] == pytest.approx(reactor.TABLE_6_5[guess][-1], abs=6)
    if abs(guess - 3000) == 100:  # nearly linear, so the guess is one of the samples in a mean
        np.testing.assert_allclose(ours - 3000, (guess - 3000) / np.arange(1, 26), rtol=0.15)


def test_ignoring_the_bias_of_table_6_1_costs_half_of_what_table_6_6_says(reactor):
    assert 10 < reactor.cost_of_table_6_1(95) < reactor.cost_of_table_6_1(100) < 27.82


@pytest.mark.parametrize("seed", [1, 2])
def test_ignoring_the_bias_spoils_the_outlet(reactor, seed):
    log = reactor.plant_log(reactor.plant, 120, seed)
    runs = (reactor.filtered(log, reactor.M2, bias=bias) for bias in (reactor.model_bias(), 0))
    corrected, ignored = (abs(reactor.tracking(run, log)["outlet error"][-1]) for run in runs)
    assert corrected < 5
    assert ignored > 10


def test_decay_is_found_and_a_limited_memory_exposes_a_model_without_it(reactor):
    assert differing(reactor.decay(seed=1)) == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3])
def test_the_findings_on_decay_hold_for_other_noise(reactor, seed):
    for section in (reactor.decay, reactor.local_decay, reactor.too_many_unknowns):
        assert differing(section(seed)) == []


@pytest.mark.slow
def test_the_whole_study(reactor):
    sections = list(reactor.study())
    assert differing(*sections) == ["Table 6.1's own biases ignored"]
    assert all(section.figures for section in sections)
