import inspect

import pytest

from flowsheet import (
    Block,
    Flowsheet,
    Fluid,
    HydraulicPort,
    Inlet,
    Input,
    ModelError,
    Outlet,
    Parameter,
    Variable,
    der,
    sqrt,
)
from support.equations import block


class Source(Block):
    fluid = Fluid()
    outlet = Outlet()

    def equations(self):
        yield self.outlet.flow == 1


class Tank(Block):
    fault = ""
    inlet = Inlet()
    outlet = Outlet()
    level = Variable(1.0)
    drain = Variable()

    def equations(self):
        if self.fault != "no balance":
            yield der(self.level) == self.inlet.flow - self.outlet.flow
        if self.fault != "no law":
            yield self.drain == sqrt(self.level)
        yield self.outlet.flow == 2 * self.drain
        if self.fault == "extra":
            yield self.outlet.flow == 3 * self.level


def line_of(text):
    lines, first = inspect.getsourcelines(Tank)
    return f"test_balance_errors.py:{first + next(i for i, line in enumerate(lines) if text in line)}"


def message(example):
    with pytest.raises(ModelError) as error:
        example.compile()
    return str(error.value)


def cascade(**faults):
    plant = Flowsheet()
    plant.source = upstream = Source()
    for number in range(30):
        setattr(plant, f"t{number}", tank := Tank(fault=faults.get(f"t{number}", "")))
        upstream = upstream >> tank
    return message(plant)


@pytest.mark.parametrize(("fault", "culprit"), [("no law", "t17.drain"), ("no balance", "t17.level")])
def test_a_missing_equation_is_traced_to_its_block_and_variable(fault, culprit):
    text = cascade(t17=fault)
    assert "1 equation too few" in text
    assert f"Most likely without an equation: {culprit!r}." in text
    assert "block 't17'" in text
    assert line_of("2 * self.drain" if fault == "no law" else "sqrt") in text
    assert len(text.splitlines()) <= 8


def test_a_surplus_equation_is_named_with_its_line():
    lines = cascade(t17="extra").splitlines()
    assert "1 equation too many" in lines[0]
    assert "t17.outlet.flow = 3*t17.level" in lines[2]
    assert "block 't17'" in lines[2]
    assert line_of("3 * self.level") in lines[2]
    assert len(lines) <= 9


def test_both_faults_are_found_when_the_counts_agree():
    text = cascade(t3="extra", t20="no law")
    assert "as many equations as unknowns" in text
    assert "t3.outlet.flow = 3*t3.level" in text.splitlines()[2]
    assert "without an equation: 't20.drain'" in text


def test_a_variable_in_no_equation():
    text = message(block(lambda b: [b.x == 1], x=Variable(), spare=Variable()))
    assert "'spare', of the top block, appears in no equation" in text


def test_an_equation_between_an_input_and_a_parameter():
    text = message(block(lambda b: [b.x == 1, b.u == b.k], x=Variable(), u=Input(1.0), k=Parameter(1.0)))
    assert "u = k" in text
    assert "only parameters and inputs" in text


def test_an_equation_that_repeats_another():
    assert "repeats other equations" in message(block(lambda b: [b.x == b.y, b.y == b.x], x=Variable(), y=Variable()))


def test_terms_that_cancel():
    text = message(block(lambda b: [b.y == 2, b.x + b.y == b.x + 1], x=Variable(), y=Variable()))
    assert "do not determine 'x'" in text


def test_a_closed_circuit_without_a_reference_pressure():
    class Pipe(Block):
        a = HydraulicPort()
        b = HydraulicPort()
        resistance = Parameter(0.3)

        def equations(self):
            yield self.a.flow + self.b.flow == 0
            yield self.a.pressure - self.b.pressure == self.resistance * self.a.flow

    plant = Flowsheet()
    plant.pipes = [Pipe(resistance=value) for value in (0.1, 0.7, 1.3, 0.9)]
    for first, second in [(0, 1), (1, 2), (2, 0)]:
        plant.pipes[first].b >> plant.pipes[second].a
    plant.connect(plant.pipes[3].a, plant.pipes[0].a)
    plant.connect(plant.pipes[3].b, plant.pipes[0].b)
    text = message(plant)
    assert "pressure" in text
    assert "test_balance_errors.py:" in text
