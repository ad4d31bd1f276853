"""The residuals of a fit and their Jacobian, by single or multiple shooting."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from estimators.fitting.experiment import Experiment
from estimators.fitting.trajectory import Run, Simulator
from flowsheet import SolverError
from flowsheet.common.signal import Signal
from flowsheet.compiler.system import column_of, names_of
from flowsheet.model.algebraics import settle
from flowsheet.model.calls import Point
from flowsheet.model.initial import guessed_point
from flowsheet.model.values import Array


@dataclass(frozen=True)
class _Segment:
    experiment: Experiment
    rows: slice  # of its grid
    state: slice  # where its first state lies among the unknowns
    z: Array

    @property
    def continues(self) -> bool:
        return self.rows.stop < len(self.experiment.time)


@dataclass(frozen=True)
class Misfit:
    """Model less reading for every reading, and the jumps between segments relative to the states' sizes."""

    errors: Array
    jumps: Array
    error_slopes: Array
    jump_slopes: Array

    @property
    def finite(self) -> bool:
        return bool(np.abs(np.append(self.errors, self.jumps)).max() < 1e100)


class Shooting:
    """The unknowns are the parameters, then the first state of each segment of each experiment."""

    def __init__(
        self,
        simulator: Simulator,
        parameters: Sequence[Signal],
        sensors: Sequence[str],
        experiments: Sequence[Experiment],
        known: Sequence[Mapping[str, float]],
        segments: int,
    ) -> None:
        self.simulator, self.sensors, self.experiments = simulator, sensors, experiments
        self.fitted, states = len(parameters), simulator.system.states
        held = simulator.system.hybrid.held if simulator.system.hybrid else ()
        self._theta = column_of(parameters)
        self._segments: list[_Segment] = []
        self.first_states: list[slice] = []
        guesses, free = [self._theta], [True] * self.fitted
        for experiment, given in zip(experiments, known, strict=True):
            self.first_states.append(slice(len(free), len(free) + len(states)))
            pieces = min(segments, len(experiment.time)) if states else 1
            edges = np.unique(np.linspace(0, len(experiment.time), pieces + 1).round().astype(int))
            for start, stop in pairwise(edges):
                fixed = given if start == 0 else {}
                point = self._guess(experiment, slice(start, stop), fixed)
                place = slice(len(free), len(free) + len(states))
                self._segments.append(_Segment(experiment, slice(start, stop), place, point.z))
                guesses.append(point.x)
                free += [state.name not in fixed and row not in held for row, state in enumerate(states)]
        self.signals = (*parameters, *states * len(self._segments))
        self.free = np.array(free, dtype=bool)
        self.lower, self.upper = column_of(self.signals, "min"), column_of(self.signals, "max")
        self.free &= self.lower < self.upper
        self.prior = np.where(
            self.free, np.clip(np.concatenate(guesses), self.lower, self.upper), np.concatenate(guesses)
        )
        self.scale = np.maximum(column_of(self.signals, "nominal"), np.abs(self.prior))
        self.scale[: self.fitted] = [abs(signal.value) or signal.nominal for signal in parameters]
        firsts = np.concatenate([np.r_[first] for first in self.first_states]).astype(int)
        self.anchored = firsts[self.free[firsts]]
        self.segmented = len(self._segments) > len(experiments)
        readings = np.vstack([experiment.measured for experiment in experiments])
        self.present = np.isfinite(readings)
        self.readings = readings[self.present]
        self.row_of, self.sensor_of = np.nonzero(self.present)
        self.experiment_of = np.repeat(np.arange(len(experiments)), [len(e.time) for e in experiments])[self.row_of]

    def misfit(self, values: Array, slopes: bool = False) -> Misfit:
        """The residuals at `values` of the unknowns."""
        width = len(values) * slopes
        outputs, output_slopes, jumps, jump_slopes = [], [], [np.empty(0)], [np.empty((0, width))]
        for segment in self._segments:
            run = self._run(segment, values, slopes)
            present = np.isfinite(segment.experiment.measured[segment.rows])
            own = np.r_[: self.fitted, segment.state] if slopes else np.empty(0, int)
            outputs.append(run.outputs[present])
            output_slopes.append(np.zeros((present.sum(), width)))
            output_slopes[-1][:, own] = run.output_slopes[present]
            if segment.continues:
                following = np.r_[segment.state] + len(run.state_slopes)
                size = self.scale[following]
                jumps.append((run.states[-1] - values[following]) / size)
                jump_slopes.append(np.zeros((len(size), width)))
                if slopes:
                    jump_slopes[-1][:, own] = run.state_slopes / size[:, None]
                    jump_slopes[-1][:, following] = -np.diag(1 / size)
        errors = np.concatenate(outputs) - self.readings
        return Misfit(errors, np.concatenate(jumps), np.vstack(output_slopes), np.vstack(jump_slopes))

    def anchors(self, values: Array) -> tuple[Array, Array]:
        """Residuals that draw each fitted first state to its guess, and their Jacobian.

        A large plant has more states than its sensors can place. The pull is that of one reading as uncertain as the
        state is large, and it fades with distance, so that a wild guess does no harm.
        """
        rows = self.anchored
        width = np.minimum(self.scale, self.upper - self.lower)[rows]
        distance = (values - self.prior)[rows] / width
        slopes = np.zeros((len(rows), len(values)))
        slopes[np.arange(len(rows)), rows] = 1 / (width * np.hypot(1, distance))
        return np.arcsinh(distance), slopes

    def paths(self, values: Array) -> list[tuple[Array, Array]]:
        """For each experiment, the states and the sensors' outputs on its grid."""
        paths = []
        for experiment in self.experiments:
            runs = [
                (values[s.state], self._run(s, values, False)) for s in self._segments if s.experiment is experiment
            ]
            states = np.vstack([np.vstack([first, run.states[:-1]]) for first, run in runs])
            paths.append((states, np.vstack([run.outputs for _, run in runs])))
        return paths

    def _run(self, segment: _Segment, values: Array, slopes: bool) -> Run:
        experiment, rows = segment.experiment, segment.rows
        time = np.append(experiment.time[rows], experiment.time[min(rows.stop, len(experiment.time) - 1)])
        theta = values[: self.fitted]
        return self.simulator.run(values[segment.state], segment.z, theta, time, experiment.inputs[rows], slopes)

    def _guess(self, experiment: Experiment, rows: slice, known: Mapping[str, float]) -> Point:
        """A first state that agrees with the first readings, where the model can be made to."""
        system = self.simulator.system
        given = set(names_of(system.inputs + system.parameters))
        first = {
            name: float(column[np.isfinite(column)][0])
            for name, column in zip(self.sensors, experiment.measured[rows].T, strict=True)
            if np.isfinite(column).any() and name not in given
        }
        u, p = np.append(experiment.inputs[rows.start], self._theta), column_of(system.parameters)
        try:
            point = guessed_point(system, {**first, **known}, u, p, experiment.time[rows.start])
        except SolverError:
            point = guessed_point(system, dict(known), u, p, experiment.time[rows.start])
        with suppress(SolverError):
            settle(system, point)
        return point
