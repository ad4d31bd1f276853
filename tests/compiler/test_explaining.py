import pickle
from dataclasses import replace
from itertools import combinations
from xml.etree import ElementTree

import casadi as ca
import numpy as np
import pytest
import sympy

from flowsheet import (
    Block,
    Flowsheet,
    Fluid,
    HeatPort,
    Inlet,
    Input,
    Model,
    Outlet,
    Parameter,
    Variable,
    der,
    log,
    sqrt,
    where,
)
from flowsheet.compiler.diagnosis import describe_row, find_nonfinite
from flowsheet.compiler.drawing import draw_svg, draw_text
from flowsheet.compiler.layout import Edge, lay_out
from flowsheet.compiler.report import report
from flowsheet.compiler.symbolic import to_sympy
from flowsheet.compiler.text import expression_text
from flowsheet.compiler.typesetting import typeset
from flowsheet.model.model import system_of
from support.equations import start, system


class Drain(Block):
    pump = Input(1.0, "m^3/s", min=0, max=3, description="Feed pump")
    tau_1 = Parameter(2.0)
    level = Variable(4.0, min=0)
    flow = Variable()
    guarded = Variable()
    root = Variable(1.0)

    def equations(self):
        yield self.tau_1 * der(self.level) == self.pump - self.flow
        yield self.guarded == where(self.level > 0, log(self.level), 0)
        yield self.flow == 3 * sqrt(self.level)
        yield self.root + self.root**3 == self.flow


FLOW_LINE = f"test_explaining.py:{Drain.equations.__code__.co_firstlineno + 3}"


@pytest.fixture(scope="module")
def drain():
    return system_of(Drain().compile())


def test_a_healthy_point_has_no_culprit(drain):
    assert find_nonfinite(drain, *start(drain)) is None


def test_the_first_equation_that_gives_nan_is_named(drain):
    text = find_nonfinite(drain, *start(drain, level=-1.0))
    for part in ("flow = 3*sqrt(level)", "level = -1", FLOW_LINE, "The cause is sqrt(level)"):
        assert part in text


def test_an_infinite_derivative_is_named():
    compiled = system(lambda b: [der(b.h) == -sqrt(b.h)], h=Variable(0.0))
    assert "no finite derivative by 'h'" in find_nonfinite(compiled, *start(compiled))


def test_a_zero_divisor_and_a_bad_argument_are_named(drain):
    assert "divides by tau_1, which is zero" in find_nonfinite(drain, *start(drain, tau_1=0.0))
    assert find_nonfinite(drain, *start(drain, pump=np.nan)) == "'pump' is nan."


def test_rows_are_traced_to_their_equations(drain):
    assert describe_row(drain, 0).startswith("tau_1*der(level) = pump - flow")
    assert describe_row(drain, 1).startswith("root + root*root^2 = flow")


def test_the_structure_survives_pickling_and_augmentation():
    augmented = system_of(pickle.loads(pickle.dumps(Drain().compile().augment(["tau_1"]))))
    assert [state.name for state in augmented.states] == ["level", "tau_1"]
    assert "divides by tau_1" in find_nonfinite(augmented, *start(augmented, tau_1=0.0))
    assert describe_row(augmented, 1) == "the equation for der(tau_1)"
    assert FLOW_LINE in report(augmented)


def test_the_report_lists_states_inputs_loops_and_equations_in_order(drain):
    text = " ".join(report(drain).split())
    assert text.startswith("Drain: DAE, time in s; 1 state, 1 input, 1 parameter, 1 tear variable")
    assert "States level 4 min 0 Inputs pump 1 m^3/s min 0, max 3 Feed pump" in text
    assert "loop 1: 1 equation, solved by iterating on root" in text
    assert text.index(f"flow <- flow = 3*sqrt(level) {FLOW_LINE}") < text.index("der(level) <- ")
    assert "and 3 more" in report(drain, limit=1)


def test_typeset_equations(drain):
    text = typeset(drain)
    assert r"\mathrm{tau\_1}" in text
    assert r"\frac{d \mathrm{level}}{dt}" in text
    assert r"\mathrm{flow} &= 3\,\sqrt{\mathrm{level}}" in text
    assert text.count("{") == text.count("}")


def test_a_model_from_matrices_is_reported_and_typeset_too():
    compiled = system_of(Model.from_matrices([[-2.0]], [[1.0]]))
    assert "1 state, 1 input" in report(compiled)
    assert r"\frac{d " in typeset(compiled)
    assert draw_svg(compiled) == draw_text(compiled) == ""


A, B = ca.SX.sym("a"), ca.SX.sym("b")
EXPRESSIONS = [
    A - (B - 2) / (A * B) - (A + B) * -3,
    -((A + 1) ** 2) + 1 / (B + A) + (-A * B) ** 2 + A / (B / 7),
    ca.exp(-A / B) * ca.sqrt(A) + A**1.7 + 2**B + ca.log(B) ** 2,
    ca.tanh(A) + ca.asinh(B) + ca.erf(A) + ca.atan2(A, B) + ca.fabs(A - B) + ca.sign(A - B),
    ca.fmax(A, B) - ca.fmin(A, 2 * B) + ca.log1p(A) + ca.hypot(A, B),
    ca.if_else(ca.logic_and(A > 0.5, ca.logic_not(B <= 1)), A, B**2) + ca.logic_or(A == B, A < B),
]


@pytest.mark.parametrize("expression", EXPRESSIONS)
@pytest.mark.parametrize("point", [(0.7, 1.9), (1.3, 0.4)])
def test_sympy_expressions_have_the_same_value(expression, point):
    values = {sympy.Symbol(name, real=True): value for name, value in zip("ab", point, strict=True)}
    expected = float(ca.Function("f", [A, B], [expression])(*point))
    assert float(to_sympy([expression])[0].subs(values)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("expression", EXPRESSIONS[:3])
def test_printed_expressions_have_the_same_value(expression):
    value = sympy.sympify(expression_text(expression)).subs({"a": 0.7, "b": 1.9})
    assert float(value) == pytest.approx(float(ca.Function("f", [A, B], [expression])(0.7, 1.9)))


class Source(Block):
    fluid = Fluid()
    outlet = Outlet()

    def equations(self):
        yield self.outlet.flow == 1


class Unit(Block):
    inlet = Inlet()
    back = Inlet(optional=True)
    outlet = Outlet()
    side = Outlet()

    def equations(self):
        yield self.outlet.flow == 0.8 * (self.inlet.flow + self.back.flow)
        yield self.side.flow == 0.2 * (self.inlet.flow + self.back.flow)


class Plate(Block):
    heat = HeatPort()

    def equations(self):
        yield self.heat.flow == 2 * (self.heat.temperature - 300)


@pytest.fixture(scope="module")
def plant():
    sheet = Flowsheet()
    sheet.feed, sheet.mixer, sheet.train, sheet.hot, sheet.cold = Source(), Unit(), Flowsheet(), Plate(), Plate()
    sheet.train.first, sheet.train.second = Unit(), Unit()
    sheet.feed >> sheet.mixer >> sheet.train.first >> sheet.train.second
    sheet.train.second.side >> sheet.mixer.back
    sheet.hot >> sheet.cold
    return system_of(sheet.compile())


def test_the_flowsheet_as_text(plant):
    assert draw_text(plant).splitlines() == [
        "feed -> mixer -> train.first -> train.second",
        "train.second.side -> mixer  (recycle)",
        "hot.heat -- cold.heat",
    ]


def test_the_drawing_holds_every_block_and_one_arrow_for_each_stream(plant):
    svg = draw_svg(plant)
    texts = {element.text for element in ElementTree.fromstring(svg).iter()}
    assert texts >= {"feed", "mixer", "train (Flowsheet)", "first", "second", "hot", "hot.heat to cold.heat"}
    assert svg.count('z" fill') == 4
    assert "href" not in svg


def test_names_stay_text_in_the_drawing(plant):
    odd = "<b>A & 'B'</b>"
    structure = replace(plant.structure, blocks={**plant.structure.blocks, odd: "Tank\x00"})
    root = ElementTree.fromstring(draw_svg(replace(plant, name=odd, structure=structure)))
    assert [element.text for element in root.iter()].count(odd) == 2


@pytest.mark.parametrize("seed", range(10))
def test_in_a_layout_no_blocks_overlap_and_streams_run_rightwards(seed):
    random = np.random.default_rng(seed)
    sizes = {str(node): tuple(random.uniform(40, 150, 2)) for node in range(12)}
    edges = [Edge(*map(str, random.integers(12, size=2))) for _ in range(16)]
    layout = lay_out(sizes, edges, borders=False, gates=())
    corners = {node: np.array(corner) for node, corner in layout.corners.items()}
    for a, b in combinations(sizes, 2):
        assert (corners[a] + sizes[a] <= corners[b]).any() or (corners[b] + sizes[b] <= corners[a]).any()
    for number, (source, target) in enumerate(edges):
        assert (corners[source][0] + sizes[source][0] < corners[target][0]) == (number not in layout.backward)
