"""The figures of `estimate` and `fit`."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from flowsheet import Record
from flowsheet.records.plots import draw, label_panel, new_figure

Line = tuple[Record, str, Mapping[str, Any]]  # a column, and how to draw it

MOST_PANELS = 10
READINGS = {"label": "measured", "linestyle": "", "marker": ".", "markersize": 3, "color": "0.55"}


def stacked(panels: Sequence[tuple[str, Sequence[Line]]]) -> Figure:
    """Labelled panels on one time axis. A line whose column is absent is left out, and so is a panel of none."""
    present = [(label, [line for line in lines if line[1] in line[0]]) for label, lines in panels]
    present = [(label, lines) for label, lines in present if lines]
    figure, all_axes = new_figure(len(present), present[0][1][0][0].time_unit)
    for axes, (label, lines) in zip(all_axes, present, strict=True):
        for record, name, style in lines:
            draw(axes, record, name, **style)
        label_panel(axes, label, record.units[name].removeprefix("delta_"))
    return figure


def input_panels(log: Record, inputs: Sequence[str]) -> list[tuple[str, list[Line]]]:
    """The logged inputs, those of one unit together."""
    by_unit: dict[str, list[str]] = {}
    for name in inputs:
        if name in log:
            by_unit.setdefault(log.units[name] or name, []).append(name)
    return [
        (names[0] if len(names) == 1 else "inputs", [(log, name, {"drawstyle": "steps-post"}) for name in names])
        for names in list(by_unit.values())[: MOST_PANELS // 2]
    ]
