"""Derivatives that occur only in combinations, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, null_space

from estimators import EKF
from flowsheet import Block, Input, ModelError, Parameter, Ramp, Variable, der

TIMES = np.linspace(0, 3, 7)


class Coupling(Block):
    """A source, a resistor, a capacitor and a resistor to the ground."""

    source, share = Input(1.0), Parameter(1.0)
    a, b = Variable(0.5), Variable(0.5)

    def equations(self):
        yield der(self.a - self.share * self.b) == self.source - self.a
        yield self.share * der(self.b) - der(self.a) + der(self.share) * self.b == -self.b


def test_the_charge_of_a_floating_capacitor_does_not_jump_with_its_source():
    model = Coupling().compile()
    assert len(model.states) == 1
    assert_allclose(model.simulate(TIMES)["b"], np.exp(-TIMES / 2) / 2, rtol=1e-6)
    stepped = model.simulate(TIMES, initial={"a": 1, "b": 0}, inputs={"source": {1: 3}})
    assert_allclose(stepped["b"], (TIMES >= 1) * np.exp(-(TIMES - 1) / 2), atol=1e-6)
    assert_allclose(model.linearize(outputs="a").poles, [-0.5])
    assert model.steady_state()["a"] == pytest.approx(1)
    assert EKF(model, 1.0, sensors={"b": 0.1}).predict()["b"] == pytest.approx(np.exp(-0.5) / 2, rel=1e-3)


def test_a_parameter_in_the_combination_stays_one():
    model = Coupling().compile()
    run = model.simulate(TIMES, parameters={"share": 3}, initial={"a": 0.5})
    assert_allclose(run["b"], np.exp(-TIMES / 4) / 2, rtol=1e-6)
    # With s = 1 + share, the charge is 1 - s b, so (s b)' = -b.
    run = model.simulate(TIMES, parameters={"share": Ramp({0: 1, 3: 4})})
    assert_allclose(run["b"], 2 / (2 + TIMES) ** 2, rtol=1e-6)


def test_a_combination_that_changes_with_the_states():
    class Product(Block):
        a, b = Variable(1.0), Variable(2.0)

        def equations(self):
            yield der(self.a * self.b) == -2 * self.a
            yield der(self.a * self.b) == -self.b

    assert_allclose(Product().compile().simulate(TIMES[:4])["a"], 1 - TIMES[:4] / 2, rtol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_random_singular_mass_matrices(seed):
    random = np.random.default_rng(seed)
    rank = 1 + seed % 4
    left, right = random.integers(-3, 4, (5, rank)) + np.eye(5, rank) / 2, random.normal(size=(rank, 5))
    slopes = -3 * np.eye(5) + random.normal(size=(5, 5))
    # left (right x)' = slopes x, so x = spread w for w = right x.
    spread = np.linalg.inv(np.vstack([right, null_space(left.T).T @ slopes]))[:, :rank]
    rates, start = np.linalg.pinv(left) @ slopes @ spread, random.normal(size=rank)

    class Linear(Block):
        x = Variable(list(spread @ start))

        def equations(self):
            yield (left @ right) @ der(self.x) == slopes @ self.x

    end = 1 / np.abs(np.linalg.eigvals(rates)).max()
    assert_allclose(Linear().compile().simulate([0, end])["x"][-1], spread @ expm(end * rates) @ start, atol=1e-5)


def test_equations_that_do_repeat_each_other_are_still_refused():
    class Twice(Coupling):
        def equations(self):
            yield der(self.a - self.b) == self.b - self.a
            yield der(self.b - self.a) == self.a - self.b

    with pytest.raises(ModelError, match=r"do not determine|not independent"):
        Twice().compile()
