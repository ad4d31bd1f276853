import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flowsheet import Block, Flowsheet, Input, Parameter, Variable, der, exp, sqrt
from flowsheet.compiler.folding import fold_constants
from flowsheet.model.model import system_of
from support.equations import start, system

BOOKKEEPING = (ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST)


def operations(function):
    return sum(function.instruction_id(step) not in BOOKKEEPING for step in range(function.n_instructions()))


def assert_as_lean(compiled, by_hand):
    x, z, u, p, t = compiled.symbols()
    reference = ca.Function("by_hand", [x, z, u, p, t], [ca.vertcat(*by_hand(*ca.vertsplit(ca.vertcat(x, u, p))))])
    np.testing.assert_allclose(compiled.dynamics(*start(compiled))[0], reference(*start(compiled)), rtol=1e-13)
    assert operations(compiled.dynamics) <= operations(reference)


def test_the_product_rule_leaves_the_textbook_balance():
    def equations(b):
        volume = b.area * b.h
        yield b.out == b.k * sqrt(b.h)
        yield der(volume) == b.flow - b.out
        yield der(volume * b.c) == b.flow * b.feed - b.out * b.c - volume * exp(-b.k) * b.c

    compiled = system(
        equations,
        h=Variable(2.0),
        c=Variable(0.3),
        out=Variable(),
        flow=Input(1.5),
        feed=Input(0.9),
        area=Parameter(3.0),
        k=Parameter(0.7),
    )
    assert_as_lean(
        compiled, lambda h, c, F, c0, A, k: [(F - k * ca.sqrt(h)) / A, F * (c0 - c) / (A * h) - ca.exp(-k) * c]
    )


def test_units_that_cancel_leave_no_factors():
    class Tank(Block):
        level = Variable(1.0, "m")
        temperature = Variable(300.0, "K")
        inflow = Parameter(0.0, "m^3/s")
        warm = Parameter(300.0, "K")
        area = Parameter(1.0, "m^2")
        k = Parameter(1.0, "m^2.5/s")

        def equations(self):
            yield self.area * der(self.level) == self.inflow - self.k * sqrt(self.level)
            yield self.area * self.level * der(self.temperature) == self.inflow * (self.warm - self.temperature)

    plant = Flowsheet(time_unit="min")
    plant.h, plant.T = Variable(8.0, "cm"), Variable(20.0, "degC")
    plant.F, plant.T0 = Input(9.0, "cm^3/min"), Input(60.0, "degC")
    plant.A, plant.k = Parameter(28.0, "cm^2"), Parameter(3.1, "cm^2.5/min")
    plant.tank = Tank(level=plant.h, temperature=plant.T, inflow=plant.F, warm=plant.T0, area=plant.A, k=plant.k)
    assert_as_lean(
        system_of(plant.compile()), lambda h, T, F, T0, A, k: [(F - k * ca.sqrt(h)) / A, F * (T0 - T) / (A * h)]
    )


def test_a_term_that_is_written_twice_is_computed_once():
    def equations(b):
        yield der(b.a) == -exp(b.a * b.b)
        yield der(b.b) == exp(b.b * b.a)

    assert operations(system(equations, a=Variable(1.0), b=Variable(2.0)).dynamics) == 3


SYMBOLS = [ca.SX.sym(name) for name in "abc"]
STEPS = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a / (0.5 + 3 * ca.fabs(b)),
    lambda a, b: -a,
    lambda a, b: ca.sqrt(2 * a**2 + 0.1),
    ca.fmax,
    ca.fmin,
    lambda a, b: ca.tanh(a),
    lambda a, b: ca.if_else(a > b + 0.123, a, 2 * b),
]
LEAVES = st.sampled_from([*SYMBOLS, *SYMBOLS, *map(ca.SX, (0, 1, -1, 2, 0.01, -60, 273.15))])
TREES = st.recursive(LEAVES, lambda tree: st.builds(lambda f, a, b: f(a, b), st.sampled_from(STEPS), tree, tree))


@settings(max_examples=100)
@given(st.lists(TREES, min_size=1, max_size=3))
def test_folding_changes_no_value(trees):
    point = ca.vcat(SYMBOLS)
    before = ca.Function("before", [point], [ca.densify(ca.vcat(trees))])
    after = ca.Function("after", [point], [ca.vcat(fold_constants(before, SYMBOLS))])
    for values in ([0.7, -1.3, 2.9], [-4.1, 0.2, 0.0]):
        assert after(values).nonzeros() == pytest.approx(before(values).nonzeros(), rel=1e-10, abs=1e-10)
