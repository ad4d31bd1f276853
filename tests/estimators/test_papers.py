"""The filters of Hamilton et al. (1973) and Salau et al. (2007), against the papers and their own equations."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from estimators import EKF, UKF, ExponentialFilter, KalmanFilter
from flowsheet import Block, Model, ModelError, Variable, der, next_value
from flowsheet.model.model import system_of
from flowsheet_cli import load_case
from support.filters import ESTIMATORS, Linear, assert_same, on_tanks, stepped, tanks

HAMILTON = load_case("hamilton1973").module


def hamilton(ratio, **options):
    model = Model.from_matrices(HAMILTON.PHI, HAMILTON.GAMMA, np.eye(5)[[0, 2, 3, 4]], dt=64)
    return KalmanFilter(model, "64 s", sensors={"y": 0.1 * ratio**0.5}, process_noise={"u": 0.1}, **options)


@pytest.mark.parametrize(("ratio", "tolerance"), [(1, 0.001), (25, 0.0021)])
def test_the_stationary_gain_is_hamiltons(ratio, tolerance):
    printed = np.array(HAMILTON.KALMAN_GAINS[ratio]) / 1000
    assert np.abs(hamilton(ratio, stationary=True).gain - printed).max() <= tolerance


def test_the_time_varying_gain_settles_at_the_stationary_one_which_follows_tuning():
    varying, stationary = hamilton(25), hamilton(1, stationary=True)
    stationary.tune(sensors={"y": 0.5})
    for _ in range(1500):
        varying.step({}, {"y[0]": 0, "y[1]": 0, "y[2]": 0, "y[3]": 0})
    np.testing.assert_allclose(varying.gain, stationary.gain, atol=1e-9)
    np.testing.assert_allclose(stationary.correct({"y": [1, 2, 3, 4]})["x"], stationary.gain @ [1, 2, 3, 4])


def test_the_stationary_filter_reports_the_true_covariance_of_its_error():
    plant = Linear.random(3)
    estimator, P = plant.build(KalmanFilter, stationary=True), plant.P
    _, inputs, readings = plant.simulate(6, seed=0, gaps=0.4)
    for estimate, y in zip(stepped(estimator, inputs, readings), readings, strict=True):
        K = estimator.gain * np.isfinite(y)
        P = (np.eye(4) - K @ plant.C) @ P @ (np.eye(4) - K @ plant.C).T + K @ plant.R @ K.T
        np.testing.assert_allclose(estimate.covariance, P, atol=1e-10)
        P = plant.A @ P @ plant.A.T + plant.Q


def test_a_plant_without_a_stationary_gain_is_refused():
    model = Model.from_matrices(np.diag([0.5, 1.1]), C=[[1, 0]], dt=1)
    with pytest.raises(ModelError, match="no stationary gain"):
        KalmanFilter(model, 1, sensors={"y": 1}, stationary=True)


def test_the_kalman_filter_keeps_to_the_linearisation_at_its_point():
    point = tanks().steady_state(inputs={"pump": 12})
    linear = tanks().linearize(point).discretize(5.0)
    estimate = on_tanks("kalman", point=point, initial={"upper": 5, "lower": 6}).predict({"pump": 20})
    rest = np.array([point["upper"], point["lower"]])
    np.testing.assert_allclose(list(estimate.values()), rest + linear.A @ ([5, 6] - rest) + linear.B @ [8])


def test_the_exponential_filter_is_equation_22_and_leaves_the_rest_to_the_model():
    estimator, smoothed = on_tanks("exponential", sensors={"lower": 0.1}, alpha={"lower": 0.25}), 8.0
    for reading in (9.0, 7.0, None, 10.0):
        smoothed += 0.25 * (reading - smoothed) if reading else 0
        assert estimator.step({"pump": 12}, {"lower": reading})["lower"] == pytest.approx(smoothed)
    assert estimator.estimate["upper"] == pytest.approx(tanks().simulate([0, 20], inputs={"pump": 12})["upper"][-1])
    for options in ({"alpha": 1.5}, {"alpha": {"upper": 0.5}}, {"sensors": {"total": 1}}):
        with pytest.raises(ModelError):
            ExponentialFilter(tanks(), 5, **{"sensors": {"lower": 0.1}} | options)


class Decay(Block):
    x = Variable(2.0)
    y = Variable(4.0)

    def equations(self):
        yield der(self.x) == -(self.x**2)
        yield self.y == self.x**2


def table_1(row, readings, x=2.0, P=0.3, Q=0.02, R=0.25, dt=0.2):
    """The rows as printed, for x' = -x^2 and y = x^2. The first sample has no reading."""
    for k, y in enumerate(readings):
        start, x = x, x / (1 + x * dt)
        phi, H = (x / start) ** 2, 2 * x

        def rate(t, P, start=start, k=k):
            x = start / (1 + start * t)
            return -4 * x * P + Q / dt - (row == "continuous" and k > 0) * (2 * x * P) ** 2 / (R * dt)

        if row in ("continuous", "continuous-discrete"):
            P = solve_ivp(rate, (0, dt), [P], rtol=1e-10, atol=1e-12).y[0, -1]
        elif row == "modified-discrete":
            P = Q + phi**2 * P - (k > 0) * (phi * P * H) ** 2 / (H * P * H + R)
        else:
            P = phi**2 * P + Q
        K = P * H / (H * P * H + R)
        x += K * (y - x**2)
        if row not in ("continuous", "modified-discrete"):
            P *= 1 - K * H
        yield x


def test_each_formulation_follows_its_own_row_of_salaus_table_on_a_nonlinear_plant():
    model, readings, ends = Decay().compile(), [2.9, 1.0, 1.3, 0.4, 0.9], set()
    noise = {"sensors": {"y": 0.5}, "process_noise": {"x": 0.02**0.5}, "initial_std": {"x": 0.3**0.5}}
    for row in ("discrete", "modified-discrete", "continuous-discrete", "continuous", "constrained"):
        estimator = ESTIMATORS[row](model, 0.2, tolerance=1e-9, **noise)
        found = [estimator.step({}, {"y": y})["x"] for y in readings]
        np.testing.assert_allclose(found, list(table_1(row, readings)), rtol=2e-4 if "continuous" in row else 1e-7)
        ends.add(round(found[-1], 3))
    assert len(ends) == 4  # with no limit active, the constrained filter is the discrete one


class Square(Block):
    sample_time = 1.0
    x = Variable(3.0)

    def equations(self):
        yield next_value(self.x) == self.x**2


@pytest.mark.parametrize("spread", [0.01, 1.0, 1.4])
def test_the_unscented_filter_has_the_exact_moments_of_a_square(spread):
    noise = {"sensors": {"x": 1}, "process_noise": {}, "initial_std": {"x": 0.5}}
    estimate = UKF(Square().compile(), 1, spread=spread, **noise).predict()
    assert (estimate["x"], estimate.std("x") ** 2) == pytest.approx((9 + 0.25, 4 * 9 * 0.25 + 2 * 0.25**2))


class Implicit(Block):
    """`Decay`, with the rate behind an algebraic loop."""

    x = Variable(2.0)
    y = Variable(4.0)

    def equations(self):
        yield der(self.x) == -self.y
        yield self.y + self.y**3 == self.x**2 + self.x**6


@pytest.mark.parametrize("kind", [kind for kind in ESTIMATORS if kind != "exponential"])
def test_a_dae_gives_the_estimates_of_its_ode(kind):
    noise = {"sensors": {"y": 0.5}, "process_noise": {"x": 0.1}, "initial_std": {"x": 0.3}, "tolerance": 1e-8}
    ode, dae = (ESTIMATORS[kind](block().compile(), 0.1, **noise) for block in (Decay, Implicit))
    assert system_of(dae.model).algebraics
    for y in (2.9, 2.0, None, 1.3, 1.0):
        first, second = ode.step({}, {"y": y}), dae.step({}, {"y": y})
        assert second.status == "ok"
        assert_same(first, second, 1e-6)
    assert (second["y"], second.std("y")) == pytest.approx((first["y"], first.std("y")), rel=1e-5)


def test_an_augmented_model_needs_no_further_tuning():
    truth = tanks().simulate(np.arange(0, 1500, 5.0), inputs={"pump": {0: 12, 500: 6, 1000: 14}}, parameters={"k": 3.6})
    result = EKF(tanks().augment(unknown=["k"]), 5, sensors={"lower": 0.01}).run(truth)
    assert result["k"][-1] == pytest.approx(3.6, rel=1e-3)


def test_a_biased_sensor_is_read_through_its_bias():
    estimator = EKF(tanks().augment(bias=["lower"]), 5, sensors={"lower": 0.01}, process_noise={})
    for _ in range(200):
        estimate = estimator.step({}, {"lower": (9 / 3.1) ** 2 + 0.5})
    assert (estimate["lower"], estimate["lower.bias"]) == pytest.approx(((9 / 3.1) ** 2, 0.5), abs=1e-3)
