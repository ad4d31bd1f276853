"""`flowsheet run`."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from flowsheet import Model, ModelError, Record
from flowsheet.loop.performance import ESTIMATE, SETPOINT, having
from flowsheet.loop.result import LoopRecord
from flowsheet.model.model import system_of
from flowsheet.model.values import number
from flowsheet.records.record import STD
from flowsheet_cli.analysis.findings import check_loop, check_observability
from flowsheet_cli.analysis.streams import stream_section
from flowsheet_cli.arguments.flags import quantity
from flowsheet_cli.cases.case import Case
from flowsheet_cli.cases.loading import load_case
from flowsheet_cli.cases.study import Section
from flowsheet_cli.commands.cluster import ensembles_on
from flowsheet_cli.output.results import Results, require_free
from flowsheet_cli.output.terminal import stage

_SAMPLES = 500  # of a plant that runs by itself
_SETTLED = 5  # time constants
_FALLBACK_DURATION = 100.0


def run(
    name: str,
    parameters: Path | None,
    flags: Mapping[str, Any],
    scheduler: str | None,
    output: Path | None,
    overwrite: bool,
) -> None:
    """`flags` replace entries of the scenario, where they are not None."""
    require_free(output, overwrite)
    changes = {key: value for key, value in flags.items() if value is not None}
    with ensembles_on(scheduler):
        stage(f"Building {name}")
        case = load_case(name, parameters=parameters)
        with Results(case, case.name, output, {"Parameters": parameters}) as results:
            if case.study:
                _run_study(case, changes, results)
            else:
                _run_scenario(case, changes, results)
                if streams := stream_section(case._require("plant", "run")):
                    results.add(streams)


def _run_study(case: Case, changes: Mapping[str, Any], results: Results) -> None:
    for key in changes:
        raise ModelError(f"--{key} changes a scenario, but {case.name} is a study, which sets its own.")
    stage("Running the study")
    with case._blaming("study"):
        sections = case._require("study", "run")()
        for section in sections if isinstance(sections, Iterable) else [sections]:
            if not isinstance(section, Section):
                raise ModelError(f"A study yields Section objects, got {type(section).__name__}.")
            results.add(section)
        if not results.sections:
            raise ModelError("The study yielded no section.")


def _run_scenario(case: Case, changes: dict[str, Any], results: Results) -> None:
    plant: Model = case._require("plant", "run")
    system, closed = system_of(plant), bool(case.estimator or case.controller)
    if "duration" in changes:
        changes["duration"] = quantity(changes["duration"], plant.time_unit, "--duration")
    scenario = {**case.scenario, **changes}
    if system.kind == "static" and not (closed or scenario):
        point = plant.steady_state()
        rows = [{"variable": name, "value": point[name], "unit": unit} for name, unit in plant.units.items()]
        results.add(Section("Solution", tables={"": rows}))
        return
    text = ""
    if "duration" not in scenario:
        scenario["duration"] = _natural_duration(plant)
        text = f"The case gives no duration, so this is {scenario['duration']:g} {plant.time_unit}. See --duration."
    with case._blaming("scenario"):
        if not closed and case.dt is None:
            duration = number(scenario["duration"], plant.time_unit, "duration")
            case = dataclasses.replace(case, dt=system.sample_time or abs(duration) / _SAMPLES or 1.0)
        loop = case.loop()
        stage("Running the closed loop" if case.controller else "Simulating")
        record = loop.run(**scenario)
    results.facts["Run"] = f"{record.time[-1]:g} {plant.time_unit}, seed {scenario.get('seed', 0)}"
    results.save_record("record", record)
    if case.estimator:
        model = case.estimator.model
        course = {name: record[name + ESTIMATE] for name in model.states}
        check_observability(model, case.estimator.sensors, course | {n: record[n] for n in model.inputs if n in record})
    check_loop(record)
    with case._blaming("plot"):
        figure = record.plot(case.plot or (None if record._outline.panels else plant.variables[:10]))
    title = "Closed loop" if case.controller else "Simulation"
    results.add(Section(title, text or _speed(record) * closed, tables=_tables(case, record), figures={"": figure}))


def _natural_duration(plant: Model) -> float:
    """Long enough for the slowest mode at the start to settle."""
    linear, sample_time = plant.linearize(), system_of(plant).sample_time
    if sample_time:
        return _FALLBACK_DURATION * sample_time
    rates = np.abs(linear.poles) if np.isfinite(linear.A).all() else np.zeros(0)
    rates = rates[rates > 1e-9 * rates.max(initial=0)]
    return float(f"{_SETTLED / rates.min():.1g}") if rates.size else _FALLBACK_DURATION


def _speed(record: LoopRecord) -> str:
    performance = record.performance()
    median = 1e3 * performance.step_time["median"]
    return f"{len(record)} samples at {median:.2g} ms a step (median); {performance.failed_solves} failed solves."


def _tables(case: Case, record: LoopRecord) -> dict[str, list[dict[str, Any]]]:
    performance, limits = record.performance(), record._outline.limits
    shown = [name for name in (*record._outline.panels, *limits) if name in record] or record.names
    ranges = [_range(record, name, limits.get(name)) for name in dict.fromkeys(shown)]
    tracking = [
        {
            "tracked": name,
            "unit": record.units[name],
            "set point": record[name + SETPOINT][-1],
            "final": record[name][-1],
            "largest error": np.abs(record[name] - record[name + SETPOINT]).max(),
            f"IAE (× {record.time_unit})": iae,
        }
        for name, iae in performance.iae.items()
    ]
    estimates = [
        {
            "estimated": name,
            "unit": record.units[name],
            "measured": name in case._require("estimator", "run").sensors,
            "RMS error": performance.estimation_error[name],
            "final std": record[name + ESTIMATE + STD][-1],
        }
        for name in having(record, ESTIMATE)
    ]
    return {"Tracking": tracking, "Ranges": ranges, "Estimation": estimates}


def _range(record: Record, name: str, limits: tuple[float, float] | None) -> dict[str, Any]:
    values = record[name]
    row = {"variable": name, "unit": record.units[name], "min": values.min(), "max": values.max(), "final": values[-1]}
    if limits:
        row["limits"] = " to ".join(f"{bound:g}" if math.isfinite(bound) else "none" for bound in limits)
    return row
