"""`flowsheet estimate`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from estimators import EKF, Diagnosis, Fit, diagnose
from flowsheet import ModelError, Record
from flowsheet.loop.performance import MEASURED
from flowsheet.model.model import system_of
from flowsheet.model.values import Array, number
from flowsheet.online.estimator import Estimator
from flowsheet.online.rows import INNOVATION
from flowsheet.records.record import STD
from flowsheet_cli.analysis.findings import check_observability, warn
from flowsheet_cli.analysis.forecast import HELD, PREDICTED, errors, forecast
from flowsheet_cli.arguments.flags import naming_flags, quantity
from flowsheet_cli.arguments.logs import LogFlags, Logs, describe_log
from flowsheet_cli.cases.case import Case
from flowsheet_cli.cases.loading import load_case
from flowsheet_cli.cases.study import Section
from flowsheet_cli.output.figures import MOST_PANELS, READINGS, Line, input_panels, stacked
from flowsheet_cli.output.results import Results, require_free
from flowsheet_cli.output.terminal import stage

_USUAL_AHEAD = 10  # samples


def estimate(
    name: str,
    path: Path,
    parameters: Path | None,
    ahead: str | None,
    flags: LogFlags,
    output: Path | None,
    overwrite: bool,
) -> None:
    """Filter the log, and any validation data afresh."""
    require_free(output, overwrite)
    stage(f"Building {name}")
    case = load_case(name, parameters=parameters)
    estimator = case.estimator or _from_fit(case, parameters)
    model = estimator.model
    distance = None if ahead is None else quantity(ahead, model.time_unit, "--ahead")
    if distance is None and case.ahead is not None:
        with case._blaming("ahead"):
            distance = quantity(case.ahead, model.time_unit, "ahead")
    with naming_flags():
        logs = Logs(case, model, list(estimator.sensors), flags)
        log, validation = logs.read(path), logs.validation(path)
    facts = {"Log": f"{path.name}: {describe_log(log)}", "Parameters": parameters}
    with Results(case, f"{case.name}-estimate", output, facts) as results:
        _filter(estimator, log, distance, "", results)
        if validation:
            results.facts["Validation"] = f"{validation[0]}: {describe_log(validation[1])}"
            _filter(estimator, validation[1], distance, "Validation: ", results)


def _from_fit(case: Case, parameters: Path | None) -> Estimator:
    """For a case that has no estimator, an EKF with fitted noise levels."""
    fitted = Fit.load(parameters) if parameters else None
    if fitted is None or not fitted.process_noise:
        raise ModelError(
            f"{case.path.name} defines no `estimator`. Add one, or run `flowsheet fit` with --process-noise and give "
            "its result in --parameters: the fitted noise levels then make an EKF."
        )
    model = case._require("model", "estimate")
    dt = number(f"{fitted.dt!r} {fitted.time_unit}", model.time_unit, "dt")
    return EKF(model, dt, sensors=fitted.sensors, process_noise=fitted.process_noise)


def _filter(estimator: Estimator, log: Record, ahead: float | None, prefix: str, results: Results) -> None:
    model, sensors = estimator.model, [name for name in estimator.sensors if name in log]
    stage(f"Estimating over {len(log):,} rows")
    estimates = estimator.run(_completed(log, estimator, prefix))
    logged = {name + MEASURED if name in estimates else name: name for name in log.names}
    columns, units = (
        {new: log[old] for new, old in logged.items()},
        {new: log.units[old] for new, old in logged.items()},
    )
    results.save_record(f"{prefix}estimates", _joined(estimates, columns, units))

    diagnosis = diagnose(_without(estimates, [name + INNOVATION for name in estimator.sensors if name not in log]))
    warn(prefix + finding for finding in diagnosis.findings)
    course = {name: estimates[name] for name in model.states} | {n: log[n] for n in model.inputs if n in log}
    check_observability(model, sensors, course)
    results.add(_estimates_section(prefix, estimator, log, estimates, sensors))
    results.add(_innovations_section(prefix, estimates, sensors, diagnosis))

    ahead = ahead or _USUAL_AHEAD * (float(np.median(np.diff(log.time))) if len(log) > 1 else estimator.dt)
    if len(forecasts := forecast(model, log, estimates, sensors, ahead)):
        results.save_record(f"{prefix}predictions", forecasts)
        results.add(_predictions_section(prefix, forecasts, sensors, ahead))
    else:
        warn([f"{prefix}No two rows are {ahead:g} {log.time_unit} apart, so no prediction is tested. See --ahead."])


def _completed(log: Record, estimator: Estimator, prefix: str) -> Record:
    """The log with a column for every sensor and input, and a warning for each that it lacked."""
    model, filler = estimator.model, {}
    for name in (*estimator.sensors, *model.inputs):
        if name not in log and name not in system_of(model).default_process_noise.keys() & set(model.inputs):
            outcome = f"it stays at {model.values[name]:g}" if name in model.inputs else "that sensor is not used"
            flags = "--columns and --inputs" if name in model.inputs else "--columns"
            warn([f"{prefix}The log has no column for {name}, so {outcome}. See {flags}."])
            filler[name] = np.full(len(log), np.nan)
    return _joined(log, filler, {})


def _joined(record: Record, columns: dict[str, Array], units: dict[str, str]) -> Record:
    whole = {**{name: record[name] for name in record.names}, **columns}
    return Record(record.time, whole, units={**record.units, **units}, time_unit=record.time_unit, start=record.start)


def _without(record: Record, names: Sequence[str]) -> Record:
    columns = {name: record[name] for name in record.names if name not in names}
    units = {name: record.units[name] for name in columns}
    return Record(record.time, columns, units=units, time_unit=record.time_unit)


def _estimates_section(
    prefix: str, estimator: Estimator, log: Record, estimates: Record, sensors: Sequence[str]
) -> Section:
    names = list(dict.fromkeys([*sensors, *estimator.model.states]))
    rows = [
        {
            "variable": name,
            "unit": estimates.units[name],
            "measured": name in sensors,
            "min": np.fmin.reduce(estimates[name]),
            "max": np.fmax.reduce(estimates[name]),
            "final": estimates[name][-1],
            "final std": estimates[name + STD][-1],
        }
        for name in names
    ]
    # What `augment` adds comes last, and is what a user most wants to see.
    shown = names if len(names) <= MOST_PANELS else names[: MOST_PANELS // 2] + names[-MOST_PANELS // 2 :]
    panels: list[tuple[str, list[Line]]] = [
        (name, [*[(log, name, READINGS)] * (name in sensors), (estimates, name, {"label": "estimate"})])
        for name in shown
    ]
    figure = stacked([*panels, *input_panels(log, estimator.model.inputs)])
    for axes, name in zip(figure.axes, shown, strict=False):
        _look_past_the_start(axes, estimates, name)
    text = "Each estimate is drawn in a band of two standard deviations."
    return Section(f"{prefix}Estimates", text, tables={"": rows}, figures={"": figure})


def _look_past_the_start(axes: Axes, record: Record, name: str) -> None:
    """A wide first band would flatten all the rest."""
    values, std = record[name], record[name + STD]
    known = np.isfinite(values) & np.isfinite(std)
    if known.any() and (usual := np.percentile(std[known], 80)) > 0:
        low, high = axes.get_ylim()
        lines = np.concatenate([line.get_ydata() for line in axes.lines])
        margin = 3 * usual + 0.05 * (np.nanmax(lines) - np.nanmin(lines))
        axes.set_ylim(max(low, np.nanmin(lines) - margin), min(high, np.nanmax(lines) + margin))


def _innovations_section(prefix: str, estimates: Record, sensors: Sequence[str], diagnosis: Diagnosis) -> Section:
    rows = [
        {
            "sensor": name,
            "unit": estimates.units[name],
            "readings": tests.readings,
            "mean": tests.mean,
            "size over expected": tests.ratio,
            "largest correlation": tests.correlation,
        }
        for name, tests in diagnosis.sensors.items()
    ]
    scaled = {name: estimates[name + INNOVATION] / estimates[name + INNOVATION + STD] for name in sensors[:MOST_PANELS]}
    record = Record(estimates.time, scaled, time_unit=estimates.time_unit)
    figure = stacked([(name, [(record, name, {**READINGS, "color": "C0"})]) for name in scaled])
    for axes in figure.axes:
        axes.axhspan(-2, 2, color="C0", alpha=0.12, linewidth=0)
    text = (
        "An innovation is a reading less its prediction, here in expected standard deviations. With a good model and "
        "tuning they are white, and 95 % lie within two."
    )
    return Section(f"{prefix}Innovations", text, tables={"": rows}, figures={"": figure})


def _predictions_section(prefix: str, forecasts: Record, sensors: Sequence[str], ahead: float) -> Section:
    rows, distance = [], f"{ahead:.4g} {forecasts.time_unit}"
    for name in sensors:
        count, predicted, kept = errors(forecasts, name)
        row = {"sensor": name, "unit": forecasts.units[name], "predictions": count}
        rows.append(row | {"RMSE of the model": predicted, "RMSE of holding the last reading": kept})
        if predicted > kept:
            warn([f"{prefix}{distance} ahead, the model predicts {name} worse than holding the last reading does."])
    styles: dict[str, dict[str, object]] = {
        "": READINGS,
        PREDICTED: {"label": "predicted", "color": "C0"},
        HELD: {"label": "held", "color": "C1", "linewidth": 0.8},
    }
    panels = [(name, [(forecasts, name + end, style) for end, style in styles.items()]) for name in sensors]
    text = f"From each estimate the model runs {distance} on, with the logged inputs and no further reading."
    title = f"{prefix}Predictions {distance} ahead"
    return Section(title, text, tables={"": rows}, figures={"": stacked(panels[:MOST_PANELS])})
