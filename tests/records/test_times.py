from datetime import datetime, timedelta

import pytest
from numpy.testing import assert_allclose

from flowsheet import DataError

START = datetime(2024, 3, 15, 11, 59, 30)
STEPS = [0, 30, 3630, 46830]  # through noon and midnight


def log(times, heading="Timestamp", separator=";"):
    return f"{heading}{separator}v\n" + "".join(f"{time}{separator}{n}\n" for n, time in enumerate(times))


def spelt(spelling):
    return [(START + timedelta(seconds=step)).strftime(spelling) for step in STEPS]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%f", "%Y/%m/%d %H:%M:%S,000", "%d.%m.%Y %H:%M:%S", "%d.%m.%y %H.%M.%S",
        "%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p", "%d-%b-%y %H:%M:%S", "%d %B %Y %H:%M:%S", "%b %d, %Y %I:%M:%S %p",
        "%a %b %d %H:%M:%S %Y", "%A, %d. März %Y %H:%M:%S", "%Y%m%dT%H%M%S", "%Y%m%d%H%M%S", "%Y-%m-%d_%H:%M:%S",
    ],
)  # fmt: skip
def test_spellings(read, spelling):
    record = read(log(spelt(spelling)))
    assert (list(record.time), record.start) == (STEPS, START)


@pytest.mark.parametrize(
    ("heading", "spelling", "separator"),
    [
        ("Date;Time", "%d.%m.%Y;%H:%M:%S", ";"),
        ("Uhrzeit;Datum", "%H:%M:%S;%d.%m.%Y", ";"),
        ("Date;Time", "%Y%m%d;%H:%M:%S", ";"),
        ("Date;Time", "%Y%m%d;%H%M%S", ";"),
        ("Date;Time", "%Y-%m-%d 00:00:00;%H:%M:%S", ";"),
        ("Year;Month;Day;Hour;Minute;Second", "%Y;%m;%d;%H;%M;%S", ";"),
        ("Date Time", "%m/%d/%Y %I:%M:%S %p", " "),
        ("Timestamp", "%Y-%m-%d %H:%M:%S", " "),
    ],
)
def test_date_and_time_apart(read, heading, spelling, separator):
    record = read(log(spelt(spelling), heading, separator))
    assert (list(record.time), record.start, record.names) == (STEPS, START, ("v",))


@pytest.mark.parametrize(
    ("zone", "hours"), [("Z", 0), (" UTC", 0), ("+01:00", 1), (" -0530", -5.5), (" CET", 1), (" GMT+2", 2)]
)
def test_zones(read, zone, hours):
    record = read(log(spelt("%Y-%m-%d %H:%M:%S" + zone)))
    assert list(record.time) == STEPS
    assert (record.start.replace(tzinfo=None), record.start.utcoffset()) == (START, timedelta(hours=hours))


@pytest.mark.parametrize(
    ("heading", "times", "options", "seconds"),
    [
        ("Time", [5, 6.5], {}, [5, 6.5]),
        ("t [ms]", [0, 1500], {}, [0, 1.5]),
        ("Elapsed Time (hrs)", [0, 0.5], {}, [0, 1800]),
        ("time_days", [0, 0.5], {}, [0, 43200]),
        ("TimeMs", [0, 500], {}, [0, 0.5]),
        ("Zeit in min", [0, 2], {}, [0, 120]),
        ("Age (h)", [0, 1], {}, [0, 3600]),
        ("Time", [1710503970, 1710503970.25], {}, [0, 0.25]),
        ("Timestamp", [1710503970000, 1710503970250], {}, [0, 0.25]),
        ("Date", [45366.5, 45366.75], {}, [0, 21600]),
        ("Time", [45366.5, 45366.75], {"time_unit": "d"}, [0, 21600]),
        ("Time", ["23:59:58", "23:59:59.5", "00:00:01"], {}, [0, 1.5, 3]),
        ("Time", ["0:00:00", "25:00:00"], {}, [0, 90000]),
        ("Time", ["0 days 00:00:00", "1 days 01:00:00"], {}, [0, 90000]),
        ("Time", ["59:58.5", "00:01.0"], {}, [0, 2.5]),
        ("Time (mm:ss)", ["00:30", "01:00"], {}, [0, 30]),
        ("Time", ["00:30", "01:00"], {"time_unit": "h"}, [0, 1800]),
        ("Time", ["01/02/2024", "01/03/2024"], {"date_order": "mdy"}, [0, 86400]),
        ("Time", ["01/02/2024", "01/03/2024"], {"date_order": "dmy"}, [0, 29 * 86400]),
        ("Time", ["01/02/2024 23:58", "01/02/2024 23:59", "02/02/2024 00:00"], {}, [0, 60, 120]),
        ("Time", ["2024-10-27 02:30+02:00", "2024-10-27 02:15+01:00"], {}, [0, 2700]),
        ("Time", ["2024-03-31 01:30", "2024-03-31 03:00"], {"timezone": "Europe/Berlin"}, [0, 1800]),
        ("Date;Hour", ["2024-03-15;22", "2024-03-15;23", "2024-03-16;0"], {}, [0, 3600, 7200]),
        ("Date;Hour", ["2024-03-15;1", "2024-03-15;2"], {}, [0, 3600]),
        ("Time", [0, 1], {"time_unit": "week"}, [0, 604800]),
        ("Date;Time;Millitm", ["2024-03-15;08:00:00;0", "2024-03-15;08:00:00;250"], {}, [0, 0.25]),
        ("Stamp;Time (s)", ["2024-03-15 08:00;0", "2024-03-15 08:00;20", "2024-03-15 08:00;40"], {}, [0, 20, 40]),
    ],
)
def test_kinds_of_time(read, heading, times, options, seconds):
    assert_allclose(read(log(times, heading), **options).time, seconds, rtol=1e-14)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/2024 08:00", "01/02/2024 09:00"], "'01/02/2024 08:00' on line 2.*date_order='dmy'.*date_order='mdy'"),
        (["24-03-15 08:00", "24-03-15 09:00"], "date_order='ymd'"),
        (["24/03/15", "24/03/16"], "date_order='ymd'"),
        (["13/02/2024", "02/13/2024"], "not a date"),
        (["2024-02-29 08:00", "2024-02-30 08:00"], "line 3.*not a date"),
        (["2024-02-01 08:00", "2024-02-01 08:61"], "line 3.*not a time of day"),
        (["2024-02-01 08:00", "2024-02-01 08:0x", "2024-02-01 08:02"], "line 3.*not a time"),
        (["2024-02-01 08:00Z", "2024-02-01 09:00"], "timezone="),
        (["08:30", "08:45"], "time_unit='h'"),
        ([45366.5, 45366.75], "time_unit='d'"),
    ],
)
def test_doubtful_times_are_refused(read, times, message):
    with pytest.raises(DataError, match=message):
        read(log(times))


@pytest.mark.parametrize("step", [20, 60])
@pytest.mark.parametrize("direction", [1, -1])
def test_the_hour_that_comes_twice(read, step, direction):
    minutes = [*range(0, 180, step), *range(120, 300, step)]
    text = log([f"2024-10-27 {minute // 60:02}:{minute % 60:02}" for minute in minutes][::direction])
    with pytest.raises(DataError, match=r"goes back an hour.*timezone="):
        read(text)
    record = read(text, timezone="Europe/Berlin")
    assert list(record.time) == [60 * step * n for n in range(len(minutes))]
    assert list(record["v"]) == list(range(len(minutes)))[::direction]


def test_assumptions_about_time_are_told(read, caplog):
    read(log(["2024-03-31 01:40", "2024-03-31 01:50", "2024-03-31 03:00", "2024-03-31 03:10"]))
    assert read(log(["01.02.2024 08:00", "01.02.2024 09:00"])).start == datetime(2024, 2, 1, 8)
    assert list(read(log([0, 1, 1, 2]))["v"]) == [0, 2, 3]
    assert list(read(log([0, "", 2]))["v"]) == [0, 2]
    for message, expected in zip(
        caplog.messages, ["skips an hour", "day first", "1 row gave way", "1 row with no time"], strict=True
    ):
        assert expected in message
