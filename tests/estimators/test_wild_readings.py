import math

import numpy as np
import pytest

from estimators import EKF
from flowsheet import Block, Input, Parameter, Variable, der, sqrt
from support.filters import ESTIMATORS


class Tanks(Block):
    """At rest at 9."""

    k, pump, a, b = Parameter(3.0, min=0), Input(9.0), Variable(9.0, min=0), Variable(9.0, min=0)

    def equations(self):
        yield 28 * der(self.a) == self.pump - self.k * sqrt(self.a)
        yield 28 * der(self.b) == self.k * (sqrt(self.a) - sqrt(self.b))


def filtered(readings, build=EKF, model=None, **options):
    noise = {"sensors": {"b": 0.05}, "process_noise": {"a": 0.02, "b": 0.02}}
    estimator = build(model or Tanks().compile(), 5, **noise | options)
    return [estimator.step({}, {"b": reading}) for reading in readings]


def noisy(count, level=9.0, noise=0.05):
    return np.random.default_rng(count).normal(level, noise, count)


@pytest.mark.parametrize("kind", [kind for kind in ESTIMATORS if "ipopt" not in kind])
def test_a_lone_spike_counts_as_a_missing_reading(kind):
    spiked, gapped = noisy(20), noisy(20)
    spiked[[8, 12, 13]], gapped[[8, 12, 13]] = (999, 10.5, -999), np.nan
    found, expected = (filtered(readings, ESTIMATORS[kind]) for readings in (spiked, gapped))
    assert [k for k, estimate in enumerate(found) if estimate.status != "ok"] == [8, 12, 13]
    assert (found[8].status, found[8].rejected) == ("outlier", ("b",))
    assert dict(found[-1]) == pytest.approx(dict(expected[-1]), rel=1e-12)


def test_a_spike_in_the_very_first_reading_spares_an_estimated_parameter():
    estimates = filtered([999, *noisy(50)], model=Tanks().compile().augment(["k"]))
    assert estimates[0].status == "outlier" and estimates[-1]["k"] == pytest.approx(3, abs=0.05)


def test_a_jump_that_persists_is_followed():
    truth = Tanks().compile().simulate(5.0 * np.arange(60), initial={"b": 14})["b"]
    estimates = filtered([*noisy(30), *truth])
    assert [k for k, estimate in enumerate(estimates) if estimate.rejected] == [30, 31]
    assert estimates[-1].status == "ok"
    assert estimates[50]["b"] == pytest.approx(truth[20], abs=0.05)


@pytest.mark.parametrize("noise", [0.05, 0.15])
def test_on_ordinary_data_it_is_the_textbook_filter_even_if_badly_tuned(noise):
    found, textbook = (filtered(noisy(300, noise=noise), gate=gate) for gate in (None, math.inf))
    assert [dict(estimate) for estimate in found] == [dict(estimate) for estimate in textbook]
    assert {estimate.status for estimate in found} == {"ok"}


def test_the_textbook_filter_takes_every_reading_and_a_gate_alone_decides_if_given():
    assert filtered([*noisy(20), 999], gate=math.inf)[-1]["b"] > 100
    assert filtered([*noisy(20), 12], gate=1000)[-1].status == "ok"
    assert {estimate.status for estimate in filtered([*noisy(20), *[12] * 9], gate=4)[20:]} == {"outlier"}


@pytest.mark.parametrize("gate", [None, math.inf])
def test_a_filter_whose_innovations_stay_impossible_says_so_until_they_pass(gate):
    deaf = {"process_noise": {"a": 0}, "initial_std": {"a": 1e-4, "b": 1e-4}, "gate": gate}
    statuses = [estimate.status for estimate in filtered([*noisy(10), *noisy(30, 12), *noisy(10)], **deaf)]
    assert set(statuses[14:40]) == {"model_mismatch"}
    assert set(statuses[:10] + statuses[43:]) == {"ok"}
