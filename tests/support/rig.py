"""A simulated plant behind a driver, and a clock that moves only when it is slept on."""

import math
import random
import time
from datetime import UTC, datetime
from functools import cache

from flowsheet import Loop, read_record
from flowsheet_cli.live import Driver, clock, run_live
from flowsheet_cli.live.served import ServedPlant
from flowsheet_cli.live.tags import Tags
from support.resuming import KINDS, basins

AIM = {"lower": 10.0}


class FakeTime:
    """Stands in for the module `time`. Its date is ahead of the real one, which a real server also reports."""

    def __init__(self, monkeypatch):
        self.elapsed, self.epoch = 0.0, math.ceil(time.time()) + 86400
        monkeypatch.setattr(clock, "time", self)
        monkeypatch.setattr(clock, "_NAP_SECONDS", math.inf)

    def monotonic(self):
        return self.elapsed

    def time(self):
        return self.epoch + self.elapsed

    def sleep(self, seconds):
        self.elapsed += max(seconds, 1e-9)

    def date(self, elapsed):
        return datetime.fromtimestamp(self.epoch + elapsed, UTC)


@cache
def _part(kind, **options):
    return kind and KINDS[kind](basins(), 5.0, **options)


def basin_loop(estimator="EKF", controller="PID", gate=None, **options):
    return Loop(basins(), _part(estimator, **{"gate": gate} if gate else {}), _part(controller), **options)


class Rig(Driver):
    """`tamper(time, values)` may change what is read, or raise. `moves` and `beats` have what was written, by time."""

    def __init__(self, loop, fake, tamper=None, **scenario):
        self.plant, self.fake, self.tamper = ServedPlant(loop, Tags(loop), scenario), fake, tamper
        self.moves, self.beats, self.connections, self.open = {}, {}, [], False

    @property
    def now(self):
        return round(self.fake.elapsed, 6)

    def connect(self):
        self.connections.append(self.now)
        self.open = True

    def read(self):
        self.plant.advance_to(self.now)
        values = {name: (value, self.fake.date(time)) for name, (value, time) in self.plant.read().items()}
        values["live.time"] = self.fake.date(self.now)
        if self.tamper:
            self.tamper(self.now, values)
        return values

    def write(self, values):
        for name, value in values.items():
            if name == "live.heartbeat":
                self.beats[self.now] = value
            else:
                self.moves[self.now] = value
                self.plant.apply(name, value)

    def close(self):
        self.open = False


def logged(loop, driver, path, **options):
    """The log after a run, which by default writes."""
    run_live(loop, driver, path=path, **{"setpoints": AIM if loop.controller else None, "write": True, **options})
    return read_record(path / "log.csv")


def times_in(log, mode):
    return log.time[log["live.mode"] == mode].tolist()


def every_sample(first, last):
    return [float(time) for time in range(first, last + 1, 5)]


class Noise(Driver):
    """A plant that takes no time."""

    def read(self):
        return {"lower": random.gauss(9, 0.1), "upper": random.gauss(9, 0.2), "pump": random.gauss(9, 0.1), "rain": 0}

    def write(self, values):
        pass


def run_until_killed(path, pipe):
    """Flat out, so that a kill mostly finds it at work. Each line is sent once its sample is complete."""
    options = {"setpoints": AIM, "write": True, "timeout": 1e9, "speed": 2000}
    run_live(basin_loop("MHE-rti", "NMPC-rti"), Noise(), path=path, report=pipe.send, **options)
