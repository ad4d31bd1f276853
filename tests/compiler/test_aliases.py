import itertools

import pytest

from flowsheet import Block, Flowsheet, ModelError, Variable, der
from flowsheet.model.model import system_of
from support.equations import block, read, system


def chain(b):
    yield der(b.level) == -b.reading
    yield b.reading == b.level
    yield b.depth + b.reading == 0


def test_the_state_keeps_its_name_and_start_and_gets_the_bounds_of_all():
    compiled = system(chain, depth=Variable(-3.0, min=-4), reading=Variable(7.0, min=1), level=Variable(2.0, max=6))
    (state,) = compiled.states
    assert (state.name, state.value, state.min, state.max) == ("level", 2, 1, 4)
    assert (compiled.signal("depth").min, compiled.signal("depth").max) == (-4, -1)
    assert read(compiled) == {"depth": -2, "reading": 2, "level": 2}


def test_a_value_given_to_an_alias_becomes_the_start():
    example = block(chain, depth=Variable(), reading=Variable(), level=Variable(2.0))
    example.depth = -3.0
    assert example.compile().values["level"] == 3


def test_a_variable_of_the_enclosing_flowsheet_becomes_the_state_in_its_own_unit():
    class Body(Block):
        temperature = Variable(300.0, "K", min=0)

        def equations(self):
            yield der(self.temperature) == 2

    plant = Flowsheet()
    plant.T = Variable(68.0, "degF")
    plant.body = Body(temperature=plant.T)
    model = plant.compile()
    record = model.simulate([0, 5])
    assert model.states == ("T",)
    assert system_of(model).states[0].min == pytest.approx(-459.67)
    assert (record["T"][-1], record["body.temperature"][-1]) == pytest.approx((86, 303.15))


def joined(b):
    yield der(b.a) == -b.q
    yield der(b.b) == b.q - b.b
    yield b.a == b.b


def test_two_given_starts_must_agree():
    example = block(joined, a=Variable(1.0), b=Variable(5.0), q=Variable())
    example.a = example.b = 2.0
    assert example.compile().states == ("a",)
    example.b = 3.0
    with pytest.raises(ModelError, match=r"(?s)'a' starts at 2 and 'b' starts at 3.*a = b .*test_aliases.py:\d+"):
        example.compile()


def test_bounds_that_exclude_each_other():
    with pytest.raises(ModelError, match=r"bounds of both 'b' \(from 2 to inf\) and 'a' \(from -inf to 1\)"):
        system(joined, a=Variable(0.0, max=1), b=Variable(3.0, min=2), q=Variable())


def test_the_choice_does_not_depend_on_the_order_of_declaration_but_the_order_of_states_does():
    def equations(b):
        yield from joined(b)
        yield der(b.other) == 1

    for order in itertools.permutations(["a", "b", "q", "other"]):
        compiled = system(equations, **{name: Variable({"a": 1.0, "b": 2.0}.get(name)) for name in order})
        assert [state.name for state in compiled.states] == [name for name in order if name in ("a", "other")]
        assert compiled.signal("b").value == 1
