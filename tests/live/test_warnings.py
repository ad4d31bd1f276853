"""A live run reports each trouble once, and again if it returns after a quiet spell."""

import logging
from pathlib import Path
from uuid import uuid4

import pytest

from flowsheet import DataError
from flowsheet.common import repeats
from flowsheet.common.repeats import Repeats
from support.command import flowsheet
from support.rig import Rig, basin_loop, logged

LOG = logging.getLogger("flowsheet")
FLAPPING, LASTING, RETURNING = range(2, 90, 3), range(2, 90), [2, 3, 60, 61]  # samples with the trouble

CHATTY = """
import itertools, logging
from flowsheet_cli.live import Driver
from support.resuming import KINDS, basins

plant = basins()
controller = KINDS["PID"](plant, 5.0)
scenario = dict(duration=100, setpoints={"lower": 10.0})
samples = itertools.count()

class Bench(Driver):
    def read(self):
        if next(samples) in (1, 3, 5, 40, 42):
            logging.getLogger("flowsheet").warning("The valve sticks.")
        return {"lower": 9.0, "pump": 9.0, "rain": 0.0}

driver = Bench()
"""


def run_with(trouble, samples, fake, path, **options):
    """`trouble(rig, values)` follows the read of each of the `samples`."""
    loop = basin_loop(**options)
    rig = Rig(loop, fake, lambda time, values: time // 5 in samples and trouble(rig, values))
    return logged(loop, rig, path, duration=450)


def outlier(rig, values):
    values["lower"] = 1e6


def unread_pump(rig, values):
    values["pump"] = None


def overrun(rig, values):
    rig.fake.sleep(5.1)


def refusal(rig, values):
    def refuse_once(values):
        del rig.write
        raise DataError(f"Request {uuid4()} was refused")

    rig.write = refuse_once


def cable(rig, values):
    raise OSError("cable")


@pytest.mark.parametrize(("samples", "reports"), [(FLAPPING, 1), (LASTING, 1), (RETURNING, 2)])
@pytest.mark.parametrize(
    ("trouble", "text"),
    [(outlier, "EKF: "), (unread_pump, "No good data for 'pump'"), (overrun, "Overrun"), (refusal, "Cannot write")],
)
def test_a_trouble_is_reported_once_until_it_has_been_away(trouble, text, samples, reports, fake, tmp_path, caplog):
    run_with(trouble, samples, fake, tmp_path, gate=6)
    assert caplog.text.count(text) == reports
    assert not LOG.filters


def test_one_stale_value_does_not_hide_another(fake, tmp_path, caplog):
    def fail(rig, values):
        values["pump" if rig.now < 20 else "lower"] = None

    run_with(fail, [2, *range(4, 15)], fake, tmp_path)
    assert caplog.text.count("No good data for 'pump'") == caplog.text.count("No good data for 'lower'") == 1


def test_a_flapping_link_that_stays_down_does_not_end_on_good_news(fake, tmp_path, caplog):
    run_with(cable, [*range(2, 50, 3), *range(50, 99)], fake, tmp_path)
    lost = "Cannot read the plant: OSError: cable. Trying again."
    assert caplog.messages == [lost, "The plant can be read again.", lost]


def test_a_long_pause_between_attempts_does_not_end_an_outage(fake, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("flowsheet_cli.live.sampler._LONGEST_PAUSE_SECONDS", 1000.0)
    run_with(cable, range(2, 99), fake, tmp_path)
    assert len(caplog.messages) == 1


def test_the_command_does_not_hide_a_trouble_that_returns(fake, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("case.py").write_text(CHATTY)
    done = flowsheet("live", "case", "--duration", 250)
    assert done.code == 0 and done.err.count("The valve sticks.") == 2


@pytest.mark.parametrize(("quiet", "reports"), [(0, 6), (20, 4)])
def test_names_tell_troubles_apart_and_amounts_only_outside_a_live_run(quiet, reports, caplog):
    texts = ["h1 is 3", "h1 is -2.5e-07", "h2 is 3", "T[1] is 3", "T[12] is 3", "T[12] is 0.5"]
    with Repeats(quiet):
        for text in texts * 2:
            LOG.warning(text)
    assert len(caplog.messages) == reports


def test_ever_new_warnings_take_bounded_memory_and_do_not_revive_a_lasting_one(monkeypatch, caplog):
    monkeypatch.setattr(repeats, "_MOST_REMEMBERED", 10)
    with Repeats(20) as memory:
        for number in range(100):
            LOG.warning("Lasting")
            LOG.warning("Tag FT%d is bad", number)
            memory.next_sample()
    assert len(memory._last_heard) == 10
    assert caplog.messages.count("Lasting") == 1 and len(caplog.messages) == 101
