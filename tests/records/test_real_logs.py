"""Other people's exports, checked against a plain parse that knows each file's layout."""

import csv
from datetime import datetime

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from flowsheet import read_record
from support import DATA, needs_data

pytestmark = needs_data


def table(record):
    return np.column_stack([record.time, *(record[name] for name in record)])


def rows(name, separator=","):
    return list(csv.reader((DATA / name).read_text("latin-1").splitlines(), delimiter=separator))


def seconds(stamps, spelling):
    times = [datetime.strptime(stamp, spelling) for stamp in stamps]
    return [(time - times[0]).total_seconds() for time in times]


@pytest.mark.parametrize(
    "name", ["dowling_step.csv", "dowling_sine.csv", "hedengren_mimo_steps.txt", "hedengren_siso_noheader.csv"]
)
def test_temperature_lab(name):
    expected = np.array([row for row in rows(f"tclab/{name}") if row and row[0][0].isdigit()], dtype=float)
    record = read_record(DATA / "tclab" / name)
    assert_array_equal(table(record), expected)
    if "mimo" in name:
        assert (record.units["Heater 1"], record.units["Temperature 2"]) == ("%", "degC")


def test_cascaded_tanks():
    name = "cascaded_tanks/dataBenchmark.csv"
    record = read_record(DATA / name, dt=4)
    assert record.names == ("uEst", "uVal", "yEst", "yVal", "Ts")
    expected = np.array([row[:4] for row in rows(name)[1:] if row], dtype=float)
    assert_array_equal(table(record)[:, :5], np.c_[4 * np.arange(1024), expected])


def test_wincc_archive():
    name = "exports/wincc_MainArchive0.csv"
    record, samples = read_record(DATA / name), rows(name)[1:-2]
    assert record.start == datetime(2023, 2, 10, 17, 45, 20)
    assert sorted(record.names) == [f"Tag{n}" for n in range(1, 8)]
    places = np.searchsorted(record.time, seconds([row[1] for row in samples], "%m/%d/%Y %I:%M:%S %p"))
    assert [record[row[0]][place] for row, place in zip(samples, places, strict=True)] == [
        int(row[2]) for row in samples
    ]
    assert np.isfinite(table(record)[:, 1:]).sum() == len(samples)


def test_solar_controller(caplog):
    name, dead = "exports/solar_controller_20170715.csv", [888.8, -88.8, -999.9, -9999]
    record, samples = read_record(DATA / name, missing=dead), rows(name, "\t")[1:]
    expected = np.array([[cell.replace(",", ".") for cell in row[1:26]] for row in samples], dtype=float)
    expected[gaps := np.isin(expected, dead)] = np.nan
    assert_array_equal(np.column_stack([record[name] for name in record.names[:25]]), expected)
    assert list(record.time) == seconds([row[0] for row in samples], "%d.%m.%Y %H:%M")
    assert [record.units[name] for name in ("Temperatur Sensor 1", "Druck Sensor 7", "Wärme")] == ["degC", "bar", "Wh"]
    assert f"{gaps.sum()} values became missing" in caplog.text


def test_photovoltaic_scada():
    name = "exports/pv_scada_multiheader.csv"
    record, lines = read_record(DATA / name), rows(name)
    time = seconds([row[0] for row in lines[4:]], "%m/%d/%y %H:%M")
    assert_array_equal(table(record), np.c_[time, [[float(cell or "nan") for cell in row[1:]] for row in lines[4:]]])
    assert (list(record.names), record.start) == (lines[2][1:], datetime(1990, 10, 9))
    assert list(record.units.values()) == ["W/m^2"] * 4 + ["degF"] * 4 + ["mph"] * 2 + ["kW"] * 9


@pytest.mark.parametrize(
    ("separator", "decimal", "encoding", "end"),
    [
        (";", ",", "cp1252", "\r\n"),
        ("\t", ",", "utf-16", "\r\n"),
        (" ", ".", "utf-8-sig", "\r"),
        ("|", ".", "utf-8", "\n"),
    ],
)
def test_a_resaved_sample(read, separator, decimal, encoding, end):
    name = "tclab/dowling_sine.csv"
    header, *samples = (separator.join(row).replace(".", decimal) for row in rows(name))
    lines = ["Sine test, 20 °C", "", header, *samples[::-1], samples[0], "End of export"]
    assert_array_equal(table(read(end.join(lines).encode(encoding))), table(read_record(DATA / name)))
