import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest

from flowsheet import Block, Flowsheet, Fluid, Input, Parameter, Variable, der, next_value, time
from flowsheet.language.flatten import flatten
from support.blocks import Source, Vessel, block_of, signals


class Lag(Block):
    """A first-order lag."""

    tau = Parameter(2.0, "s", min=0, max=600, nominal=10, description="time constant")
    target = Input(1.0, "m")
    x = Variable(0.0, "m")

    def equations(self):
        yield self.tau * der(self.x) == self.target - self.x


def final(block, name, end=2.0, **options):
    return block.compile().simulate([0, end], rtol=1e-10, **options)[name][-1]


def test_keywords_change_values_and_roles():
    found = signals(Lag(tau=Input(0.5, "min", max=5), target=Parameter("30 cm"), x=0.1))
    role, tau = found["tau"]
    assert (role, tau.unit, tau.value, tau.min, tau.max) == ("input", "min", 0.5, 0, 5)
    assert (tau.nominal, tau.description) == (pytest.approx(1 / 6), "time constant")
    assert (found["target"][0], found["target"][1].value) == ("parameter", pytest.approx(0.3))
    assert (found["x"][0], found["x"][1].value) == ("unknown", 0.1)
    assert signals(Lag(target=3))["target"][0] == "input"


def test_a_declaration_in_another_unit_is_converted_for_the_equations():
    lag = Lag(tau=Input(0.5, "min"), x=Variable(unit="cm"))
    assert final(lag, "x", end=30) == pytest.approx(100 * (1 - np.exp(-1)))
    assert lag.compile().states == ("x",)


def test_a_parameter_can_be_freed_and_a_variable_fixed():
    block = block_of(lambda b: [b.y == b.k**3], k=Parameter(1.0), y=Variable())
    block.k, block.y = Variable(), Input(8.0)
    assert block.compile().steady_state()["k"] == pytest.approx(2)


def test_only_given_values_are_explicit():
    plant = Flowsheet()
    plant.level = Variable(12, "cm")
    plant.a, plant.b, plant.c = Lag(), Lag(x=0.5), Lag(x=plant.level)
    assert {one.signal.name for one in flatten(plant).unknowns if one.explicit} == {"level", "b.x"}


def test_feedback_by_assignment():
    plant = Flowsheet()
    plant.a, plant.b = Lag(x=1.0), Lag(x=Variable(0, "cm"))
    plant.b.target = plant.a.x
    plant.a.target = plant.b.x
    assert plant.compile().inputs == ()
    assert final(plant, "b.x") == pytest.approx(50 * (1 - np.exp(-2)))


def test_a_later_value_undoes_a_tie():
    plant = Flowsheet()
    plant.a = Lag(target=time)
    plant.a.target = 2
    assert signals(plant)["a.target"][0] == "input"


def test_a_tie_reads_the_time_of_the_enclosing_flowsheet():
    plant = Flowsheet(time_unit="min")
    plant.lag = Lag(target=3 * time)
    assert final(plant, "lag.target") == pytest.approx(6)


def test_vectors_take_lists_and_dicts_whose_items_may_be_inputs_or_ties():
    plant = Flowsheet()
    plant.dose = Parameter(2, "mol/L")
    given = {"A": "1 mol/L", "B": Input(3, "mol/L"), "C": plant.dose}
    plant.feed = Source(fluid=Fluid(["A", "B", "C", "D"]), composition=given)
    model = plant.compile()
    assert model.inputs == ("feed.composition[B]",)
    point = model.steady_state()
    assert [point[f"feed.outlet.composition[{name}]"] for name in "ABCD"] == pytest.approx([1000, 3000, 2000, 0])


def test_inheritance_adds_equations_and_changes_defaults():
    class Measured(Lag):
        tau = "1 s"
        reading = Variable(0, "m")
        error = Lag.target - Lag.x

        def equations(self):
            yield from super().equations()
            yield self.reading == 2 * self.x

    class Slower(Measured):
        tau = 4

    assert final(Measured(), "reading") == pytest.approx(2 * (1 - np.exp(-2)))
    assert final(Slower(), "error") == pytest.approx(np.exp(-0.5))
    assert signals(Lag())["tau"][1].value == 2


class Cascade(Block):
    tau = Parameter(1.0, "s")

    def __init__(self, count, **values):
        self.stages = []
        for _ in range(count):
            self.stages.append(Lag(tau=self.tau, target=self.stages[-1].x if self.stages else Parameter(1)))
        self.last = self.stages[-1]
        self.levels = Variable(0, "m", size=count)
        super().__init__(**values)

    def equations(self):
        yield self.levels == [stage.x for stage in self.stages]


def test_declarations_and_blocks_made_in_init():
    assert final(Cascade(3, tau=2), "levels[2]") == pytest.approx(1 - 2.5 * np.exp(-1))
    assert set(flatten(Cascade(2)).blocks) == {"stages[0]", "stages[1]"}


class Pair(Flowsheet):
    residence = Parameter(1.0, "min")
    first = Vessel(residence=residence)
    second = Vessel(residence=2 * first.residence)
    first >> second
    inlet = first.inlet
    outlet = second.outlet


def nested():
    plant = Flowsheet()
    plant.feed = Source(fluid=Fluid(["A"]), composition=1)
    plant.a, plant.b = Pair(residence="1 s"), Pair()
    plant.feed >> plant.a >> plant.b
    return plant


def test_blocks_in_a_class_body_belong_to_each_instance():
    record = nested().compile().simulate([0, 2], rtol=1e-10)
    assert record["a.second.composition[A]"][-1] == pytest.approx(1 + np.exp(-2) - 2 * np.exp(-1))
    assert record["b.second.residence"][-1] == pytest.approx(120)


def test_an_exposed_port_can_be_read_under_both_names():
    model = nested().compile()
    record = model.simulate([0, 2])
    assert record["a.outlet.composition[A]"][-1] == record["a.second.outlet.composition[A]"][-1] > 0.3
    assert record.units["b.inlet.flow"] == "m^3/s"
    assert not any("let" in name for name in model.states)


def text_of(block):
    return [f"{equation.left} = {equation.right}" for equation in flatten(block).equations]


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda block: pickle.loads(pickle.dumps(block))])
def test_copies_are_equal_and_independent(duplicate):
    plant = nested()
    before = text_of(plant)
    twin = duplicate(plant)
    assert text_of(twin) == before
    twin.a.first.residence = 3
    assert text_of(twin) != before
    assert text_of(plant) == before


def test_two_flattenings_share_no_symbol_even_in_threads():
    plant = nested()
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(flatten, [plant, plant])
    sides = ca.vertcat(*[equation.left - equation.right for equation in second.equations])
    assert not ca.depends_on(sides, ca.vertcat(*[one.symbol for one in first.unknowns + first.parameters]))


def test_a_long_chain_can_be_pickled():
    plant = Flowsheet()
    plant.vessels = [Vessel() for _ in range(1200)]
    plant.feed = Source()
    plant.connect(plant.feed, *reversed(plant.vessels))
    assert len(flatten(pickle.loads(pickle.dumps(plant))).connections) == 1200


def test_der_of_an_expression():
    def equations(b):
        yield der(b.volume) == 1
        yield der(b.volume * b.c) == 0

    assert final(block_of(equations, volume=Variable(1), c=Variable(6)), "c") == pytest.approx(2)


def test_a_discrete_block_inside_a_flowsheet_in_another_time_unit():
    plant = Flowsheet(time_unit="min")
    plant.half = block_of(lambda b: [2 * next_value(b.x) == b.x], x=Variable(8, "m"), sample_time=30)
    assert flatten(plant).sample_time == pytest.approx(0.5)
    assert final(plant, "half.x", end=1.0) == pytest.approx(2)


def test_equations_know_their_line():
    flat = flatten(Lag())
    origin = flat.equations[0].origin
    assert (origin.file, origin.line) == (__file__, Lag.equations.__code__.co_firstlineno + 1)
    assert flat.description == "A first-order lag."
