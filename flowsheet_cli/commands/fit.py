"""`flowsheet fit`."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import estimators
from estimators import Fit
from flowsheet import DataError, Model, ModelError, Record
from flowsheet.common.names import listing
from flowsheet.loop.performance import MEASURED
from flowsheet.model.model import system_of
from flowsheet.model.values import scalar_names, spread
from flowsheet_cli.analysis.findings import warn
from flowsheet_cli.arguments.flags import naming_flags
from flowsheet_cli.arguments.logs import LogFlags, Logs, describe_log
from flowsheet_cli.cases.case import Case
from flowsheet_cli.cases.loading import load_case
from flowsheet_cli.cases.study import Section
from flowsheet_cli.output.figures import MOST_PANELS, READINGS, Line, input_panels, stacked
from flowsheet_cli.output.results import Results, require_free
from flowsheet_cli.output.terminal import say, stage

_WARMUP = 50  # rows, as in `estimators.fit`
_NOTABLE_CORRELATION = 0.9


def fit(
    name: str,
    paths: Sequence[Path],
    parameters: Path | None,
    changes: Mapping[str, Any],
    flags: LogFlags,
    output: Path | None,
    overwrite: bool,
) -> None:
    """`changes` replace entries of the case's `fitting`, where they are given."""
    require_free(output, overwrite)
    stage(f"Building {name}")
    case = load_case(name, parameters=parameters)
    changes = {key: value for key, value in changes.items() if value}
    model, options = _problem(case, changes, Fit.load(parameters) if parameters else {})
    with naming_flags():
        named = options.get("sensors") or list(case.estimator.sensors if case.estimator else case.sensors)
        fixed = {*model.inputs, *model.parameters}
        candidates = scalar_names(system_of(model), named, "sensors") or [n for n in model.variables if n not in fixed]
        logs = Logs(case, model, candidates, flags)
        records, validation = [logs.read(path) for path in paths], logs.validation(paths[0])
        _require_same_inputs(model, paths, records, options)
        sensors = [sensor for sensor in candidates if any(sensor in record for record in records)]
        if named and (absent := [sensor for sensor in candidates if sensor not in sensors]):
            warn([f"No log has a column for {listing(absent)}, so the fit does without. See --columns."])
        levels = spread(system_of(model), named, "sensors") if isinstance(named, Mapping) else {}
        options["sensors"] = {sensor: levels.get(sensor) for sensor in sensors}
        stage(f"Fitting to {sum(map(len, records)):,} rows")
        with case._blaming(*["fitting"] * (not changes)):
            result = estimators.fit(model, records, validation=validation and validation[1], **options)
        warn(result.notes)

    facts = {"Logs" if paths[1:] else "Log": "; ".join(map("{0.name}: {1}".format, paths, map(describe_log, records)))}
    with Results(case, f"{case.name}-fit", output, {**facts, "First guesses": parameters}) as results:
        saved = result.save(results.path("fit", ".json"))
        results.add(_parameters_section(result))
        figures: dict[str, Figure] = {}
        for path, prediction, residuals in zip(paths, result.predictions, result.residuals, strict=True):
            results.save_record(f"prediction {path.stem}", prediction)
            caption = f"Fit to {path.stem}"
            figures[caption + f" ({len(figures) + 1})" * (caption in figures)] = _figure(model, prediction, residuals)
        text = "The fitted model runs freely, from its fitted start and on the logged inputs alone."
        results.add(Section("Fit", text, tables=_errors(result.rmse, result), figures=figures))
        if validation:
            results.facts["Validation"] = f"{validation[0]}: {describe_log(validation[1])}"
            _validate(model, result, options, validation[1], results)
    say(f"To use the fit, give any command: --parameters {shlex.quote(str(saved))}")


def _problem(case: Case, changes: Mapping[str, Any], earlier: Mapping[str, float]) -> tuple[Model, dict[str, Any]]:
    """The model to fit, and the arguments. An `earlier` fit is in the model, and replaces the case's first guesses."""
    options, model = {**case.fitting, **changes}, case._require("model", "fit")
    if not options.get("parameters") and not options.get("process_noise"):
        raise ModelError(
            f"Say what to fit, with --free NAME or with fitting = dict(parameters=[...]) in {case.path.name}. "
            f"The model's parameters are {listing(model.parameters) or 'none'}."
        )
    with case._blaming(*["fitting"] * ("parameters" not in changes)):
        free = scalar_names(system_of(model), options.get("parameters", ()), "parameters")
        if set(free) & set(model.states):  # the model is augmented for the estimator
            model = _with_sensor_errors(case._require("plant", "fit"), model)
        guesses = case.fitting.get("parameters")
        guesses = spread(system_of(model), guesses, "parameters") if isinstance(guesses, Mapping) else {}
        model = model.with_values({n: guess for n, guess in guesses.items() if n in free and n not in earlier})
    if earlier and (kept := [name for name in earlier if name not in free]):
        warn([f"The values of {listing(kept)} from --parameters are used, but are not saved with the new fit."])
    return model, options | {"parameters": free}


def _with_sensor_errors(plant: Model, model: Model) -> Model:
    """The plant, with the biases and drifts that the case's model gives its sensors."""
    added = set(model.states) - set(plant.states)
    drift = [name for name in plant.variables if f"{name}.drift" in added]
    bias = [name for name in plant.variables if f"{name}.bias" in added and name not in drift]
    return plant.augment(bias=bias, drift=drift) if bias or drift else plant


def _require_same_inputs(
    model: Model, paths: Sequence[Path], records: Sequence[Record], options: Mapping[str, Any]
) -> None:
    """A log that lacks an input which another has is likely the laboratory's part of that run."""
    given = {*(options.get("inputs") or ()), *options["parameters"]}
    for name in (name for name in model.inputs if name not in given):
        has = [path for path, record in zip(paths, records, strict=True) if name in record]
        if has and (lacks := [path for path in paths if path not in has]):
            raise DataError(
                f"{lacks[0]} has no column for the input {name!r}, and each log is a run of its own. If it is "
                f"of the same run as {has[0]}, join them: {has[0]}+{lacks[0]}. Otherwise see --columns and --inputs."
            )


def _parameters_section(result: Fit) -> Section:
    rows, names = [], list(result)
    for name, value in result.items():
        known = name not in result.undetermined
        interval = "{:.4g} to {:.4g}".format(*result.interval(name)) if known else "undetermined"
        rows.append({"parameter": name, "unit": result.units[name], "value": value, "95 % interval": interval})
    pairs = [
        {"parameter": first, "with": second, "correlation": result.correlation[row, column]}
        for row, first in enumerate(names)
        for column, second in enumerate(names[:row])
        if abs(result.correlation[row, column]) >= _NOTABLE_CORRELATION
    ]
    tables = {"": rows, f"Correlations beyond ±{_NOTABLE_CORRELATION}": pairs}
    if result.process_noise:
        kinds = {"sensor": result.sensors, f"process, over {result.dt:.4g} {result.time_unit}": result.process_noise}
        tables["Noise levels"] = [
            {"name": name, "noise": kind, "unit": result.units[name], "standard deviation": std}
            for kind, levels in kinds.items()
            for name, std in levels.items()
        ]
    return Section("Parameters", result.assumptions, tables=tables)


def _errors(rmse: Mapping[str, float], result: Fit) -> dict[str, list[dict[str, Any]]]:
    return {"": [{"sensor": name, "unit": result.units[name], "RMSE": value} for name, value in rmse.items()]}


def _validate(model: Model, result: Fit, options: Mapping[str, Any], log: Record, results: Results) -> None:
    constants = {**options.get("inputs", {}), **{name: result[name] for name in result if name in model.inputs}}
    warmup = min(_WARMUP, len(log) // 2)
    score = estimators.score(
        model.with_values(result), log, inputs=constants, sensors=options["sensors"], warmup=warmup
    )
    results.save_record("validation", score.prediction)
    text = (
        f"A free run on data that the fit did not see. The first {warmup} rows set its start, and the rest are scored."
    )
    figure = _figure(model, score.prediction, None)
    results.add(Section("Validation", text, tables=_errors(score.rmse, result), figures={"": figure}))


def _figure(model: Model, prediction: Record, residuals: Record | None) -> Figure:
    sensors = [name for name in prediction.names if name + MEASURED in prediction][: MOST_PANELS // 2]
    panels: list[tuple[str, list[Line]]] = []
    for name in sensors:
        panels.append((name, [(prediction, name + MEASURED, READINGS), (prediction, name, {"label": "model"})]))
        if residuals is not None:
            panels.append((f"{name} residual", [(residuals, name, {"color": "C3", "linewidth": 0.8})]))
    return stacked([*panels, *input_panels(prediction, model.inputs)])
