"""The record of a closed loop."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from flowsheet.common.errors import ModelError
from flowsheet.common.files import PathLike
from flowsheet.common.options import positive
from flowsheet.loop.performance import Performance, measure
from flowsheet.model.values import Array
from flowsheet.online.limits import Limits
from flowsheet.records.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Panels = str | Sequence[str | Sequence[str]] | None


@dataclass(frozen=True)
class Outline:
    """What a plot or a score needs to know beyond the columns."""

    limits: Limits
    zones: Limits
    scheduled: tuple[str, ...]  # disturbances, measured or not
    panels: tuple[str, ...]  # what to plot when the user names nothing
    step_times: Array


class LoopRecord(Record):
    """What `Loop.run` returns. A variable's own name has the plant's true value.

    Beside it stand `"<name>.measured"`, `"<name>.estimate"`, `"<name>.estimate.std"` and `"<name>.setpoint"`, where
    those exist, and `"estimator.status"` and `"controller.status"`. A row's inputs hold until the next row.
    """

    _outline: Outline

    def performance(self, *, band: float = 0.05) -> Performance:
        """Score the run. The settling `band` is a share of the largest error since the set point last changed."""
        if positive("band", band) >= 1:
            raise ModelError(f"band is a share below 1, such as 0.05 for 5 %; got {band!r}.")
        outline = self._outline
        return measure(self, outline.limits, outline.scheduled, outline.step_times, band)

    def plot(
        self, names: Panels = None, *, units: Mapping[str, str] | None = None, path: PathLike | None = None
    ) -> Figure:
        """Plot truth, measurements, estimates with two standard deviations, set points, limits and inputs."""
        from flowsheet.loop.plots import plot_runs

        return plot_runs({"": self}, names, units, path)


def loop_record(record: Record, outline: Outline, held: tuple[str, ...]) -> LoopRecord:
    columns = {name: record[name] for name in record}
    result = LoopRecord(record.time, columns, units=record.units, time_unit=record.time_unit)
    result._outline, result._held = outline, held
    return result


def compare(
    runs: Mapping[str, Record],
    names: Panels = None,
    *,
    units: Mapping[str, str] | None = None,
    path: PathLike | None = None,
) -> Figure:
    """Plot several records over each other, one colour for each label of `runs`.

    Where the runs have the same true values, as when several estimators watch one plant, those are drawn once, and the
    colours go to the estimates. The rest is as in `Record.plot`.
    """
    from flowsheet.loop.plots import plot_runs

    if not isinstance(runs, Mapping) or not runs or not all(isinstance(run, Record) for run in runs.values()):
        raise ModelError("compare takes labelled records, as in compare({'PID': first, 'NMPC': second}).")
    return plot_runs({str(label): run for label, run in runs.items()}, names, units, path)
