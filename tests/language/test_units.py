import pint
import pytest

from flowsheet import Flowsheet, ModelError, Parameter, Variable, constant, der, exp, log, sin, sqrt, time, where
from flowsheet.language.flatten import flatten
from support.blocks import block_of, right_sides, signals

UNITS = {
    "m": "m", "cm": "cm", "area": "cm^2", "k": "cm^2.5/s", "flow": "mL/s", "slow": "cm^3/min", "tau": "s",
    "minutes": "min", "C": "degC", "C2": "°C", "K": "K", "F": "°F", "rise": "delta_degC", "percent": "%", "one": "1",
    "gain": "W/%", "W": "W", "UA": "W/K", "kPa": "kPa", "E": "kJ/mol", "R": "kJ/mol/K", "R_si": "J/mol/K",
    "rate": "1/s", "angle": "deg", "free": "",
}  # fmt: skip
quantity = pint.get_application_registry().Quantity


def sample(equation, **options):
    variables = {name: Variable(2.0, unit) for name, unit in UNITS.items()}
    return block_of(lambda b: [equation(b)], **variables, **options)


@pytest.mark.parametrize(
    "equation",
    [
        lambda b: b.area * der(b.cm) == b.flow - b.k * sqrt(b.cm),
        lambda b: (b.cm ** (1 / 3)) ** 3 == b.cm,
        lambda b: b.gain * b.percent == b.W,
        lambda b: b.K == b.C + 273.15,
        lambda b: b.C == b.K - 273.15,
        lambda b: b.F == 1.8 * b.C + 32,
        lambda b: b.C2 + b.rise == b.C,
        lambda b: b.K == b.C - b.C2,
        lambda b: b.W == b.UA * (b.C - b.C2),
        lambda b: b.UA * (b.C - b.K.to("degC")) == b.W,
        lambda b: 0.5616 * b.kPa + 0.3126 * b.percent + 48.43 == b.C,
        lambda b: 20 * der(b.m) == b.flow,
        lambda b: log(b.kPa) == 16.3 - 3816.4 / (b.C + 227.0),
        lambda b: b.kPa == exp(b.free - b.K / (b.C + 227.0)),
        lambda b: der(b.m) == b.rate * exp(-b.E / (b.R * (b.C + 273.15))) * b.m,
        lambda b: b.rate == 1.287e12 * exp(-9758.3 / (b.C + 273.15)),
        lambda b: b.one == sin(time / b.tau),
        lambda b: b.m == b.free * b.W,
        lambda b: b.m == b.cm**b.one,
        lambda b: b.m == where(b.cm > 3, b.m, 0),
        lambda b: b.m == constant(9.81, "m/s^2") * b.tau**2,
        lambda b: b.m == b.tau * quantity(3, "m/s"),
        lambda b: b.m == quantity(3, "m/s") * b.tau,
    ],
)
def test_equations_as_books_print_them_pass(equation):
    assert len(flatten(sample(equation)).equations) == 1


@pytest.mark.parametrize(
    ("equation", "text"),
    [
        (lambda b: b.m == b.tau, "different things"),
        (lambda b: b.m == b.cm, "factor of 0.01"),
        (lambda b: b.m == -b.cm, "factor of 0.01"),
        (lambda b: b.m == b.cm + 3, "factor of 0.01"),
        (lambda b: b.free == b.m + b.cm, "factor of 0.01"),
        (lambda b: b.area * der(b.cm) == b.slow, "time_unit"),
        (lambda b: b.flow == b.k * b.cm, "different things"),
        (lambda b: b.one == b.percent, "factor of 0.01"),
        (lambda b: b.K == b.C, "delta_degC"),
        (lambda b: b.W == b.UA * (b.K - b.C), "delta_degC"),
        (lambda b: b.W == b.UA * (b.F - b.F), "factor of 0.555556"),
        (lambda b: b.free == exp(-b.E / (b.R_si * b.K)), "argument of exp"),
        (lambda b: b.free == exp(-time / b.minutes), "argument of exp"),
        (lambda b: b.m == b.rate * exp(-b.E / (b.R * b.K)), "different things"),
        (lambda b: b.free == sin(b.angle), r"\.to\('1'\)"),
        (lambda b: b.free == 2**b.m, "an exponent"),
        (lambda b: b.free == where(b.m > b.cm, 1, 0), "factor of 100"),
        (lambda b: b.free == where(b.m > 0, b.m, b.tau), "different things"),
    ],
)
def test_clashes_of_dimension_and_of_scale(equation, text):
    with pytest.raises(ModelError, match=f"Units clash.*{text}"):
        flatten(sample(equation))


def test_nothing_is_converted_inside_a_block_unless_asked():
    assert right_sides(sample(lambda b: b.free == 0.5 * b.kPa + 3 * b.percent + 48)) == [55]
    assert right_sides(sample(lambda b: b.free == b.C.to("degF"))) == pytest.approx([35.6])
    assert right_sides(sample(lambda b: b.one == b.percent.to("1"))) == pytest.approx([0.02])


def test_der_and_time_are_in_each_blocks_own_time_unit():
    plant = Flowsheet(time_unit="h")
    plant.inner = block_of(lambda b: [der(b.x) == time], x=Variable(0), time_unit="min")
    plant.hours = time
    record = plant.compile().simulate([0, 0.5], rtol=1e-10)
    assert record["inner.x"][-1] == pytest.approx(30**2 / 2)
    assert record["hours"][-1] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("unit", "given", "expected"),
    [
        ("m^3/s", "3 L/min", 5e-5),
        ("degC", "212 °F", 100),
        ("K", quantity(25, "degC"), 298.15),
        ("1", "5 %", 0.05),
        ("cm^2.5/s", "1 m^2.5/s", 1e5),
        ("cm", 7, 7),
    ],
)
def test_values_are_converted_to_the_declared_unit(unit, given, expected):
    plant = Flowsheet()
    plant.p = Parameter(1, unit)
    plant.p = given
    assert signals(plant)["p"][1].value == pytest.approx(expected)


def tied(formula, unit):
    plant = Flowsheet()
    for name, declared in UNITS.items():
        setattr(plant, name, Parameter(2.0, declared))
    plant.target = Parameter(0, unit)
    plant.target = formula(plant)
    return right_sides(plant)[0]


@pytest.mark.parametrize(
    ("formula", "unit", "expected"),
    [
        (lambda b: b.cm, "m", 0.02),
        (lambda b: b.C, "K", 275.15),
        (lambda b: b.C, "degF", 35.6),
        (lambda b: b.C + 5, "degC", 7),
        (lambda b: b.C.to("K") + 5, "K", 280.15),
        (lambda b: (b.C + 5 - b.C2).to("delta_degF"), "delta_degF", 9),
        (lambda b: 0.5 * b.flow + 1, "L/s", 0.002),
        (lambda b: (3 - b.free) * b.flow, "L/s", 0.002),
        (lambda b: b.k * sqrt(b.cm), "L/s", 0.002 * 2**0.5),
        (lambda b: 0.1 * b.cm, "L/s", 0.2),
        (lambda b: b.free, "%", 2),
        (lambda b: b.one, "%", 200),
    ],
)
def test_a_tie_converts(formula, unit, expected):
    assert tied(formula, unit) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "text"), [(lambda b: b.C + 273.15, "temperature or a difference"), (lambda b: b.m, "different things")]
)
def test_a_tie_that_cannot_be_converted_is_refused(formula, text):
    with pytest.raises(ModelError, match=f"Cannot tie 'target'.*{text}"):
        tied(formula, "K")


def test_a_named_expression_takes_a_unit_that_can_be_converted():
    plant = Flowsheet()
    plant.hot, plant.cold, plant.flow = Parameter(60, "degC"), Parameter(20, "degC"), Parameter(6, "L/min")
    plant.rise, plant.passed, plant.fitted = plant.hot - plant.cold, plant.flow * time, 0.3 * plant.hot + 2
    record = plant.compile().simulate([0, 30])
    assert record.units["fitted"] == ""
    converted = record.convert({"rise": "K", "passed": "L"})
    assert (converted["rise"][-1], converted["passed"][-1]) == pytest.approx((40, 3))
