import numpy as np
import pytest
from numpy.testing import assert_allclose

from flowsheet import Input, Loop, Ramp, Table, Variable, clip, der, exp, maximum, sin, time, where
from support.hybrid import block

PULSES = {  # of area 10, along a variable that runs as time does
    "box": lambda s: where((s > 130) & (s < 140), 1, 0),
    "triangle": lambda s: Table([0, 130, 135, 140, 500], [0, 0, 2, 0, 0])(s),
    "clips": lambda s: 10 * (clip(s - 130, 0, 1) - clip(s - 131, 0, 1)),
    "tent": lambda s: maximum(0, 2 - 0.4 * abs(s - 135)),
    "spike": lambda s: where((s > 300.5) & (s < 300.5001), 1e5, 0),
}


def dosed(law, along):
    def equations(b):
        yield der(b.mass) == law({"time": time, "state": b.clock, "input": b.u}[along])
        yield der(b.clock) == 1

    return block(equations, mass=Variable(0.0, nominal=10), clock=Variable(0.0), u=Input(0.0)).compile()


@pytest.mark.parametrize("along", ["time", "state", "input"])
@pytest.mark.parametrize("shape", PULSES)
def test_no_pulse_is_lost(shape, along):
    for grid in ([0, 480], np.arange(0, 481, 60), [0, 86400]):
        run = dosed(PULSES[shape], along).simulate(grid, inputs={"u": Ramp({0: 0, 1e5: 1e5})})
        assert run["mass"][-1] == pytest.approx(10, rel=1e-5)


@pytest.mark.parametrize(
    ("law", "total"),
    [
        (lambda t: where(t % 100 < 0.5, 1, 0), 50),
        (lambda t: where(sin(t / 50) > 0.999, 1, 0), 32 * 100 * np.arccos(0.999)),
        (lambda t: where((t - 7135) ** 2 < 25, 1, 0), 10),
    ],
)
def test_pulses_in_time_that_come_and_go_by_one_comparison(law, total):
    assert dosed(law, "time").simulate([0, 1e4])["mass"][-1] == pytest.approx(total, rel=1e-5)


def test_a_loops_plant_gets_its_dose():
    assert Loop(dosed(PULSES["box"], "time"), dt=60).run(480)["mass"][-1] == pytest.approx(10, rel=1e-6)


def test_a_switch_slides_with_the_mean_of_both_sides_and_leaves_again():
    def equations(b):
        yield b.heat == where(b.T < 73, b.high, 50)
        yield der(b.T) == b.heat - b.T

    model = block(equations, T=Variable(10.0), heat=Variable(), high=Input(80.0)).compile()
    run = model.simulate([0, 2, 5, 9, 10, 11], inputs={"high": {10: 60}})
    assert_allclose(run["T"], [10, 80 - 70 * np.exp(-2), 73, 73, 73, 60 + 13 * np.exp(-1)], rtol=1e-6)
    assert_allclose(run["heat"][1:4], [80, 73, 73], rtol=1e-2)


def test_dry_friction_stops_a_spring_where_it_should():
    def equations(b):
        yield [der(b.x) == b.v, der(b.v) == -b.x - where(b.v > 0, 0.3, -0.3)]

    # Each half swing loses 0.6: from 2 to -1.4, 0.8 and -0.2, where the spring is too weak to move it.
    run = block(equations, x=Variable(2.0), v=Variable(0.0)).compile().simulate([0, np.pi, 100])
    assert_allclose(run["x"], [2, -1.4, -0.2], atol=1e-5)


def test_two_switches_slide_at_once():
    def equations(b):
        yield der(b.a) == where(b.a < 1, 2, -1) + 0.3 * b.b
        yield der(b.b) == where((b.b < b.a + 1) & (time < 8), 1, -1)

    run = block(equations, a=Variable(0.0), b=Variable(0.0)).compile().simulate([0, 7, 9])
    assert_allclose([run["a"][1:], run["b"][1:]], [[1, 1], [2, 1]], atol=1e-5)


def test_a_jump_inside_an_algebraic_loop_is_stepped_over():
    def equations(b):
        yield b.rate + exp(b.rate) == where(b.x < 1, 1 + np.e, 3 + np.exp(3))
        yield der(b.x) == b.rate

    run = block(equations, x=Variable(0.0), rate=Variable(1.0)).compile().simulate([0, 2])
    assert run["x"][-1] == pytest.approx(4, rel=1e-6)
