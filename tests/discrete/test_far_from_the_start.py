"""Every plant, from states that its declaration says nothing of, against CVODES."""

import numpy as np
import pytest

from estimators import EKF
from flowsheet import SolverError
from flowsheet.model.model import system_of
from library import plants
from support.control_problems import PROBLEMS

TOLERANCE, MULTIPLE = 1e-6, 100  # as docs/export.md states them
INTERVALS = {
    "CascadedTanks": 4,
    "ColumnA": 2,
    "DimerisationReactor": 0.1,
    "DoubleEffectEvaporator": 1,
    "ForcedCirculationEvaporator": 1,
    "Headbox": 0.25,
    "QuadrupleTank": 5,
    "ReversibleReactor": 0.25,
    "SextupleTank": 0.1,
    "TemperatureControlLab": 1,
    "VanDeVusse": 0.005,
    "WastewaterPH": 0.01,
}
PLANTS = {name: (getattr(plants, name), dt) for name, dt in INTERVALS.items()}
PLANTS |= {name: (one.block, one.dt) for name, one in PROBLEMS.items() if name != "wood_berry"}


def far(signal, random):
    """Up to ten times larger or smaller; a temperature up to 100 K off; from zero, up to ten."""
    if signal.unit == "degC" or 250 < signal.value < 500:
        value = signal.value + random.uniform(-60, 100)
    elif signal.value:
        value = signal.value * 10 ** random.uniform(-1, 1)
    else:
        value = random.choice([-1, 1]) * 10 ** random.uniform(-3, 1)
    low, high = max(signal.min, -abs(value)), min(signal.max, 2 * abs(value))
    return value if signal.min < value < signal.max else random.uniform(max(low, signal.min), high)


def trials(name, stretch, count):
    """The status, and the error in tolerances, of each prediction that CVODES can make too."""
    block, dt = PLANTS[name]
    model, random, found = block().compile(), np.random.default_rng(list(name.encode())), []
    system, dt = system_of(model), dt * stretch
    for _ in range(count):
        state = {signal.name: far(signal, random) for signal in system.states}
        inputs = {
            u.name: random.uniform(u.min, u.max) if np.isfinite(u.max - u.min) else u.value * random.uniform(0.7, 1.4)
            for u in system.inputs
        }
        try:
            truth = model.simulate(np.linspace(0, dt, 50), inputs=inputs, initial=state, rtol=1e-11)
        except SolverError:
            continue
        if any(truth[x.name].min() < x.min - 0.01 * x.nominal for x in system.states):
            continue  # a holdup has gone through zero, where the model has a pole
        estimate = EKF(model, dt, sensors={model.states[0]: 1}, initial=state).predict(inputs)
        errors = [abs(estimate[x] - truth[x][-1]) / np.abs(truth[x]).max() for x in model.states]
        found.append((estimate.status, max(errors) / TOLERANCE))
    return found


def check(found, count):
    errors = [error for status, error in found if status == "ok"]
    assert len(found) >= count / 4
    assert len(errors) >= 0.95 * len(found)
    assert max(errors) <= MULTIPLE


def test_no_dynamic_plant_is_left_out():
    static = {"GoldmannColumn", "GoldmannReactor", "GoldmannTankSeries"}  # the last has only constant states
    assert set(plants.__all__) - static == set(INTERVALS)


@pytest.mark.parametrize("name", PLANTS)
def test_a_prediction_that_is_ok_is_right(name):
    check(trials(name, 1, 5), 5)


@pytest.mark.slow
@pytest.mark.parametrize("stretch", [1, 10])
@pytest.mark.parametrize("name", PLANTS)
def test_from_many_states_and_over_longer_intervals(name, stretch):
    check(trials(name, stretch, 40), 40)
