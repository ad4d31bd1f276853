"""PID, GLC and LQR."""

import math

import numpy as np
import pytest

from flowsheet import Block, Input, Loop, Model, ModelError, Variable, der, exp, next_value
from library.plants import QuadrupleTank, WastewaterPH
from mpc import GLC, LQR, PID
from support.control import REST, Tanks, tank_controller, tanks


def test_pid_is_the_textbook_recursion():
    gain, integral_time, derivative_time, dt = 0.4, 30.0, 8.0, 5.0
    pid = tank_controller("pid", gain=gain, integral_time="0.5 min", derivative_time=derivative_time)
    lag, readings = derivative_time / 10, [9.0, 9.0, 9.4, 9.9, 10.1, 9.8]
    integral, derivative = 9.0, 0.0
    for k, reading in enumerate(readings):
        error = (9.0 if k == 0 else 10.0) - reading
        integral += gain * dt / integral_time * error
        derivative = (lag * derivative - gain * derivative_time * (reading - readings[max(k - 1, 0)])) / (lag + dt)
        move = pid.step({"lower": reading}, {"lower": reading + error})
        assert move["pump"] == pytest.approx(gain * error + integral + derivative)


def test_pid_has_no_bump_at_the_start_after_manual_operation_or_with_a_new_gain():
    pid, reading = tank_controller("pid", gain=3.0, integral_time=math.inf), {"lower": 7.0}
    assert pid.step(reading, {"lower": 10.0}, inputs={"pump": 4.0})["pump"] == pytest.approx(4.0)
    assert pid.step(reading, inputs={"pump": 15.0})["pump"] == pytest.approx(15.0)
    pid.tune(gain=1.0)
    assert pid.step(reading)["pump"] == pytest.approx(15.0)
    assert pid.step({"lower": 8.0})["pump"] == pytest.approx(14.0)


def test_one_missing_reading_holds_only_its_own_loop():
    pid = PID(
        QuadrupleTank().compile(), 5.0, pairs={"h1": "v1", "h2": "v2"}, gain={"h1": 0.3, "h2": 0.2}, integral_time=50
    )
    move = pid.step({"h1": None, "h2": 10.0}, {"h1": 14.0, "h2": 14.0})
    assert (move.status, move["v1"], move["v2"]) == ("bad_state", 3.0, pytest.approx(3 + 0.2 * 4 * 5 / 50))


@pytest.mark.parametrize("kind", ["pid", "glc"])
def test_the_integral_removes_offset_and_does_not_wind_up(kind):
    plant, controller = Tanks(k=3.3, leak=0.5).compile(), tank_controller(kind, limits={"pump": (0, 13.0)})
    record = Loop(plant, controller=controller).run(duration=4000, setpoints={"lower": {0: 30.0, 2000: 10.0}})
    assert record["pump"][399] == 13.0
    assert record["pump"][400] < 13.0
    assert record["lower"][-1] == pytest.approx(10.0, abs=1e-3)


def test_glc_gives_the_linear_response_that_it_was_asked_for():
    glc = GLC(tanks(), 0.5, response={"lower": 40.0}, moves=["pump"], gain=0)
    assert glc.relative_degrees == {"lower": 2}
    record = Loop(tanks(), controller=glc).run(duration=200, setpoints={"lower": 16.0}, inputs={"rain": 1.0})
    scaled = record.time / 40
    np.testing.assert_allclose(record["lower"], 16 - 7 * (1 + scaled) * np.exp(-scaled), atol=0.02)


def test_glc_returns_from_manual_operation_without_a_bump():
    glc = tank_controller("glc")
    moves = [glc.step(REST, {"lower": 9.0}, inputs={"pump": 12.0}) for _ in range(2)]
    assert moves[-1]["pump"] == pytest.approx(12.0)


def test_glc_holds_both_ph_values_of_the_plant_built_from_blocks():
    model = WastewaterPH().compile()
    glc = GLC(model, 0.02, response={"pH1": 0.5, "base2": 0.2}, moves=["Fb", "Fa"], integral_time=1.0)
    record = Loop(model, controller=glc).run(duration=8, setpoints={"pH1": 11.2, "base2": 0.0}, inputs={"Fin": 65.0})
    assert (record["pH1"][-1], record["pH2"][-1]) == pytest.approx((11.2, 7.0), abs=0.02)
    assert {str(symbol) for symbol in glc.law["Fb"].free_symbols} >= {"Fin", "pH1.v"}


def test_glc_on_a_dae_and_on_a_discrete_model():
    class Implicit(Block):
        u, x, y = Input(0.0), Variable(1.0), Variable(0.0)

        def equations(self):
            yield der(self.x) == self.u - self.y
            yield self.y + exp(self.y) == self.x

    class Sampled(Block):
        sample_time = 1.0
        u, x = Input(0.0), Variable(0.0)

        def equations(self):
            yield next_value(self.x) == self.x**2 / 4 + (2 + self.x) * self.u

    for block, name, dt, expected in ((Implicit, "y", 0.02, 1 - math.exp(-1.5)), (Sampled, "x", 1.0, 1 - 0.5**3)):
        model = block().compile()
        glc = GLC(model, dt, response={name: 2.0}, moves=["u"], gain=0)
        record = Loop(model, controller=glc).run(duration=3, setpoints={name: 1.0})
        assert record[name][-1] == pytest.approx(expected, abs=3e-3)


class Awkward(Block):
    u, v, w = Input(1.0), Input(1.0), Input(1.0)
    a, b, c, idle = Variable(1.0), Variable(1.0), Variable(1.0), Variable(1.0)

    def equations(self):
        yield der(self.a) == self.u + self.v - self.a
        yield der(self.b) == 2 * (self.u + self.v) + self.w**2 - self.b
        yield der(self.c) == self.u * (self.c - 2) + self.v
        yield der(self.idle) == -self.idle


@pytest.mark.parametrize(
    ("response", "moves", "message"),
    [
        ({"a": 1, "b": 1}, ["u", "v"], "decoupling matrix is singular"),
        ({"b": 1}, ["w"], "affine"),
        ({"idle": 1}, ["u"], "no relative degree"),
        ({"a": 1}, ["u", "v"], "as many inputs"),
        ({"a": [1, 2, 3]}, ["u"], "give 2 betas"),
        ({"a": -1}, ["u"], "positive"),
    ],
)
def test_glc_refuses_what_it_cannot_linearise(response, moves, message):
    with pytest.raises(ModelError, match=message):
        GLC(Awkward().compile(), 0.1, response=response, moves=moves)


def test_glc_reports_a_decoupling_matrix_that_becomes_singular():
    glc, state = GLC(Awkward().compile(), 0.1, response={"a": 1, "c": 1}, moves=["u", "v"]), dict.fromkeys("abc", 1.0)
    first = glc.step({**state, "idle": 1.0})
    move = glc.step({**state, "idle": 1.0, "c": 3.0})
    assert (move.status, dict(move)) == ("singular", dict(first))
    assert glc.step({**state, "idle": 1.0}).status == "ok"


def test_lqr_without_an_input_weight_does_not_cancel_an_unstable_zero():
    A, B = np.array([[0.0, 1.0], [-2.0, -3.0]]), np.array([[0.0], [1.0]])
    model = Model.from_matrices(A, B, [[1.0, -1.0]])
    linear = model.linearize().discretize(0.1)
    gain = LQR(model, 0.1, track={"y": 1.0}, moves={"u": 0.0}).gain
    assert np.abs(np.linalg.eigvals(linear.A - linear.B @ gain)).max() == pytest.approx(math.exp(-0.1), abs=0.01)


def test_what_lqr_and_pid_cannot_do_is_refused():
    unreachable = Model.from_matrices([[1.0, 0.0], [0.0, -1.0]], [[0.0], [1.0]])
    with pytest.raises(ModelError, match="stabilising"):
        LQR(unreachable, 0.1, track={"x": 1.0}, moves={"u": 1.0})
    with pytest.raises(ModelError, match="only a predictive controller"):
        tank_controller("lqr", limits={"upper": (0, 12)})
    with pytest.raises(ModelError, match="positive"):
        tank_controller("pid", integral_time=0)
    with pytest.raises(ModelError, match="same input"):
        PID(tanks(), 1.0, pairs={"upper": "pump", "lower": "pump"}, gain=1.0)
    lqr = tank_controller("lqr")
    before = lqr._data.copy()
    with pytest.raises(ModelError):
        lqr.tune(track={"lower": 0.0}, moves={"pump": 0.0}, limits={"pump": (1, 2)})
    np.testing.assert_array_equal(lqr._data, before)
