"""Plots of one closed loop, or of several over each other."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flowsheet.common.errors import DataError
from flowsheet.common.files import PathLike
from flowsheet.common.names import unknown
from flowsheet.common.units import conversion
from flowsheet.loop.performance import ESTIMATE, MEASURED, SETPOINT
from flowsheet.loop.result import LoopRecord, Outline, Panels
from flowsheet.records.plots import default_panels, draw, label_panel, new_figure, save_figure
from flowsheet.records.record import Record, members

_NO_OUTLINE = Outline({}, {}, (), (), np.zeros(0))
_DASHES = ("-", "--", "-.", ":")


def plot_runs(
    runs: Mapping[str, Record],
    names: Panels = None,
    units: Mapping[str, str] | None = None,
    path: PathLike | None = None,
    *,
    pyplot: bool = True,
) -> Figure:
    """A single run with the label "" is drawn in full; of labelled runs, the true values or else the estimates."""
    first = next(iter(runs.values()))
    chosen = (_outline(first).panels or default_panels(first)) if names is None else names
    groups = [
        [entry] if isinstance(entry, str) else entry for entry in ([chosen] if isinstance(chosen, str) else chosen)
    ]
    panels = [[member for name in group for member in _members(runs, name)] for group in groups]
    if not panels or not all(panels):
        raise DataError("There is nothing to plot. Name at least one column for each panel.")
    wanted = {member: unit for name, unit in (units or {}).items() if name != "time" for member in _members(runs, name)}
    time_unit = (units or {}).get("time", first.time_unit)

    figure, all_axes = new_figure(len(panels), time_unit, pyplot=pyplot and path is None)
    for axes, group, panel in zip(all_axes, groups, panels, strict=True):
        unit = wanted.get(panel[0]) or next(filter(None, (_unit(run, panel[0]) for run in runs.values())), "")
        for number, (label, run) in enumerate(runs.items()):
            for index, name in enumerate(panel):
                shown = _converted(run, name, unit, time_unit)
                held = {"drawstyle": "steps-post"} if name in run._held else {}
                text = f"{label} {name if len(panel) > 1 else ''}".strip()
                line = {"label": text, "color": f"C{number}", "linestyle": _DASHES[index % 4]}
                if not label:
                    _draw_in_full(axes, shown, name, text, f"C{index}", held)
                elif _only_estimates_differ(runs, name):
                    if number == 0 and name in shown:
                        truth = {"label": f"plant {name if len(panel) > 1 else ''}".strip(), "color": "k", "zorder": 3}
                        draw(axes, shown, name, **line | truth, **held)
                    draw(axes, Record(shown.time, {name: shown[name + ESTIMATE]}), name, **line)  # with no band
                elif name in shown:
                    draw(axes, shown, name, **line, **held)
                if number == len(runs) - 1:
                    _draw_aims(axes, run, shown, name, unit, labelled=not index)
        label_panel(axes, group[0] if len(group) == 1 else "", unit)
    if path is not None:
        save_figure(figure, path)
    return figure


def _outline(run: Record) -> Outline:
    return run._outline if isinstance(run, LoopRecord) else _NO_OUTLINE


def _only_estimates_differ(runs: Mapping[str, Record], name: str) -> bool:
    """Whether the runs have different estimates of `name`, and one truth for it or none."""

    def alike(column: str) -> bool:
        first, *others = (run[column] if column in run else np.zeros(0) for run in runs.values())
        return all(np.array_equal(first, other) for other in others)

    return all(name + ESTIMATE in run for run in runs.values()) and alike(name) and not alike(name + ESTIMATE)


def _members(runs: Mapping[str, Record], name: str) -> Sequence[str]:
    """A name's elements. An estimated disturbance has an estimate and no true value."""
    for suffix in ("", ESTIMATE):
        for run in runs.values():
            if isinstance(name, str) and name + suffix in run:
                return [member.removesuffix(suffix) for member in members(run, name + suffix)]
    raise unknown(name, next(iter(runs.values())).names, "column", DataError)


def _unit(run: Record, name: str) -> str:
    return run.units.get(name) or run.units.get(name + ESTIMATE, "")


def _converted(run: Record, name: str, unit: str, time_unit: str) -> Record:
    family = [name + suffix for suffix in ("", MEASURED, ESTIMATE, SETPOINT) if run.units.get(name + suffix)]
    return run.convert({**dict.fromkeys(family, unit), "time": time_unit})


def _draw_in_full(axes: Axes, run: Record, name: str, text: str, colour: str, held: Mapping[str, str]) -> None:
    """Alone in its panel, a variable's lines differ by colour; beside others, which `text` names, by dashes."""
    if name + MEASURED in run:
        dots = {"linestyle": "", "marker": ".", "markersize": 3, "color": colour if text else "0.6"}
        draw(axes, run, name + MEASURED, label="_" if text else "measured", **dots)
    if name + ESTIMATE in run:
        line = {"color": colour, "linestyle": "--"} if text else {"color": "C1"}
        draw(axes, run, name + ESTIMATE, label=f"{text} estimate".strip(), **line)
    if name in run:
        draw(axes, run, name, label=text or "plant", color=colour, **held)


def _draw_aims(axes: Axes, run: Record, shown: Record, name: str, unit: str, labelled: bool) -> None:
    hidden = "" if labelled else "_"
    if name + SETPOINT in shown:
        style = {"color": "k", "linestyle": "--", "linewidth": 1, "drawstyle": "steps-post"}
        draw(axes, shown, name + SETPOINT, label=f"{hidden}set point", **style)
    outline, (scale, offset) = _outline(run), conversion(_unit(run, name), unit)
    bottom, top = axes.get_ylim()
    for word, bounds, colour in (("limit", outline.limits, "C3"), ("zone", outline.zones, "C2")):
        levels = [scale * bound + offset for bound in bounds.get(name, ())]
        # A limit far from the data would flatten it.
        for index, level in enumerate(level for level in levels if 2 * bottom - top <= level <= 2 * top - bottom):
            axes.axhline(level, color=colour, linestyle=":", linewidth=1.3, label="_" if index else hidden + word)
