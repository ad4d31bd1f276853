"""What the intervals and the noise levels claim, checked over many simulated logs."""

import numpy as np
import pytest

from estimators import fit
from flowsheet import Record
from support.logs import disturbed_lag, logged
from support.small_models import Lag, TwoTanks

pytestmark = pytest.mark.slow


def assert_coverage(model, logs, truth, **options):
    results = [fit(model, log, parameters=list(truth), **options) for log in logs]
    for name, value in truth.items():
        share = np.mean([low <= value <= high for low, high in (result.interval(name) for result in results)])
        print(f"{name}: {share:.1%} of {len(results)}")
        assert 0.90 <= share <= 0.99


def test_intervals_cover_with_white_noise():
    model, truth, times = TwoTanks().compile(), {"k": 2.6, "area": 35.0}, np.arange(0.0, 600, 5)
    clean = logged(model.with_values(truth), times, {"pump": {50: 12.0, 300: 6.0}}, {"lower": 0})
    noise = np.random.default_rng(0).normal(0, 0.1, (200, len(times)))
    logs = [Record(times, {"pump": clean["pump"], "lower": clean["lower"] + row}) for row in noise]
    assert_coverage(model, logs, truth, sensors="lower")


def test_intervals_cover_when_process_noise_correlates_the_residuals():
    logs = [disturbed_lag(600, process=0.05, sensor=0.05, seed=seed) for seed in range(200)]
    assert_coverage(Lag().compile(), logs, {"tau": 4.0, "gain": 1.5}, sensors="y")


def test_noise_levels_are_within_15_percent_in_every_run():
    model = Lag(tau=4, gain=1.5).compile()
    results = [fit(model, disturbed_lag(3000, 0.05, 0.1, seed), sensors="y", process_noise="y") for seed in range(10)]
    errors = np.abs([[result.sensors["y"] / 0.1 - 1, result.process_noise["y"] / 0.05 - 1] for result in results])
    print(f"worst errors of sensor and process noise: {errors.max(axis=0)}")
    assert errors.max() < 0.15
