"""Simulated logs to fit."""

import numpy as np
from scipy.signal import lfilter

from flowsheet import Record


def logged(model, times, inputs, sensors, seed=0):
    """The model's inputs, and its sensors with Gaussian noise of the given standard deviations."""
    run, rng = model.simulate(times, inputs=inputs, rtol=1e-10), np.random.default_rng(seed)
    readings = {name: run[name] + std * rng.normal(size=len(run)) for name, std in sensors.items()}
    return Record(times, {name: run[name] for name in model.inputs} | readings)


def disturbed_lag(rows, process, sensor, seed, tau=4.0, gain=1.5):
    """A first-order lag sampled every 0.5 s, from its closed form, with noise on its state and on its sensor."""
    rng, pole = np.random.default_rng(seed), np.exp(-0.5 / tau)
    u = np.repeat(rng.choice([-1.0, 1.0], rows // 20), 20)
    y = lfilter([0, 1], [1, -pole], (1 - pole) * gain * u + process * rng.normal(size=rows))
    return Record(0.5 * np.arange(rows), {"u": u, "y": y + sensor * rng.normal(size=rows)})
