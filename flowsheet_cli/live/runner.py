"""A loop beside a real plant, sample after sample."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from flowsheet.common.errors import DataError, ModelError
from flowsheet.common.files import PathLike
from flowsheet.common.options import positive
from flowsheet.common.repeats import Repeats
from flowsheet.loop.loop import Loop, setpoint_profiles
from flowsheet.model.values import Values, number
from flowsheet_cli.live.clock import Clock
from flowsheet_cli.live.driver import Driver
from flowsheet_cli.live.folder import CHECKPOINT, Keeper, Row, claimed, last_checkpoint
from flowsheet_cli.live.rows import SKIPPED, STEP_TIME
from flowsheet_cli.live.sampler import Sampler
from flowsheet_cli.live.tags import Tags

_TIMEOUT_SAMPLES = 5
_QUIET_SAMPLES = 20  # without a trouble, after which its return is news


def run_live(
    loop: Loop,
    driver: Driver,
    *,
    path: PathLike,
    setpoints: Values | None = None,
    preview: bool = False,
    write: bool = False,
    timeout: Any = None,
    duration: Any = None,
    speed: float = 1.0,
    report: Callable[[str], object] | None = None,
) -> None:
    """Run copies of a loop's estimator and controller on the plant behind `driver`. It only advises unless `write`.

    The folder `path` gets log.csv and checkpoint.json, and a run resumes from what is there. `setpoints` and `preview`
    are as in `Loop.run`, with time 0 at the folder's first sample. Writing stops when good data are older than
    `timeout`, by default five samples. The run ends after `duration`, or at SIGINT or SIGTERM. `speed` is how many
    times faster than real time a simulated plant runs. `report`, such as `print`, is given a line for each sample.
    """
    tags = Tags(loop, speed)
    _check(loop, driver, write)
    driver._prepare(tags, write)
    timeout = _TIMEOUT_SAMPLES * tags.dt if timeout is None else _span("timeout", timeout, tags)
    samples = math.inf if duration is None else math.ceil(_span("duration", duration, tags) / tags.dt - 1e-9)
    aims, clock = setpoint_profiles(loop.controller, setpoints), Clock(tags.dt / tags.pace)
    sampler = Sampler(loop, driver, tags, clock, setpoints=aims, preview=preview, timeout=timeout, write=write)
    with Repeats(_QUIET_SAMPLES) as repeats, clock.stopped_by_signals(), claimed(path) as folder, closing(sampler.link):
        last = _resume(sampler, folder)
        sampler.link.connect(-math.inf)
        clock.start(0, None)
        now = datetime.fromtimestamp(clock.date_of(0), UTC).astimezone()
        keeper = Keeper(folder, sampler.rows.units, tags.time_unit, last, now)
        with closing(keeper):
            for time, row in _samples(sampler, keeper, clock, tags, _start(clock, keeper, last, tags), samples):
                repeats.next_sample()
                if report:
                    report(sampler.rows.line(time, row))
    if not sampler.link.has_read and not clock.stopped:
        raise DataError(f"The plant was never read. {sampler.link.problem}")


def _check(loop: Loop, driver: Driver, write: bool) -> None:
    if not isinstance(driver, Driver):
        raise ModelError(f"driver must be an instance of a subclass of Driver, got a {type(driver).__name__}.")
    if not isinstance(write, bool):
        raise ModelError(f"write must be True or False, got {write!r}.")
    if write and not loop.controller:
        raise ModelError("There is no controller, so there is nothing to write.")


def _span(option: str, value: Any, tags: Tags) -> float:
    return positive(option, number(value, tags.time_unit, option))


def _resume(sampler: Sampler, folder: Path) -> dict[str, Any] | None:
    try:
        if last := last_checkpoint(folder):
            sampler.resume(last, folder / CHECKPOINT)
    except DataError as error:
        raise DataError(f"{error} Choose another folder, or delete that file; the log is kept.") from error
    return last


def _start(clock: Clock, keeper: Keeper, last: dict[str, Any] | None, tags: Tags) -> int:
    """Set the clock by what the folder holds, and give the first sample that it lacks."""
    logged = keeper.log.last_time
    if logged is None:
        clock.start(0, None)
        return 0
    date = last["date"] + (logged - last["time"]) / tags.pace if last else keeper.start.timestamp() + logged / tags.pace
    clock.start(logged / tags.dt, date)
    return math.floor(logged / tags.dt + 1e-6) + 1


def _samples(
    sampler: Sampler, keeper: Keeper, clock: Clock, tags: Tags, due: int, samples: float
) -> Iterator[tuple[float, Row]]:
    sample = clock.wait(due)
    end = sample + samples
    while not clock.stopped:
        time, started = sample * tags.dt, clock.now()
        row = sampler.take(sample)
        row |= {STEP_TIME: (clock.now() - started) * clock.period, SKIPPED: sample - due}
        keeper.keep(time, clock.date_of(sample), row, sampler.snapshot())
        yield time, row
        if sample >= end:
            return
        due, finished = sample + 1, clock.now()
        sample = clock.wait(due)
        if finished > due or sample > due:
            logging.getLogger("flowsheet").warning(
                "Overrun at %g %s: the sample took %.3g s, its interval is %.3g s, and %d are skipped.",
                *(time, tags.time_unit, (finished - started) * clock.period, clock.period, sample - due),
            )
