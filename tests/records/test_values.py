import numpy as np
import pytest
from numpy.testing import assert_array_equal

from flowsheet import DataError

GAP = np.nan


def column(cells, separator=";"):
    return f"time{separator}v\n" + "".join(f"{n}{separator}{cell}\n" for n, cell in enumerate(cells))


def test_words_and_dead_values_become_missing_and_are_counted(read, caplog):
    record = read(column(["1,5", "Bad", "I/O Timeout", "", "888,8", "#N/A", "<0,1", "2"]), missing=888.8)
    assert_array_equal(record["v"], [1.5, *[GAP] * 6, 2])
    (message,) = caplog.messages
    assert "5 values became missing: 5 in 'v'" in message and "'Bad'" in message


def test_dead_values_by_column(read, caplog):
    record = read("time,a,b,c\n0,0,0,-9999\n1,OPEN,1,5\n", missing={"A": [0, "OPEN"]})
    assert_array_equal([record["a"], record["b"]], [[GAP, GAP], [0, 1]])
    assert "give missing=-9999" in caplog.text


def test_a_clean_file_gives_no_warning(read, caplog):
    read("Time (s),T (°C),mode\n0,1.5,auto\n1,,manual\n".encode("cp1252"))
    assert not caplog.messages


@pytest.mark.parametrize(
    ("cells", "separator", "as_point", "as_comma"),
    [
        (['"1,234"', '"2,500"'], ",", [1234, 2500], [1.234, 2.5]),
        (["1,234", "12"], "\t", [1234, 12], [1.234, 12]),
        (["1.234", "2.500"], ";", [1.234, 2.5], [1234, 2500]),
        (["987", "1.024"], "\t", [987, 1.024], [987, 1024]),
    ],
)
def test_thousands_or_decimals(read, cells, separator, as_point, as_comma):
    with pytest.raises(DataError, match=r"on line \d of column 'v' is ambiguous.*decimal="):
        read(column(cells, separator))
    assert list(read(column(cells, separator), decimal=".")["v"]) == as_point
    assert list(read(column(cells, separator), decimal=",")["v"]) == as_comma


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1.234", "12,5"], [1234, 12.5]),
        (["1'234.5", "(2.5)", "3.5-", '"=""4"""'], [1234.5, -2.5, -3.5, 4]),
        (["ON", "off", "TRUE", "Bad"], [1, 0, 1, GAP]),
        (["Bad", "Bad"], [GAP, GAP]),
        (["Tripped", "Tripped", "Tripped", "4"], [GAP, GAP, GAP, 4]),
        (["1", "2 kg", "3"], [1, GAP, 3]),
    ],
)
def test_spellings_of_numbers(read, cells, values):
    assert_array_equal(read(column(cells))["v"], values)


def test_a_wrong_or_mixed_decimal_mark_is_refused(read):
    with pytest.raises(DataError, match=r"line 2.*decimal point.*line 3.*decimal comma"):
        read(column(["1.5", "2,5"]))
    with pytest.raises(DataError, match="not a number with decimal=','"):
        read(column(["1.5", "2.5"]), decimal=",")


def test_thousands_inferred_from_another_column_are_told(read, caplog):
    assert list(read("time;a;b\n0;1,5;1.234\n1;2;1.250\n")["b"]) == [1234, 1250]
    assert "read as thousands" in caplog.text


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("Quality", "Good", "Uncertain"),
        ("v quality", 192, 0),
        ("v.Q", "0xC0", "0x18"),
        ("Validity", 1, 0),
        ("v_Status", "GOOD", "Bad"),
        ("StatusCode", "Good", "BadTimeout"),
        ("Quality", 0, 2**31),
    ],
)
def test_quality_columns(read, caplog, heading, good, bad):
    record = read(f"time,v,{heading}\n0,1,{good}\n1,2,{bad}\n2,3,{good}\n")
    assert record.names == ("v",)
    assert_array_equal(record["v"], [1, GAP, 3])
    assert "1 in 'v' ('bad quality')" in caplog.text


def test_each_quality_column_speaks_for_its_own_signal(read):
    wide = read("time,a,Quality,b,Quality\n0,1,0,2,192\n1,3,0,4,8\n")
    long = read("time,tag,value,quality\n0,a,1,Bad\n0,b,2,Good\n1,a,3,Bad\n1,b,4,Bad\n")
    for record in (wide, long):
        assert_array_equal([record["a"], record["b"]], [[GAP, GAP], [2, GAP]])


def test_unknown_quality_codes_need_an_option(read):
    text = "time,v,Quality\n0,1,0\n1,2,1\n"
    with pytest.raises(DataError, match="good="):
        read(text)
    assert_array_equal(read(text, good=0)["v"], [1, GAP])


def test_a_measured_quality_or_a_plant_status_is_data(read):
    record = read("time,Quality,Steam quality,status\n0,0.95,1,ok\n1,0.9,0,infeasible\n")
    assert record.names == ("Quality", "Steam quality", "status")
