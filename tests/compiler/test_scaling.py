import casadi as ca
import numpy as np
import pytest

from flowsheet import Input, Parameter, Variable, der, log10, smooth_sqrt, sqrt
from support.equations import block, start, system


def nominal(compiled, name):
    return compiled.signal(name).nominal


def test_a_declared_nominal_stands_and_a_start_gives_one():
    compiled = system(lambda b: [der(b.x) == -b.x, der(b.y) == -b.y], x=Variable(3e-5), y=Variable(1.0, nominal=50))
    assert (nominal(compiled, "x"), nominal(compiled, "y")) == (3e-5, 50)


@pytest.mark.parametrize("size", [1e-9, 1e-3, 1e7])
def test_states_that_start_at_zero_get_the_size_that_they_will_reach(size):
    def equations(b):
        yield b.load == b.flow * b.c
        yield 50 * der(b.c) == b.flow * b.feed - b.load
        yield 50 * der(b.later) == b.load - b.flow * b.later
        yield der(b.total) == b.later / 25

    zeros = {name: Variable() for name in ("c", "load", "later", "total")}
    declarations = dict(zeros, feed=Parameter(size), flow=Input(2.0))
    model = block(equations, **declarations).compile()
    for name in zeros:
        assert size / 10 < nominal(model._system, name) < size * 10
    assert model.simulate([0, 25])["later"][-1] == pytest.approx(size * (1 - 2 / np.e), rel=1e-4)


def test_a_tank_that_starts_empty():
    compiled = system(lambda b: [der(b.h) == 1e-2 - sqrt(b.h)], h=Variable(0.0, min=0))
    assert 1e-5 < nominal(compiled, "h") < 1e-2  # it settles at 1e-4


def test_a_difference_that_is_zero_but_for_rounding_gets_the_size_of_its_terms():
    compiled = system(lambda b: [b.error == b.a + b.b - 0.3], a=Input(0.1), b=Input(0.2), error=Variable())
    assert 0.05 < nominal(compiled, "error") < 1


def test_the_tail_of_a_profile_is_not_scaled_to_nothing():
    def equations(b):
        yield from (der(b.x[k]) == b.x[max(k - 1, 0)] - b.x[k] for k in range(3))

    compiled = system(equations, x=Variable([1.0, 1e-3, 1e-22]))
    assert [state.nominal for state in compiled.states] == pytest.approx([1, 1e-3, 1e-3], rel=0.05)


def test_with_nothing_to_go_by_the_bounds_or_one():
    compiled = system(
        lambda b: [der(b.x) == 0, der(b.y) == 0], x=Variable(0.0, min=0, max=40), y=Variable(), k=Parameter(0.0)
    )
    assert [signal.nominal for signal in compiled.variables] == [40, 1, 1]


def water(b):
    yield b.H * b.OH == 1e-14
    yield b.OH - b.H == b.base
    yield b.pH == -log10(b.H)


def test_a_residual_of_tiny_terms_is_scaled_to_order_one():
    compiled = system(
        water, H=Variable(1e-7, min=0), OH=Variable(1e-7, min=0), pH=Variable(), base=Input(0.0, nominal=1e-3)
    )
    (tear,) = compiled.algebraics
    slope = float(compiled.dynamics.factory("slope", list("xzupt"), ["jac:residual:z"])(*start(compiled)))
    assert 0.1 < abs(slope) * tear.nominal < 10


@pytest.mark.parametrize("base", [-1e-3, -1e-6, 0.0, 1e-6, 1e-3])
def test_ph_is_found_on_both_sides_of_neutral(base):
    model = block(water, H=Variable(1e-7, min=0), OH=Variable(1e-7, min=0), pH=Variable(), base=Input(0.0)).compile()
    exact = 7 + float(ca.asinh(base / 2e-7)) / np.log(10)
    assert model.steady_state(inputs={"base": base})["pH"] == pytest.approx(exact, abs=1e-5)


def test_joined_tanks_that_start_empty_get_like_sizes():
    def equations(b):
        first, second = smooth_sqrt(b.h1 - b.h3, 0.01), smooth_sqrt(b.h3 - b.h2, 0.01)
        yield 154 * der(b.h1) == b.pump - 10 * first
        yield 154 * der(b.h3) == 10 * (first - second)
        yield 154 * der(b.h2) == 10 * second - 13 * smooth_sqrt(b.h2, 0.01)

    levels = {name: Variable(0.0, min=0, max=62) for name in ("h1", "h2", "h3")}
    compiled = system(equations, pump=Input(0.0, min=0, max=100), **levels)
    assert all(6 < nominal(compiled, name) <= 62 for name in levels)
