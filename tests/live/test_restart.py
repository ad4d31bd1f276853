"""A live run's folder, across stops, crashes and long runs."""

import gc
import json
import multiprocessing
import os
import random
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

from flowsheet import DataError, Loop, read_record
from flowsheet.loop.loop import fresh_cycle
from flowsheet.records.appender import Appender
from flowsheet_cli.live import run_live, sampler
from support import ROOT
from support.resuming import KINDS, Basins, basins
from support.rig import AIM, Noise, Rig, basin_loop, every_sample, logged, run_until_killed, times_in

STORED = ROOT / "tests" / "live" / "stored"


def test_a_run_that_is_stopped_and_resumed_equals_the_uninterrupted_one(fake, tmp_path):
    loop = basin_loop("MHE", "NMPC")
    whole = logged(loop, Rig(loop, fake), tmp_path / "whole", duration=100)
    fake.elapsed, rig = 0.0, Rig(loop, fake)
    logged(loop, rig, tmp_path / "parts", duration=50)
    fake.sleep(2)
    parts = logged(loop, rig, tmp_path / "parts", duration=45)
    for name in ("pump.move", "upper.estimate", "upper.estimate.std"):
        assert parts[name].tolist() == whole[name].tolist()


@pytest.mark.parametrize("estimator", ["EKF", "MHE"])
def test_hours_of_downtime_are_predicted_across(estimator, fake, tmp_path):
    def blind(time, values):
        values.update({"upper": None, "lower": None} if time == 3 * 3600 else {})

    loop = basin_loop(estimator, "NMPC-rti")
    logged(loop, rig := Rig(loop, fake, blind), tmp_path, duration=10)
    fake.sleep(3 * 3600 - 12)
    log = logged(loop, rig, tmp_path, duration=10)
    assert log.time.tolist() == [0, 5, 10, 10800, 10805, 10810]
    assert log["lower.estimate"][3] == pytest.approx((rig.moves[10] / 3) ** 2, rel=1e-4)
    assert times_in(log, "stale") == [10800]
    assert set(log["estimator.status"]) == {"ok"}


def test_control_resumes_after_downtime_without_a_bump(fake, tmp_path):
    loop = basin_loop(None, "PID")
    logged(loop, rig := Rig(loop, fake, disturbances={"k": {100: 4.0}}), tmp_path, duration=10)
    fake.sleep(3590)
    log = logged(loop, rig, tmp_path, duration=5)
    assert log["lower"][3] < 6
    assert rig.moves[3600] == pytest.approx(rig.moves[10] + 0.6 * (10 - log["lower"][3]) * 5 / 80)


def test_a_gap_too_long_to_predict_starts_the_estimator_afresh(fake, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(sampler, "_LONGEST_GAP", 10)
    loop = basin_loop()
    logged(loop, rig := Rig(loop, fake), tmp_path, duration=10)
    fake.sleep(90)
    log = logged(loop, rig, tmp_path, duration=5)
    assert log["upper.estimate.std"][3] == log["upper.estimate.std"][0]
    assert "starts afresh" in caplog.text


def test_a_clock_that_was_set_back_does_not_stall_the_run(fake, tmp_path, caplog):
    loop = basin_loop()
    logged(loop, Noise(), tmp_path, duration=10)
    fake.epoch -= 3600
    assert logged(loop, Noise(), tmp_path, duration=5).time.tolist() == every_sample(0, 20)
    assert fake.elapsed == pytest.approx(20)
    assert "set back" in caplog.text


def test_a_row_that_a_crash_kept_from_the_log_is_added(fake, tmp_path):
    loop = basin_loop()
    logged(loop, Noise(), tmp_path, duration=20)
    whole = (tmp_path / "log.csv").read_bytes()
    (tmp_path / "log.csv").write_bytes(whole[:-40])
    logged(loop, Noise(), tmp_path, duration=5)
    assert (tmp_path / "log.csv").read_bytes().startswith(whole)


@pytest.mark.parametrize(("removed", "first"), [("checkpoint.json", 0), ("log.csv", 20)])
def test_either_file_may_be_taken_away(removed, first, fake, tmp_path):
    loop = basin_loop()
    start = logged(loop, Noise(), tmp_path, duration=20).start
    (tmp_path / removed).unlink()
    fake.sleep(80)
    log = logged(loop, Noise(), tmp_path, duration=5)
    assert (log.start, log.time.tolist()) == (start, [*every_sample(first, 20), 100, 105])


def test_tuning_that_is_edited_in_the_case_takes_effect(fake, tmp_path):
    for highest in (9.02, 8.5):
        (pid := KINDS["PID"](basins(), 5.0)).tune(limits={"pump": (0, highest)})
        log = logged(Loop(basins(), controller=pid), Noise(), tmp_path, duration=10)
    assert log["pump.move"][3:].max() == 8.5


@pytest.mark.parametrize(
    ("make", "options", "reason"),
    [
        (lambda: basin_loop("UKF"), {}, "another algorithm"),
        (lambda: basin_loop(None), {}, "with its estimator"),
        (basin_loop, {"speed": 2}, "another plant: its speed is 1.0"),
        (lambda: Loop(other := Basins(k=2).compile(), KINDS["EKF"](other, 5.0)), {"write": False}, "another model"),
    ],
)
def test_another_run_s_folder_is_refused_and_left_as_it_is(make, options, reason, fake, tmp_path):
    logged(basin_loop(), Noise(), tmp_path, duration=10)
    before = {path: path.read_bytes() for path in tmp_path.glob("*.[cj]*")}
    with pytest.raises(DataError, match=f"{reason}.*delete that file"):
        logged(make(), Noise(), tmp_path, duration=10, **options)
    assert {path: path.read_bytes() for path in tmp_path.glob("*.[cj]*")} == before


def test_two_runs_cannot_share_a_folder(fake, tmp_path):
    def second_run(time, values):
        with pytest.raises(DataError, match="Another live run is using"):
            logged(loop, intruder, tmp_path, duration=5)

    loop = basin_loop()
    intruder = Rig(loop, fake)
    assert times_in(logged(loop, Rig(loop, fake, second_run), tmp_path, duration=5), "automatic") == [0, 5]
    assert not intruder.connections


def test_a_full_disk_ends_the_run(fake, tmp_path, monkeypatch):
    def full(*_):
        raise DataError("No space left on device.")

    loop = basin_loop()
    rig = Rig(loop, fake, lambda time, _: monkeypatch.setattr(Appender, "append", full) if time == 10 else None)
    with pytest.raises(DataError, match="No space"):
        logged(loop, rig, tmp_path, duration=50)
    assert (max(rig.moves), rig.open) == (10, False)


def test_a_folder_of_version_1_still_resumes(fake, tmp_path):
    """The first release wrote it by `logged(loop, Rig(loop, fake), STORED, duration=20)`."""
    loop = basin_loop()
    expected = logged(loop, Rig(loop, fake), tmp_path / "whole", duration=40)
    fake.elapsed, rig = 0.0, Rig(loop, fake)
    logged(loop, rig, tmp_path / "plant", duration=20)
    shutil.copytree(STORED, tmp_path / "old")
    fake.epoch = json.loads((STORED / "checkpoint.json").read_text())["date"] - 20
    assert logged(loop, rig, tmp_path / "old", duration=15)["pump.move"] == pytest.approx(expected["pump.move"], 1e-5)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_twenty_kills_lose_no_row_and_leave_the_memory_in_step_with_the_log(tmp_path):
    context, chance, whole_rows, completed = multiprocessing.get_context("forkserver"), random.Random(0), b"", []
    context.set_forkserver_preload(["estimators", "mpc", "pint", "pytest", "flowsheet_cli.live.runner"])
    for _ in range(20):
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=run_until_killed, args=(tmp_path, sender), daemon=True)
        process.start()
        sender.close()
        lines = [receiver.recv()]
        time.sleep(chance.uniform(0, 0.2))
        process.kill()
        process.join()
        with pytest.raises(EOFError):
            while True:
                lines.append(receiver.recv())
        completed += [float(line.split()[0]) for line in lines]
        content = (tmp_path / "log.csv").read_bytes()
        assert process.exitcode == -9
        assert content.startswith(whole_rows)
        whole_rows = content[: content.rindex(b"\n") + 1]

    loop = basin_loop("MHE-rti", "NMPC-rti")
    log = logged(loop, Noise(), tmp_path, timeout=1e9, speed=2000, duration=5)
    assert set(completed) <= set(log.time)
    assert not list(tmp_path.glob(".*.tmp"))
    # One uninterrupted pass over the logged readings must give every logged estimate and move.
    cycle = fresh_cycle(loop)
    for row, interval in enumerate(np.diff(log.time, prepend=log.time[0])):
        readings, inputs = {name: log[name][row] for name in ("upper", "lower")}, {"pump": log["pump.measured"][row]}
        sample = cycle.step(log.time[row], interval, readings, inputs, AIM)
        assert (sample.estimate["upper"], sample.move["pump"]) == (log["upper.estimate"][row], log["pump.move"][row])


@pytest.fixture
def quick_folder(monkeypatch):
    """Spares the disk: in memory where that can be had, and never synchronised."""
    monkeypatch.setattr(os, "fsync", lambda _: None)
    with tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as folder:
        yield Path(folder)


@pytest.mark.slow
def test_a_hundred_thousand_samples_take_flat_memory_and_work(fake, quick_folder):
    marks, samples, calls = [], 0, 0

    def count_call(*_):
        nonlocal calls
        calls += 1

    def watch(_):
        nonlocal samples, calls
        samples += 1
        if samples % 10_000 == 9_900:
            calls = 0
            sys.setprofile(count_call)
        elif samples % 10_000 == 0:
            sys.setprofile(None)
            gc.collect()
            stored = (quick_folder / "checkpoint.json").stat().st_size
            marks.append((sys.getallocatedblocks(), resident_bytes(), calls, stored))

    loop = Loop(basins(), KINDS["EKF"](basins(), 5.0, max_delay=None), KINDS["PID"](basins(), 5.0))
    run_live(loop, Noise(), path=quick_folder, setpoints=AIM, write=True, duration=5 * 99_999, report=watch)
    blocks, resident, work, size = np.array(marks).T
    assert len(read_record(quick_folder / "log.csv")) == 100_000
    assert blocks[-1] - blocks[0] < 500
    # A leak shows in every stretch. One step may be Python rebuilding its table of interned file names.
    assert np.median(np.diff(resident)) < 2**14
    assert resident[-1] - resident[0] < 2**23
    assert work.max() < 1.02 * work.min()
    assert size.max() < 1.1 * size.min()


def resident_bytes():
    if not os.path.exists("/proc/self/statm"):
        return 0
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")
