"""A slip of a few zeros in any size is refused with the limit."""

import itertools
import math

import pytest

from estimators import EKF, MHE, fit
from flowsheet import (
    PRBS,
    Block,
    DataError,
    Flowsheet,
    Fluid,
    Input,
    Loop,
    ModelError,
    Parameter,
    Record,
    Variable,
    ensemble,
    next_value,
)
from flowsheet.common import sizes
from library import Column, Feed, HeatExchanger, Mixer, Pipe, Splitter, Tank
from library.plants import QuadrupleTank
from mpc import NMPC, LinearMPC, SuccessiveLinearMPC
from support import ROOT

AIMS = {"track": {"h1": 1}, "moves": {"v1": 1}}
SENSORS = {"h1": 0.1}


class Fast(Block):
    sample_time = 1e-9
    u, x, gain = Input(1.0), Variable(0.0), Parameter(0.5)

    def equations(self):
        yield next_value(self.x) == self.gain * self.x + self.u


@pytest.fixture(scope="module")
def model():
    return QuadrupleTank().compile()


def refused(limit):
    return pytest.raises(ModelError, match=f"the limit is {limit.most:,}\\.")


@pytest.mark.parametrize("kind", [NMPC, LinearMPC, SuccessiveLinearMPC])
@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({"horizon": 10**7}, sizes.ENTRIES),
        ({"horizon": 10**400, "control_horizon": 2}, sizes.ENTRIES),
        ({"blocks": [1, 10**9]}, sizes.ENTRIES),
        ({"horizon": 10**5}, sizes.NUMBERS),
        ({"horizon": 10**6, "control_horizon": 10**4}, sizes.NUMBERS),
        ({"horizon": 10**5, "control_horizon": 2, "zones": {"h1": (11, 13)}}, sizes.NUMBERS),
    ],
)
def test_horizons(model, kind, options, limit):
    with refused(limit):
        kind(model, 5, **AIMS, **options)


def test_a_horizon_for_ipopt(model):
    with refused(sizes.IPOPT):
        NMPC(model, 5, **AIMS, horizon=5 * 10**5, method="ipopt")


@pytest.mark.parametrize(
    ("kind", "options", "limit"),
    [
        (MHE, {"horizon": 10**7}, sizes.ENTRIES),
        (MHE, {"horizon": 10**4}, sizes.NUMBERS),
        (MHE, {"horizon": 10**6, "method": "ipopt"}, sizes.IPOPT),
        (EKF, {"max_delay": 1e9}, sizes.HISTORY),
        (EKF, {"substeps": 10**6}, sizes.PARTS),
    ],
)
def test_estimators(model, kind, options, limit):
    with refused(limit):
        kind(model, 5, sensors=SENSORS, **options)


@pytest.mark.parametrize("size", [10**7, range(10**7), range(1, 10**30)], ids=str)
def test_vectors(size):
    with refused(sizes.ENTRIES):
        Variable(0.0, size=size)


@pytest.mark.parametrize(
    ("kind", "option"),
    [
        (Pipe, "cells"),
        (HeatExchanger, "cells"),
        (Column, "stages"),
        (Mixer, "inlets"),
        (Tank, "inlets"),
        (Splitter, "outlets"),
    ],
)
def test_library_counts(kind, option):
    with refused(sizes.PARTS):
        kind(**{option: 10**6})


def test_vectors_that_add_up():
    class Profiles(Block):
        first = Variable(0.0, size=10**6)
        by_size, by_unit = Variable(0.0, size=first), Variable(0.0, first)

    plant = Flowsheet()
    plant.blocks = [Profiles() for _ in range(4)]
    with refused(sizes.ENTRIES):
        plant.compile()


def test_species_in_many_cells():
    plant = Flowsheet()
    plant.feed, plant.pipe = Feed(fluid=Fluid([f"s{index}" for index in range(50_000)])), Pipe(cells=100)
    plant.feed >> plant.pipe
    with refused(sizes.ENTRIES):
        plant.compile()


@pytest.mark.parametrize("period", [1e-6, 1e-300])
def test_a_prbs(model, period):
    inputs = {"v1": PRBS(2, 4, period)}
    with refused(sizes.STEPS):
        model.simulate([0, 1000], inputs=inputs)
    with refused(sizes.STEPS):
        Loop(model, dt=5).run(1000, inputs=inputs)


def test_a_periodic_function(model):
    with pytest.raises(ModelError, match="limit of 20,000 pieces"):
        model.simulate([0, 1000], inputs={"v1": lambda time: 3 + math.sin(1e6 * time)})


def test_a_loop(model):
    with refused(sizes.LOOP_SAMPLES):
        Loop(model, dt=1e-300).run(1e300)


def test_a_discrete_model_with_a_tiny_sample_time():
    fast = Fast().compile()
    with refused(sizes.STEPS):
        Loop(fast, dt=1).run(10)
    with refused(sizes.STEPS):
        fast.simulate([0, 10])
    with refused(sizes.PARTS):
        EKF(fast, 1, sensors={"x": 0.1})
    with pytest.raises(DataError, match="usual interval is 1e-09"):
        fit(fast, Record([0, 1e12], {"u": [1, 1], "x": [0, 2]}), parameters=["gain"], sensors=["x"])


@pytest.mark.parametrize(
    ("seeds", "sweep"),
    [(10**9, None), (itertools.count(), None), (1000, {"a": range(1000), "b": range(1000)})],
    ids=["count", "endless", "sweep"],
)
def test_trials(seeds, sweep):
    with refused(sizes.ENTRIES):
        ensemble(math.sqrt, seeds, sweep=sweep)


def test_the_starts_of_a_fit():
    record = Record([0, 1e-9, 2e-9], {"u": [1, 1, 1], "x": [0, 1, 1.5]})
    with refused(sizes.PARTS):
        fit(Fast().compile(), record, parameters=["gain"], sensors=["x"], starts=10**6)


def test_the_manual_states_every_limit():
    page = (ROOT / "docs" / "limits.md").read_text(encoding="utf-8")
    limits = [limit for limit in vars(sizes).values() if isinstance(limit, sizes.Limit)]
    assert [limit for limit in limits if f"| {limit.most:,} |" not in page] == []
