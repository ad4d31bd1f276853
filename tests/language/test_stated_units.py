"""A stated unit is never ignored: it is converted, refused or warned of."""

import math
import operator
import re
from functools import reduce

import numpy as np
import pint
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flowsheet import (
    Block,
    Correlation,
    Flowsheet,
    Fluid,
    Input,
    ModelError,
    Parameter,
    Variable,
    atan,
    concatenate,
    constant,
    der,
    exp,
    log,
    log_mean,
    read_record,
    sqrt,
    where,
)
from library import BatchReactor, Feed, Orifice, Reaction, Reservoir
from support.warned import warned

DECLARED = {
    "rho": (1000, "kg/m^3"), "v": (2, "m/s"), "p": (2e5, "Pa"), "P": (2, "bar"), "G": (1, "barg"), "G2": (0.5, "barg"),
    "T": (80, "degC"), "T2": (20, "degC"), "TF": (100, "degF"), "TK": (300, "K"), "dT": (5, "delta_degC"),
    "R": (8.314, "J/mol/K"), "Rs": (287, "J/kg/K"), "Ra": (0.08206, "L*atm/mol/K"), "E": (5e4, "J/mol"),
    "n": (1, "mol"), "V": (0.02, "m^3"), "VL": (20, "L"), "sigma": (5.67e-8, "W/m^2/K^4"), "cp": (4180, "J/kg/K"),
    "F": (2, "kg/s"), "F2": (1, "kg/s"), "UA": (100, "W/K"), "alpha": (0.004, "1/K"), "B": (1730, "degC"),
    "C": (233, "degC"), "a": (1, "m"), "b": (50, "cm"), "k": (2, "1/h"), "t": (60, "s"), "x": (0.3, "1"),
    "K": (0.7, ""), "speed": (60, "rpm"), "f": (50, "Hz"), "stroke": (1, "L"), "torque": (10, "N*m"),
}  # fmt: skip


def result(unit, law, tied=False):
    """`y`, in `unit`, from a law in the declarations above; and the warnings on the way."""

    class Case(Flowsheet):
        def equations(self):
            if not tied:
                yield self.y == law(self)

    case = Case()
    for name, (value, own) in DECLARED.items():
        setattr(case, name, Parameter(value, own))
    case.y = Variable(unit=unit)
    if tied:
        case.y = law(case)
    with warned() as messages:
        return case.compile().steady_state()["y"], messages


DOUBTED = [
    ("bar", lambda m: 0.5 * m.rho * m.v**2, "factor of 100000"),
    ("bar", lambda m: m.K * m.rho * m.v**2, "factor of 100000"),
    ("bar", lambda m: m.P + 2 * m.p, "factor of 100000"),
    ("m", lambda m: 0.5 * m.a + 0.5 * m.b, "factor of 100"),
    ("m", lambda m: where(m.a > 2 * m.b, m.a, 0), "factor of 100"),
    ("%", lambda m: 0.5 * m.x, "factor of 100"),
    ("%", lambda m: 2 * m.a / m.a, "factor of 100"),
    ("1", lambda m: exp(-0.5 * m.k * m.t), "factor of 3600"),
    ("", lambda m: log(m.a / m.b), "This ratio"),
    ("", lambda m: (m.p / m.P) ** m.x, "This ratio"),
    ("m", lambda m: concatenate([m.a, m.b]).sum(), "mixes"),
    ("rad/s", lambda m: m.f, "2π"),
    ("", lambda m: 1 / (1 + m.k * m.t), "meets a bare number"),
    ("", lambda m: m.a / m.b, "meets a bare number"),
    ("", lambda m: 1 - m.x.to("%"), "meets a bare number"),
    ("deg", lambda m: atan(2 * m.x), "radians"),
    ("%", lambda m: 1 - exp(-m.x), "pure number"),
    ("", lambda m: (m.K + m.a) * (m.K + m.b), "stands both for 'm' and for 'cm'"),
    ("degC", lambda m: m.T * m.x**0.286, "in proportion"),
    ("J", lambda m: constant(1.381e-23, "J/K") * m.T, "gas constant"),
    ("Pa", lambda m: m.n * m.R * m.T / m.V, "gas constant"),
    ("Pa", lambda m: m.n * 8.314 * m.T / m.V, "gas constant"),
    ("atm", lambda m: m.n * m.Ra * (m.T + m.T2) / 2 / m.VL, "gas constant"),
    ("J/mol", lambda m: m.R * (m.T + m.dT), "gas constant"),
    ("degC", lambda m: m.p * m.V / (m.n * m.R), "gas constant"),
    ("Pa", lambda m: m.rho * m.Rs * m.T, "in kelvins"),
    ("kg/m^3", lambda m: m.p / (m.Rs * m.T), "divisor"),
    ("1", lambda m: exp(-5000 / m.T), "divisor"),
    ("1", lambda m: m.T / m.T2, "divisor"),
    ("1", lambda m: m.T / m.TK, "in kelvins"),
    ("m/s", lambda m: sqrt(m.Rs * m.T), "root"),
    ("", lambda m: 3 * log(m.TF), "logarithm"),
    ("W/m^2", lambda m: m.sigma * (m.T**4 - m.T2**4), "in kelvins"),
    ("W/m^2", lambda m: 5.67e-8 * m.T**4, "power"),
    ("K", lambda m: (m.F * m.T + m.F2 * m.T2) / (m.F + m.F2), "taken for one in 'K'"),
    ("K", lambda m: m.T + m.dT, "taken for one in 'K'"),
    ("1", lambda m: m.G2 / m.G, "gauge"),
    ("mol", lambda m: (m.G * m.V / (m.R * m.TK)).to("mol"), "gauge"),
    ("bar", lambda m: m.G - m.P, "gauge"),
]


@pytest.mark.parametrize(("unit", "law", "cause"), DOUBTED)
def test_what_may_be_wrong_warns_once_at_its_line(unit, law, cause):
    _, messages = result(unit, law)
    assert len(messages) == 1
    assert cause in messages[0]
    assert re.search(r"test_stated_units.py:\d+", messages[0])


SOUND = [
    ("bar", lambda m: (0.5 * m.rho * m.v**2).to("bar"), 0.02),
    ("bar", lambda m: 0.5 * m.rho * m.v**2 / 1e5, 0.02),
    ("bar", lambda m: constant(0.5e-5, "bar/(kg/m/s^2)") * m.rho * m.v**2, 0.02),
    ("psi", lambda m: 14.5 * m.P, 29),
    ("1", lambda m: 1 / (1 + (m.k * m.t).to("1")), 30 / 31),
    ("%", lambda m: 100 - m.x.to("%"), 70),
    ("deg", lambda m: atan(m.a / m.a).to("deg"), 45),
    ("deg", lambda m: atan(m.a / m.a) * 180 / math.pi, 45),
    ("1/h", lambda m: m.k * 1.047 ** (m.T2 - 19), 2.094),
    ("m/s", lambda m: math.pi * m.a * m.speed / 60, math.pi),
    ("%", lambda m: 100 * (1 - m.x), 70),
    ("degF", lambda m: 1.8 * m.T + 32, 176),
    ("degC", lambda m: 0.5616 * m.P + 48.43, 49.5532),
    ("J/kg/K", lambda m: 4200 - 1.5 * m.T + 0.02 * m.T**2 + 1e-7 * m.T**4, 4212.096),
    ("Pa", lambda m: 611 * exp(17.27 * m.T2 / (m.T2 + 237.3)), 2339.047),
    ("mmHg", lambda m: 10 ** (8 - (m.B / (m.C + m.T)).to("1")), 297.0598),
    ("1", lambda m: 1 + m.alpha * m.T, 1.32),
    ("J/kg", lambda m: m.cp * m.T, 334400),
    ("W", lambda m: m.F * m.cp * m.T - m.F2 * m.cp * m.T2 + m.UA * (m.T - m.T2), 591200),
    ("degC", lambda m: (m.F * m.cp * m.T + m.F2 * m.cp * m.T2) / (m.F * m.cp + m.F2 * m.cp), 60),
    ("K", lambda m: (m.T + m.T2) / 2 + 273.15, 323.15),
    ("Pa", lambda m: m.n * m.R * m.T.to("K") / m.V, 146804.5),
    ("1", lambda m: exp(-m.E / (m.R * (m.T + 273.15))), 4.01977e-8),
    ("J/mol", lambda m: m.R * (m.T - constant(0, "degC")), 665.12),
    ("L/min", lambda m: m.speed * m.stroke, 60),
    ("rad/s", lambda m: 2 * math.pi * m.f, 314.1593),
    ("W", lambda m: m.torque * m.speed.to("rad/s"), 62.83185),
    ("bar", lambda m: m.G - m.G2, 0.5),
    ("bar", lambda m: m.G.to("bar"), 2.01325),
    ("m^3/s", lambda m: 0.01 * sqrt(m.G), 0.01),
]


@pytest.mark.parametrize(("unit", "law", "value"), SOUND)
def test_what_is_sound_stays_quiet(unit, law, value):
    assert result(unit, law) == (pytest.approx(value, rel=1e-6), [])


@pytest.mark.parametrize(
    ("unit", "law", "value", "cause"),
    [
        ("bar", lambda m: 0.5 * m.rho * m.v**2, 0.02, ""),
        ("L/s", lambda m: m.speed * m.stroke, 1, ""),
        ("Pa", lambda m: m.G, 201325, ""),
        ("barg", lambda m: m.p, 0.98675, ""),
        ("psig", lambda m: m.G - m.G2, 7.251887, ""),
        ("W", lambda m: m.speed * m.torque, 62.83185, "2π radians"),
        ("bar", lambda m: m.p / 1e5, 2e-5, "again"),
        ("%", lambda m: 2 * m.x, 0.6, "factor of 100"),
        ("W/m^2", lambda m: m.sigma * m.T**4, 2.322432, "in kelvins"),
    ],
)
def test_ties(unit, law, value, cause):
    found, messages = result(unit, law, tied=True)
    assert found == pytest.approx(value, rel=1e-6)
    assert [cause in message for message in messages] == [True] * bool(cause)


def test_a_gauge_pressure_does_not_equal_an_absolute_one():
    with pytest.raises(ModelError, match="Units clash"):
        result("bar", lambda m: m.G)


def test_an_enthalpy_balance_in_celsius_is_quiet():
    class Heated(Block):
        mass, T, cp = Variable(100, "kg"), Variable(20, "degC"), Parameter(4.18, "kJ/kg/K")
        flow, feed, duty = Input(1, "kg/s"), Input(10, "degC"), Input(41.8, "kW")

        def equations(self):
            yield der(self.mass) == 0
            carried = self.flow * self.cp * self.feed - self.flow * self.cp * self.T
            yield der(self.mass * self.cp * self.T) == carried + self.duty

    with warned() as messages:
        assert Heated().compile().steady_state()["T"] == pytest.approx(20)
    assert not messages


SCALED = {"m": ["cm", "ft", "km"], "s": ["min", "h"], "kg": ["g", "lb"], "Pa": ["bar", "psi"], "1": ["%", "ppm"]}
factors = st.tuples(st.sampled_from(sorted(SCALED)), st.sampled_from([1, -1, 2, 0.5]))
bare_numbers = st.lists(st.sampled_from([0.5, 2.0, 0.37, math.pi]), max_size=2)


@settings(max_examples=150)
@given(st.lists(factors, min_size=1, max_size=3), st.lists(bare_numbers, min_size=1, max_size=3), st.data())
def test_one_unit_changed_in_scale_is_always_caught(shape, terms, data):
    """Each term is a product of its own parameters, with bare factors or none, and the sum is equated to y."""
    units = {(row, column): unit for row in range(len(terms)) for column, (unit, _) in enumerate(shape)}
    units |= {("y", column): unit for column, (unit, _) in enumerate(shape)}

    def compiled(units):
        class Case(Block):
            def __init__(self):
                self.c = {f"{row}_{at}": Parameter(2.0, unit) for (row, at), unit in units.items() if row != "y"}
                self.y = Variable(unit="*".join(f"({units['y', at]})^{power}" for at, (_, power) in enumerate(shape)))
                super().__init__()

            def equations(self):
                products = [
                    reduce(operator.mul, [*numbers, *(self.c[f"{row}_{at}"] ** n for at, (_, n) in enumerate(shape))])
                    for row, numbers in enumerate(terms)
                ]
                yield self.y == reduce(operator.add, products)

        with warned() as messages:
            try:
                Case().compile()
            except ModelError as error:
                messages.append(str(error))
        return messages

    assert not compiled(units)
    place = data.draw(st.sampled_from(sorted(units, key=str)))
    assert compiled(units | {place: data.draw(st.sampled_from(SCALED[units[place]]))})


@pytest.mark.parametrize(
    ("k", "law", "cause"),
    [
        (Parameter(0.5, "1/h"), lambda k, c: k * c, ""),
        (Parameter(0.25, "1/h"), lambda k, c: 2 * k * c, ""),
        (Parameter(0.5, "1/h"), lambda k, c: k * c / 3600, ""),
        (Parameter(0.5 / 60, "1/min"), lambda k, c: k * c.to("mol/L"), ""),
        (Parameter(0.5 / 3600), lambda k, c: k * c, ""),
        (Parameter(0.5 / 3600, "1/s"), lambda k, c: k * c * c / c, ""),
        (Parameter(0.5 / 3600, "m/s"), lambda k, c: k * c, "taken to be in 'mol/m^3/s'"),
    ],
)
def test_a_rate_law_is_converted(k, law, cause):
    plant = Flowsheet(time_unit="h")
    plant.k = k
    reaction = Reaction("A ->", rate=lambda c, T: law(plant.k, c["A"]))
    plant.pot = BatchReactor(fluid=Fluid(["A"]), reactions=[reaction], composition={"A": 100})
    with warned() as messages:
        assert plant.compile().simulate([0, 1])["pot.composition[A]"][-1] == pytest.approx(100 * math.exp(-0.5))
    assert [cause in message for message in messages] == [True] * bool(cause)


class Cooler(Block):
    hot, cold, wall = Input(176, "degF"), Input(68, "degF"), Parameter(50, "degF")
    drop, near, far, mean, left = (Variable(unit="degF") for _ in range(5))
    conductance, flux = Parameter(2, "W/degF"), Variable(unit="W")
    per_degree = Variable(unit="W/degF")

    def equations(self):
        yield self.left == self.hot - self.drop
        yield self.hot - self.cold == self.drop
        yield self.near == abs(self.cold - self.hot) / 2
        yield self.far == 2 * self.drop
        yield self.mean == log_mean(self.near, self.far)
        yield self.flux == self.conductance * self.mean
        yield self.per_degree == self.flux / self.drop


def test_a_difference_of_temperatures_converts_with_no_offset(tmp_path):
    plant = Flowsheet()
    plant.cooler, plant.first, plant.second = Cooler(), Input(333, "K"), Input(331, "K")
    plant.gap = plant.first - plant.second
    plant.seen = Variable(unit="K")
    plant.seen = plant.cooler.drop
    with warned() as messages:
        model = plant.compile()
        record = model.simulate([0])
        for one in (record, read_record(record.to_csv(tmp_path / "run.csv"))):
            names = ["seen", "gap", *(f"cooler.{name}" for name in ("drop", "near", "mean", "left"))]
            celsius = one.convert(dict.fromkeys(names, "degC"))
            assert [celsius[name][0] for name in names] == pytest.approx([60, 2, 60, 30, 90 / np.log(4), 20])
            assert celsius.convert({"gap": "degF"})["gap"][0] == pytest.approx(3.6)
            assert one.units["cooler.drop"] == model.units["cooler.drop"] == "degF"
        assert model.steady_state(fix={"cooler.drop": "10 K"}, free="cooler.hot")["cooler.hot"] == pytest.approx(86)
    assert not messages


@pytest.mark.parametrize(
    ("unit", "hot", "step", "doubted"),
    [("K", 353.15, "K", 1), ("degC", 80, "degC", 1), ("K", 353.15, "delta_K", 0), ("degC", 80, "delta_degC", 0)],
)
def test_a_temperature_less_an_approach_stays_a_temperature(unit, hot, step, doubted):
    class Approach(Block):
        inlet, approach, outlet = Input(hot, unit), Parameter(5, step), Variable(unit=unit)

        def equations(self):
            yield self.outlet == self.inlet - self.approach

    with warned() as messages:
        assert Approach().compile().simulate([0]).convert({"outlet": "degF"})["outlet"][0] == pytest.approx(167)
    assert ["may be a difference" in message for message in messages] == [True] * doubted


def test_the_librarys_gauge_pressures_take_barg_without_the_atmosphere():
    plant = Flowsheet()
    plant.main, plant.valve, plant.drain = Reservoir(pressure="4 barg"), Orifice(capacity=1e-3), Reservoir()
    plant.main.port >> plant.valve >> plant.drain.port
    plant.feed = Feed(fluid=Fluid(["N2"], basis="mole"), flow="22.41397 Nm3/h", composition={"N2": "100 mol%"})
    point = plant.compile().steady_state()
    assert (point["valve.flow"], point["feed.outlet.flow"]) == pytest.approx((2e-3, 1000 / 3600))


def test_a_correlation_that_returns_a_quantity_is_converted():
    per_kelvin = pint.Quantity(2, "kJ/kg")
    assert Correlation(lambda t: per_kelvin * t, units=["K"], result="J/kg")(3.0) == pytest.approx(6000)
    with pytest.raises(ModelError, match="plain numbers"):
        Correlation(lambda t: constant(2, "kJ/kg/K") * t, units=["K"], result="J/kg")(3.0)
