"""Each mistake is made on the line that ends in `# here`, which its message has to point at."""

import inspect
import math

import casadi as ca
import numpy as np
import pytest

from flowsheet import (
    Block,
    Flowsheet,
    Fluid,
    Inlet,
    Input,
    ModelError,
    Parameter,
    Variable,
    der,
    next_value,
    smooth_sqrt,
    where,
)
from flowsheet.language.flatten import flatten
from support.blocks import Divide, Join, Lump, Source, Vessel, Wall, block_of


def message_of(build):
    plant = Flowsheet()
    with pytest.raises(ModelError) as caught:
        build(plant)
        flatten(plant)
    return str(caught.value)


@pytest.mark.parametrize(
    ("equation", "texts"),
    [
        (lambda b: b.flow == math.sqrt(b.level), ["math.sqrt", "'tank.level'", "from flowsheet"]),
        (lambda b: b.flow == math.exp(2 * b.level), ["math.sqrt", "'tank.level'"]),
        (lambda b: b.flow == max(b.level, 0), ["maximum(a, b)", "'tank.level'"]),
        (lambda b: b.flow == (1 if b.level > 0 else 0), ["where(condition", "'tank.level'"]),
        (lambda b: b.flow == where(0 < b.level < 1, 1, 0), ["&", "'tank.level'"]),
        (lambda b: b.flow == where(b.level == 0, 1, 0), ["uses ==", "'tank.level'"]),
        (lambda b: b.flow == where(b.level != 0, 1, 0), ["!=", "'tank.level'"]),
        (lambda b: b.flow == b.level ^ 2, ["**", "'tank.level'"]),
        (lambda b: b.flow == b.levle, ["'levle'", "Did you mean 'level'"]),
        (lambda b: b.flow == b.inlet.flw, ["'flw'", "Did you mean 'flow'"]),
        (lambda b: b.flow == b.level, ["Units clash", "'tank.flow' is in 'L/s'", "'tank.level' is in 'm'"]),
        (lambda b: b.flow == b.c["C"], ["tank.c", "label 'C'"]),
        (lambda b: b.flow == b.c[2], ["no element 2", "tank.c"]),
        (lambda b: b.flow == b.level[0], ["scalar", "'tank.level'"]),
        (lambda b: b.c == [1, 2, 3], ["Sizes differ", "tank.c", "size 3"]),
        (lambda b: b.c == b.c[::-1], ["Sizes differ", "'B', 'A'"]),
        (lambda b: b.c == b.inlet.composition, ["Sizes differ", "has species"]),
        (lambda b: b.flow == b.flow == 0, ["two equations", "'tank.flow'"]),
        (lambda b: b.flow == "3 L/s", ["constant("]),
        (lambda b: b.flow == np.nan, ["NaN"]),
        (lambda b: b.flow == np.median(b.c), ["np.median", "tank.c"]),
        (lambda b: np.zeros(2).__setitem__(0, b.level), ["need a number", "'tank.level'"]),
        (lambda b: b.flow == ca.sqrt(b.level), []),
        (lambda b: b.flow == smooth_sqrt(b.level, 0), ["positive", "'tank.level'"]),
        (lambda b: next_value(b.level) == 0, ["sample_time", "'tank.level'"]),
        (lambda b: setattr(b, "flow", 3), ["yield self.flow =="]),
        (lambda b: b.flow == 1 / 0, ["ZeroDivisionError"]),
    ],
)
def test_mistakes_in_an_equation_name_the_block_the_variable_and_the_line(equation, texts):
    def build(plant):
        declared = {"level": Variable(1, "m"), "flow": Variable(0, "L/s"), "c": Variable(size=["A", "B"])}
        plant.tank = block_of(lambda b: [equation(b)], inlet=Inlet(optional=True), **declared)

    cause = message_of(build).rpartition("\n")[0]  # without the quoted source, which holds the texts too
    assert cause.endswith(f"block 'tank' (Sample), {__file__}:{equation.__code__.co_firstlineno}")
    for text in texts:
        assert text in cause


CASES = []


def case(*texts):
    def register(build):
        CASES.append(pytest.param(build, texts, id=build.__name__))

    return register


@case("'vessel.inlet' is not connected", "block 'vessel' (Vessel)")
def unconnected_inlet(plant):
    plant.vessel = Vessel()  # here


@case("heat port 'lump.port' is not connected")
def unconnected_heat_port(plant):
    plant.lump = Lump()  # here


@case("'feed.outlet' to 'lump.port'", "a stream port and the other a heat port")
def ports_of_different_kinds(plant):
    plant.feed, plant.lump = Source(), Lump()
    plant.feed.outlet >> plant.lump.port  # here


@case("'a.inlet' to 'b.inlet'", "from an Outlet to an Inlet")
def two_inlets(plant):
    plant.a, plant.b = Vessel(), Vessel()
    plant.connect(plant.a.inlet, plant.b.inlet)  # here


@case("already feed.outlet >> a.inlet", "splitter")
def one_outlet_twice(plant):
    plant.feed, plant.a, plant.b = Source(), Vessel(), Vessel()
    plant.feed >> plant.a
    plant.feed >> plant.b  # here


@case("All the outlets of 'divide'")
def no_free_outlet(plant):
    plant.divide, plant.join = Divide(), Join(3)
    for _ in range(3):
        plant.divide >> plant.join  # here


@case("'feed' (Source)", "no inlet")
def into_a_source(plant):
    plant.feed, plant.vessel = Source(), Vessel()
    plant.vessel >> plant.feed  # here


@case("'wall' (Wall)", "'left', 'right'")
def ambiguous_port(plant):
    plant.lump, plant.other, plant.wall = Lump(), Lump(), Wall()
    plant.other >> plant.wall
    plant.lump >> plant.wall  # here


@case("'feed.outlet'", "not in this model")
def target_never_assigned(plant):
    plant.feed = Source()
    plant.feed >> Vessel()  # here


@case("'vessel.inlet'", "not in this model")
def source_never_assigned(plant):
    plant.vessel = Vessel()
    Source() >> plant.vessel  # here


@case("fluids differ", "species", "'b.outlet' to 'join.inlets[1]'")
def different_fluids(plant):
    plant.a, plant.b, plant.join = Source(fluid=Fluid(["A"])), Source(fluid=Fluid(["B"])), Join()
    plant.a >> plant.join
    plant.b >> plant.join  # here


@case("'meter.inlet.flow' is in 'kg/s'", "by volume")
def mass_port_on_a_volume_stream(plant):
    plant.feed, plant.meter = Source(), block_of(lambda b: [], inlet=Inlet(flow="kg/s"))  # here
    plant.feed >> plant.meter


@case("'meter.inlet.temperature'", "heat_capacity")
def temperature_of_an_isothermal_stream(plant):
    plant.feed, plant.meter = Source(), block_of(lambda b: [], inlet=Inlet(temperature="degC"))  # here
    plant.feed >> plant.meter


@case("'feed.temperature'", "heat_capacity")
def value_that_would_be_lost(plant):
    plant.feed = Source(temperature="80 degC")  # here


@case("'feed.outlet' and 'meter.inlet' do not match", "'mol/m^3' to '%'")
def compositions_of_different_kinds(plant):
    plant.feed, plant.meter = Source(fluid=Fluid(["A"])), block_of(lambda b: [], inlet=Inlet(composition="%"))
    plant.feed >> plant.meter  # here


@case("keyword 'residance'", "Did you mean 'residence'", "block Vessel")
def misspelt_keyword(plant):
    Vessel(residance=3)  # here


@case("Did you mean 'count'")
def misspelt_argument_of_init(plant):
    Join(cuont=3)  # here


@case("Did you mean 'residence'", "block 'vessel'")
def misspelt_assignment(plant):
    plant.vessel = Vessel()
    plant.vessel.residance = Input(3)  # here


@case("Did you mean 'nominal'")
def misspelt_option(plant):
    Variable(1, nominl=3)  # here


@case("Did you mean 'optional'")
def misspelt_option_of_a_port(plant):
    Inlet(optinal=True)  # here


@case("Did you mean 'time_unit'", "block Slow")
def misspelt_time_unit(plant):
    class Slow(Block):  # here
        time_units = "min"


@case("Unknown unit 'litrs'")
def misspelt_unit(plant):
    plant.volume = Variable(1, "litrs")  # here


@case("'feed.composition'", "Did you mean 'salt'")
def misspelt_species(plant):
    plant.feed = Source(fluid=Fluid(["salt"]), composition={"slat": 1})  # here


@case("'residence'", "Cannot convert 'kg' to 's'")
def value_in_the_wrong_unit(plant):
    Vessel(residence="3 kg")  # here


@case("'feed.flow'", "from 'm^3/s' to 'kg/s'", "needs the fluid's density")
def input_in_the_wrong_unit(plant):
    plant.feed = Source(flow=Input(3, "kg/s"))  # here


@case("'feed.flow'", "below its min of 0")
def value_out_of_bounds(plant):
    plant.feed = Source(flow=-1)  # here


@case("min of 'x'", "above its max")
def crossed_bounds(plant):
    plant.x = Variable(min=1, max=0)  # here


@case("'feed.flow'", "finite")
def nan_value(plant):
    plant.feed = Source(flow=math.nan)  # here


@case("'x' has size 3", "2 values")
def too_few_values(plant):
    plant.x = Variable([1, 2], size=3)  # here


@case("'part.k' has no value")
def parameter_with_no_value(plant):
    class Part(Block):
        k = Parameter(unit="m")

    plant.part = Part()  # here


@case("'flow'", "not part of this model")
def tie_to_a_stranger(plant):
    plant.feed = Source(flow=Source().flow)  # here


@case("'feed.flow'", "Pick one element")
def scalar_tied_to_a_vector(plant):
    plant.x = Input(size=2)
    plant.feed = Source(flow=plant.x)  # here


@case("math.sqrt", "'x'")
def math_in_a_tie(plant):
    plant.x = Input(1)
    plant.y = math.sqrt(2 * plant.x)  # here


@case("'a' and 'b' are one and the same block")
def one_block_twice(plant):
    plant.a = plant.b = Source()  # here


@case("'time'", "Choose another")
def variable_named_time(plant):
    plant.time = Variable()  # here


@case("An equation is not a value")
def equation_assigned(plant):
    plant.x = Variable()
    plant.rule = plant.x == 1  # here


@case("Only blocks and ports", "'flow'")
def variable_connected(plant):
    Source().flow >> Vessel()  # here


@case("Write Source()")
def class_for_an_instance(plant):
    plant.feed = Source  # here


@case("time_unit must be a unit of time", "block 'feed'")
def bad_time_unit(plant):
    plant.feed = Source(time_unit="m")  # here


@case("one sample_time", "block 'b'", "block 'a'")
def two_sample_times(plant):
    plant.a = Source(sample_time=1)
    plant.b = Source(sample_time="1 min")  # here


@case("der() of 'part.x'", "next_value")
def der_in_a_discrete_model(plant):
    plant.part = block_of(lambda b: [der(b.x) == 1], x=Variable(), sample_time=1)  # here


@case("Put `yield`")
def no_yield(plant):
    def equations(b):  # here
        b.x == 1  # noqa: B015

    plant.part = block_of(equations, x=Variable())


@case("Expected an equation", "'part.x'")
def inequality(plant):
    def equations(b):
        yield b.x == 1
        yield b.x >= 0  # here

    plant.part = block_of(equations, x=Variable())


@pytest.mark.parametrize(("build", "texts"), CASES)
def test_mistakes_in_a_flowsheet_name_what_is_wrong_and_the_line(build, texts):
    lines, first = inspect.getsourcelines(build)
    (line,) = [first + offset for offset, text in enumerate(lines) if text.rstrip().endswith("# here")]
    cause, _, source = message_of(build).rpartition("\n")
    assert source.endswith("# here")
    for text in [*texts, f"{__file__}:{line}"]:
        assert text in cause
