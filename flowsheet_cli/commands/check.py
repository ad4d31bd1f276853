"""`flowsheet check`."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from flowsheet import DataError, Model
from flowsheet.common.errors import FlowsheetError
from flowsheet.common.files import write_atomically
from flowsheet.compiler.drawing import draw_svg, draw_text
from flowsheet.compiler.report import report
from flowsheet.compiler.system import column_of
from flowsheet.model.initial import consistent_start
from flowsheet.model.model import system_of
from flowsheet.model.stepper import Stepper
from flowsheet.model.values import Array
from flowsheet_cli.analysis.findings import check_observability
from flowsheet_cli.analysis.streams import stream_section
from flowsheet_cli.cases.case import Case
from flowsheet_cli.cases.loading import load_case
from flowsheet_cli.output.grids import grids_of
from flowsheet_cli.output.report import describe_parts
from flowsheet_cli.output.terminal import say, show

_MOST_LINES = 80

_SAMPLES = 10  # how far from the start observability is also tried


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
    if streams := stream_section(case._require("plant", "check")):
        say(f"\n{streams.title}\n{streams.text}\n")
        for grid in grids_of(streams):
            show(grid)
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
        check_observability(part.model, case.estimator.sensors, _near_the_start(part.model, part.dt))


def _near_the_start(model: Model, dt: float) -> dict[str, Array]:
    """The start under three sets of inputs, and where each leads: the leak of an empty tank cannot be seen."""
    inputs = system_of(model).inputs
    points = []
    for share in (0, 0.1, -0.1):
        moved = {u.name: float(np.clip(u.value + share * (abs(u.value) or u.nominal), u.min, u.max)) for u in inputs}
        points.append({name: model.values[name] for name in model.states} | moved)
        with suppress(FlowsheetError):
            run = _quietly_run(model, moved, _SAMPLES * dt)
            points.append(dict(zip(model.states, run.tolist(), strict=True)) | moved)
    return {name: np.array([point[name] for point in points]) for name in points[0]}


def _quietly_run(model: Model, inputs: dict[str, float], duration: float) -> Array:
    """The states after a while. `simulate` would warn of limits that this made-up run passes."""
    system = system_of(model)
    u, p = np.array(list(inputs.values()), dtype=float), column_of(system.parameters)
    stepper = Stepper(system, *consistent_start(system, None, u, p), u, p)
    stepper.advance(duration)
    return stepper.x
