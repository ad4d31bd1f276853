"""A live run of 100,000 samples on the quadruple tank: the time of a whole sample and the memory, as it goes on."""

import math
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.estimation import estimator
from benchmarks.measuring import in_fresh_process, peak_megabytes, row, table
from benchmarks.problems import PROBLEMS
from estimators import EKF
from flowsheet import Loop
from flowsheet.common.files import write_atomically
from flowsheet_cli.live import Driver, clock, run_live
from flowsheet_cli.live.served import ServedPlant
from flowsheet_cli.live.tags import Tags

PROBLEM = PROBLEMS["P2"]
PARTS = 5


def samples(count: int = 100_000) -> None:
    table("Samples so far", "Median, ms", "p99, ms", "A bare file replacement, ms", "Peak memory, MB")
    for cells in in_fresh_process(_measure, count):
        row(cells)


class _Simulated(Driver):
    """Also stands in for the module `time`, so that nothing waits. `read_at` is when the last read ended."""

    def __init__(self, loop: Loop) -> None:
        self.plant, self.now, self.read_at = ServedPlant(loop, Tags(loop), {}), 0.0, 0.0

    def read(self) -> dict[str, float]:
        self.plant.advance_to(self.now)
        values = {name: value for name, (value, _) in self.plant.read().items()}
        self.read_at = perf_counter()
        return values

    def write(self, values: dict[str, float]) -> None:
        for name in values.keys() - {"live.heartbeat"}:
            self.plant.apply(name, values[name])

    def sleep(self, seconds: float) -> None:
        self.now += max(seconds, 1e-9)

    def time(self) -> float:
        return self.now

    monotonic = time


def _measure(count: int) -> list[list[object]]:
    loop = Loop(PROBLEM.model(), estimator(PROBLEM, EKF, backend="c"), PROBLEM.nmpc("rti", backend="c"))
    clock.time = plant = _Simulated(loop)
    clock._NAP_SECONDS = math.inf
    seconds, rows = [], []

    def note(line: str) -> None:
        seconds.append(perf_counter() - plant.read_at)
        if "automatic" not in line:
            raise RuntimeError(f"The run stopped writing: {line}")
        if len(seconds) == count // PARTS:
            times = 1e3 * np.percentile(seconds, [50, 99])
            rows.append([f"{len(seconds) * (len(rows) + 1):,}", *times, 1e3 * _disk(Path(folder)), peak_megabytes()])
            seconds.clear()

    aims = {name: _cycling(index) for index, name in enumerate(PROBLEM.track)}
    with tempfile.TemporaryDirectory() as folder:
        run_live(loop, plant, path=folder, setpoints=aims, write=True, duration=PROBLEM.dt * (count - 1), report=note)
    return rows


def _cycling(index: int) -> object:
    return lambda time: PROBLEM.setpoint(round(time / PROBLEM.dt))[index]


def _disk(folder: Path) -> float:
    """The median seconds to replace a file of the checkpoint's size."""
    content, seconds = (folder / "checkpoint.json").read_bytes(), []
    for _ in range(200):
        started = perf_counter()
        write_atomically(folder / "probe", content)
        seconds.append(perf_counter() - started)
    return float(np.median(seconds))
