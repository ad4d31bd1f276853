import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from flowsheet import (
    PRBS,
    Block,
    DataError,
    Input,
    Model,
    ModelError,
    Parameter,
    Ramp,
    Record,
    SolverError,
    Variable,
    concatenate,
    der,
    log,
    maximum,
    next_value,
    sqrt,
    time,
    where,
)
from flowsheet.compiler.system import column_of
from flowsheet.model.model import system_of
from flowsheet.model.stepper import Stepper
from support.small_models import Blend, Cubic, Lag, Savings, TwoTanks

TIMES = np.linspace(0, 10, 11)


@pytest.fixture(scope="module")
def tanks():
    return TwoTanks().compile()


@pytest.fixture(scope="module")
def lag():
    return Lag().compile()


@pytest.fixture(scope="module")
def totaliser():
    return Model.from_matrices(0, 1, states="total", inputs="u")


def test_agrees_with_another_solver_and_reports_every_variable(tanks):
    times = [0, 3, 50, 200]
    record = tanks.simulate(times, inputs={"pump": "0.72 L/min"}, initial={"upper": "50 mm"})

    def rates(_, h):
        return np.array([12 - 3 * h[0] ** 0.5, 3 * (h[0] ** 0.5 - h[1] ** 0.5)]) / 28

    expected = solve_ivp(rates, (0, 200), [5, 8], t_eval=times, rtol=1e-12, atol=1e-12).y
    assert_allclose([record["upper"], record["lower"]], expected, rtol=1e-6)
    assert_allclose(record["outflow"], 3 * expected[1] ** 0.5, rtol=1e-6)
    assert set(record.names) == set(tanks.variables)
    assert record.units["pump"] == "cm^3/s"


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_the_error_follows_the_tolerance(lag, rtol):
    error = np.abs(lag.simulate(TIMES, initial={"y": 1}, rtol=rtol)["y"] - np.exp(-TIMES / 2)).max()
    assert rtol / 300 < error < 20 * rtol


def test_the_tolerance_is_scaled_for_a_trace_species():
    class Trace(Block):
        c = Variable(1e-12)

        def equations(self):
            yield der(self.c) == -self.c

    assert_allclose(Trace().compile().simulate([0, 3])["c"][-1], 1e-12 * math.exp(-3), rtol=1e-6)


class Robertson(Block):
    a = Variable(1.0)
    b = Variable(0.0, nominal=1e-5)
    c = Variable(0.0)
    looped = False

    def equations(self):
        yield der(self.a) == -0.04 * self.a + 1e4 * self.b * self.c
        yield der(self.b) == 0.04 * self.a - 1e4 * self.b * self.c - 3e7 * self.b**2
        rest = 1 - self.a - self.b
        yield (self.c + self.c**3 == rest + rest**3) if self.looped else (self.c == rest)


@pytest.mark.parametrize("looped", [False, True])
def test_robertson_meets_the_published_values(looped):
    """At 1e11: the Bari test set (Mazzia and Magherini), after Hairer and Wanner."""
    model = Robertson(looped=looped).compile()
    assert bool(system_of(model).algebraics) == looped
    record = model.simulate([0, 40, 1e11], rtol=1e-11)
    assert_allclose([record[name][1] for name in "abc"], [0.7158271, 9.185535e-6, 0.2841637], rtol=1e-6)
    published = [0.2083340149701255e-7, 0.8333360770334713e-13, 0.9999999791665050]
    assert_allclose([record[name][2] for name in "abc"], published, rtol=1e-5)


@pytest.mark.parametrize(
    ("given", "integral"),
    [
        (2.0, 20.0),
        ({4.2: 1000.0, 4.201: 0.0}, 1.0),
        ([(0, 1.0), ("0.1 min", 3.0)], 18.0),
        (Ramp({2: 0.0, 4.5: 1.0}), 1.25 + 5.5),
        (math.cos, math.sin(10)),
        (lambda t: 100.0 if 4.2 <= t < 4.21 else 0.0, 1.0),
        (lambda t: abs(t - math.pi), (math.pi**2 + (10 - math.pi) ** 2) / 2),
        (lambda t: math.sin(20 * t) + (t > 3), (1 - math.cos(200)) / 20 + 7),
        (Record([0, 0.05, 0.1], {"U": [1.0, np.nan, 3.0]}, time_unit="min"), 18.0),
    ],
)
def test_no_change_of_an_input_is_stepped_over(totaliser, given, integral):
    assert totaliser.simulate([0, 10], inputs={"u": given})["total"][-1] == pytest.approx(integral, abs=3e-6)


def test_an_input_has_its_new_value_at_the_time_of_a_step(totaliser):
    times = 0.1 * np.arange(8)
    record = totaliser.simulate(times, inputs={"u": {0.3: 1.0, 0.6: 2.0}})
    assert list(record["u"]) == [0, 0, 0, 1, 1, 1, 2, 2]
    assert record["total"][-1] == pytest.approx(0.5)


def test_one_value_for_each_time_is_held(totaliser):
    assert_allclose(totaliser.simulate([0, 1, 3], inputs={"u": np.array([1, 2, 9])})["total"], [0, 1, 5], atol=1e-7)


def test_a_prbs_is_seeded_and_does_not_depend_on_the_times(totaliser):
    fine = totaliser.simulate(np.arange(0, 50.1, 0.5), inputs={"u": PRBS(-1, 1, 0.5, seed=3)})
    coarse = totaliser.simulate([0, 50], inputs={"u": PRBS(-1, 1, 0.5, seed=3)})
    other = totaliser.simulate(fine.time, inputs={"u": PRBS(-1, 1, 0.5, seed=4)})
    assert set(fine["u"]) == {-1, 1}
    assert coarse["total"][-1] == pytest.approx(0.5 * fine["u"][:-1].sum(), abs=1e-6)
    assert (other["u"] != fine["u"]).any()


def test_a_record_drives_the_inputs_in_its_own_units(tanks):
    log_ = Record([0, 1], {"pump": [0.54, 0.72], "lower": [0, 0]}, units={"pump": "L/min"}, time_unit="min")
    expected = tanks.simulate([0, 200], inputs={"pump": {60: 12.0}})
    assert_allclose(tanks.simulate([0, 200], inputs=log_)["lower"], expected["lower"], rtol=1e-7)


def test_a_parameter_can_change_over_time(lag):
    record = lag.simulate([0, 2, 4], initial={"y": 1}, parameters={"tau": {2: 1.0}})
    assert_allclose(record["y"], np.exp([0, -1, -3]), rtol=1e-6)


def test_a_pulse_in_the_equations_is_seen_at_the_reported_times():
    class Pulsed(Block):
        x = Variable(0.0)

        def equations(self):
            yield der(self.x) == where(time > 500, 1.0, 0.0) - where(time > 520, 1.0, 0.0)

    assert Pulsed().compile().simulate(np.linspace(0, 1000, 101))["x"][-1] == pytest.approx(20, rel=1e-5)


def test_a_late_start_and_repeated_times(lag):
    record = lag.simulate(1.7e9 + np.array([0, 1, 1, 4]), inputs={"u": {1.7e9 + 1: 1.0}})
    assert_allclose(record["y"], [0, 0, 0, 1 - math.exp(-1.5)], atol=1e-7)
    assert len(lag.simulate([5.0])) == 1


def test_a_dae_follows_input_jumps():
    record = Cubic().compile().simulate([0, 1, 2], inputs={"u": {1: 30.0}})
    x1 = 1 - math.exp(-1)
    assert_allclose(record["x"], [0, x1, 30 + (x1 - 30) / math.e], rtol=1e-6)
    assert_allclose(record["z"], record["u"] - record["x"], rtol=1e-10)


def test_a_loop_variable_is_only_a_guess_and_picks_the_root():
    class Roots(Block):
        x = Variable(2.0)
        z = Variable(1.0)

        def equations(self):
            yield self.z**2 + self.z == self.x
            yield der(self.x) == 0

    model = Roots().compile()
    assert model.simulate([0, 1])["z"][-1] == pytest.approx(1)
    record = model.simulate([0, 1], initial={"z": -7})
    assert (record["x"][0], record["z"][-1]) == pytest.approx((2, -2))
    with pytest.raises(SolverError, match=r"(?s)algebraic loop for 'z' at time 0 s.*test_simulation.py"):
        model.simulate([0, 1], initial={"x": -1})


def test_a_computed_variable_sets_the_state_that_is_not_given(tanks):
    record = tanks.simulate([0, 1], initial={"outflow": 6.0})
    assert (record["upper"][0], record["lower"][0]) == pytest.approx((8, 4))
    assert tanks.simulate([0, 1], initial={"outflow": 6.0, "lower": 1.0})["lower"][0] == 1
    with pytest.raises(SolverError, match="no values of the states 'lower' give 'outflow'"):
        tanks.simulate([0, 1], initial={"outflow": -1.0})


def test_a_start_from_steady_state(tanks):
    assert_allclose(tanks.simulate([0, 50], inputs={"pump": 12}, initial="steady")["lower"], 16, rtol=1e-8)
    point = tanks.steady_state(fix={"lower": 4.0}, free="pump")
    record = tanks.simulate([0, 50, 2000], inputs={"pump": {50: 12.0}}, initial=point)
    assert_allclose(record["lower"], [4, 4, 16], rtol=1e-6)


def test_discrete_and_static_models():
    record = Savings().compile().simulate([0, 0.5, 0.7, 1.5], inputs={"u": {1.0: 2.0}})
    assert_allclose(record["x"], [0, 1, 1, 0.8 * 1.8 + 2])
    assert_allclose(Blend().compile().simulate([0, 1], inputs={"a": Ramp({0: 1, 1: 3})})["c"], [0.075, 0.15])


def test_a_tank_fills_from_empty_and_a_guarded_one_drains(tanks):
    assert tanks.simulate([0, 3000], initial={"upper": 0, "lower": 0})["lower"][-1] == pytest.approx(9)

    class Guarded(Block):
        h = Variable(1.0)

        def equations(self):
            yield der(self.h) == -sqrt(maximum(self.h, 0))

    assert_allclose(Guarded().compile().simulate([0, 1, 3])["h"], [1, 0.25, 0], atol=1e-6)


def test_a_nan_names_the_time_and_the_equation_and_nothing_is_printed(capfd):
    class Drain(Block):
        h = Variable(1.0)
        y = Variable(0.0)

        def equations(self):
            yield der(self.h) == -0.25
            yield der(self.y) == sqrt(self.h)

    with pytest.raises(SolverError, match=r"(?s)time (4|3\.9999\d) s.*sqrt\(.*h\).*test_simulation.py"):
        Drain().compile().simulate([0, 1, 10])
    assert capfd.readouterr() == ("", "")


def test_a_nan_in_a_reported_or_discrete_variable_is_named():
    class Countdown(Block):
        sample_time = 1.0
        x = Variable(2.5)
        y = Variable(0.0)

        def equations(self):
            yield next_value(self.x) == self.x - 1
            yield self.y == log(self.x)

    with pytest.raises(SolverError, match=r"(?s)time 3 s.*log\("):
        Countdown().compile().simulate(range(6))


def test_a_runaway_and_a_lost_root_are_named(capfd):
    class Runaway(Block):
        x = Variable(1.0)

        def equations(self):
            yield der(self.x) == self.x**2

    class Fold(Block):
        x = Variable(2.0)
        z = Variable(1.0)

        def equations(self):
            yield der(self.x) == -1
            yield self.z**2 + self.z == self.x

    with pytest.raises(SolverError, match=r"time (1|0\.9999\d+) s. 'x' grows without bound"):
        Runaway().compile().simulate([0, 2])
    with pytest.raises(SolverError, match=r"(?s)time 2\.2(5|499).*loop"):
        Fold().compile().simulate([0, 3])
    assert capfd.readouterr() == ("", "")


def test_a_long_oscillation_is_not_cut_short():
    model = Model.from_matrices([[0, 1], [-1, 0]])
    assert model.simulate([0, 4000], initial={"x": [1, 0]})["x[0]"][-1] == pytest.approx(math.cos(4000), abs=1e-3)


def test_leaving_a_limit_is_a_warning(tanks, caplog):
    tanks.simulate([0, 5, 10], inputs={"pump": {5: 40.0}})
    assert "'pump' is 40 at time 5 s, outside its limits" in caplog.text


def test_a_large_plant_with_a_hub_stays_sparse():
    class Shared(Block):
        hub = Variable(1.0)
        cells = Variable(0.0, size=1500)
        rate = Parameter(1.0)
        u = Input(0.0)

        def equations(self):
            yield der(self.hub) == self.cells.sum() / 1500 - self.hub
            yield der(self.cells) == self.hub - self.cells

    assert_allclose(Shared().compile().simulate([0, 1])["cells"][-1], (1 - math.exp(-2)) / 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": 10}, "times must list"),
        ({"times": [0, 2, 1]}, "must not decrease"),
        ({"times": [0, np.nan]}, "finite"),
        ({"inputs": {"pmup": 1}}, "Did you mean 'pump'"),
        ({"inputs": {"upper": 1}}, "'upper' is a state"),
        ({"inputs": {"k": 1}}, "'k' is a parameter"),
        ({"inputs": {"pump": "3 kg"}}, "measure different things"),
        ({"inputs": {"pump": np.nan}}, "finite"),
        ({"inputs": {"pump": [1, 2, 3]}}, "one value for each of the 2 times"),
        ({"inputs": {"pump": {}}}, "expected times and values"),
        ({"inputs": {"pump": PRBS(0, 1, 0)}}, "positive period"),
        ({"inputs": {"pump": lambda t: None}}, "at time 0"),
        ({"inputs": [1.0]}, "must map names"),
        ({"initial": {"pump": 12}}, "'pump' is an input"),
        ({"initial": "stedy"}, "'steady'"),
        ({"rtol": 0}, "rtol"),
    ],
)
def test_mistakes_are_named(tanks, arguments, message):
    with pytest.raises(ModelError, match=message):
        tanks.simulate(**{"times": [0, 1]} | arguments)


def test_a_record_with_no_input_is_refused(tanks):
    with pytest.raises(DataError, match="none of the record's columns"):
        tanks.simulate([0, 1], inputs=Record([0], {"flow": [1]}))


def test_a_model_pickles_and_is_not_changed_by_with_values(tanks):
    other = pickle.loads(pickle.dumps(tanks.with_values({"k": 1.5, "upper": "0.1 m"})))
    assert (other.values["k"], other.values["upper"], tanks.values["k"]) == (1.5, 10, 3)
    assert other.steady_state()["lower"] == pytest.approx(36)
    with pytest.raises(ModelError, match="outside its limits"):
        tanks.with_values({"k": -1})
    with pytest.raises(ModelError, match="computed from other values"):
        Blend().compile().with_values({"total": 1})


@pytest.mark.parametrize("block", [TwoTanks, Cubic, Savings])
def test_the_stepper_equals_a_simulation(block):
    model = block().compile()
    system = system_of(model)
    groups = (system.states, system.algebraics, system.inputs, system.parameters)
    stepper = Stepper(system, *map(column_of, groups), names=model.variables)
    times, values, rows = [0, 0.5, 2, 2.5], [3.0, 1.0, 5.0, 2.0], []
    for value, duration in zip(values, np.diff(times, append=3), strict=True):
        stepper.u[:] = value
        rows.append(stepper.read())
        stepper.advance(duration)
    record = model.simulate(times, inputs={model.inputs[0]: values})
    assert_allclose(np.transpose(rows), [record[name] for name in model.variables], rtol=1e-7)


def test_a_start_that_cannot_hold_is_a_warning_and_a_copied_point_is_not(tanks, caplog):
    tanks.simulate([0, 1], inputs={"pump": 13}, initial=dict(tanks.steady_state(inputs={"pump": 12})))
    assert not caplog.text
    tanks.simulate([0, 1], initial={"outflow": 6.0, "lower": 1.0})
    assert "'outflow' starts at 3, not 6" in caplog.text


def test_a_constrained_variable_can_be_started_in_place_of_the_state():
    class Bead(Block):
        x = Variable(0.6)
        y = Variable(0.8)
        push = Variable(0.0)

        def equations(self):
            yield der(self.x) == self.push * self.x - self.y
            yield der(self.y) == self.push * self.y + self.x
            yield self.x**2 + self.y**2 == 1

    model = Bead().compile()
    for given, other in ("xy", "yx"):
        record = model.simulate([0], initial={given: 0.28})
        assert (record[given][0], record[other][0]) == pytest.approx((0.28, 0.96))
    times = np.linspace(0, 10, 11)
    np.testing.assert_allclose(model.simulate(times)["y"], np.sin(times + np.arcsin(0.8)), atol=1e-6)


def test_a_random_function_is_refused(tanks):
    rng = np.random.default_rng(0)
    with pytest.raises(ModelError, match="different values for one time"):
        tanks.simulate([0, 1], inputs={"pump": lambda t: rng.random()})


def test_a_plant_with_many_loops_equals_its_explicit_twin():
    class Chain(Block):
        looped = True
        x = Variable(0.0, size=120)
        z = Variable(0.0, size=120)

        def equations(self):
            drive = concatenate([1.0, self.x[:-1]]) - self.x
            yield (self.z**3 + self.z == drive**3 + drive) if self.looped else (self.z == drive)
            yield der(self.x) == self.z

    looped, explicit = Chain().compile(), Chain(looped=False).compile()
    assert len(system_of(looped).algebraics) == 120
    assert_allclose(looped.simulate([0, 50])["x"], explicit.simulate([0, 50])["x"], atol=1e-6)


def test_a_tank_with_a_min_runs_dry_and_refills_but_cannot_be_pumped_below_it():
    class Drain(Block):
        feed = Input(0.0)
        h = Variable(1.0, min=0)
        outflow = Variable()

        def equations(self):
            yield self.outflow == sqrt(self.h)
            yield der(self.h) == self.feed - self.outflow

    model, times = Drain().compile(), np.arange(0, 10, 0.25)
    assert_allclose(model.simulate(times)["outflow"], np.maximum(1 - times / 2, 0), atol=1e-4)
    assert model.simulate([0, 100], inputs={"feed": {10: 0.5}})["h"][-1] == pytest.approx(0.25)
    with pytest.raises(SolverError, match=r"sqrt\(h\)"):
        model.simulate(times, inputs={"feed": -0.1})


@pytest.mark.slow
def test_joined_tanks_rest_at_equal_levels_without_the_solver_giving_up():
    class Joined(Block):
        a = Variable(0.0, min=0)
        b = Variable(0.0, min=0)

        def equations(self):
            flow = np.sign(self.a - self.b) * sqrt(abs(self.a - self.b))
            yield der(self.a) == -flow
            yield der(self.b) == 2 + flow - 1.3 * sqrt(self.b)

    assert Joined().compile().simulate([0, 300])["a"][-1] == pytest.approx((2 / 1.3) ** 2)
