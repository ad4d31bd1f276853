"""What a filter's innovations say about its model and its tuning."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from flowsheet.common.errors import DataError
from flowsheet.model.values import Array
from flowsheet.online.rows import INNOVATION, REJECTED
from flowsheet.online.status import MEANINGS, Status
from flowsheet.records.record import STD, Record

_SIGNIFICANCE = 0.001  # the chance that one test blames a filter that is right
_FEWEST = 20  # readings
_LAGS = 10
_SETTLING = 5  # readings in which a poor first guess still shows
_SPIKE = 10  # times both the expected and the usual size of an innovation
# On a long record a harmless departure is significant too, so a finding must also be at least this large.
_LEAST_BIAS = 0.1  # standard deviations
_LEAST_CORRELATION = 0.1
_LEAST_RATIO = 1.1


@dataclass(frozen=True)
class SensorDiagnosis:
    """One sensor's innovations. Each test is a p-value: the chance of such a departure if the filter is right."""

    readings: int  # that were used
    mean: float  # in the sensor's unit
    bias: float  # their mean in expected standard deviations
    ratio: float  # their root mean square over the expected one, which should be near 1
    correlation: float  # the largest over the first ten lags
    unbiasedness: float  # Student's test of the mean
    whiteness: float  # Ljung and Box's test
    consistency: float  # the chi-square test of `ratio`


@dataclass(frozen=True)
class Diagnosis:
    """The result of `diagnose`. `findings` is empty when nothing is wrong."""

    findings: tuple[str, ...]
    sensors: Mapping[str, SensorDiagnosis]  # those with at least 20 readings
    nis: float  # the normalised innovation squared for each reading, which should be near 1
    log_likelihood: float  # of the whole record; of two tunings or models, the larger is the better

    def __str__(self) -> str:
        summary = f"Normalised innovation squared {self.nis:.3g} a reading; log-likelihood {self.log_likelihood:.6g}."
        return "\n".join(
            [summary, *(self.findings or ["The innovations are unbiased, white and as large as expected."])]
        )


def diagnose(record: Record) -> Diagnosis:
    """Test the result of an estimator's `run` for bias, for whiteness, and for the size of its innovations."""
    if not isinstance(record, Record) or not all(name in record for name in ("nis", "log_likelihood", "status")):
        raise DataError("diagnose takes what an estimator's run returns, as in diagnose(ekf.run(log)).")
    sensors, findings, readings, spiked = {}, [], 0, False
    for name in (column.removesuffix(INNOVATION) for column in record.names if column.endswith(INNOVATION)):
        used = np.isfinite(record[name + INNOVATION])
        readings += int(used.sum())
        if name + REJECTED in record:
            findings.append(f"{record[name + REJECTED].sum():.0f} of the readings of {name} were left out.")
        if used.sum() < _FEWEST:
            findings.append(f"{name} has {used.sum()} usable readings, too few to judge its tuning.")
            continue
        errors, expected = record[name + INNOVATION][used], record[name + INNOVATION + STD][used]
        sensors[name] = _tested(errors, expected)
        if spikes := _spikes(name, errors / expected, record.time[used], record.time_unit):
            findings.append(spikes)  # they swamp the other tests, whose advice would mislead
            spiked = True
            continue
        findings += _findings(name, sensors[name], record.units[name + INNOVATION].removeprefix("delta_"))
    findings += _troubles(record, [Status.MODEL_MISMATCH] * spiked)
    nis = float(record["nis"].sum() / max(readings, 1))
    return Diagnosis(tuple(findings), sensors, nis, float(record["log_likelihood"].sum()))


def _tested(errors: Array, expected: Array) -> SensorDiagnosis:
    from scipy.special import chdtr, chdtrc, stdtr

    normalised, count = errors / expected, errors.size
    centred = normalised - normalised.mean()
    variance = max(float(centred @ centred), 1e-300)
    lags = np.arange(1, min(_LAGS, count // 5) + 1)
    correlations = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / variance
    portmanteau = count * (count + 2) * np.sum(correlations**2 / (count - lags))
    student = abs(normalised.mean()) * np.sqrt(count * (count - 1) / variance)
    squares = normalised @ normalised
    return SensorDiagnosis(
        readings=count,
        mean=float(np.average(errors, weights=1 / expected)),
        bias=float(normalised.mean()),
        ratio=float(np.sqrt(squares / count)),
        correlation=float(correlations[np.abs(correlations).argmax()]),
        unbiasedness=float(2 * stdtr(count - 1, -student)),
        whiteness=float(chdtrc(lags.size, portmanteau)),
        consistency=float(2 * min(chdtr(count, squares), chdtrc(count, squares))),
    )


def _spikes(name: str, normalised: Array, times: Array, time_unit: str) -> str:
    """A finding if a few readings, after the filter's start, make up nearly all of the innovations."""
    sizes, times = np.abs(normalised[_SETTLING:]), times[_SETTLING:]
    far = sizes > _SPIKE * max(1.0, 1.48 * float(np.median(sizes)))
    if np.sum(sizes[far] ** 2) <= 3 * np.sum(sizes[~far] ** 2):
        return ""
    first = f"{times[far][0]:g} {time_unit}".rstrip()
    return (
        f"{far.sum()} of the readings of {name}, first at {first}, lie up to {sizes.max():.0f} standard deviations "
        "from their prediction. If the sensors have spikes, give the estimator gate=5; if the plant jumps, raise the "
        "process noise."
    )


def _findings(name: str, tests: SensorDiagnosis, unit: str) -> Iterator[str]:
    if tests.unbiasedness < _SIGNIFICANCE and abs(tests.bias) > _LEAST_BIAS:
        amount = f"{abs(tests.mean):.2g} {unit}".rstrip()
        yield (
            f"{name} reads {amount} {'above' if tests.mean > 0 else 'below'} its prediction on average: the sensor is "
            f"biased, or the model is off. Estimate it with augment(bias=[{name!r}]), or free a parameter."
        )
    if tests.whiteness < _SIGNIFICANCE and abs(tests.correlation) > _LEAST_CORRELATION:
        cause = "lags behind the plant. Raise" if tests.correlation > 0 else "chases the noise. Lower"
        yield (
            f"The innovations of {name} are not white (correlation {tests.correlation:.2f}): the filter {cause} "
            "the process noise, or improve the model."
        )
    if tests.consistency < _SIGNIFICANCE and not 1 / _LEAST_RATIO < tests.ratio < _LEAST_RATIO:
        effect = "small. Raise" if tests.ratio > 1 else "large. Lower"
        yield (
            f"The innovations of {name} are {tests.ratio:.2g} times their expected size, so the standard deviations "
            f"reported are too {effect} the noise levels, or fit them."
        )


def _troubles(record: Record, explained: list[Status]) -> Iterator[str]:
    """The statuses that the sensors' own findings do not cover."""
    for status in (one for one in Status if one not in explained):
        if status > Status.BAD_MEASUREMENT and (rows := np.flatnonzero(record["status"] == status.name.lower())).size:
            first = f"{record.time[rows[0]]:g} {record.time_unit}".rstrip()
            yield f"In {rows.size} of {len(record)} rows, first at {first}, {MEANINGS[status]}."
