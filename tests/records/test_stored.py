import csv
import re
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from flowsheet import DataError, Record, read_record
from flowsheet.records.appender import Appender
from flowsheet.records.stored import TEXT

VERSION_1 = Path(__file__).parent / "data" / "version1.csv"
TEXTS = st.text(st.sampled_from("=+-@'\",;\t\r\n []#aé1"), max_size=8)
COLUMNS = {"level": "cm", "status": TEXT}


def test_version_1_still_reads_and_is_still_written(tmp_path):
    record = read_record(VERSION_1)
    assert_array_equal(record.time, [0, 30, 30])
    assert record.start.isoformat() == "2024-03-01T08:00:00+01:00"
    assert list(record.units.values()) == ["cm", "cm", "mol/L", "", "", ""]
    assert_array_equal(record["level"], [8.25, np.nan, 9])
    assert_array_equal(record["c[A]"], [0.1 + 0.2, 1e-300, 0])
    assert_array_equal(record["a [b]"], [np.inf, -np.inf, np.nan])
    assert list(record["status"]) == ["ok", "=1+1", '007, "é"']
    assert record.convert({"time": "min"}).to_csv(tmp_path / "again.csv").read_text("utf-8") == VERSION_1.read_text(
        "utf-8"
    )


def test_a_newer_version_is_refused(read):
    with pytest.raises(DataError, match=r"version 2.*Upgrade"):
        read(VERSION_1.read_bytes().replace(b"record 1", b"record 2"))


def test_pandas_reads_the_file_with_no_options():
    frame = pd.read_csv(VERSION_1)
    assert list(frame["time [min]"]) == [0, 0.5, 0.5] and frame["level [cm]"][0] == 8.25


@given(name=TEXTS.filter(bool), rows=st.lists(st.tuples(st.floats(), TEXTS), min_size=1, max_size=5))
def test_everything_reads_back_and_nothing_is_a_formula(tmp_path_factory, name, rows):
    numbers, texts = zip(*rows, strict=True)
    record = Record(np.arange(len(rows)) / 3, {name: numbers, "note": texts})
    path = record.to_csv(tmp_path_factory.getbasetemp() / "any.csv")
    back = read_record(path)
    assert back.names == record.names and list(back["note"]) == list(texts)
    assert_array_equal([back.time, back[name]], [record.time, numbers])
    for separator in ",;\t":
        with open(path, newline="", encoding="utf-8") as file:
            for cell in (cell for row in csv.reader(file, delimiter=separator) for cell in row):
                assert not re.match(r"\s*([=+@]|-(?!\d))", cell)


def test_a_file_resaved_by_a_spreadsheet_keeps_its_meaning(read, tmp_path):
    start = datetime(2024, 3, 1, tzinfo=UTC)
    record = Record([0, 1], {"h": [1.5, 2], "note": ["=a", "12"]}, units={"h": "cm"}, time_unit="min", start=start)
    text = record.to_csv(tmp_path / "own.csv").read_text()
    back = read("\ufeff" + text.replace(",", ";").replace(".", ",").replace("\n", "\r\n"))
    assert (back.units, back.start, list(back.time)) == (record.units, start, [0, 60])
    assert (list(back["h"]), list(back["note"])) == ([1.5, 2], ["=a", "12"])
    with pytest.raises(DataError, match="version 2"):
        read(text.replace(",", ";").replace("record 1", "record 2"))


def test_an_empty_record_reads_back(tmp_path):
    back = read_record(Record([], {"h": []}, units={"h": "m"}).to_csv(tmp_path / "empty.csv"))
    assert len(back) == 0 and back.units["h"] == "m"


def test_a_log_cut_at_any_byte_reads_and_resumes(tmp_path):
    path, start = tmp_path / "live.csv", datetime(2024, 3, 1, tzinfo=UTC)
    with Appender(path, COLUMNS, start=start) as log:
        log.append(0, {"level": 1.25, "status": "ok"})
        kept = path.stat().st_size
        log.append(5, {"level": 12.345, "status": 'é,\n"x",'})
    whole = path.read_bytes()
    for size in range(kept, len(whole) + 1):
        path.write_bytes(whole[:size])
        levels = [1.25, 12.345] if size >= len(whole) - 1 else [1.25]
        assert list(read_record(path)["level"]) == levels
        with Appender(path, dict(reversed(COLUMNS.items())), start=datetime.now(UTC)) as log:
            assert (log.start, log.last_time) == (start, 5 * (len(levels) - 1))
            log.append(10, {"status": "gap"})
        assert_array_equal(read_record(path)["level"], [*levels, np.nan])


@pytest.mark.parametrize(
    ("content", "message"), [(b"my notes", "not a flowsheet log"), (VERSION_1.read_bytes(), "differ in")]
)
def test_the_appender_leaves_other_files_alone(tmp_path, content, message):
    path = tmp_path / "live.csv"
    path.write_bytes(content)
    with pytest.raises(DataError, match=message):
        Appender(path, COLUMNS)
    assert path.read_bytes() == content


def test_the_appender_refuses_bad_rows(tmp_path):
    with Appender(tmp_path / "live.csv", COLUMNS) as log:
        log.append(5, {"level": 1})
        for time, values in [(4, {}), (np.nan, {}), (6, {"levle": 1}), (6, {"level": "high"})]:
            with pytest.raises(DataError):
                log.append(time, values)
    assert len(read_record(tmp_path / "live.csv")) == 1
