"""Fit a model to records, and score it on another."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from estimators.fitting.arguments import experiments_of, fitted_system, known_starts, shooting_problem, stated_noise
from estimators.fitting.noise import Levels, fit_noise
from estimators.fitting.notes import ASSUMPTIONS, notes_on
from estimators.fitting.result import Estimated, Fit, Score
from estimators.fitting.search import LOSSES, Search
from estimators.fitting.shooting import Shooting
from estimators.fitting.solving import solve
from estimators.fitting.uncertainty import uncertainty
from flowsheet import DataError, Model, Record
from flowsheet.common.names import choose
from flowsheet.common.options import count
from flowsheet.common.sizes import PARTS
from flowsheet.common.units import difference_unit
from flowsheet.compiler.system import names_of
from flowsheet.model.model import Names, system_of
from flowsheet.model.values import Array, Values, require_among, scalar_names

_WARMUP = 50


def fit(
    model: Model,
    record: Record | Sequence[Record],
    *,
    inputs: Values | None = None,
    initial: Values | Sequence[Values] | None = None,
    parameters: Names | Values = (),
    sensors: Names | Values,
    process_noise: Names = (),
    limits: Values | None = None,
    columns: Mapping[str, str] | None = None,
    loss: str = "squares",
    segments: int = 1,
    starts: int = 1,
    validation: Record | None = None,
    backend: str = "auto",
    seed: int = 0,
) -> Fit:
    """Find the parameters and first states with which the model's free run best follows one or several records.

    parameters:    the names to fit, or a mapping from them to first guesses
    sensors:       the measured variables, or a mapping from them to standard deviations, which then weigh them
    inputs:        constants for the inputs that have no column
    initial:       the states whose start is known, for all records or in a list for each; the others are fitted
    limits:        (low, high) for parameters and first states, within the model's own `min` and `max`
    columns:       a model's name to the record's column, where they differ
    loss:          "squares", or against outliers "huber" or the harsher "cauchy"
    segments:      multiple shooting, for a plant that is unstable or oscillates: cut each record in so many
    starts:        try so many first guesses, scattered by `seed`
    validation:    a record on which to `score` the result
    process_noise: states or inputs whose noise to fit, with the sensors', by the likelihood of an `EKF` on `backend`

    A parameter that the data do not determine keeps its first guess; of several that trade off, the last named does.
    """
    system, names = fitted_system(system_of(model), parameters, limits)
    stated, disturbed = stated_noise(system, sensors), scalar_names(system, process_noise, "process_noise")
    require_among(system, disturbed, system.states + system.inputs, "process_noise")
    choose("loss", loss, LOSSES)
    PARTS.check(count("starts", starts), "The fit", "starts", "Use fewer.")
    experiments = experiments_of(system, names, record, list(stated), inputs, columns)
    if validation is not None:  # a mistake in it should not show only after the fit
        experiments_of(system, names, validation, list(stated), inputs, columns)
    known = known_starts(system, initial, len(experiments))
    problem = shooting_problem(system, names, list(stated), experiments, known, count("segments", segments))
    _require_enough_readings(problem)
    search = Search(problem, loss, np.array(list(stated.values())))
    outcome = solve(search, int(starts), count("seed", seed, 0))
    solution, spread = outcome.solution, uncertainty(search, outcome.solution)

    covariance = spread.covariance[: len(names), : len(names)]
    stds = np.where(solution.free[: len(names)], np.sqrt(np.diag(covariance)), np.inf)
    estimates = {
        signal.name: Estimated(float(value), signal.unit, float(std), signal.min, signal.max)
        for signal, value, std in zip(problem.signals, solution.values, stds, strict=False)
    }
    values = {name: estimate.value for name, estimate in estimates.items()}
    fitted, dt = model.with_values(values), min(experiment.dt for experiment in experiments)
    first = [dict(zip(model.states, solution.values[place].tolist(), strict=True)) for place in problem.first_states]
    predictions = _predictions(problem, solution.values)
    residuals = [_residuals(prediction, problem.sensors) for prediction in predictions]
    levels = Levels(dict(zip(stated, solution.sigma.tolist(), strict=True)), {}, [])
    if disturbed:
        logs = [_as_logged(prediction, fitted, problem.sensors) for prediction in predictions]
        levels = fit_noise(fitted, dt, list(zip(logs, first, residuals, strict=True)), stated, disturbed, backend)
    validated = {}
    if validation is not None:
        constants = {**(inputs or {}), **{name: values[name] for name in names if name in model.inputs}}
        warmup = min(_WARMUP, len(validation) // 2)
        validated = score(fitted, validation, inputs=constants, sensors=sensors, columns=columns, warmup=warmup).rmse
    if not solution.converged:
        logging.getLogger("flowsheet").warning("The fit stopped at its limit of steps, before it had converged.")
    return Fit(
        estimates,
        spread.degrees_of_freedom,
        correlation=_correlation(covariance, stds),
        initial=tuple(first),
        rmse=_rmse(residuals),
        validation=validated,
        sensors=levels.sensors,
        process_noise=levels.process_noise,
        dt=dt,
        time_unit=system.time_unit,
        notes=(*notes_on(search, outcome, spread), *levels.notes),
        assumptions=ASSUMPTIONS,
        units={name: system.signal(name).unit for name in (*names, *model.states, *stated, *disturbed)},
        predictions=tuple(predictions),
        residuals=tuple(residuals),
    )


def score(
    model: Model,
    record: Record,
    *,
    inputs: Values | None = None,
    initial: Values | None = None,
    sensors: Names | Values,
    columns: Mapping[str, str] | None = None,
    warmup: int = _WARMUP,
) -> Score:
    """How well the model's free run follows a record that it was not fitted to.

    The first `warmup` rows set the states that `initial` does not give, and only the other rows are scored. With no
    warm-up those states start as declared. The other keywords are as in `fit`.
    """
    system = system_of(model)
    stated = stated_noise(system, sensors)
    (experiment,) = experiments_of(system, (), [record], list(stated), inputs, columns)
    if count("warmup", warmup, 0) >= len(record):
        raise DataError(f"The record has {len(record)} rows, so a warm-up of {warmup} leaves none. Lower warmup=.")
    (start,) = known_starts(system, initial, 1)
    cut = experiment.rows[warmup]
    seen = np.isfinite(experiment.measured[:cut]).any(axis=0)
    if seen.any() and len(start) < len(system.states):
        early = replace(experiment, time=experiment.time[:cut], inputs=experiment.inputs[:cut])
        early = replace(early, measured=experiment.measured[:cut, seen], rows=experiment.rows[:warmup])
        problem = shooting_problem(system, (), np.array(list(stated))[seen].tolist(), [early], [start], 1)
        found = solve(Search(problem, "squares", np.array(list(stated.values()))[seen])).solution.values
        start = dict(zip(model.states, found.tolist(), strict=True))
    start = {state.name: state.value for state in system.states} | start
    problem = shooting_problem(system, (), list(stated), [experiment], [start], 1)
    prediction = _predictions(problem, _accurately(problem))[0]
    return Score(_rmse([_residuals(prediction, problem.sensors)], warmup), prediction)


def _accurately(problem: Shooting) -> Array:
    """The given start of a problem with nothing to fit, once its integration is accurate."""
    return solve(Search(problem, "squares", np.full(len(problem.sensors), np.nan))).solution.values


def _require_enough_readings(problem: Shooting) -> None:
    unknowns = problem.fitted + sum(problem.free[first].sum() for first in problem.first_states)
    if len(problem.readings) <= unknowns:
        raise DataError(
            f"{len(problem.readings)} readings are too few for {unknowns} unknown parameters and first states. "
            "Give more data, fit fewer parameters, or give the known states in initial=."
        )


def _predictions(problem: Shooting, values: Array) -> list[Record]:
    system, records = problem.simulator.system, []
    for experiment, (states, outputs) in zip(problem.experiments, problem.paths(values), strict=True):
        names = (*names_of(system.inputs)[: experiment.inputs.shape[1]], *names_of(system.states), *problem.sensors)
        table = dict(zip(names, np.hstack([experiment.inputs, states, outputs])[experiment.rows].T, strict=True))
        units = {name: system.signal(name).unit for name in table}
        for name, column in zip(problem.sensors, experiment.measured[experiment.rows].T, strict=True):
            table[f"{name}.measured"], units[f"{name}.measured"] = column, units[name]
        records.append(Record(experiment.time[experiment.rows], table, units=units, time_unit=system.time_unit))
    return records


def _residuals(prediction: Record, sensors: Sequence[str]) -> Record:
    columns = {name: prediction[f"{name}.measured"] - prediction[name] for name in sensors}
    units = {name: difference_unit(prediction.units[name]) for name in sensors}
    return Record(prediction.time, columns, units=units, time_unit=prediction.time_unit)


def _as_logged(prediction: Record, model: Model, sensors: Sequence[str]) -> Record:
    columns = {name: np.full(len(prediction), model.values[name]) for name in model.inputs}
    columns |= {name: prediction[name] for name in model.inputs if name in prediction}
    columns |= {name: prediction[f"{name}.measured"] for name in sensors}
    return Record(prediction.time, columns, time_unit=prediction.time_unit)


def _rmse(residuals: Sequence[Record], skipped: int = 0) -> dict[str, float]:
    columns = {name: np.concatenate([record[name][skipped:] for record in residuals]) for name in residuals[0].names}
    return {name: float(np.sqrt(np.nanmean(r**2))) for name, r in columns.items() if np.isfinite(r).any()}


def _correlation(covariance: Array, stds: Array) -> Array:
    products = np.outer(*[np.where(stds > 0, stds, np.inf)] * 2)
    correlation = np.clip(covariance / products, -1.0, 1.0)
    np.fill_diagonal(correlation, 1.0)
    return correlation
