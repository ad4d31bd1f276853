"""Other units, a start at a trace and an unused variable change neither estimates nor moves."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimators import EKF, MHE
from flowsheet import Block, Input, Variable, der
from mpc import NMPC
from support.control_problems import PROBLEMS


class Written(NamedTuple):
    """A plant in other numbers."""

    model: object
    factors: dict


def fed_batch(X, S, P, V, feed):
    growth, dilution = 0.02 * S / (0.05 + S + S**2 / 5), feed / V
    return (
        (growth - dilution) * X,
        -(2 * growth + 0.004 / 1.2) * X + dilution * (200 - S),
        0.004 * X - dilution * P,
        feed,
    )


def cart(x, v, angle, spin, force):
    s, c = np.sin(angle), np.cos(angle)
    mass, push = 1.1 - 0.1 * c**2, force - 0.08 * s * spin**2
    return v, (push + 0.981 * c * s) / mass, spin, (push * c + 1.1 * 9.81 * s) / (0.8 * mass)


PLANTS = {
    "fed_batch": (fed_batch, {"X": 3.5, "S": 0.3, "P": 0.0, "V": 120.0}, ("feed", 0, 0.2), {"X": 0.01, "P": 0.001}),
    "swing_up": (cart, {"x": 0.0, "v": 0.0, "angle": 0.4, "spin": 0.0}, ("force", -80, 80), {"x": 0.01, "angle": 0.01}),
}


def written(name, exponents=(0,) * 5, trace=0.0, unused=False):
    rates, start, (moved, low, high), _ = PLANTS[name]
    k = {one: 10.0**exponent for one, exponent in zip([*start, moved], exponents, strict=True)}
    members = {one: Variable((value or trace) * k[one]) for one, value in start.items()}
    members[moved] = Input(0.0, min=low * k[moved], max=high * k[moved])

    def law(block):
        values = [getattr(block, one) / k[one] for one in k]
        yield from (der(getattr(block, one)) == k[one] * rate for one, rate in zip(start, rates(*values), strict=True))
        if unused:
            yield block.spare == 1e9 - values[1] * values[2] ** 2

    members |= {"spare": Variable()} if unused else {}
    return Written(type("Plant", (Block,), members | {"equations": law})().compile(), k)


def moves(name, plant, method):
    problem, k, start = PROBLEMS[name], plant.factors, PLANTS[name][1]
    options = {
        "moves": {one: (weight or 1e-3) / k[one] ** 2 for one, weight in problem.options["moves"].items()},
        "track": {one: weight / k[one] ** 2 for one, weight in problem.options.get("track", {}).items()},
    }
    if name == "fed_batch":
        options |= {
            "cost": lambda v: -v["P"] / k["P"],
            "limits": {"X": (None, 3.7 * k["X"]), "S": (-0.01 * k["S"], None)},
        }
    nmpc = NMPC(plant.model, problem.dt, method=method, **options)
    move = nmpc.step({one: value * k[one] for one, value in start.items()}, dict.fromkeys(nmpc.tracked, 0))
    assert move.status == "ok"
    return move.plan[nmpc.manipulated[0]] / k[nmpc.manipulated[0]]


def estimates(name, plant, kind):
    """With the default noise, which comes from the guessed sizes."""
    _, start, (moved, _, high), sensors = PLANTS[name]
    k, random = plant.factors, np.random.default_rng(0)
    estimator = kind(plant.model, PROBLEMS[name].dt, sensors={one: noise * k[one] for one, noise in sensors.items()})
    for _ in range(5):
        readings = {one: random.normal(start[one], noise) * k[one] for one, noise in sensors.items()}
        estimate = estimator.step({moved: 0.01 * high * k[moved]}, readings)
    return [estimate[one] / k[one] for one in start]


disguises = st.tuples(st.tuples(*[st.integers(-6, 6)] * 5), st.sampled_from([0.0, 1e-6, 1e-12]), st.booleans())


@pytest.mark.parametrize("kind", [EKF, pytest.param(MHE, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", PLANTS)
def test_estimates_stay_the_same(name, kind):
    plain = estimates(name, written(name), kind)

    @settings(max_examples=8)
    @given(disguises)
    def check(disguise):
        assert estimates(name, written(name, *disguise), kind) == pytest.approx(plain, rel=1e-4, abs=1e-5)

    check()


@pytest.mark.parametrize(
    ("method", "count"), [("sqp", 5), *(pytest.param(one, 25, marks=pytest.mark.slow) for one in ("sqp", "ipopt"))]
)
@pytest.mark.parametrize("name", PLANTS)
def test_moves_stay_the_same(name, method, count):
    plain = moves(name, written(name), method)

    @settings(max_examples=count)
    @given(disguises)
    def check(disguise):
        np.testing.assert_allclose(moves(name, written(name, *disguise), method), plain, atol=1e-4 * abs(plain).max())

    check()
