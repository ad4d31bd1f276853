from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from numpy.testing import assert_allclose

from estimators import fit
from flowsheet import DataError, Record, read_record
from library.plants import QuadrupleTank

NOON = datetime(2026, 3, 28, 12)


def test_a_laboratory_file_joins_the_online_log(tmp_path):
    online, lab = Path(tmp_path, "online.csv"), Path(tmp_path, "lab.csv")
    online.write_text("Time,F (L/h)\n2026-03-13 08:00,1\n2026-03-13 09:00,2\n")
    lab.write_text("Sampled,X (g/L),By\n2026-03-13 08:30,5,AB\n2026-03-13 09:00,6,CD\n")
    log = read_record([lab, online])
    assert_allclose([log.time, log["F"], log["X"]], [[0, 1800, 3600], [1, np.nan, 2], [np.nan, 5, 6]])
    assert (log.start, log.units["X"], list(log["By"])) == (datetime(2026, 3, 13, 8), "g/L", ["", "AB", "CD"])


def test_a_shared_column_converts_and_must_agree():
    first = Record([0, 1], {"V": [1, 2]}, units={"V": "L"}, time_unit="h")
    log = read_record([first, Record([60, 90], {"V": [2000, 3000]}, units={"V": "mL"}, time_unit="min")])
    assert_allclose([log.time, log["V"]], [[0, 3600, 5400], [1, 2, 3]])
    with pytest.raises(DataError, match=r"record 2.*'V' has two values at 3600 s"):
        read_record([first, Record([3600], {"V": [5]})])


def test_summer_time_counts():
    days = [NOON.replace(day=day, tzinfo=ZoneInfo("Europe/Berlin")) for day in (28, 29)]
    assert read_record([Record([0], {"a": [1]}, start=day) for day in days]).time[1] == 23 * 3600


@pytest.mark.parametrize(("start", "message"), [(None, "has no dates"), (NOON.replace(tzinfo=ZoneInfo("UTC")), "zone")])
def test_clocks_that_cannot_be_compared(start, message):
    with pytest.raises(DataError, match=message):
        read_record([Record([0], {"a": [1]}, start=NOON), Record([0], {"b": [1]}, start=start)])


def test_logs_without_dates_say_what_is_assumed(caplog):
    read_record([Record([0], {"a": [1]}), Record([0], {"b": [1]})])
    assert "same moment" in caplog.text


def test_a_fit_on_the_parts_of_one_run_says_to_join_them():
    online, lab = Record([0, 5], {"v1": [3, 3], "v2": [3, 3], "h1": [12, 12]}), Record([2], {"h1": [12]})
    with pytest.raises(DataError, match=r"(?s)Record 2 of 2: .*'v1'.*read_record\(\["):
        fit(QuadrupleTank().compile(), [online, lab], parameters=["k1"], sensors=["h1"])
