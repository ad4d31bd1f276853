"""A step is right, or says that it is not, in every algorithm that predicts with it."""

from functools import partial

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from estimators import EKF, MHE, UKF
from flowsheet import Block, Input, Parameter, Variable, cos, der, exp, time, where
from flowsheet.compiler.system import column_of
from flowsheet.discrete.choice import discretize
from flowsheet.model.model import system_of
from mpc import NMPC, SuccessiveLinearMPC
from support.control_problems import ExothermicReactor


class Lag(Block):
    """Linear near its rest at 1, where its eigenvalue is -rate."""

    rate, u, x = Parameter(1.0), Input(1.0, min=0, max=2), Variable(1.0)

    def equations(self):
        yield der(self.x) == self.rate * (self.u - self.x) * (1 + 1e-9 * self.x)


class Spring(Block):
    speed, x, v = Parameter(1.0), Variable(1.0), Variable(1.0)

    def equations(self):
        yield der(self.x) == self.speed * self.v
        yield der(self.v) == -self.speed * self.x * (1 + 1e-12 * self.x)


class Robertson(Block):
    a, b, c = Variable(1.0), Variable(0.0), Variable(0.0)

    def equations(self):
        yield der(self.a) == -0.04 * self.a + 1e4 * self.b * self.c
        yield der(self.b) == 0.04 * self.a - 1e4 * self.b * self.c - 3e7 * self.b**2
        yield der(self.c) == 3e7 * self.b**2


def heated(c, T, heat, exp=exp):
    return 0.2 * (1 - c) - 0.02 * exp(6000 * (1 / 300 - 1 / T)) * c, heat + 0.02 * (300 - T)


class Heated(Block):
    """Its reaction is 150 times as fast at 400 K as at the start."""

    c, T, heat = Variable(0.9, min=0, max=1), Variable(300.0), Input(0.0, min=0, max=4)

    def equations(self):
        yield from (der(x) == rate for x, rate in zip((self.c, self.T), heated(self.c, self.T, self.heat), strict=True))


def one_step(block, x, p, dt=1.0, **options):
    """x, whether it is inaccurate, and A."""
    system = system_of(block.compile())
    step = discretize(system, dt, **options)
    x, _, inaccurate, A, _ = step.jacobians(x, [], column_of(system.inputs), p, 0, dt)
    return x.full().ravel(), bool(inaccurate), A.full()


@pytest.mark.parametrize("rate", [-8, -3, -1.7, -0.5, 0.1, 0.5, 2, 2.8, 10, 100, 1e4, 1e8])
def test_the_slopes_are_right_at_rest_where_the_state_has_no_error(rate):
    x, inaccurate, A = one_step(Lag(), 1.0, rate)
    assert (x[0], inaccurate) == (1, False)
    assert A[0, 0] == pytest.approx(np.exp(-rate), rel=2e-3, abs=5e-4)


@pytest.mark.parametrize("integrator", ["auto", "radau3", "radau5", "rk4"])
@pytest.mark.parametrize("speed", [0.3, 3, 30, 1e3, 1e6])
def test_a_fast_swing_is_never_damped_in_silence(speed, integrator):
    x, inaccurate, _ = one_step(Spring(), [1, 1], speed, integrator=integrator)
    assert inaccurate or x == pytest.approx(expm(speed * np.array([[0, 1], [-1, 0]])) @ [1, 1], abs=1e-4)
    assert not inaccurate or speed > 30 or integrator in ("radau3", "rk4")


def test_a_rate_that_depends_on_time_alone_is_followed():
    class Forced(Block):
        x = Variable(1.0)

        def equations(self):
            yield der(self.x) == cos(20 * time)

    x, inaccurate, _ = one_step(Forced(), 1.0, [])
    assert x[0] == pytest.approx(1 + np.sin(20) / 20, abs=2e-5) and not inaccurate


def test_a_seed_grows_at_its_true_rate_whatever_its_nominal_size():
    class Growth(Block):
        x = Variable(1.0)

        def equations(self):
            yield der(self.x) == 12 * self.x * (1 - self.x)

    assert one_step(Growth(), 1e-20, [])[0][0] / 1e-20 == pytest.approx(np.exp(12), rel=5e-3)


def test_a_sliding_switch_gets_through_and_says_that_it_is_inaccurate():
    class Sliding(Block):
        x = Variable(1.3)

        def equations(self):
            yield der(self.x) == where(self.x > 1, -0.8, 1.2)

    x, inaccurate, _ = one_step(Sliding(), 1.3, [])
    assert inaccurate and x[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("integrator", "substeps", "rate", "reported"),
    [
        ("rk4", 1, 0.8, False),
        ("rk4", 1, 2.9, True),
        ("rk4", 4, 2.9, False),
        ("rk4", 4, 12, True),
        ("radau3", 1, 0.8, False),
        ("radau3", 1, 1e3, False),
        ("radau3", 1, -30, True),
        ("radau5", 2, -1e3, True),
        ("auto", 2, 1e3, False),
        ("auto", 2, -1e3, True),
    ],
)
def test_a_fixed_step_is_kept_and_reported_if_it_is_unstable(integrator, substeps, rate, reported):
    x, inaccurate, _ = one_step(Lag(), 1.001, rate, integrator=integrator, substeps=substeps)
    assert inaccurate == reported
    if integrator == "rk4":
        growth = np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], -rate / substeps) ** substeps
        assert x[0] - 1 == pytest.approx(1e-3 * growth, rel=1e-6)


@pytest.mark.parametrize("integrator", ["rk4", "radau3", "radau5"])
def test_a_fixed_step_that_is_grossly_wrong_is_reported(integrator):
    for speed, reported in ((0.5, False), (6, True), (300, True)):
        assert one_step(Spring(), [1, 1], speed, integrator=integrator, substeps=1)[1] == reported


@pytest.mark.parametrize("samples", [4, 400])
def test_robertsons_reactions_need_no_help(samples):
    ekf = EKF(Robertson().compile(), 40 / samples, sensors={"a": 0.01})
    estimates = [ekf.predict() for _ in range(samples)]
    assert {estimate.status for estimate in estimates} == {"ok"}
    assert list(estimates[-1].values()) == pytest.approx([0.7158270687, 9.185534765e-6, 0.2841637457], rel=1e-5)


ESTIMATORS = {
    "ekf": EKF,
    "modified": partial(EKF, method="modified-discrete"),
    "ukf": partial(UKF, initial_std={"c": 0.01, "T": 0.1}),
    "mhe": partial(MHE, horizon=3),
    "ipopt": partial(MHE, horizon=3, method="ipopt"),
}


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_an_estimator_follows_a_reactor_that_gets_stiff_or_says_that_its_fixed_step_cannot(kind):
    times = np.arange(1, 61)
    c, T = solve_ivp(lambda _, x: heated(*x, 4, np.exp), (0, 60), [0.9, 300], "Radau", times, rtol=1e-10, atol=1e-12).y
    options = {"sensors": {"T": 0.1}, "process_noise": {"c": 1e-4, "T": 0.01}}
    for step, statuses in (({}, {"ok"}), ({"integrator": "rk4", "substeps": 1}, {"ok", "inaccurate"})):
        estimator = ESTIMATORS[kind](Heated().compile(), 1, **options, **step)
        estimates = [estimator.step({"heat": 4}, {"T": reading}) for reading in T[: 46 if step else None]]
        assert {estimate.status for estimate in estimates} == statuses
        errors = [abs(e["c"] - true) for e, true in zip(estimates, c, strict=False) if e.status == "ok"]
        assert max(errors) < (0.01 if step else 1e-4)


@pytest.mark.parametrize("method", ["sqp", "ipopt"])
def test_a_plan_through_an_ignition_is_what_the_plant_does(method):
    model, hot = ExothermicReactor().compile(), {"c": 0.77, "T": 384.0}
    nmpc = NMPC(model, 0.05, horizon=6, track={"T": 0.1}, moves={"Tc": 0.01}, method=method)
    move = nmpc.step(hot, {"T": 350})
    truth = model.simulate(move.plan.time, inputs={"Tc": move.plan["Tc"]}, initial=hot, rtol=1e-10)
    assert move.status in ("ok", "saturated") and move["Tc"] == pytest.approx(250) and truth["T"].max() > 450
    np.testing.assert_allclose(move.plan["T"], truth["T"], rtol=1e-4)


@pytest.mark.parametrize(
    "build", [*(partial(NMPC, method=method) for method in ("sqp", "rti", "ipopt")), SuccessiveLinearMPC]
)
def test_a_controller_reports_a_fixed_step_that_is_unstable_along_its_horizon(build):
    for T, reported in ((310.0, False), (400.0, True)):
        model = Heated(heat=(T - 300) / 50).compile()
        controller = build(model, 1, horizon=3, track={"T": 1}, moves={"heat": 1}, integrator="rk4", substeps=1)
        assert (controller.step({"c": 0.064, "T": T}, {"T": T}).status == "inaccurate") == reported


@pytest.mark.parametrize("rate", [0.1, 3, 12, 500])
def test_a_large_model_keeps_its_factors_through_any_number_of_substeps(rate):
    class Chain(Block):
        speed, u, x = Parameter(1.0), Input(1.0), Variable(np.linspace(1, 2, 200), size=200)

        def equations(self):
            for before, own in zip([self.u, *self.x], self.x, strict=False):
                yield der(own) == self.speed * (before**2 - own**2)

    system = system_of(Chain().compile())
    step, point = discretize(system, 1.0), (column_of(system.states), [], 3.0, rate, 0, 1.0)
    assert not step.keeps_matrices
    x, _, _, factors = step.linearize(*point)
    same, _, _, A, B = step.jacobians(*point)
    dx, du = np.cos(np.arange(400)).reshape(200, 2), np.array([[1.0, -2.0]])
    applied = ca.evalf(step.apply(ca.MX(factors), ca.MX(ca.DM(dx)), ca.MX(ca.DM(du))))
    np.testing.assert_allclose(x, same, rtol=1e-13)
    np.testing.assert_allclose(applied, A @ dx + B @ du, atol=1e-11)
