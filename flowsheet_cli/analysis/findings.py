"""Warnings in plain words, about an estimator and about a simulated run."""

import logging
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from flowsheet import FlowsheetError, Model, Record
from flowsheet.loop.performance import ESTIMATE, MEASURED, having
from flowsheet.loop.result import LoopRecord
from flowsheet.model.values import Array
from flowsheet.records.record import STD

_SURE = 6  # standard errors, which chance does not reach
_POINTS = 9  # at which observability is judged
_FEWEST = 20  # readings
_ASTRAY = 0.25  # the share of a run that an estimate may spend more than three standard deviations out
_GRAZE = 1e-4  # of a variable's range: how far the solver's tolerance can take it past a limit


def warn(sentences: Iterable[str]) -> None:
    """Put sentences on the terminal and in the report."""
    for sentence in sentences:
        logging.getLogger("flowsheet").warning("%s", sentence)


def check_observability(model: Model, sensors: Iterable[str], course: Mapping[str, Array]) -> None:
    """Warn of the states that the sensors reveal nowhere along a `course` of states and inputs.

    One point would mislead: a heater's gain cannot be seen while it is off.
    """
    verdicts, length = [], max(map(len, course.values()), default=1)
    for row in np.unique(np.linspace(0, length - 1, _POINTS).astype(int)):
        point = {name: float(values[row]) for name, values in course.items() if np.isfinite(values[row])}
        try:
            verdicts.append(model.observability(list(sensors), point=point))
        except FlowsheetError:
            continue  # the model has no derivative there
        if verdicts[-1].observable:
            return
    if verdicts:
        best = min(verdicts, key=lambda verdict: sum(map(len, verdict.hidden)))
        warn(f"Not every state is observable. {line}" for line in str(best).splitlines())


def check_loop(record: LoopRecord) -> None:
    """Warn of what the plant's true values show."""
    warn([*_violations(record), *_biases(record), *_lost_estimates(record)])
    if failed := record.performance().failed_solves:
        warn([f"{failed} steps failed and fell back. The record's status columns say when and why."])


def _amount(record: Record, name: str, value: float) -> str:
    return f"{value:.3g} {record.units[name]}".rstrip()


def _violations(record: LoopRecord) -> Iterator[str]:
    for name, (low, high) in record._outline.limits.items():
        for side, limit, sign in (("lower", low, -1), ("upper", high, 1)) if name in record else ():
            excess = sign * (record[name] - limit)
            if (rows := np.flatnonzero(excess > _GRAZE * np.abs(record[name]).max())).size:
                yield (
                    f"{name} violated its {side} limit of {_amount(record, name, limit)} by up to "
                    f"{_amount(record, name, excess.max())}, in {rows.size} of {len(record)} samples, "
                    f"first at {record.time[rows[0]]:g} {record.time_unit}."
                )


def _biases(record: Record) -> Iterator[str]:
    for name in having(record, MEASURED):
        errors = record[name + MEASURED] - record[name]
        errors = errors[np.isfinite(errors)]
        if errors.size < _FEWEST or f"{name}.bias{ESTIMATE}" in record:
            continue
        # Means of long stretches are nearly independent, also where the noise is not white.
        means = np.array([part.mean() for part in np.array_split(errors, _FEWEST)])
        if abs(means.mean()) > max(_SURE * means.std(ddof=1) / np.sqrt(means.size), 0.3 * errors.std()):
            side = "high" if errors.mean() > 0 else "low"
            yield (
                f"The sensor of {name} is biased: it reads {_amount(record, name, abs(errors.mean()))} too {side} on "
                f"average. An estimator can find that with augment(bias=[{name!r}])."
            )


def _lost_estimates(record: Record) -> Iterator[str]:
    for name in having(record, ESTIMATE):
        margin = 3 * record[name + ESTIMATE + STD] + _GRAZE * np.abs(record[name]).max()
        if (share := np.mean(np.abs(record[name + ESTIMATE] - record[name]) > margin)) > _ASTRAY:
            yield (
                f"The estimate of {name} is more than three standard deviations from the truth for {100 * share:.0f} % "
                "of the run. Raise the process noise, or estimate the disturbance that drives it."
            )
