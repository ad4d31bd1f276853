"""How well a closed loop did."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flowsheet.loop.cycle import CONTROLLER_STATUS, ESTIMATOR_STATUS
from flowsheet.model.values import Array
from flowsheet.online.limits import Limits
from flowsheet.online.status import Status
from flowsheet.records.record import Record

MEASURED, ESTIMATE, SETPOINT = ".measured", ".estimate", ".setpoint"

FAILURES = [status.name.lower() for status in Status if status >= Status.ITERATION_LIMIT]


@dataclass(frozen=True)
class Performance:
    """Figures of a run, on the plant's true values at the samples, in the model's units. `print` shows a table.

    For each tracked name: `iae` and `itae`, the integrals of |error| and of time × |error|; `overshoot`, the largest
    after any set-point step, in percent of that step (NaN with no step); `settling_time`, the longest that the error
    took after a set-point step, or with none after the start, to stay within a band round zero (infinite if it never
    did). A step that has settled ends at the next scheduled disturbance.
    `violations` is how far each limited name went past a limit; `estimation_error` the root mean square for each
    estimated name that the plant has. `failed_solves` counts the steps that fell back. `step_time` has the "median",
    "p99" and "max" seconds that estimator and controller together took for a sample.
    """

    iae: dict[str, float]
    itae: dict[str, float]
    overshoot: dict[str, float]
    settling_time: dict[str, float]
    violations: dict[str, float]
    estimation_error: dict[str, float]
    failed_solves: int
    step_time: dict[str, float]

    def __str__(self) -> str:
        width = max(map(len, ["tracked", *self.iae]))
        lines = [f"{'tracked':{width}} {'IAE':>10} {'ITAE':>10} {'overshoot':>10} {'settling':>10}"] * bool(self.iae)
        for name, iae in self.iae.items():
            overshoot = "-" if np.isnan(self.overshoot[name]) else f"{self.overshoot[name]:.1f} %"
            settling = f"{self.settling_time[name]:.4g}" if np.isfinite(self.settling_time[name]) else "never"
            lines.append(f"{name:{width}} {iae:10.4g} {self.itae[name]:10.4g} {overshoot:>10} {settling:>10}")
        passed = ", ".join(f"{name} by {amount:.3g}" for name, amount in self.violations.items() if amount)
        times = ", ".join(f"{name} {1e3 * seconds:.3g} ms" for name, seconds in self.step_time.items())
        summary = [f"limits passed: {passed or 'none'}", f"failed solves: {self.failed_solves}", f"step time: {times}"]
        return "\n".join(lines + summary)


def measure(record: Record, limits: Limits, scheduled: Sequence[str], step_times: Array, band: float) -> Performance:
    tracked, time = having(record, SETPOINT), record.time
    upset = np.any([np.zeros(time.size), *(np.diff(record[name], prepend=record[name][0]) for name in scheduled)], 0)
    integrals = {name: _integrals(time, record[name], record[name + SETPOINT]) for name in tracked}
    responses = {name: _responses(time, record[name], record[name + SETPOINT], upset, band) for name in tracked}
    return Performance(
        iae={name: iae for name, (iae, _) in integrals.items()},
        itae={name: itae for name, (_, itae) in integrals.items()},
        overshoot={name: float(np.fmax.reduce([np.nan, *(o for o, _ in rows)])) for name, rows in responses.items()},
        settling_time={name: max((s for _, s in rows), default=np.inf) for name, rows in responses.items()},
        violations={
            name: float(max(0, low - record[name].min(), record[name].max() - high))
            for name, (low, high) in limits.items()
            if name in record
        },
        estimation_error={
            name: float(np.sqrt(np.mean((record[name + ESTIMATE] - record[name]) ** 2)))
            for name in having(record, ESTIMATE)
        },
        failed_solves=sum(
            int(np.isin(record[name], FAILURES).sum())
            for name in (ESTIMATOR_STATUS, CONTROLLER_STATUS)
            if name in record
        ),
        step_time=dict(zip(("median", "p99", "max"), np.percentile(step_times, [50, 99, 100]).tolist(), strict=True)),
    )


def having(record: Record, suffix: str) -> list[str]:
    """The plant's variables that have a column with this suffix."""
    return [name for name in record.names if name + suffix in record]


def _integrals(time: Array, values: Array, setpoints: Array) -> tuple[float, float]:
    """By the trapezoidal rule, with the set point held over each interval."""
    left, right, half = np.abs(values - setpoints)[:-1], np.abs(values[1:] - setpoints[:-1]), np.diff(time) / 2
    return float(half @ (left + right)), float(half @ (time[:-1] * left + time[1:] * right))


def _responses(time: Array, values: Array, setpoints: Array, upset: Array, band: float) -> list[tuple[float, float]]:
    """(overshoot, settling time) of each set-point step or, if there is none, of each stretch of regulation."""
    stretches = np.split(np.arange(time.size), np.flatnonzero(np.diff(setpoints)) + 1)
    # A stretch of one or two samples is part of a ramp.
    found = [_response(time[r], values[r], setpoints[r[0]], upset[r], band) for r in stretches if r.size > 2]
    stepped = [response for response in found[1:] if not np.isnan(response[0])]
    if stepped and abs(values[0] - setpoints[0]) <= band * np.ptp(setpoints):  # the run began at rest, in its noise
        return stepped
    return [response for response in found if not np.isnan(response[0])] or found


def _response(time: Array, values: Array, setpoint: float, upset: Array, band: float) -> tuple[float, float]:
    error = values - setpoint
    if np.abs(error).max() <= 1e-9 * np.abs(values).max():
        return np.nan, 0.0
    # What a later disturbance does is no part of a step that has settled.
    inside = np.abs(error) <= band * abs(error[0])
    is_step = abs(error[0]) > 0.2 * np.abs(error).max()
    if is_step and (ends := np.flatnonzero(upset[1:] & inside[1:] & inside[:-1])).size:
        error = error[: ends[0] + 2]
    overshoot = 100 * max(0.0, float((-error / error[0]).max())) if is_step else np.nan
    settled = np.flatnonzero(np.abs(error) > band * np.abs(error).max())[-1] + 1
    return overshoot, float(time[settled] - time[0]) if settled < error.size else np.inf
