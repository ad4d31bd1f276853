import itertools

import numpy as np
import pytest
from scipy.optimize import brentq

import flowsheet as fs
from flowsheet import Input, Parameter, Variable, der
from flowsheet.compiler.system import names_of
from support.equations import block, read, system

INVERTIBLE = {
    "affine": lambda x: 3 - (2 * x + 1) / 4,
    "repeated": lambda x: 3 * x - (x + 1) / 5,
    "reciprocal": lambda x: 1 / (1 + x),
    "quotient": lambda x: 3 / (2 - x),
    "relative volatility": lambda x: 1.5 * x / (1 + 0.5 * x),
    "Arrhenius": lambda x: 5 * fs.exp(-2 / x),
    "pH": lambda x: 10 ** (-x),
    "log10": fs.log10,
    "root": fs.sqrt,
    "fractional power": lambda x: x**0.8,
    "fourth power": lambda x: x**4,
    "tanh": fs.tanh,
    "sinh": fs.sinh,
    "asinh": fs.asinh,
    "erf": fs.erf,
    "atan": fs.atan,
    "asin": fs.asin,
    "acos": fs.acos,
    "switched": lambda x: fs.where(fs.time < 1, 2 * x, 3 * x),
}


@pytest.mark.parametrize("name", INVERTIBLE)
@pytest.mark.parametrize("swap", [False, True])
def test_an_invertible_equation_is_solved_symbolically(name, swap):
    def equations(b):
        yield b.y == INVERTIBLE[name](b.truth)
        yield (b.y == INVERTIBLE[name](b.x)) if swap else (INVERTIBLE[name](b.x) == b.y)

    compiled = system(equations, x=Variable(min=0), y=Variable(), truth=Input(0.37))
    assert not compiled.algebraics
    assert read(compiled)["x"] == pytest.approx(0.37, rel=1e-12)


def test_a_square_takes_the_root_that_the_bounds_or_the_guess_ask_for():
    def equations(b):
        yield b.x**2 == 4

    assert read(system(equations, x=Variable(max=0)))["x"] == -2
    assert names_of(system(equations, x=Variable(-1.0)).algebraics) == ("x",)
    assert block(equations, x=Variable(-1.0)).compile().steady_state()["x"] == pytest.approx(-2)


def recycle(b):
    yield b.total == b.feed + b.back
    yield b.back == b.fraction * b.total
    yield b.total * b.c == b.feed * 2 + b.back * 0.5 * b.c


def recycle_system(feed, fraction):
    return system(recycle, feed=feed, fraction=fraction, total=Variable(1.0), back=Variable(), c=Variable())


@pytest.mark.parametrize("fraction", [lambda: Parameter(0.6), lambda: Input(0.6, min=0, max=0.9)])
def test_a_plain_recycle_needs_no_iteration(fraction):
    compiled = recycle_system(Input(2.0), fraction())
    assert not compiled.algebraics
    assert read(compiled)["total"] == pytest.approx(5)
    assert read(compiled)["c"] == pytest.approx(8 / 7)
    assert read(compiled, fraction=0.0)["total"] == 2  # no pivot was the fraction


def test_a_linear_loop_whose_determinant_may_vanish_is_torn():
    assert len(recycle_system(Input(2.0), Input(0.6, min=0, max=1)).algebraics) == 1


def test_a_tear_does_not_divide_by_a_flow_that_may_be_zero():
    def equations(b):
        yield b.load == b.flow * b.c
        yield b.c + fs.tanh(b.c) + b.load + fs.tanh(b.load) == 1

    for preferred in ("load", "c"):
        example = block(equations, flow=Input(1.0, min=0), load=Variable(), c=Variable())
        setattr(example, preferred, 0.5)
        point = example.compile().steady_state(inputs={"flow": 0.0})
        assert point["c"] == pytest.approx(brentq(lambda c: c + np.tanh(c) - 1, 0, 1))


def test_the_tear_is_the_variable_with_a_guess_whatever_the_order():
    written = [
        lambda b: b.p == fs.cos(b.q),
        lambda b: b.q == 0.5 * fs.sin(b.r),
        lambda b: b.r == 1 + fs.cos(b.p),
    ]
    for order in itertools.permutations(range(3)):
        for guessed in ("q", None):
            example = block(
                lambda b, order=order: [written[i](b) for i in order], **{"pqr"[i]: Variable() for i in order}
            )
            if guessed:
                example.q = 0.4
            assert names_of(example.compile()._system.algebraics) == (guessed or "p",)


@pytest.mark.parametrize("seed", range(5))
def test_a_hydraulic_network_stays_explicit(seed):
    random = np.random.default_rng(seed)
    nodes = 12
    pipes = [(int(random.integers(node)), node) for node in range(1, nodes)]
    pipes += [tuple(map(int, random.choice(nodes, 2, replace=False))) for _ in range(5)]
    resistance, demand = 10 ** random.uniform(6, 9, len(pipes)), random.uniform(0, 1e-4, nodes)
    incidence = np.zeros((len(pipes), nodes))
    for row, (a, b) in enumerate(pipes):
        incidence[row, [a, b]] = 1, -1

    def equations(b):
        yield incidence @ b.p == b.resistance * b.q
        yield (incidence.T @ b.q)[1:] == -demand[1:]
        yield b.p[0] == 5e5

    compiled = system(equations, p=Variable(size=nodes), q=Variable(size=len(pipes)), resistance=Parameter(resistance))
    laplacian = incidence.T @ (incidence / resistance[:, None])
    drops = np.linalg.solve(laplacian[1:, 1:], -demand[1:])
    assert not compiled.algebraics
    np.testing.assert_allclose([read(compiled)[f"p[{i}]"] - 5e5 for i in range(1, nodes)], drops, rtol=1e-8)


@pytest.mark.parametrize("order", [1, 3])
def test_a_long_two_way_chain_is_solved_without_the_blow_up_of_shooting(order):
    """Marching through 150 cells would amplify rounding errors by 1e62."""
    cells = 150

    def equations(b):
        yield b.flux == b.k * (fs.concatenate([1.0, b.c[:-1]]) - b.c)
        yield b.flux - fs.concatenate([b.flux[1:], 0.0]) == (b.c + b.c**order) / 2

    point = block(equations, c=Variable(0.0, size=cells), flux=Variable(size=cells), k=Parameter(1.0)).compile()
    c = np.concatenate([[1.0], point.steady_state()["c"]])
    assert bool(point._system.algebraics) == (order > 1)
    np.testing.assert_allclose(np.diff(c, 2), (c + c**order)[1:-1] / 2, atol=1e-8)
    assert c[11] / c[10] == pytest.approx((3 - 5**0.5) / 2 if order == 1 else 0.5, rel=1e-3)


def test_coupled_derivatives_stay_an_ode():
    def equations(b):
        yield der(b.x * b.y) == 0
        yield der(b.x + b.y) == b.x - b.y

    model = block(equations, x=Variable(3.0), y=Variable(1.0)).compile()
    assert not model._system.algebraics
    assert model.simulate([0, 1], rtol=1e-10)["x"][-1] == pytest.approx(3 * np.e, rel=1e-7)


def test_deep_expressions_and_long_chains_meet_no_recursion_limit():
    size = 1500

    def equations(b):
        yield b.v[0] == b.x
        yield b.v[1:] == b.v[:-1] + 1
        yield b.total == sum(b.v[i] for i in range(size)) + 0.5 * b.half
        yield b.half * b.v[size - 1] == 1499 * b.total
        yield der(b.x) == -b.total

    compiled = system(equations, x=Variable(0.0, min=0), v=Variable(size=size), total=Variable(), half=Variable())
    assert not compiled.algebraics
    assert read(compiled)["total"] == pytest.approx(size * (size - 1))
