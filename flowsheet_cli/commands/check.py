"""`flowsheet check`."""

import os
from pathlib import Path

import numpy as np

from flowsheet import DataError
from flowsheet.common.files import write_atomically
from flowsheet.compiler.drawing import draw_svg, draw_text
from flowsheet.compiler.report import report
from flowsheet.model.model import system_of
from flowsheet_cli.case import Case
from flowsheet_cli.findings import check_observability
from flowsheet_cli.loading import load_case
from flowsheet_cli.report import describe_parts
from flowsheet_cli.terminal import say

_MOST_LINES = 80


def check(name: str, parameters: Path | None, drawing: Path | None, full: bool) -> None:
    """Compile the case and describe it."""
    if drawing and os.path.lexists(drawing):
        raise DataError(f"{drawing} exists. Give --drawing another name.")
    case = load_case(name, parameters=parameters)
    say(case.title, "bold")
    if case.study:
        say("It defines a study.")
        if case.plant is None and not drawing:
            return
    system = system_of(case._require("plant", "check --drawing"))
    text = report(system, limit=None if full else _MOST_LINES)
    say(text)
    if sketch := draw_text(system):
        say("\nFlowsheet\n  " + sketch.replace("\n", "\n  "))
    if parts := describe_parts(case):
        say("\n" + "\n".join(f"{role}: {description}" for role, description in parts.items()))
        _try_the_loop(case)
    if drawing:
        if not (svg := draw_svg(system)):
            raise DataError(f"{system.name} is a single block, so there is no flowsheet to draw.")
        say(f"\nWrote {write_atomically(drawing, svg)}")


def _try_the_loop(case: Case) -> None:
    """One sample shows whether the parts and the scenario's names fit together."""
    loop, part = case.loop(), case.estimator or case._require("controller", "check")
    if case.scenario:
        with case._blaming("scenario"):
            loop.run(**{**case.scenario, "duration": part.dt})
    if case.estimator:
        inputs = system_of(part.model).inputs
        moved = {
            u.name: np.clip(u.value + np.array([0, 0.1, -0.1]) * (abs(u.value) or 1), u.min, u.max) for u in inputs
        }
        check_observability(part.model, case.estimator.sensors, moved)
