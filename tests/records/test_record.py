import pickle
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

from flowsheet import DataError, Record
from flowsheet.records.matching import extract


@pytest.fixture
def record():
    columns = {"T": [0, 100, None], "T.std": [1, 2, 3], "x": [[1, 2], [3, 4], [5, 6]], "status": ["ok", None, "$a$"]}
    start = datetime(2024, 3, 1, tzinfo=UTC)
    return Record([0, 1, 2], columns, units={"T": "degC", "x": "cm"}, time_unit="min", start=start)


def test_columns_vectors_and_units(record):
    assert record.names == ("T", "T.std", "x[0]", "x[1]", "status")
    assert dict(record.units) == {"T": "degC", "T.std": "degC", "x[0]": "cm", "x[1]": "cm", "status": ""}
    assert_array_equal(record["x"], [[1, 2], [3, 4], [5, 6]])
    assert_array_equal(record["T"], [0, 100, np.nan])
    assert list(record["status"]) == ["ok", "", "$a$"]
    assert "x" in record and "y" not in record and len(record) == 3
    with pytest.raises(DataError, match="Did you mean 'status'"):
        record["staus"]


def test_a_record_does_not_change(record):
    source = np.array([1.0, 2.0])
    copy = Record([0, 1], {"a": source})
    source[0] = 9
    assert copy["a"][0] == 1
    with pytest.raises(ValueError, match="read-only"):
        pickle.loads(pickle.dumps(record))["T"][0] = 5


@pytest.mark.parametrize(
    ("time", "columns", "message"),
    [
        ([1, 0], {}, "goes back"),
        ([0, np.nan], {}, "finite"),
        (pd.date_range("2024-01-01", periods=2), {}, "from_pandas"),
        ([0, 1], {"a": [1]}, "2 times"),
        ([0, 1], {"a": [1j, 2]}, "neither real"),
        ([0, 1], {"a[0]": [1, 2], "a": [[1], [2]]}, "twice"),
    ],
)
def test_bad_construction(time, columns, message):
    with pytest.raises(DataError, match=message):
        Record(time, columns)


def test_convert_shifts_values_but_not_deviations(record):
    shown = record.convert({"T": "degF", "x": "m", "time": "s"})
    assert_allclose(shown["T"], [32, 212, np.nan])
    assert_allclose(shown["T.std"], [1.8, 3.6, 5.4])
    assert_allclose(shown["x"], record["x"] / 100)
    assert_allclose(shown.time, [0, 60, 120])
    with pytest.raises(DataError, match=r"'T'.*different things"):
        record.convert({"T": "kg"})
    with pytest.raises(DataError, match="has no unit"):
        Record([0], {"a": [1]}).convert({"a": "m"})


def test_extract_maps_names_and_converts():
    log = Record(
        [0, 60], {"TT 101": [0, 100], "Feed_Flow": [6, 12], "Q": [1, 2]}, units={"TT 101": "degC", "Feed_Flow": "L/min"}
    )
    wanted = {"T": "K", "feed flow": "L/s", "Q": "W", "q": ""}
    time, found = extract(log, wanted, time_unit="min", columns={"T": "tt101"}, optional=["q"])
    assert_allclose(time, [0, 1])
    assert list(found) == ["T", "feed flow", "Q"]
    assert_allclose([found["T"], found["feed flow"], found["Q"]], [[273.15, 373.15], [0.1, 0.2], [1, 2]])
    with pytest.raises(DataError, match=r"Did you mean 'Feed_Flow'.*columns="):
        extract(log, {"feed_flo": ""}, time_unit="s")
    with pytest.raises(DataError, match="Did you mean 'TT 101'"):
        extract(log, {"T": ""}, time_unit="s", columns={"T": "TT 102"}, optional=["T"])
    with pytest.raises(DataError, match=r"'TT 101', for 'h'.*units="):
        extract(log, {"h": "m"}, time_unit="s", columns={"h": "TT 101"})


def test_plot_shows_units_and_bands(record, tmp_path):
    figure = record.plot(["T", "x", "status"], units={"T": "K", "time": "s"}, path=tmp_path / "plot.png")
    top, middle, bottom = figure.axes
    assert (top.get_ylabel(), middle.get_ylabel()) == ("T [K]", "x [cm]")
    assert bottom.get_xlabel().startswith("time [s] from 2024-03-01")
    band = top.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], [273.15 - 2, 373.15 + 4])
    assert len(middle.lines) == 2
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(DataError, match=r"\.png"):
        record.plot("T", path=tmp_path / "plot")


def test_a_panel_holds_like_units(monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("a window was opened"))
    record = Record([0, 1], {"a": [1, 2], "b": [300, 400], "c": [0, 0]}, units={"a": "m", "b": "cm", "c": "kg"})
    (axes,) = record.plot([["a", "b"]]).axes
    assert_allclose(axes.lines[1].get_ydata(), [3, 4])
    with pytest.raises(DataError, match="cannot share a panel"):
        record.plot([["a", "c"]])
    many = Record([0, 1], {f"v{i}": [0, i] for i in range(30)}, units={f"v{i}": "mK"[i % 2] for i in range(30)})
    assert [len(axes.lines) for axes in many.plot().axes] == [15, 15]
    pyplot.close("all")


def test_pandas_round_trip(record):
    back = Record.from_pandas(record.to_pandas())
    assert (back.units, back.time_unit, back.start) == (record.units, "min", record.start)
    for name in record:
        assert_array_equal(back[name], record[name])
    assert dict(Record.from_pandas(record.to_pandas()[["T"]]).units) == {"T": "degC"}


def test_frames_with_any_kind_of_time():
    stamps = pd.date_range("2024-10-27 01:30", periods=3, freq="h", tz="Europe/Berlin")
    values = {"Level (cm)": [1.5, "Bad", 3]}
    frames = [
        pd.DataFrame(values, index=stamps),
        pd.DataFrame(values, index=stamps - stamps[0]),
        pd.DataFrame({"when": stamps, **values}),
        pd.DataFrame({"Time [h]": [0, 1, 2], **values}),
    ]
    for record in [*map(Record.from_pandas, frames), Record.from_pandas(pd.DataFrame(values), dt="1 h")]:
        assert_allclose(record.time, [0, 3600, 7200])
        assert_array_equal(record["Level"], [1.5, np.nan, 3])
        assert dict(record.units) == {"Level": "cm"}
    assert Record.from_pandas(frames[0]).start.isoformat() == "2024-10-27T01:30:00+02:00"
    with pytest.raises(DataError, match="dt="):
        Record.from_pandas(pd.DataFrame(values))
    with pytest.raises(DataError, match="Did you mean 'time_unit'"):
        Record.from_pandas(frames[0], timeunit="s")


def test_long_names_do_not_run_into_the_next_panel(tmp_path):
    names = [f"exchanger.{side}.cells[2].temperature.disturbance" for side in ("hot", "cold")]
    figure = Record([0, 1], {name: [1, 2] for name in names}).plot(path=tmp_path / "long.png")
    upper, lower = (axes.yaxis.label.get_window_extent() for axes in figure.axes)
    assert lower.y1 < upper.y0
