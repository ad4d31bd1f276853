"""What the guessed sizes must not depend on, and how near they come to what the states reach."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from flowsheet import Input, Parameter, Variable, cos, der, exp, sin, smooth_sqrt, sqrt
from flowsheet.compiler.report import report
from flowsheet.compiler.system import column_of
from flowsheet.language.flatten import flatten
from flowsheet.model.model import system_of
from library import plants
from support.control_problems import PROBLEMS
from support.equations import system


class Plant(NamedTuple):
    rates: object  # of the states, from the states and then the inputs
    start: list
    ranges: list  # of the inputs, which start at zero; None for no bounds
    duration: float  # of a typical run, with the inputs at half their upper limits


def cart(x, v, angle, spin, force):
    s, c = sin(angle), cos(angle)
    mass, push = 1.1 - 0.1 * c**2, force - 0.08 * s * spin**2
    return [v, (push + 0.981 * c * s) / mass, spin, (push * c + 1.1 * 9.81 * s) / (0.8 * mass)]


def fed_batch(X, S, P, V, feed):
    growth, dilution = 0.02 * S / (0.05 + S + S**2 / 5), feed / V
    used = 2 * growth * X + 0.004 / 1.2 * X
    return [(growth - dilution) * X, dilution * (200 - S) - used, 0.004 * X - dilution * P, feed]


def robertson(a, b, c):
    return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]


def joined_tanks(first, second, pump):
    between = 10 * smooth_sqrt(first - second, 0.01)
    return [(pump - between) / 154, (between - 13 * smooth_sqrt(second, 0.01)) / 154]


def rod(*values):
    *cells, heated = values
    around = [heated, *cells, cells[-1]]
    return [5 * (around[k] - 2 * cell + around[k + 2]) for k, cell in enumerate(cells)]


def springs(*values):
    places, speeds, around = values[:30], values[30:60], [values[60], *values[:30], values[29]]
    return [*speeds, *(9 * (around[k] - 2 * place + around[k + 2]) for k, place in enumerate(places))]


def pipe(weights):
    """Convection by a difference scheme over the two cells before, the cell itself and the next."""

    def rates(*values):
        *cells, feed = values
        around = [feed, feed, *cells, cells[-1]]
        return [sum(w * c for w, c in zip(weights, around[k : k + 4], strict=True)) for k in range(len(cells))]

    return rates


def ignition(c, product, T):
    rate = 7.2e10 * exp(-8750 / T) * c
    return [1 - c - rate, rate - product, 350 - T + 209 * rate + 2.09 * (300 - T)]


PLANTS = {
    "hanging pole": Plant(cart, [0, 0, math.pi, 0], [(-80, 80)], 0.5),
    "pole at 3.1416": Plant(cart, [0, 0, 3.1416, 0], [(-80, 80)], 0.5),
    "fed batch": Plant(fed_batch, [1, 0.5, 0, 120], [(0, 0.2)], 80),
    "robertson": Plant(robertson, [1, 0, 0], [], 1e4),
    "slow second step": Plant(lambda a, b, c: [-a, a - 1e-7 * b, 1e-7 * b], [2, 0, 0], [], 1e7),
    "barely damped spring": Plant(lambda x, v: [v, -400 * x - 1e-6 * v], [0.01, 0], [], 1),
    "spring at rest": Plant(lambda x, v, force: [v, force - 400 * x - 1e-6 * v], [0, 0], [(-3, 3)], 1),
    "integral control": Plant(lambda y, i, r: [(5 * (r - y) + i - y) / 60, 0.1 * (r - y)], [0, 0], [(0, 7)], 600),
    "joined tanks": Plant(joined_tanks, [0, 0], [(0, 100)], 3000),
    "draining tank": Plant(lambda h, pump: [pump - 0.03 * sqrt(abs(h))], [0], [(0, 2e-3)], 100),
    "washed out": Plant(lambda q, c, u: [u - q, q * (4e-3 - c) / 50], [0, 0], [(0, 2)], 500),
    "saturated uptake": Plant(lambda s, feed: [feed - 2 * s / (0.5 + s)], [0], [(0, 6)], 5),
    "filling against its own pressure": Plant(lambda p, u: [u / (1 + p)], [0], [(0, 4)], 10),
    "rod": Plant(rod, [0] * 40, [(0, 300)], 1000),
    "chain of springs": Plant(springs, [0] * 60, [(0, 0.01)], 50),
    "second-order upwind": Plant(pipe([-0.5, 2, -1.5, 0]), [0] * 50, [(0, 8)], 200),
    "central differences": Plant(pipe([0, 0.6, -0.2, -0.4]), [0] * 50, [(0, 8)], 200),
    "full pipe": Plant(pipe([-0.5, 2, -1.5, 0]), [1] * 50, [(0, 8)], 200),
    "reactor": Plant(ignition, [0.88, 0, 324.5], [], 10),
    "unbounded input": Plant(lambda T, total, heat: [(heat - 30 * T) / 900, T], [20, 0], [None], 100),
}
EACH = pytest.mark.parametrize("plant", PLANTS.values(), ids=PLANTS)


def sizes(plant, units=None, second=1.0, start=None, more=lambda b, x, u: [], **declarations):
    """Of the states and then the inputs, each written in its entry of `units`, and time in `second`."""
    count = len(plant.start)
    names = [f"x{k}" for k in range(count)] + [f"u{k}" for k in range(len(plant.ranges))]
    units = np.ones(len(names)) if units is None else units
    start = np.array([*plant.start, *[0] * len(plant.ranges)] if start is None else start) / units
    for name, value, unit, ends in zip(names, start, units, [None] * count + plant.ranges, strict=True):
        limits = {"min": ends[0] / unit, "max": ends[1] / unit} if ends else {}
        declarations[name] = (Variable if name[0] == "x" else Input)(value, **limits)

    def equations(b):
        values = [getattr(b, name) * float(unit) for name, unit in zip(names, units, strict=True)]
        for name, unit, rate in zip(names, units, plant.rates(*values), strict=False):
            yield der(getattr(b, name)) == rate * float(second / unit)
        yield from more(b, values[:count], values[count:])

    compiled = system(equations, **declarations)
    return column_of([compiled.signal(name) for name in names], "nominal")


@EACH
def test_a_size_is_within_a_factor_of_30_of_what_the_state_reaches(plant):
    inputs = [ends[1] / 2 if ends else 0.0 for ends in plant.ranges]
    run = solve_ivp(
        lambda _, x: plant.rates(*x, *inputs), (0, plant.duration), plant.start, "LSODA", rtol=1e-6, atol=1e-12
    )
    ratios = sizes(plant)[: len(plant.start)] / np.abs(run.y).max(axis=1)
    assert np.abs(np.log(ratios)).max() < np.log(30), ratios


@EACH
@pytest.mark.parametrize("seed", range(3))
def test_a_change_of_units_changes_each_size_by_its_own_factor(plant, seed):
    second, *units = 10 ** np.random.default_rng(seed).uniform(-6, 6, 1 + len(plant.start) + len(plant.ranges))
    assert sizes(plant, np.array(units), second) * units == pytest.approx(sizes(plant), rel=0.05, abs=0)


@EACH
@pytest.mark.parametrize("seed", range(2))
def test_variables_that_nothing_uses_change_no_other_size(plant, seed):
    weights = (10 ** np.random.default_rng(seed).uniform(-9, 9, 5)).tolist()

    def unused(b, x, u):
        yield b.energy == weights[0] * sum(value**2 for value in [*x, *u])
        yield b.room == b.cap - x[-1]
        yield b.root**3 + b.root == weights[1] * sum([*x, *u])
        yield der(b.total) == weights[2] * sum([*x, *u]) + b.energy
        yield der(b.meter) == sum([*x, *u])

    declarations = {name: Variable() for name in ("energy", "room", "root", "total")}
    found = sizes(plant, more=unused, cap=Input(weights[3]), meter=Variable(weights[4]), **declarations)
    assert found == pytest.approx(sizes(plant), rel=1e-9, abs=0)


@EACH
@pytest.mark.parametrize("seed", range(3))
def test_a_trace_gets_the_size_that_zero_would(plant, seed):
    random, from_zero = np.random.default_rng(seed), sizes(plant)
    start = np.array([*plant.start, *[0] * len(plant.ranges)], dtype=float)
    zeros = np.flatnonzero((start == 0) & ([True] * len(plant.start) + [bool(ends) for ends in plant.ranges]))
    chosen = random.choice(zeros, 1) if seed else zeros
    start[chosen] = from_zero[chosen] * 10 ** random.uniform(-12, -6, len(chosen))
    assert sizes(plant, start=start) == pytest.approx(from_zero, rel=1e-9, abs=0)


def test_a_fed_batch_with_a_millionth_of_product():
    plant = PLANTS["fed batch"]
    assert sizes(plant, start=[3.5, 0.3, 1e-6, 120, 0])[2] == sizes(plant, start=[3.5, 0.3, 0, 120, 0])[2] > 0.1


def test_values_that_are_small_and_right_keep_their_sizes():
    def ions(H, OH, acid):
        forming = 1.4e11 * (1e-14 - H * OH)
        return [forming + (acid - H) / 600, forming - OH / 600]

    def radicals(fuel, radical):
        return [-1e3 * fuel * radical, 2e-9 * fuel - 2e9 * radical**2]

    assert list(sizes(Plant(ions, [1e-11, 1e-3], [(0, 0.1)], 0))[:2]) == [1e-11, 1e-3]
    assert list(sizes(Plant(ions, [1e-7, 1e-7], [(0, 0.1)], 0))[:2]) == [1e-7, 1e-7]
    assert list(sizes(Plant(radicals, [1, 1e-9], [], 0))) == [1, 1e-9]
    assert list(sizes(Plant(lambda c, feed: [feed - c], [0], [(0, 1)], 0), start=[5e-6, 5e-6])) == [5e-6, 5e-6]


@pytest.mark.parametrize("angle", [math.pi, 3.1416])
@pytest.mark.parametrize("kind", [Input, Parameter])
def test_a_sine_of_pi_is_no_evidence(angle, kind):
    def equations(b):
        yield b.height == 2 * sin(b.slope)
        yield der(b.v) == 9.81 * sin(b.slope) - b.v

    compiled = system(equations, slope=kind(angle), height=Variable(), v=Variable(0.0))
    assert 0.2 < compiled.signal("height").nominal < 20
    assert 1 < compiled.signal("v").nominal < 100


def test_a_size_never_passes_the_declared_bounds():
    compiled = system(
        lambda b: [der(b.x) == 50 - b.x, der(b.y) == b.x - b.y], x=Variable(0.0, min=0, max=3), y=Variable(0.0)
    )
    assert [state.nominal for state in compiled.states] == pytest.approx([3, 3])


@pytest.mark.parametrize(
    "make", [getattr(plants, name) for name in plants.__all__] + [p.block for p in PROBLEMS.values()]
)
def test_an_ordinary_start_is_the_size(make):
    declared = {item.signal.name: item.signal.nominal for item in flatten(make()).unknowns}
    for state in system_of(make().compile()).states:
        assert not state.value or state.nominal == (declared[state.name] or abs(state.value)), state.name


@pytest.mark.parametrize("name", ["fed_batch", "double_pendulum", "swing_up", "wood_berry"])
def test_the_guesses_of_the_control_problems_are_within_a_factor_of_100_of_a_run(name):
    problem = PROBLEMS[name]
    model = problem.block().compile()
    compiled, times = system_of(model), problem.dt * np.arange(problem.options["horizon"] + 1)
    run = model.simulate(times, inputs={signal.name: signal.max / 2 for signal in compiled.inputs})
    for state in compiled.states:
        assert 0.01 < state.nominal / np.abs(run[state.name]).max() < 100, state.name


def test_the_delays_of_a_discrete_model_get_the_size_of_their_input():
    compiled = system_of(PROBLEMS["wood_berry"].block().compile())
    assert compiled.signal("past_R[6]").nominal == pytest.approx(0.5, rel=0.6)
    assert compiled.signal("lags[2]").nominal == pytest.approx(6.6 * 0.5, rel=0.6)


def test_a_long_chain_with_a_hub_neither_grows_nor_fades():
    def equations(b):
        cells = list(b.cells)
        yield b.mean == sum(cells) / len(cells)
        for cell, before in zip(cells, [b.feed, *cells], strict=False):
            yield der(cell) == before - cell + 1e-6 * (b.mean - cell)

    compiled = system(equations, cells=Variable(0.0, size=1000), mean=Variable(), feed=Input(2e-4))
    assert column_of(compiled.states, "nominal") == pytest.approx(2e-4, rel=0.05)


def test_a_difference_that_cancels_gets_the_size_of_its_terms_and_passes_it_on():
    twins = Plant(lambda a, b, gap, seen, u: [u - a, 3 * (u - b), a - b - gap, gap - seen], [0] * 4, [(0, 6e-3)], 0)
    assert sizes(twins)[:4] == pytest.approx(3e-3, rel=0.5)


@pytest.mark.parametrize("first", [0.0, 1e-12, 4e-3])
def test_damping_is_seen_through_algebraic_loops(first):
    def equations(b):
        for held, out, before in zip(b.held, b.out, [b.feed, *b.out], strict=False):
            yield der(held) == 50 * (before - out)
            yield out + out**3 == held

    compiled = system(equations, held=Variable(first, size=60), out=Variable(size=60), feed=Input(5e-3))
    assert len(compiled.algebraics) == 60
    assert column_of([*compiled.states, *compiled.algebraics], "nominal") == pytest.approx(5e-3, rel=0.5)


def test_the_report_says_where_each_size_comes_from():
    def equations(b):
        yield der(b.level) == b.pump - b.level
        yield der(b.c) == (b.feed - b.c) / 50
        yield b.held == b.level * b.c
        yield der(b.cells) == -b.cells

    declarations = {"level": Variable(4.0), "c": Variable(1e-9, max=1, min=0), "held": Variable()}
    inputs = {"pump": Input(1.0, nominal=30), "feed": Input(5.0)}
    compiled = system(equations, **declarations, **inputs, cells=Variable(2.0, size=300))
    brief, full = report(compiled, limit=4), report(compiled)
    assert "Nominal sizes\n  guessed: c 1\n  from the start: level 4, cells[0] 2, " in brief
    assert len(brief.partition("Nominal sizes\n")[2].partition("\n\n")[0].splitlines()) == 5
    assert "guessed: c 1, held 4\n" in full and "cells[299] 2" in full and "declared: pump 30\n" in full


@pytest.mark.parametrize("top", [62, 1e4])
def test_empty_tanks_joined_by_plain_roots_get_like_sizes(top):
    def equations(b):
        first, second = (10 * np.sign(drop) * sqrt(abs(drop)) for drop in (b.h1 - b.h3, b.h3 - b.h2))
        yield 154 * der(b.h1) == b.q1 - first
        yield 154 * der(b.h3) == first - second
        yield 154 * der(b.h2) == b.q2 + second - 13 * sqrt(b.h2)

    levels = {name: Variable(0.0, min=0, max=top) for name in ("h1", "h2", "h3")}
    pumps = {name: Input(0.0, min=0, max=100) for name in ("q1", "q2")}
    at_half = np.minimum([109, 59, 84], top)  # at rest, with both pumps at 50
    ratios = column_of(system(equations, **levels, **pumps).states, "nominal") / at_half
    assert 0.5 < ratios.min() and ratios.max() < 5
