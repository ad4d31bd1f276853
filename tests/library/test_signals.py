"""Dead time, transfer functions, and the instruments that switch."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from flowsheet import Flowsheet, Input, Loop, ModelError, Parameter, Ramp, Variable, sin, time
from library import PI, Analyser, Delay, Feed, Lag, Positioner, Relay, TransferFunction, Valve
from support.equipment import chain, sheet


def in_minutes(**blocks):
    plant = sheet(**blocks)
    plant.time_unit = "min"
    return plant


def test_a_delay_shifts_a_signal_in_any_units():
    plant = in_minutes(u=Input(0.0, "degC"))
    plant.wait = Delay(signal=plant.u, delay=45, unit="degF")
    model, t = plant.compile(), np.linspace(0, 5, 21)
    for parameters, dead in (({}, 0.75), ({"wait.delay": "0.03 h"}, 1.8), ({"wait.delay": 0}, 0)):
        run = model.simulate(t, inputs={"u": Ramp({0: 10, 5: 60})}, parameters=parameters)
        assert_allclose(run["wait.output"], 50 + 18 * np.maximum(t - dead, 0), rtol=1e-7)


@pytest.mark.parametrize("dead", [None, 1.3])
@pytest.mark.parametrize(
    ("numerator", "denominator"),
    [
        ([12.8], [16.7, 1]),
        ([3], [2]),
        ([2, 1], [5, 3]),
        ([0.5], [1, 0]),
        ([-4, 1], [4, 0.6, 1]),
        ([1, -2, 3, 4e-1], np.array([2, 7, 7, 2])),
        ([1e-6], np.poly([-0.1, -0.5, -1, -3, -20])),
    ],
)
def test_a_transfer_function_steps_as_scipy_says(numerator, denominator, dead):
    delayed = {} if dead is None else {"delay": dead}
    block = TransferFunction(signal=Input(0.0), numerator=numerator, denominator=denominator, **delayed)
    t = np.linspace(0, 40, 81)
    run = in_minutes(g=block).compile().simulate([0, 1, *(2 + (dead or 0) + 1e-9 + t)], inputs={"g.signal": {2: 1}})
    expected = signal.step((numerator, denominator), T=t)[1]
    assert_allclose(run["g.output"], [0, 0, *expected], atol=2e-6 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("outer", "own", "lag", "dead"),
    [
        ("s", {"delay": 3}, 10, 3),
        ("h", {"delay": 3}, 10, 3),
        ("min", {"delay": Parameter(3)}, 10, 3),
        ("min", {"delay": "30 s"}, 10, 0.5),
        ("min", {"delay": 30, "time_unit": "s"}, 1 / 6, 0.5),
        ("s", {"delay": 0.1, "time_unit": "min"}, 600, 6),
        ("h", {"delay": Parameter(90, "s"), "time_unit": "min"}, 1 / 6, 0.025),
    ],
)
def test_a_transfer_function_counts_time_as_its_flowsheet_does_unless_told(outer, own, lag, dead):
    plant = Flowsheet(time_unit=outer)
    plant.u = Input(0.0, "kg/h")
    plant.g = TransferFunction(signal=plant.u, numerator=[2], denominator=[10, 1], unit="g/h", output_unit="%", **own)
    model = plant.compile()
    run = model.simulate([0, 1 + dead, 1 + dead + lag], inputs={"u": {1: 1e-3}})
    assert_allclose(run["g.output"], [0, 0, 2 - 2 / np.e], atol=1e-6)
    assert model.steady_state(inputs={"u": 1e-3})["g.output"] == pytest.approx(2)


def test_a_dead_time_in_another_unit_is_not_taken_for_a_count():
    with pytest.raises(ModelError):
        in_minutes(g=TransferFunction(delay=Parameter(30, "s"))).compile()
    model = in_minutes(g=TransferFunction(delay=1)).compile()
    with pytest.raises(ModelError):
        model.simulate([0, 1], parameters={"g.delay": "30 s"})
    plant = in_minutes(g=TransferFunction(delay=1))
    plant.g.time_unit = "h"
    with pytest.raises(ModelError, match="when you make it"):
        plant.compile()


def test_coefficients_are_parameters_and_no_dead_time_adds_nothing():
    model = sheet(g=TransferFunction(signal=Input(1.0), numerator=[1], denominator=[1, 1])).compile()
    run = model.simulate([0, 4], parameters={"g.numerator[0]": 3, "g.denominator[0]": 4})
    assert run["g.output"][-1] == pytest.approx(3 - 3 / np.e, rel=1e-6)
    assert len(model.linearize().poles) == 1 and not any("delay" in name for name in run.names)


def test_the_wood_berry_column():
    column = Flowsheet(time_unit="min")
    column.R, column.S = Input(0, min=-0.5, max=0.5), Input(0, min=-0.5, max=0.5)
    column.g11 = TransferFunction(signal=column.R, numerator=[12.8], denominator=[16.7, 1], delay=1)
    column.g12 = TransferFunction(signal=column.S, numerator=[-18.9], denominator=[21, 1], delay=3)
    column.g21 = TransferFunction(signal=column.R, numerator=[6.6], denominator=[10.9, 1], delay=7)
    column.g22 = TransferFunction(signal=column.S, numerator=[-19.4], denominator=[14.4, 1], delay=3)
    column.top, column.bottom = column.g11.output + column.g12.output, column.g21.output + column.g22.output
    t = np.arange(80.0)
    run = column.compile().simulate(t, inputs={"R": {1: 0.3}, "S": {10: 0.1}})

    def step(gain, lag, start):
        return gain * (1 - np.exp(-np.maximum(t - start, 0) / lag))

    assert_allclose(run["top"], 0.3 * step(12.8, 16.7, 2) + 0.1 * step(-18.9, 21, 13), atol=1e-6)
    assert_allclose(run["bottom"], 0.3 * step(6.6, 10.9, 8) + 0.1 * step(-19.4, 14.4, 13), atol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: TransferFunction(numerator=[1, 0]), "order 1 and the denominator only 0"),
        (lambda: TransferFunction(denominator=[0, 1]), "highest power, is 0"),
        (lambda: TransferFunction(numerator=2), "list of coefficients"),
        (lambda: TransferFunction(denominator=[]), "list of coefficients"),
        (lambda: TransferFunction(delay=-1).compile(), "delay"),
        (lambda: Delay(delay=-1).compile(), "delay"),
        (lambda: Relay(on_at=2, off_at=2), "Set them apart"),
        (lambda: Analyser(period=0), "above 0"),
        (lambda: Positioner(band=5).compile(), "band"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises(ModelError, match=message):
        make()


@pytest.mark.parametrize("heats", [True, False])
def test_a_relay_cycles_a_lag_with_the_known_period(heats):
    plant = in_minutes(room=Lag(time_constant="100 min", unit="degC", output=20))
    points = ("18 degC", "22 degC") if heats else ("22 degC", "18 degC")
    values = (303.15, 283.15) if heats else (283.15, 303.15)
    plant.relay = Relay(signal=plant.room.output, unit="degF", output_unit="K", on_at=points[0], off_at=points[1])
    plant.relay.on_value, plant.relay.off_value = values
    plant.room.signal = plant.relay.output
    times = [event.time for event in plant.compile().simulate([0, 400]).events]
    assert_allclose(times, 100 * (np.log(10 / 8) + np.log(1.5) * np.arange(10)), rtol=1e-6)


@pytest.mark.parametrize(("start", "on", "expected"), [(0.5, 0, 0), (0.5, 1, 1), (2, 0, 1), (-1, 1, 0)])
def test_a_relay_starts_as_told_only_inside_its_band(start, on, expected):
    assert list(Relay(signal=start, on=on).compile().simulate([0, 1])["output"]) == [expected] * 2


@pytest.mark.parametrize(
    ("band", "jump", "expected"),
    [
        (0.1, 0.04, [0.5, 0.5, 0.57, 0.57, 0.62, 0.62, 0.23, 1, 0]),
        (0.1, 0, [0.5, 0.5, 0.55, 0.58, 0.6, 0.6, 0.25, 1, 0]),
        (0.06, 0.06, [0.5, 0.5, 0.6, 0.6, 0.6, 0.6, 0.2, 1, 0]),
        (0.04, 0.1, [0.5, 0.5, 0.63, 0.63, 0.63, 0.63, 0.17, 1, 0]),
        (0, 0, [0.5, 0.53, 0.6, 0.63, 0.65, 0.57, 0.2, 1, 0]),
    ],
)
def test_a_stem_answers_steps_by_the_rules_of_stiction(band, jump, expected):
    plant = chain(feed=Feed(flow=Variable()), valve=Valve(capacity=1))
    plant.asked = Input(50, "%")
    plant.stem = Positioner(signal=plant.asked, band=f"{100 * band} %", jump=jump, time_constant="10 ms")
    plant.valve.opening = plant.stem.position
    steps = dict(enumerate([50, 53, 60, 63, 65, 57, 20, 100, 0]))
    run = plant.compile().simulate([0, *np.arange(1.9, 9)], inputs={"asked": steps})
    assert_allclose(run["feed.flow"], expected, atol=2e-5)


@pytest.mark.parametrize(("band", "jump"), [(0.1, 0), (0.1, 0.04), (0.1, 0.1), (0.06, 0.1)])
def test_a_stem_follows_a_sine_as_the_sampled_rules_do(band, jump):
    t = np.linspace(0, 20, 20001)
    asked, expected, direction = 0.5 + 0.3 * np.sin(t), [0.5], 0
    for before, now in pairwise(asked):
        if direction * (now - before) <= 0:
            direction = np.sign(now - expected[-1]) * (abs(now - expected[-1]) > (band + jump) / 2)
        expected.append(now - direction * (band - jump) / 2 if direction else expected[-1])
    plant = in_minutes(stem=Positioner(signal=0.5 + 0.3 * sin(1.0 * time), band=band, jump=jump, time_constant=0.05))
    assert_allclose(plant.compile().simulate(t[::400])["stem.position"], expected[::400], atol=1e-3)


@pytest.mark.parametrize(("jump", "cycles"), [(0.03, True), (0, False)])
def test_stiction_makes_a_loop_cycle_and_a_dead_band_does_not(jump, cycles):
    plant = sheet(flow=Lag(time_constant=10), stem=Positioner(band=0.05, jump=jump, time_constant=0.1))
    plant.pi = PI(measurement=plant.flow.output, setpoint=0.5, gain=0.5, integral_time=5, low=0, high=1)
    plant.stem.signal, plant.flow.signal = plant.pi.output, plant.stem.position
    swing = np.ptp(plant.compile().simulate([0, *np.arange(1500, 2000)])["flow.output"][1:])
    assert swing > 0.01 if cycles else swing < 1e-4


@pytest.mark.parametrize("start", [0, 100.3, -7])
@pytest.mark.parametrize("dead", [0, 1, 7.5])
def test_an_analyser_holds_late_samples(start, dead):
    plant = in_minutes(x=Input(0.0, "%"))
    plant.gc = Analyser(signal=plant.x, unit="ppm", period="3 min", delay=60 * dead)
    t = np.array([0, *np.arange(0.25, 20, 0.5)])
    run = plant.compile().simulate(start + t, inputs={"x": Ramp({start: 1, start + 20: 21})})
    assert_allclose(run["gc.output"], 1e4 * (1 + 3 * (np.maximum(t - dead, 0) // 3)), rtol=1e-7)


def test_an_analyser_reports_on_the_very_sample_of_a_loop_and_rests_at_its_signal():
    model = sheet(lag=(lag := Lag(signal=1, time_constant=50)), gc=Analyser(signal=lag.output, period=6, delay=4))
    model = model.compile()
    run = Loop(model, dt=2).run(100)
    assert_allclose(run["gc.output"], 1 - np.exp(-6 * (np.maximum(run.time - 4, 0) // 6) / 50), atol=1e-6)
    assert model.steady_state()["gc.output"] == pytest.approx(1)
