from pathlib import Path

import pytest

from flowsheet_cli import load_case
from support import ROOT
from support.cases import FILTERED, FIRST_FREE_LINE, write_case
from support.command import flowsheet

CHAIN = """\
from flowsheet import Flowsheet
from library import Feed, Tank
rig = Flowsheet()
rig.feed, rig.tank = Feed(flow=0.01), Tank(discharge=0.02)
rig.feed >> rig.tank
"""


def test_a_file_of_one_block_class_is_a_case():
    case = load_case(write_case())
    assert (case.name, case.title, case.plant.states) == ("case", "A first-order lag", ("y",))
    assert case.model is case.plant
    assert "Sorted equations" in flowsheet("check", "case").out


def test_check_draws_a_file_of_one_flowsheet_and_replaces_no_drawing():
    done = flowsheet("check", write_case(start=CHAIN), "--drawing", "rig.svg")
    assert "feed -> tank" in done.out and ">tank<" in Path("rig.svg").read_text()
    Path("rig.svg").write_text("mine")
    assert flowsheet("check", "case.py", "--drawing", "rig.svg").code == 1
    assert Path("rig.svg").read_text() == "mine"


def test_the_users_file_comes_before_a_bundled_case():
    assert load_case(write_case(name="evaporator.py").removesuffix(".py")).plant.states == ("y",)


def test_a_case_is_ordinary_python():
    start = "from __future__ import annotations\nfrom dataclasses import dataclass\nfrom _near import Lag\n"
    write_case(name="_near.py")
    text = """
        @dataclass
        class Setting:
            gain: Later
        column = Lag(gain=Setting(3.0).gain)
        if __name__ == "__main__":
            raise SystemExit
    """
    assert load_case(write_case(text, start=start)).plant.values["gain"] == 3.0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("senario = dict(duration=5)", "Did you mean `scenario`?"),
        ("Plant = Lag()", "Did you mean `plant`?"),
        ("def stduy(): pass", "Did you mean `study`?"),
        ("pid = PID(Lag().compile(), 1.0, pairs={'y': 'u'}, gain=1.0)", "Did you mean `controller`?"),
        ("setpoints = {'y': 1}", "It belongs in the scenario"),
        ("scenario = dict(duraton=5)", "Did you mean 'duration'?"),
        ("reading = dict(decimals=',')", "Did you mean 'decimal'?"),
        ("scenario = dict(duration=5, inputs={'uu': 1})", "'uu'"),
        ("scenario = dict(duration='5 kg')", "duration"),
        ("plot = ['yy']", "'yy'"),
        ("estimator = EKF", "got the class EKF"),
        ("plant = 3", "a block or a model"),
        ("plant = Lag(gian=3)", "'gain'"),
        ("plant = Lag(", "SyntaxError"),
        ("plant = Lagg()", "NameError"),
        ("import no_such_package", "ModuleNotFoundError"),
        ("open('absent.txt')", "absent.txt: No such file"),
        ("def study(): yield 3", "A study yields Section objects"),
        ("def study(): yield 1 / 0", "ZeroDivisionError"),
    ],
)
def test_a_mistake_gets_a_short_message_with_its_line(line, message):
    done = flowsheet("run", write_case(line))
    assert done.code == 1 and message in done.err
    assert f"at case.py:{FIRST_FREE_LINE}\n    {line}" in done.err
    assert "Traceback" not in done.err and len(done.err.splitlines()) <= 7


def test_check_finds_a_wrong_name_in_the_scenario():
    done = flowsheet("check", write_case(FILTERED + "scenario = dict(duration=1e6, disturbances={'gian': 1})"))
    assert done.code == 1 and "Did you mean 'gain'?" in done.err


@pytest.mark.parametrize("words", [("--traceback", "run", "case"), ("run", "case", "--traceback")])
def test_the_traceback_is_there_when_asked_for(words):
    write_case("plant = Lagg()")
    done = flowsheet(*words)
    assert done.code == 1 and "Traceback (most recent call last)" in done.err


@pytest.mark.parametrize(
    ("name", "message"),
    [("evaporater", "Did you mean 'evaporator'?"), ("log.csv", "is not a case"), ("empty", "defines no plant")],
)
def test_what_is_no_case(name, message):
    Path("log.csv").touch()
    Path("empty.py").touch()
    done = flowsheet("run", name)
    assert done.code == 1 and message in done.err and not Path("results").exists()


def test_of_two_blocks_none_is_guessed():
    assert "'Lag', 'Other'" in flowsheet("check", write_case("class Other(Lag): pass")).err


def test_new_never_overwrites():
    Path("mine.py").write_text("precious")
    done = flowsheet("new", "mine")
    assert done.code == 1 and "mine.py exists" in done.err and Path("mine.py").read_text() == "precious"


@pytest.mark.parametrize("name", ["mpc", "library.py", "random", "."])
def test_new_refuses_a_name_that_would_do_harm(name):
    assert flowsheet("new", name).code == 1 and not any(Path().iterdir())


def test_new_copies_a_bundled_case():
    assert flowsheet("new", "cases/mine", "--from", "tclab").code == 0
    assert Path("cases/mine.py").read_bytes() == (ROOT / "examples" / "tclab.py").read_bytes()
