import json

import pint
import pytest

from flowsheet import DataError, ModelError
from flowsheet.common.files import read_document, write_atomically, write_document
from flowsheet.common.names import unknown
from flowsheet.common.units import magnitude


@pytest.mark.parametrize(
    ("value", "unit", "expected"),
    [("3 L/min", "mL/s", 50), ("100 °C", "degF", 212), ("5 %", "", 0.05), (pint.Quantity(2, "m"), "cm", 200)],
)
def test_values_convert(value, unit, expected):
    assert magnitude(value, unit, "x") == pytest.approx(expected, rel=1e-14)


def test_a_spread_takes_no_offset():
    assert magnitude("1 K", "degF", "x", difference=True) == 1.8


@pytest.mark.parametrize("value", ["3 kg", "three", None, "3 furlongz", "3 9^9^9^9"])
def test_a_bad_value_names_its_place(value):
    with pytest.raises(ModelError, match="the level"):
        magnitude(value, "cm", "the level")


def test_an_unknown_name_gets_the_nearest():
    assert "'tank.level'" in str(unknown("level", ["tank.level", "feed.flow"]))


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path = write_atomically(tmp_path / "a.txt", "old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(DataError, match="No space"):
        write_atomically(path, "new")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("a.txt", "old")]


@pytest.mark.parametrize(
    ("change", "message"), [({"version": 2}, "Upgrade"), ({"version": "1"}, "damaged"), ({"format": "x"}, "is not a")]
)
def test_a_foreign_document_is_refused(tmp_path, change, message):
    path = write_document(tmp_path / "a.json", "fit", 1, {"k": 1})
    path.write_text(json.dumps(read_document(path, "fit", 1) | change))
    with pytest.raises(DataError, match=message):
        read_document(path, "fit", 1)
