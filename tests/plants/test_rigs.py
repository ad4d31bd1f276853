import numpy as np
import pytest

from library.plants import CascadedTanks, TemperatureControlLab
from support import DATA, needs_data


@needs_data
def test_control_lab_follows_the_record_that_it_was_fitted_to():
    t, Q1, Q2, T1, T2 = np.loadtxt(DATA / "tclab/hedengren_mimo_steps.txt", delimiter=",", skiprows=1).T[:5]
    start = {"Th1": T1[0], "T1": T1[0], "Th2": T2[0], "T2": T2[0]}
    run = TemperatureControlLab().compile().simulate(t, inputs={"Q1": Q1, "Q2": Q2}, initial=start)
    error = np.sqrt(np.mean(np.square([run["T1"] - T1, run["T2"] - T2])))
    assert error == pytest.approx(0.62, abs=0.02)


def test_cascaded_tanks_drain_by_root_and_linear_terms():
    model = CascadedTanks(pump=0.05, k1=0.02, c1=0.015, k2=0.05, c2=0.05, offset=0.3, area=2).compile()
    point = model.steady_state(inputs={"u": 2})
    assert (point["upper"], point["lower"], point["y"]) == pytest.approx((4, 1, 1.3))


def test_part_of_the_upper_overflow_lands_in_the_lower_tank():
    point = CascadedTanks(k2=0.1, spill=0.25, spill_time=1e-3).compile().steady_state(inputs={"u": 8})
    drained = 0.045 * 10**0.5
    assert point["upper"] == pytest.approx(10, abs=1e-3)
    assert 0.1 * point["lower"] ** 0.5 == pytest.approx(drained + 0.25 * (0.32 - drained), rel=1e-4)


def test_lower_tank_overflows_above_its_sensors_range():
    point = CascadedTanks(rim=11, spill_time=1e-3).compile().steady_state(inputs={"u": 10})
    assert (point["lower"], point["y"]) == pytest.approx((11, 10), abs=1e-3)
