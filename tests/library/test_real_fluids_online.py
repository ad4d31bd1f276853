"""A model of a real fluid is fitted and estimated like any other."""

import numpy as np
import pytest

from estimators import EKF, fit
from flowsheet import Input, Loop, Record
from library import Feed, FlashDrum, Mixture
from support.equipment import chain


@pytest.fixture(scope="module")
def drum():
    feed = Feed(fluid=Mixture(["ethanol", "water"], model="nrtl"), flow=10, composition=[0.2, 0.8], temperature=340)
    return chain(feed=feed, drum=FlashDrum(duty=Input(1e5), residence_time=100, vent_time=5)).compile()


def test_a_residence_time_is_fitted_from_a_temperature(drum):
    times, duty = np.arange(0, 300, 10.0), np.where(np.arange(30) < 3, 1e5, 1.6e5)
    run = drum.simulate(times, inputs={"drum.duty": list(duty)})
    log = Record(times, {"drum.duty": duty, "drum.temperature": run["drum.temperature"]})
    found = fit(
        drum.with_values({"drum.residence_time": 70}),
        log,
        parameters=["drum.residence_time"],
        sensors={"drum.temperature": 0.01},
    )
    assert found["drum.residence_time"] == pytest.approx(100, rel=1e-2)


def test_a_filter_finds_the_duty_from_a_temperature(drum):
    step = {"integrator": "radau3", "substeps": 2}
    estimator = EKF(drum.augment(["drum.duty"]), 10, sensors={"drum.temperature": 0.01}, **step)
    record = Loop(drum, estimator).run(900, disturbances={"drum.duty": {50: 1.4e5}})
    assert record["drum.duty.estimate"][-10:].mean() == pytest.approx(1.4e5, rel=0.03)
    assert record["drum.overall[ethanol].estimate"][-1] == pytest.approx(record["drum.overall[ethanol]"][-1], rel=0.01)
