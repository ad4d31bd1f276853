"""Guesses, assumptions, correlations, slopes and conditional declarations, as a user's own block has them."""

import numpy as np
import pytest

from flowsheet import (
    Block,
    Correlation,
    Fluid,
    Inlet,
    Input,
    Loop,
    ModelError,
    Outlet,
    Parameter,
    SolverError,
    Variable,
    assume,
    der,
    exp,
    guess,
    slope,
)
from flowsheet.model.model import system_of
from library import Feed, Mixer, Sink, Splitter, Steam
from support.equipment import chain

lambert = Correlation(
    lambda w, x: w,
    units=["1"],
    result="1",
    root=(lambda w, x: w * exp(w) - x, lambda x: 0.5),
    valid=lambda w, x: {"Too large.": x < 100},
)


class Halver(Block):
    """Starts where it would rest."""

    inlet = Inlet()
    outlet = Outlet()
    c = Variable(0.0, inlet.composition)

    def equations(self):
        guess(self.c, self.inlet.composition / 2)
        yield 3 * der(self.c) == self.inlet.composition / 2 - self.c
        yield self.outlet.flow == self.inlet.flow
        yield self.outlet.composition == self.c


def test_guesses_spread_down_a_chain_and_round_a_recycle_and_yield_to_the_user():
    def starts(**given):
        feed = Feed(fluid=Fluid(["A"]), flow=1, composition=8)
        plant = chain(feed=feed, mixer=Mixer(), first=Halver(**given), second=Halver(), back=Splitter())
        plant.back >> plant.mixer
        values = plant.compile().values
        return values["first.c[A]"], values["second.c[A]"]

    assert starts() == pytest.approx((16 / 7, 8 / 7))
    assert starts(c=Variable(0.01, "mol/L")) == pytest.approx((0.01, 5))


class Lambert(Block):
    x = Input(1.0)
    y = Variable()
    z = Variable(0.0)

    def equations(self):
        assume(self.z < 2, "The store is too full.")
        guess(self.z, lambert(self.x + 1))
        yield self.y == lambert(self.x)
        yield der(self.z) == self.y


def test_an_implicit_correlation_works_on_numbers_and_adds_its_unknown_only_where_an_equation_needs_it():
    assert lambert(np.e) == pytest.approx(1)
    with pytest.raises(SolverError, match="was found"):
        lambert(-1.0)
    model = Lambert().compile()
    assert [signal.name for signal in system_of(model).algebraics] == ["y"]
    assert model.values["z"] == pytest.approx(0.852605502)
    assert model.linearize({"x": np.e}, outputs="y").D[0, 0] == pytest.approx(1 / (2 * np.e))


def test_what_is_assumed_is_checked_in_runs_loops_and_on_numbers(caplog):
    model = Lambert().compile()
    model.simulate([0, 1])
    assert not caplog.records
    for run in (lambda: model.augment(["x"]).simulate([0, 1, 3, 4]), lambda: Loop(model, dt=1).run(4)):
        caplog.clear()
        run()
        assert "From time 3 s, in Lambert" in caplog.text and "too full" in caplog.text
    lambert(200.0)
    assert "Too large." in caplog.text


def test_a_correlation_converts_its_arguments():
    doubled = Correlation(lambda t: 2 * t, units=["degC"], result="kPa")

    class Probe(Block):
        T = Parameter(212.0, "degF")
        p = Variable(0.0, "kPa")

        def equations(self):
            yield self.p == doubled(self.T)

    assert Probe().compile().steady_state()["p"] == pytest.approx(200) == doubled("373.15 K")
    with pytest.raises(ModelError, match="takes 1 arguments"):
        doubled(1, 2)


def test_a_slope_is_in_the_blocks_own_units():
    class Square(Block):
        side = Parameter(3.0, "m")
        rim = Variable(0.0, "m")

        def equations(self):
            yield self.rim == slope(self.side**2, self.side)

    assert Square(side=Parameter(300, "cm")).compile().steady_state()["rim"] == pytest.approx(6)


class Throttle(Block):
    inlet = Inlet()
    outlet = Outlet(pressure="bar")

    def __init__(self, keeps):
        self._keeps = keeps
        super().__init__()

    def equations(self):
        yield self.outlet.flow == self.inlet.flow
        yield self.outlet.pressure == self.outlet.back_pressure.to("bar")
        yield getattr(self.outlet, self._keeps) == getattr(self.inlet, self._keeps)


def test_the_fluid_completes_an_outlet_that_a_users_block_leaves_open(caplog):
    def outlet(keeps, pressure):
        feed = Feed(fluid=Steam(), flow=1, pressure=1e6, vapour_fraction=0)
        return chain(feed=feed, throttle=Throttle(keeps), sink=Sink(pressure=pressure)).compile().steady_state()

    point = outlet("enthalpy", 101325)
    assert point["throttle.outlet.vapour_fraction"] == pytest.approx((762.6828 - 418.9907) / (2675.5315 - 418.9907))
    assert outlet("temperature", 101325)["throttle.outlet.vapour_fraction"] == 1 and not caplog.records
    outlet("temperature", 1e6)
    assert "do not tell how much is vapour" in caplog.text
