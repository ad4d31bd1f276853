import numpy as np
import pytest
from numpy.testing import assert_allclose

from flowsheet import Model, ModelError, SolverError
from support.small_models import Blend, Cubic, Savings, Surge, TwoTanks


def test_two_tanks_by_hand():
    model = TwoTanks().compile()
    linear = model.linearize(model.steady_state(inputs={"pump": 12}), outputs=["outflow", "pump"])
    rate = 3 / (2 * 4 * 28)
    assert_allclose(linear.A, [[-rate, 0], [rate, -rate]])
    assert_allclose(linear.B, [[1 / 28], [0]])
    assert_allclose(linear.C, [[0, 3 / 8], [0, 0]])
    assert_allclose(linear.D, [[0], [1]])
    assert_allclose(linear.gain, [[1], [1]])
    assert (linear.states, linear.inputs, linear.outputs) == (("upper", "lower"), ("pump",), ("outflow", "pump"))
    assert_allclose(model.linearize().C, np.eye(2))
    with pytest.raises(SolverError, match="'upper'"):
        model.linearize({"upper": 0})


def test_a_dae_is_exact_away_from_rest():
    linear = Cubic().compile().linearize({"x": 0.3, "u": 2.0}, outputs="z")
    assert_allclose([linear.A, linear.B, linear.C, linear.D], [[[-1]], [[1]], [[-1]], [[1]]], rtol=1e-10)


def test_discrete_static_and_integrating_models():
    assert_allclose(Savings().compile().linearize().gain, [[5]])
    assert_allclose(Blend().compile().linearize(outputs="c").gain, [[0.3 * 3 / 16, -0.3 / 16]])
    surge = Surge().compile().linearize({"c": 1.0})
    assert_allclose(surge.gain, [[np.inf, -np.inf, 0], [0, 0, 1]])


def test_matrices_come_back_and_the_discrete_form_samples_the_continuous():
    rng = np.random.default_rng(0)
    A, B, C, D = (rng.normal(size=shape) for shape in [(3, 3), (3, 2), (2, 3), (2, 2)])
    model = Model.from_matrices(A, B, C, D)
    linear = model.linearize(outputs="y")
    for found, given in zip((linear.A, linear.B, linear.C, linear.D), (A, B, C, D), strict=True):
        assert_allclose(found, given)
    held = linear.discretize("250 ms")
    sampled = Model.from_matrices(held.A, held.B, held.C, held.D, dt=held.dt)
    run = {"inputs": {"u[0]": {0.5: 1.0}, "u[1]": -1}, "initial": {"x": [1, 2, 3]}}
    assert_allclose(sampled.simulate([0, 1, 2], **run)["y"], model.simulate([0, 1, 2], **run)["y"], rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": [[1, 2]]}, "A has shape"),
        ({"B": np.ones((3, 1))}, "B has shape .* 2 rows"),
        ({"C": [[np.nan, 1]]}, "not finite"),
        ({"states": ["a"]}, "2 names"),
        ({"states": ["a", "a"]}, "used twice"),
        ({"dt": -1}, "positive"),
        ({"time_unit": "kg"}, "kg"),
    ],
)
def test_bad_matrices_are_named(arguments, message):
    with pytest.raises(ModelError, match=message):
        Model.from_matrices(**{"A": np.eye(2)} | arguments)
