import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm

from flowsheet import Block, Input, ModelError, Parameter, Variable, der, exp, next_value, sqrt, time, where
from flowsheet.compiler.system import column_of
from flowsheet.discrete.algebraic import observe
from flowsheet.discrete.choice import discretize
from flowsheet.model.initial import consistent_start
from flowsheet.model.model import system_of


class Logistic(Block):
    """x' = 2 t x (1 - x), which depends on time so that the stage times count."""

    x = Variable(0.2)

    def equations(self):
        yield der(self.x) == 2 * time * self.x * (1 - self.x)


class HiddenLogistic(Block):
    """The same, with the rate behind an equation that has no closed-form solution."""

    x = Variable(0.2)
    rate = Variable(0.1)

    def equations(self):
        wanted = 2 * time * self.x * (1 - self.x)
        yield der(self.x) == self.rate
        yield self.rate + exp(self.rate) == wanted + exp(wanted)


class Loops(Block):
    u = Input(1.0, min=0, max=2)
    x = Variable([0.3, 0.4], size=2)
    a = Variable(0.5)
    b = Variable(0.5)

    def equations(self):
        yield der(self.x[0]) == self.a - self.x[0]
        yield der(self.x[1]) == self.u - self.b * self.x[1]
        yield self.b**3 + self.b == self.x[0] * self.u
        yield exp(self.a) + self.a + self.b == 2 + self.x[1]


class Oscillator(Block):
    damping = Parameter(0.3)
    force = Input(1.0)
    position = Variable(1.0)
    speed = Variable(0.0)

    def equations(self):
        yield der(self.position) == self.speed
        yield der(self.speed) == self.force + 0.5 - 40 * self.position - self.damping * self.speed


class Tank(Block):
    lag = Parameter(20.0)
    feed = Input(1.0, min=0, max=3)
    level = Variable(2.0, min=0)
    reading = Variable(1.0)

    def equations(self):
        yield 10 * der(self.level) == self.feed - 0.6 * sqrt(self.level)
        yield self.lag * der(self.reading) == self.level - self.reading


class Counter(Block):
    sample_time = 0.5
    u = Input(1.0)
    x = Variable(0.5)

    def equations(self):
        yield next_value(self.x) == 0.5 * self.x**2 + self.u


class AllToAll(Block):
    """Dense enough that the linear solve takes loops in place of straight-line code."""

    u = Input(1.0)
    x = Variable(np.linspace(0.1, 1, 16), size=16)

    def equations(self):
        yield der(self.x) == self.u - self.x * (self.x * self.x).sum()


def start_of(block):
    system = system_of(block.compile())
    u, p = column_of(system.inputs), column_of(system.parameters)
    return system, [*consistent_start(system, None, u, p), u, p, 0.0]


@pytest.mark.parametrize("block", [Logistic, HiddenLogistic])
@pytest.mark.parametrize(("integrator", "order"), [("rk4", 4), ("radau3", 3), ("radau5", 5)])
def test_order_of_convergence(block, integrator, order):
    system, start = start_of(block())
    steps = [discretize(system, 2.0, integrator=integrator, substeps=count) for count in (16, 32)]
    coarse, fine = (
        max(abs(float(step.advance(*start, end)[0]) - 1 / (1 + 4 * np.exp(-(end**2)))) for end in (1.0, 1.5, 2.0))
        for step in steps
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize(
    ("block", "integrator"),
    [
        *((block, name) for block in (Tank, Loops) for name in ("rk4", "radau3", "radau5")),
        (AllToAll, "radau5"),
        *((block, "auto") for block in (Tank, Loops, AllToAll)),
        (Oscillator, "exact"),
        (Counter, "auto"),
    ],
)
def test_jacobians_match_finite_differences(block, integrator):
    system, (x, z, u, *rest) = start_of(block())
    step = discretize(system, 1.0, integrator=integrator, substeps=None if integrator == "auto" else 3)

    def reached(both):
        return step.advance(both[: x.size], z, both[x.size :], *rest, 1.0)[0].full().ravel()

    point = np.concatenate([x, u])
    expected = np.column_stack([(reached(point + d) - reached(point - d)) / 2e-6 for d in 1e-6 * np.eye(point.size)])
    *_, A, B = step.jacobians(x, z, u, *rest, 1.0)
    np.testing.assert_allclose(ca.horzcat(A, B).full(), expected, atol=1e-7)

    seeds = np.random.default_rng(0).standard_normal((point.size, 3))
    factors = step.linearize(x, z, u, *rest, 1.0)[3]
    applied = step.apply(ca.MX(factors), ca.MX(ca.DM(seeds[: x.size])), ca.MX(ca.DM(seeds[x.size :])))
    np.testing.assert_allclose(ca.evalf(applied), expected @ seeds, atol=1e-6)


@pytest.mark.parametrize(("dt", "damping"), [(2.0, 0.3), (0.1, 0.3), (2.0, 25.0), (2.0, 1e5), (500.0, 0.01)])
def test_a_linear_model_steps_exactly_also_with_other_data(dt, damping):
    system, (x, z, u, _, t) = start_of(Oscillator())
    step = discretize(system, 2.0)
    whole = expm(dt * np.array([[0, 1, 0], [-40, -damping, 1.5], [0, 0, 0]]))
    reached, *_, A, _ = step.jacobians(x, z, u, damping, t, dt)
    np.testing.assert_allclose(reached.full().ravel(), (whole @ [*x, 1])[:2], atol=1e-10)
    np.testing.assert_allclose(A, whole[:2, :2], atol=1e-10)


def test_a_switch_is_not_taken_for_linear():
    class Thermostat(Block):
        x = Variable(0.0)

        def equations(self):
            yield der(self.x) == where(self.x < 5, 1.0, 0.0) - 0.1 * self.x

    system, (_, *rest) = start_of(Thermostat())
    assert float(discretize(system, 1.0).advance(8, *rest, 1.0)[0]) == pytest.approx(8 * np.exp(-0.1), rel=1e-6)


@pytest.mark.parametrize(
    ("lag", "integrator"), [(20.0, "auto"), (1e-5, "auto"), (20.0, "rk4"), (1.0, "radau3"), (1e-5, "radau5")]
)
@pytest.mark.parametrize("tolerance", [1e-4, 1e-7])
def test_the_chosen_step_meets_its_tolerance(lag, integrator, tolerance):
    system, (x, z, _, p, t) = start_of(Tank(lag=lag))
    step = discretize(system, 8.0, integrator=integrator, tolerance=tolerance)
    truth = Tank(lag=lag).compile().simulate([0, 8.0], inputs={"feed": 1.7}, rtol=1e-11)
    reached = step.advance(x, z, 1.7, p, t, 8.0)[0].full().ravel()
    np.testing.assert_allclose(reached, [truth["level"][-1], truth["reading"][-1]], rtol=10 * tolerance)


def test_a_discrete_model_takes_whole_samples():
    system, start = start_of(Counter())
    assert float(discretize(system, 1.0).advance(*start, 1.0)[0]) == 0.5 * 1.125**2 + 1
    with pytest.raises(ModelError, match="whole multiple"):
        discretize(system, 0.7)


def test_collocation_equations_hold_where_the_step_ends():
    system, (x, z, u, p, t) = start_of(Loops())
    step = discretize(system, 1.0, integrator="radau3", substeps=2)
    stages = ca.SX.sym("stages", step.equations.size1_in(0))
    residual, _ = step.equations(stages, x, u, p, t, 1.0)
    found = ca.rootfinder("root", "newton", {"x": stages, "g": residual})(np.tile([*x, *z], 4), [])
    np.testing.assert_allclose(step.equations(found, x, u, p, t, 1.0)[1], step.advance(x, z, u, p, t, 1.0)[0])


def test_an_observer_solves_the_loops_from_a_poor_guess():
    system, (x, z, u, p, t) = start_of(Loops())
    (a, b), _, C, D = (part.full() for part in observe(system, ["a", "b"]).jacobians(x, z + 8, u, p, t))
    assert b**3 + b == pytest.approx(0.3)
    assert np.exp(a) + a + b == pytest.approx(2.4)
    np.testing.assert_allclose([*C[1], *D[1]], np.array([1, 0, 0.3]) / (3 * b**2 + 1), atol=1e-12)


@pytest.mark.parametrize("block", [Tank, AllToAll])
def test_a_step_that_fails_gives_nan_quietly(block, capfd):
    system, (x, *rest) = start_of(block())
    step = discretize(system, 1.0, integrator="radau5", substeps=1)
    assert np.isnan(step.jacobians(x * (-1 if block is Tank else np.nan), *rest, 1.0)[0].full()).all()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": -1}, "dt must be a positive"),
        ({"dt": 1, "substeps": 0}, "substeps must be"),
        ({"dt": 1, "integrator": "euler"}, "Unknown integrator"),
        ({"dt": 1, "integrator": "exact"}, "linear in its states"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ModelError, match=message):
        discretize(start_of(Tank())[0], **options)
