"""The report: one HTML page that needs no other file, no network and no script."""

import base64
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from flowsheet.compiler.drawing import draw_svg
from flowsheet.compiler.report import summary
from flowsheet.model.model import system_of
from flowsheet_cli.cases.case import Case
from flowsheet_cli.output.grids import MARKS, Grid
from flowsheet_cli.output.terminal import visible


@dataclass(frozen=True)
class Shown:
    """A section, ready for the page. `images` are PNG files by caption."""

    title: str
    paragraphs: list[str]
    grids: list[Grid]
    images: dict[str, bytes]


def describe_parts(case: Case) -> dict[str, str]:
    """A line each for the case's estimator and controller."""
    lines = {}
    if estimator := case.estimator:
        every = f"every {estimator.dt:.4g} {estimator.model.time_unit}"
        lines["Estimator"] = f"{type(estimator).__name__}, {every}; reads {', '.join(estimator.sensors)}"
    if controller := case.controller:
        every = f"every {controller.dt:.4g} {controller.model.time_unit}"
        held = f"; holds {', '.join(names)}" if (names := (*controller.tracked, *controller.zones)) else ""
        lines["Controller"] = f"{type(controller).__name__}, {every}; moves {', '.join(controller.manipulated)}{held}"
    return lines


def page(case: Case, facts: Mapping[str, object], warnings: Sequence[str], sections: Sequence[Shown]) -> str:
    """The whole page. All text is escaped, and pictures are images, in which nothing can run."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("flowsheet_cli"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=visible,
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    system = system_of(case.plant) if case.plant else None
    about = {"Case": case.path.name, **({"Plant": summary(system)} if system else {}), **describe_parts(case)}
    claims = [row for section in sections for grid in section.grids if grid.marked for row in grid.rows]
    marks = Counter(mark for row in claims for mark in row[-1].split(", "))
    return environment.get_template("report.html.jinja").render(
        title=case.title,
        facts={**about, **facts},
        marks={mark: marks[mark] for mark in MARKS if marks[mark]},
        warnings=warnings,
        drawing=draw_svg(system).encode() if system else b"",
        sections=sections,
    )
