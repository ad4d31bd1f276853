"""Plots of records, and the pieces that other plots are built from."""

import io
import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flowsheet.common.errors import DataError
from flowsheet.common.files import PathLike, write_atomically
from flowsheet.common.names import listing
from flowsheet.records.record import STD, Record, is_text, members

_MOST_PANELS = 12
_MOST_LEGEND_ENTRIES = 8
_MOST_VECTOR_POINTS = 5000  # beyond this, a band or a cloud of markers is drawn as pixels, to keep an SVG small
_BAND_DEVIATIONS = 2
_LONGEST_LABEL = 20  # letters in a line


def plot_record(
    record: Record,
    names: str | Sequence[str | Sequence[str]] | None = None,
    *,
    path: PathLike | None = None,
    pyplot: bool = True,
    held: Sequence[str] = (),
) -> Figure:
    """`Record.plot`. Without `pyplot`, or with `path`, the figure is not registered for `pyplot.show()`."""
    chosen = default_panels(record) if names is None else [names] if isinstance(names, str) else names
    groups = [[entry] if isinstance(entry, str) else entry for entry in chosen]
    panels = [[member for name in group for member in members(record, name)] for group in groups]
    if not panels or not all(panels):
        raise DataError("There is nothing to plot. Name at least one column for each panel.")
    shown = [_in_one_unit(record, panel) for panel in panels]
    figure, all_axes = new_figure(len(panels), record.time_unit, pyplot=pyplot and path is None)
    for axes, group, panel, source in zip(all_axes, groups, panels, shown, strict=True):
        for name in panel:
            draw(axes, source, name, drawstyle="steps-post" if name in held else "default")
        label_panel(axes, group[0] if len(group) == 1 else "", source.units[panel[0]])
    if record.start:
        all_axes[-1].set_xlabel(f"{all_axes[-1].get_xlabel()} from {record.start.isoformat(' ', 'seconds')}")
    if path is not None:
        save_figure(figure, path)
    return figure


def new_figure(panels: int, time_unit: str, *, pyplot: bool = False) -> tuple[Figure, list[Axes]]:
    """Stacked panels on one time axis. With `pyplot`, `pyplot.show()` and notebooks can show the figure."""
    make: Any = Figure
    if pyplot:
        from matplotlib.pyplot import figure as make
    figure = make(figsize=(8, 1.2 + 1.7 * panels), layout="constrained")
    all_axes = list(figure.subplots(panels, sharex=True, squeeze=False)[:, 0])
    for axes in all_axes:
        axes.grid(alpha=0.3)
        axes.margins(x=0)
        axes.spines[["top", "right"]].set_visible(False)
        axes.ticklabel_format(useOffset=False)
    all_axes[-1].set_xlabel(_with_unit("time", time_unit))
    figure.align_ylabels()
    return figure, all_axes


def draw(axes: Axes, record: Record, name: str, **style: Any) -> None:
    """Draw a column, in a band of two standard deviations if the record has them. `style` goes to `axes.plot`."""
    time, values = record.time, record[name]
    style = {"linewidth": 1.3, **style, "label": _literal(style.get("label", name))}
    if is_text(values):
        axes.plot(time, [_literal(text) for text in values], **{"drawstyle": "steps-post", **style})
        return
    present = np.pad(np.isfinite(values), 1)
    # A sample between two gaps has no line to either side, and would not show.
    if (alone := present[1:-1] & ~present[:-2] & ~present[2:]).any() and "marker" not in style:
        style |= {"marker": ".", "markevery": alone.tolist()}
    crowded = len(time) > _MOST_VECTOR_POINTS
    (line,) = axes.plot(time, values, **{"rasterized": crowded and "marker" in style, **style})
    if name + STD in record:
        half = _BAND_DEVIATIONS * record.convert({name + STD: record.units[name]})[name + STD]
        axes.fill_between(
            time, values - half, values + half, color=line.get_color(), alpha=0.2, linewidth=0, rasterized=crowded
        )


def label_panel(axes: Axes, name: str, unit: str) -> None:
    """Label a panel that has been drawn, with a legend if it holds several labelled lines."""
    handles, labels = axes.get_legend_handles_labels()
    axes.set_ylabel(_with_unit(_wrapped(name), unit, "\n" if len(name) + len(unit) > 16 else " "))
    if len(handles) > 1:
        kept = np.unique(np.linspace(0, len(handles) - 1, _MOST_LEGEND_ENTRIES).round().astype(int))
        entries = [handles[index] for index in kept], [labels[index] for index in kept]
        axes.legend(*entries, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")


def render(figure: Figure, image_format: str) -> bytes:
    """The figure as the content of a "png", "svg" or "pdf" file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=image_format, dpi=120)
    return buffer.getvalue()


def save_figure(figure: Figure, path: PathLike) -> Path:
    """Write the figure in the format that the path's ending names."""
    image_format = Path(path).suffix[1:].lower()
    if image_format not in figure.canvas.get_supported_filetypes():
        raise DataError(f"Cannot tell an image format from the name {path}. End it in .png, .svg or .pdf.")
    return write_atomically(path, render(figure, image_format))


def default_panels(record: Record) -> list[Any]:
    """One panel a column or vector; or, where those are too many, one a unit."""
    drawn = [
        name
        for name in record
        if not is_text(record[name]) and not (name.endswith(STD) and name.removesuffix(STD) in record)
    ]
    vectors = {name: stem for stem, elements in record._vectors.items() for name in elements if stem not in drawn}
    panels: list[Any] = list(dict.fromkeys(vectors.get(name, name) for name in drawn))
    if len(panels) > _MOST_PANELS:
        by_unit: dict[str, list[str]] = {}
        for name in panels:
            by_unit.setdefault(record.units[members(record, name)[0]] or f"[{name}]", []).append(name)
        panels = list(by_unit.values())
    if left_out := [name for panel in panels[_MOST_PANELS:] for name in panel]:
        logging.getLogger("flowsheet").warning("The plot leaves out %s. Name the columns to plot.", listing(left_out))
    return panels[:_MOST_PANELS]


def _in_one_unit(record: Record, panel: Sequence[str]) -> Record:
    """The panel's columns, all in the first unit that one of them has."""
    unit = next((record.units[name] for name in panel if record.units[name]), "")
    if len({is_text(record[name]) for name in panel}) > 1:
        raise DataError(f"{listing(panel)} cannot share a panel, because only some of them are text.")
    names = [column for name in panel for column in (name, name + STD) if column in record]
    units = {name: record.units[name] or unit for name in names}
    part = Record(record.time, {name: record[name] for name in names}, units=units, time_unit=record.time_unit)
    try:
        return part.convert(dict.fromkeys(panel, unit))
    except DataError as error:
        raise DataError(f"{listing(panel)} cannot share a panel. {error}") from error


def _wrapped(name: str) -> str:
    """A name in lines no longer than a panel is high, broken after dots and spaces."""
    lines = [""]
    for part in re.split(r"(?<=[. ])", name):
        if lines[-1] and len(lines[-1] + part) > _LONGEST_LABEL:
            lines.append("")
        lines[-1] += part
    return "\n".join(line.rstrip() for line in lines)


def _with_unit(name: str, unit: str, gap: str = " ") -> str:
    shown = unit.replace("degC", "°C").replace("degF", "°F")
    return _literal(f"{name}{gap}[{shown}]".strip() if unit else name)


def _literal(text: str) -> str:
    """Matplotlib reads text between dollar signs as a formula."""
    return text.replace("$", r"\$")
