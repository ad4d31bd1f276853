"""A limit that can be held is held, and an input stays within what its declaration allows."""

from functools import partial

import pytest

from flowsheet import Block, Input, ModelError, Variable, der
from mpc import LQR, NMPC, LinearMPC, SuccessiveLinearMPC

PREDICTIVE = {method: partial(NMPC, method=method) for method in ("sqp", "rti", "ipopt")}
PREDICTIVE |= {"linear": LinearMPC, "successive": SuccessiveLinearMPC}


class Line(Block):
    valve, x, trace = Input(50, "%", min=0, max=100), Variable(0.5), Variable(1.0)

    def equations(self):
        yield 10 * der(self.x) == self.valve / 100 - self.x
        yield self.trace == 1 + 1e-3 * (self.x - 0.5)


class Car(Block):
    x, v, a = Variable(0.0, nominal=300), Variable(0.0, nominal=300), Input(0.0, min=-1, max=1)

    def equations(self):
        yield der(self.x) == self.v
        yield der(self.v) == self.a


@pytest.mark.parametrize("kind", PREDICTIVE)
@pytest.mark.parametrize("start", [0.5, 0.8], ids=["inside", "beyond"])
def test_a_limit_on_which_the_inputs_have_little_effect_is_held_from_when_it_can_be(kind, start):
    options = {"track": {"x": 1}, "moves": {"valve": 1e-6}, "limits": {"trace": (None, 1.0001)}}  # so x <= 0.6
    move = PREDICTIVE[kind](Line().compile(), 1, **options).step({"x": start}, {"x": 1})
    # With the valve shut, 0.8 exp(-t / 10) is below 0.6 from the third sample on.
    assert move.plan["x"][3:].max() == pytest.approx(0.6, abs=2e-3)
    assert [(one.time, one.until) for one in move.violations] == [(1, 2)] * (start > 0.6)


@pytest.mark.parametrize("method", ["sqp", "ipopt"])
def test_a_terminal_set_that_can_be_reached_is_reached(method):
    # Bang-bang reaches x = 1 at rest in these 2 s.
    wanted = {
        "terminal_constraint": lambda v: [v["x"] >= 0.8, v["v"] == 0],
        "priorities": {"terminal_constraint": 1e-6},
    }
    move = NMPC(Car().compile(), 0.1, track={"a": 1}, moves={"a": 0.01}, method=method, **wanted).step({"x": 0, "v": 0})
    assert move.status == "ok"
    assert (move.plan["x"][-1], move.plan["v"][-1]) == pytest.approx((0.8, 0), abs=1e-4)


def test_priorities_decide_between_the_terminal_constraint_and_a_limit():
    options = {"moves": {"a": 0.01}, "limits": {"x": (None, 0.5)}, "terminal_constraint": lambda v: v["x"] >= 0.8}
    mpc = LinearMPC(Car().compile(), 0.1, priorities={"terminal_constraint": 1e3}, **options)
    assert {one.name for one in mpc.step({"x": 0, "v": 0}).violations} == {"x"}
    mpc.tune(priorities={"terminal_constraint[0]": 1e-3})
    assert {one.name for one in mpc.step({"x": 0, "v": 0}).violations} == {"terminal_constraint[0]"}
    with pytest.raises(ModelError, match="must not be negative"):
        mpc.tune(priorities={"terminal_constraint": -1})


@pytest.mark.parametrize("build", [NMPC, LQR])
def test_limits_never_widen_an_inputs_declared_range(build, caplog):
    controller = build(Line().compile(), 1, track={"x": 1e4}, moves={"valve": 1e-3}, limits={"valve": (10, 150)})
    assert "beyond the input's min and max" in caplog.text
    assert controller.step({"x": 0.5}, {"x": 1.2})["valve"] == 100
    controller.tune(limits={"valve": (-50, 80)})
    assert controller.limits["valve"] == (0, 80)
    with pytest.raises(ModelError, match="min and max"):
        controller.tune(limits={"valve": (120, 150)})
