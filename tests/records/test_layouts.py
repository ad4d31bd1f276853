"""One small log, saved in many ways, must always give the same record."""

import io
from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from flowsheet import DataError, read_record
from flowsheet.records.matching import extract
from flowsheet.records.reading import bulk, decoding, sources

HEADER = "Time (min),Level (cm),Temp (°C)\n"
BODY = "0,1.5,20\n1,2.25,-3.5\n2,1250.5,22\n"
LOG = HEADER + BODY
GERMAN = LOG.replace(",", ";").replace(".", ",")
LONG = "Time (min),Tag,Value,Unit\n" + "".join(
    f"{t},Level,{h},cm\n{t},Temp,{temp},°C\n" for t, h, temp in (row.split(",") for row in BODY.split())
)
SAME = {
    "plain": LOG,
    "a stray byte in UTF-8": b"Ca\xf1on \xc3\xa4\n" + LOG.encode(),
    **{
        name: LOG.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850", "mac_roman")
    },
    **{f"line end {end!r}": LOG.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n")},
    **{f"separator {mark!r}": LOG.replace(",", mark) for mark in (";", "\t", "|", ", ", " ", "    ", " ; ")},
    **{f"decimal comma with {mark!r}": GERMAN.replace(";", mark) for mark in (";", "\t", " ", "|")},
    "quoted decimal comma": "".join('"' + line.replace(";", '","') + '"\n' for line in GERMAN.splitlines()),
    "thousands with points": GERMAN.replace("1250", "1.250"),
    "thousands with commas": LOG.replace("1250.5", '"1,250.5"'),
    "thousands with spaces": GERMAN.replace("1250", "1\u202f250"),
    "typeset minus and wide digits": LOG.replace("-3.5", "−３.５"),
    "exponents": LOG.replace("1250.5", "1.2505D+03").replace("2.25", "+225e-2"),
    "declared separator": "sep=;\n" + GERMAN,
    "no last line end": LOG.rstrip(),
    "padding after a power cut": LOG + "\0" * 50,
    "title": "Rig 3, step test\n\n" + LOG,
    "padded title": "Rig 3,,\nExported,2024-03-01,\n,,\n" + LOG,
    "notes that look like data": "2024,report\nInterval,60\n3\n" + LOG,
    "wide notes": "Plant,North,Line 2\nOperator,A,B\n" + LOG,
    "comments": "# made by logger 1.2\n" + HEADER + "# start, 1, 2\n" + BODY.replace("\n1,", "\n// valve\n1,"),
    "commented header": "# " + LOG,
    "commented header between blanks": "# rig\n# " + LOG.replace(",", " "),
    "unit row": "Time,Level,Temp\nmin,cm,°C\n" + BODY,
    "unit row in brackets": "Time Level Temp\n[min] [cm] [degC]\n" + BODY.replace(",", " "),
    "commented unit row": "Time,Level,Temp\n# min,cm,°C\n" + BODY,
    "units in time cells": LOG.replace(" (min)", "")
    .replace("\n0,", "\n0 min,")
    .replace("\n1,", "\n1 min,")
    .replace("\n2,", "\n2 min,"),
    "unit row above": "min,cm,°C\nTime,Level,Temp\n" + BODY,
    "several header rows": ",Rig,Rig\nTime,Level,Temp\n,upper tank,inlet pipe\nmin,cm,deg C\n" + BODY,
    "rule under the header": HEADER + "-----,-----,-----\n" + BODY,
    "other unit spellings": 'time_min,"Level, cm",Temp °C\n' + BODY,
    "capitals": " TIME [MIN] , LEVEL[CM] ,TEMP [C]\n" + BODY,
    "units in cells": "Minutes,Level,Temp\n0,1.5 cm,20°C\n1,2.25 cm,-3.5°C\n2,1250.5 cm,22°C\n",
    "footer": LOG + "\nMean,418.08,12.8\n3 rows\nEnd of report\n",
    "footer with no label": LOG + ",1254.25,38.5\n",
    "repeated header": LOG.replace("\n2,", "\n" + HEADER + "2,"),
    "message": LOG.replace("\n2,", "\nlogger restarted\n2,"),
    "empty rows and columns": "".join(f",{line.replace(',', ',,')},\n,,,,,,\n" for line in LOG.splitlines()),
    "trailing separators": HEADER + BODY.replace("\n", ",\n"),
    "torn last line": LOG + "3,12",
    "time last": "Level (cm),Temp (°C),Time (min)\n1.5,20,0\n2.25,-3.5,1\n1250.5,22,2\n",
    "row numbers": "," + HEADER + "".join(f"{n},{row}\n" for n, row in enumerate(BODY.split())),
    "newest first": HEADER + "\n".join(BODY.split()[::-1]),
    "repeated rows": LOG + BODY,
    "rows split by signal": HEADER + "0,1.5,\n0,,20\n1,2.25,\n1,,-3.5\n2,1250.5,22\n",
    "long form": LONG,
    "long form by tag": "".join(sorted(LONG.splitlines(True), key=lambda row: ("Tag" not in row, "Temp" in row))),
    "long form with other headings": LONG.replace("Tag,Value", "Messpunkt,Zahl"),
    "a time for each signal": "t (min),Level (cm),t (min),Temp (°C)\n0,1.5,2,22\n1,2.25,1,-3.5\n2,1250.5,0,20\n",
}


def assert_is_the_log(record):
    time, found = extract(record, {"Level": "m", "Temp": "K"}, time_unit="s")
    assert_array_equal(time, [0, 60, 120])
    assert_allclose([found["Level"], found["Temp"]], [[0.015, 0.0225, 12.505], [293.15, 269.65, 295.15]], rtol=1e-13)


@pytest.mark.parametrize("form", SAME)
def test_same_data_same_record(read, form):
    assert_is_the_log(read(SAME[form]))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (BODY, {"names": ["t (min)", "Level (cm)", "Temp"], "units": {"temp": "°C"}}),
        ("Level (cm),Temp (°C)\n1.5,20\n2.25,-3.5\n\n1250.5,22\nMean,12.8\n", {"dt": "1 min"}),
        (LOG.replace("Time (min)", "clock"), {"time": "Clock", "time_unit": "minutes"}),
        (LOG.replace(",", "~"), {"separator": "~"}),
        (("Резервуар\n" + LOG).encode("cp1251"), {"encoding": "cp1251"}),
        (LONG.replace("Tag,Value", "x,y"), {"tag": "x"}),
    ],
)
def test_options(read, content, options):
    assert_is_the_log(read(content, **options))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows of numbers"),
        (bytes(range(256)) * 4, "not a text file|code page"),
        (b"\xd0\xcf\x11\xe0 old", r"\.xlsx"),
        (b"PK\x03\x04 cut short", "damaged"),
        (("Резервуар\n" + LOG).encode("cp1251"), "Line 1.*encoding="),
        ("a,b\n1,2\n2,4\n3,1\n", "time=.*dt="),
        ("T,h\n20,2\n21,4\n23,1\n", "time=.*dt="),
        ("5,2\n4,4\n6,1\n", "time=.*dt="),
        (",a\n0,2\n1,4\n2,1\n", "counts rows.*dt="),
        (GERMAN.replace(";", ","), "cells"),
        (LOG.replace("2.25", "2,25"), "Line 3 has 4 cells"),
        ("time,v,\n0,1,\n1,2,5,\n2,3,\n", "Line 3 has 4 cells"),
        (LOG.replace(",", " ").replace(" 2.25", ""), "Line 3 has 2 of 3"),
        (LOG.replace("2.25", '"2.25'), "Line 3 opens a quotation"),
        (LOG + "Time (min),Temp (°C),Level (cm)\n3,20,1\n", "Line 5 heads a second table"),
        (LOG + "0,7,7\n1,8,8\n2,9,9\n", "starts again on line 5"),
        (LONG.replace("2.25,cm", "2.25,m"), "several units"),
    ],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(DataError, match=rf"log\.csv.*({message})"):
        read(content)


@pytest.mark.parametrize(
    "options",
    [
        {"dt": 0},
        {"dt": "3 kg"},
        {"dt": 1, "time": "Time"},
        {"time": "Tme"},
        {"time_unit": "m"},
        {"decimal": ";"},
        {"date_order": "dym"},
        {"timezone": "Mars"},
        {"names": "abc"},
        {"names": ["a"]},
        {"units": {"Lvl": "m"}},
        {"units": "m"},
        {"separator": ";;"},
        {"encoding": "nope"},
        {"missing": [None]},
        {"tag": 3},
    ],
)
def test_bad_options(read, options):
    with pytest.raises(DataError):
        read(LOG, **options)


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(decoding.SIZE_LIMIT + 1)
    with pytest.raises(DataError, match="limit of 1 GiB"):
        read_record(tmp_path / "huge.csv")
    with pytest.raises(DataError, match=r"absent\.csv: No such file"):
        read_record(tmp_path / "absent.csv")


def test_headings_that_are_not_units(read):
    record = read("t,c[A],c[B],x[3],Temp (inlet),I[A],Gas (Nm3/h),p [barg],q (m3/h),y,y\n" + "0,1,2,3,4,5,6,7,8,9,10\n")
    assert dict(record.units) == {
        **dict.fromkeys(["c[A]", "c[B]", "x[3]", "Temp (inlet)", "y (column 10)", "y (column 11)"], ""),
        "I": "A",
        "Gas": "Nm3/h",
        "p": "barg",
        "q": "m^3/h",
    }
    with pytest.raises(DataError, match="Nm3/h"):
        extract(record, {"Gas": "m^3/h"}, time_unit="s")


def test_group_row_tells_names_apart(read):
    assert read(",Tank 1,,Tank 2,\ntime,h,T,h,T\n0,1,2,3,4\n").names == ("Tank 1 h", "Tank 1 T", "Tank 2 h", "Tank 2 T")


def test_numbers_as_names(read):
    assert read("time,101,102\n0,1,2\n1,3,4\n").names == ("101", "102")


def test_rows_of_gaps_keep_their_place_in_time(read):
    record = read("a,b\nBad,Bad\nBad,1\n2,3\n#N/A,#N/A\n4,5\n6,7\nNaN,8\n", dt=2)
    assert_array_equal(record["b"], [np.nan, 1, 3, np.nan, 5, 7, 8])


def test_a_fault_word_in_the_first_row_is_data(read):
    assert list(read("a,b\nTripped,0\n2,1\n3,2\n", dt=1)["b"]) == [0, 1, 2]


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("Time Heater 1 Temp 1\n0 1 20\n1 5 21\n", ("Heater 1", "Temp 1")),
        ("Time (s) Feed rate (kg/h) Top temp (K)\n0 1 20\n1 5 21\n", ("Feed rate", "Top temp")),
        ("time,T (max),T (min)\n0,5,1\n1,6,2\n", ("T (max)", "T (min)")),
        ("%CO2,time\n1,0\n2,1\n", ("%CO2",)),
        ("time,name,h\n0,run1,5\n1,run1,6\n", ("name", "h")),
        (
            "Time,a,Serviced,b\n2024-03-15 08:00,1,2020-01-01,2\n2024-03-15 08:01,2,2020-01-01,3\n",
            ("a", "Serviced", "b"),
        ),
    ],
)
def test_names(read, content, names):
    assert read(content).names == names


def test_long_form_with_several_values(read):
    record = read("time,tank,h,T\n0,A,1,2\n0,B,3,4\n1,A,5,6\n1,B,7,8\n")
    assert {name: list(record[name]) for name in record} == {"A.h": [1, 5], "A.T": [2, 6], "B.h": [3, 7], "B.T": [4, 8]}


def test_a_text_column_is_not_a_tag(read):
    assert read("time,mode,level\n0,auto,1\n1,manual,2\n2,auto,3\n3,auto,4\n").names == ("mode", "level")


@pytest.mark.parametrize("style", ["point", "comma", "dirty", "stamped"])
def test_both_parsers_agree_on_a_long_file(read, monkeypatch, caplog, style):
    values = np.random.default_rng(0).normal(size=(1500, 2)) * 1000
    times = [f"2024-05-01 00:{n // 60:02}:{n % 60:02}" if style == "stamped" else n for n in range(1500)]
    rows = [f"{time};{a!r};{b!r};\n" for time, (a, b) in zip(times, values.tolist(), strict=True)]
    if style == "dirty":
        rows[1400], values[1400] = "1400;Bad;inf;\n\n", np.nan
    text = "Rig\ntime;a;b;\n" + "".join(rows) + "Total;1;2\n"
    text = text.replace(".", ",") if style == "comma" else text
    with monkeypatch.context() as patch:
        patch.setattr(sources, "gather", None)
        quick = read(text)
    monkeypatch.setattr(sources, "read_bulk", lambda *arguments: None)
    for record in (quick, read(text)):
        assert_array_equal(np.column_stack([record.time, record["a"], record["b"]]), np.c_[np.arange(1500), values])
    assert caplog.messages[0] == caplog.messages[1]


@pytest.mark.parametrize(("row", "message"), [("1400;1,5;2;3", "Line 1402"), ("1400;1.25;2", "decimal point")])
def test_a_fault_deep_in_a_long_file_is_found(read, monkeypatch, row, message):
    monkeypatch.setattr(bulk, "_ROWS_AT_ONCE", 200)
    rows = [row if n == 1400 else f"{n};1,5;2" for n in range(1500)]
    with pytest.raises(DataError, match=message):
        read("time;a;b\n" + "\n".join(rows))


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def saved(book):
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def test_workbooks(read):
    start, values = datetime(2024, 3, 1, 8), [[1.5, 20], ["2,25", -3.5], [1250.5, 22]]
    times = [start + timedelta(minutes=n) for n in range(3)]
    names = ["Level (cm)", "Temp (°C)"]
    stamped = [["Rig 3"], [], [None, "Time", *names], *([None, t, *row] for t, row in zip(times, values, strict=True))]
    split = [["Date", "Time", *names], *([t.date(), t.time(), *row] for t, row in zip(times, values, strict=True))]
    for rows in (stamped, split):
        record = read(saved(workbook(notes=[["About", 1]], data=rows)))
        assert_is_the_log(record)
        assert record.start == start
    both = saved(workbook(first=stamped, second=split))
    assert_is_the_log(read(both, sheet="Second"))
    with pytest.raises(DataError, match=r"'first', 'second'.*sheet="):
        read(both)


def test_workbook_percentages_and_gaps(read):
    book = workbook(data=[["t", "valve", "h"], [0, 0.125, 1.234], [1, 0.5], [2, 1, "#N/A"]])
    for cell in book["data"]["B"][1:]:
        cell.number_format = "0.0%"
    record = read(saved(book))
    assert list(record["valve"]) == [12.5, 50, 100] and record.units["valve"] == "%"
    assert_array_equal(record["h"], [1.234, np.nan, np.nan])
