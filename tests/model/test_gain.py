"""The steady-state gain of models that integrate in part, against closed forms."""

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose

from flowsheet import Model, ModelError

INF = np.inf
SLOW = 1e-9
# A, B, C and the gain
CASES = {
    "a level beside a lag": ([[-2, 0], [0, 0]], [[1, 0], [-1, 1]], np.eye(2), [[0.5, 0], [-INF, INF]]),
    "the last of a chain of integrators decides": (
        [[0, 0, 0], [-1, 0, 0], [0, 1, 0]],
        [[1, 0], [0, 0], [5, 0]],
        np.eye(3),
        [[INF, 0], [-INF, 0], [-INF, 0]],
    ),
    "a total that one input only moves about": (
        [[-0.3, 0.1], [0.3, -0.1]],
        [[-1, 1], [1, 0]],
        [[1, 0], [1, 1], [3, -1]],
        [[-2.5, INF], [0, INF], [-10, 7.5]],
    ),
    "two free masses on a spring": (
        [[0, 1, 0, 0], [-3, -0.7, 3, 0.7], [0, 0, 0, 1], [1, 0.7 / 3, -1, -0.7 / 3]],
        [[0, 0], [1, 1], [0, 0], [0, -1 / 3]],
        [[1, 0, 0, 0], [1, 0, -1, 0], [0, 1, 0, 0]],
        [[INF, 0.25], [0.25, 1 / 3], [INF, 0]],
    ),
    "the integral of a response that dies out": (
        [[-4, 0, 0], [-4, 0, 0], [1, 0, 0]],
        [[1], [1], [0]],
        np.eye(3),
        [[0.25], [0.25], [INF]],
    ),
    "a slow leak from a fast exchange": (
        [[-1, 1, 0], [1, -1 - SLOW, 0], [0, SLOW, 0]],
        [[1], [0], [0]],
        [[0, 1, 0], [1, -1, 0], [0, 0, 1]],
        [[1 / SLOW], [1], [INF]],
    ),
    "a slow and a fast reaction in a closed batch": (
        [[-1, 1, 0], [1, -1 - SLOW, SLOW], [0, SLOW, -SLOW]],
        [[-1, 0], [0, 0], [1, SLOW]],
        [[0, 0, 1], [1, 1, 1]],
        [[(2 / SLOW + 1) / 3, INF], [0, INF]],
    ),
}


def gain(A, B, C, dt=None):
    return Model.from_matrices(A, B, C, dt=dt).linearize(outputs="y").gain


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("form", ["continuous", "discrete", "sampled"])
def test_closed_forms_in_any_units(name, form):
    A, B, C, expected = (np.array(part, float) for part in CASES[name])
    random = np.random.default_rng(1)
    for decades in (0, 3, 9, 9, 9):
        x, u, y = (10 ** random.uniform(-decades, decades, size) for size in (len(A), B.shape[1], len(C)))
        a, b, c = A * x[:, None] / x, B * x[:, None] / u, C * y[:, None] / x
        if form == "sampled":
            found = Model.from_matrices(a, b, c).linearize(outputs="y").discretize(7.0).gain
        else:
            found = gain(a, b, c) if form == "continuous" else gain(np.eye(len(A)) + a / 10, b / 10, c, dt=1)
        assert_allclose(found * u / y[:, None], expected, rtol=1e-5)


def test_random_networks_agree_with_exact_arithmetic():
    random, s = np.random.default_rng(2), sympy.Symbol("s")
    for _ in range(25):
        rates = random.integers(1, 9, (5, 5)) * 10 ** random.integers(0, 7, (5, 5)) * (random.random((5, 5)) < 0.3)
        A, B = rates - np.diag(rates.sum(axis=0)), np.array([[1, 1, 0], [-1, 0, 0], [0, 0, 0], [0, 0, 0], [0, 0, 0]])
        resolvent = (s * sympy.eye(5) - sympy.Matrix(A)).to_DM().to_field().inv().to_Matrix() * sympy.Matrix(B)
        tiny = np.array(resolvent.subs(s, sympy.Rational(1, 10**60)), float)
        expected = np.where(np.abs(tiny) > 1e30, np.copysign(INF, tiny), np.where(np.abs(tiny) < 1e-30, 0, tiny))
        assert_allclose(gain(A / 7, B / 7, np.eye(5)), expected, rtol=1e-7)


def test_a_long_closed_chain_whose_far_end_is_all_but_empty():
    n, forward = 300, 0.5
    rates = np.eye(n, k=1) + forward * np.eye(n, k=-1)
    B = np.eye(n)[:, :1] - np.eye(n)[:, -1:]
    # The same flux passes each link, and the total stays.
    rest = forward ** np.arange(n)
    expected = (n * rest / rest.sum() - 1) / (1 - forward)
    assert_allclose(gain(rates - np.diag(rates.sum(axis=0)), B, np.eye(n))[:, 0], expected, rtol=1e-9)


def test_a_total_is_seen_through_the_rounding_of_a_short_sample():
    A = np.eye(2) + 1e-5 * np.array([[-0.3, 0.1], [0.3, -0.1]])
    assert_allclose(gain(A, [[-1e-5, 1e-5], [1e-5, 0]], [[1, 0]], dt=1), [[-2.5, INF]])


def test_only_a_gain_with_nothing_finite_is_refused():
    with pytest.raises(ModelError, match="integrates"):
        gain([[0, 0], [1, 0]], [[1], [0]], np.eye(2))
    assert_allclose(gain(np.diag([-1, -1e-20]), [[1], [1]], np.eye(2)), [[1], [1e20]])
