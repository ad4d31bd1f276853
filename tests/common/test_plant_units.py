"""Units as plants spell them."""

import pint
import pytest

from flowsheet import Block, ModelError, Parameter, Variable, read_record
from flowsheet.common.units import magnitude


@pytest.mark.parametrize(
    ("given", "unit", "value"),
    [
        ("1 bbl", "gal", 42),
        ("24 kbbl/d", "gal/h", 42e3),
        ("24 BPD", "gal/h", 42),
        ("1 gpm", "L/min", 3.785412),
        ("1 MMBtu/h", "kW", 293.0711),
        ("1 kpph", "kg/h", 453.5924),
        ("212 deg F", "degC", 100),
        ("1 W/(m2 K)", "W/cm^2/K", 1e-4),
        ("1 ft3", "in^3", 1728),
        ("2 barg", "kPa", 301.325),
        ("2 bar(g)", "psig", 29.007548),
        ("0 psig", "psia", 14.695949),
        ("100 kPag", "bara", 2.01325),
        ("1 atm", "mbarg", 0),
        ("5 psid", "barg", 0.3447379),
        ("1 barg/min", "Pa/s", 1e5 / 60),
        ("1 kg/cm2", "kPa", 98.0665),
        ("1 kg/cm2", "kg/m^2", 1e4),
        ("1 kg/cm2g", "kPa", 199.3915),
        ("1 barg", "kg/cm2", 2.052944),
        ("1 mmWC", "Pa", 9.80665),
        ("22.41397 Nm3/h", "kmol/h", 1),
        ("23.64483 Sm3/h", "kgmol/h", 1),
        ("379.4841 scfm", "lbmol/min", 1),
        ("1 MMSCFD", "scfh", 1e6 / 24),
        ("1 slpm", "sccm", 1000),
        ("60 NL/min", "Nm3/h", 3.6),
        ("1 cfm", "m3/h", 1.699011),
        ("60 lpm", "L/s", 1),
        ("1 lbmol", "kg-mol", 0.45359237),
        ("1 kg mol^-1", "g/mol", 1000),
        ("12 wt%", "kg/kg", 0.12),
        ("12 mol%", "1", 0.12),
        ("250 ppm", "%", 0.025),
        ("250 ppmw", "g/kg", 0.25),
        ("1 tph", "KG/H", 1000),
        ("1 Bar", "Mpa", 0.1),
        ("1 kNm", "J", 1000),
        ("3000 rpm", "Hz", 50),
        ("2 gmol", "mol", 2),
        ("3000 rpm", "1/min", 3000),
        ("2 1/s", "U/min", 120),
        ("60 rpm", "rad/s", 6.283185),
        ("1 Hz", "rad/s", 6.283185),
        ("1 rad/s", "1/s", 1),
        ("5 mL/rev", "L", 0.005),
        ("0.25 turn", "1", 1.570796),
    ],
)
def test_plant_spellings_mean_the_same_in_a_value_and_in_a_heading(given, unit, value, tmp_path):
    assert magnitude(given, unit, "x") == pytest.approx(value, rel=1e-6, abs=1e-9)
    number, _, spelt = given.partition(" ")
    (tmp_path / "log.csv").write_text(f"time [s];x [{spelt}]\n0;{number}\n1;{number}\n")
    logged = read_record(tmp_path / "log.csv").convert({"x": unit})["x"][0]
    assert logged == pytest.approx(value, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    ("given", "unit", "cause"),
    [
        ("1 mt/h", "kg/h", "metric ton"),
        ("1 MT/h", "kg/h", "metric ton"),
        ("1 Mscfd", "scfm", "a thousand"),
        ("1 Nm3/h", "m3/h", "different things"),
        ("3 dB", "1", "logarithmic"),
        ("5 delta_degC", "degF", "a difference"),
    ],
)
def test_what_has_no_one_meaning_is_refused(given, unit, cause):
    with pytest.raises(ModelError, match=cause):
        magnitude(given, unit, "x")


def test_a_quantity_means_what_its_own_registry_says():
    own = pint.UnitRegistry(on_redefinition="ignore")
    own.define("ton = 1000 kg")
    own.define("sack = 25 kg")
    assert magnitude(own.Quantity(2, "ton/h"), "kg/h", "x") == pytest.approx(2000)
    assert magnitude(pint.Quantity(2, "ton/h"), "kg/h", "x") == pytest.approx(1814.369)
    assert magnitude(own.Quantity([1, 2], "sack"), "kg", "x") == pytest.approx([25, 50])
    assert magnitude(own.Quantity(25, "degC"), "K", "x") == pytest.approx(298.15)
    assert magnitude(own.Quantity(1, "barrel"), "gal", "x") == pytest.approx(31.5)
    assert magnitude(own.Quantity(9, "delta_degF"), "degC", "x", difference=True) == pytest.approx(5)

    class Store(Block):
        sacks, mass = Parameter("50 kg", own.sack), Variable(unit="kg")

        def equations(self):
            yield self.mass == self.sacks.to("kg") + (self.sacks / self.sacks * own.Quantity(1, "ton")).to("kg")

    point = Store().compile().steady_state()
    assert (point["sacks"], point["mass"]) == pytest.approx((2, 1050))


@pytest.mark.parametrize(("given", "unit"), [("1 MBtu/h", "kW"), ("1 Mlb/h", "kg/s"), ("1 mbbl", "L"), ("1 Mgal", "L")])
def test_an_m_that_may_be_a_thousand_is_refused_with_spellings_that_work(given, unit):
    with pytest.raises(ModelError, match="a thousand in US plants") as caught:
        magnitude(given, unit, "x")
    thousand, million = str(caught.value).split("'")[-4::2]
    assert magnitude(f"1 {million}", thousand, "x") == pytest.approx(1000)


def test_a_coulomb_is_taken_for_a_misspelt_temperature():
    with pytest.raises(ModelError, match="A temperature is in 'degC'"):
        magnitude("200 C", "degF", "x")
