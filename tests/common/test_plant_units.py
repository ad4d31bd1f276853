"""Units as plants spell them."""

import pytest

from flowsheet import ModelError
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
    ],
)
def test_plant_spellings(given, unit, value):
    assert magnitude(given, unit, "x") == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize(("given", "unit"), [("1 MBtu/h", "kW"), ("1 Mlb/h", "kg/s"), ("1 mbbl", "L"), ("1 Mgal", "L")])
def test_an_m_that_may_be_a_thousand_is_refused_with_spellings_that_work(given, unit):
    with pytest.raises(ModelError, match="a thousand in US plants") as caught:
        magnitude(given, unit, "x")
    thousand, million = str(caught.value).split("'")[-4::2]
    assert magnitude(f"1 {million}", thousand, "x") == pytest.approx(1000)


def test_a_coulomb_is_taken_for_a_misspelt_temperature():
    with pytest.raises(ModelError, match="A temperature is in 'degC'"):
        magnitude("200 C", "degF", "x")
