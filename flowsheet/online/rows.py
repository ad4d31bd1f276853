"""Step an estimator through a record, and turn what it leaves at each row into another."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from flowsheet.common.errors import DataError, ModelError
from flowsheet.common.names import listing
from flowsheet.common.units import difference_unit
from flowsheet.compiler.system import names_of
from flowsheet.model.values import Array, scalar_names
from flowsheet.online.estimate import Layout, Verdict
from flowsheet.online.estimator_slots import Piece
from flowsheet.online.status import MEANINGS, STATUS_NAMES, Status
from flowsheet.records.matching import extract
from flowsheet.records.record import STD, Record

if TYPE_CHECKING:
    from flowsheet.online.estimator import Estimator

INNOVATION, REJECTED = ".innovation", ".rejected"

_BLOCK = 2**18  # numbers kept at a time, since a row holds a whole covariance
_log = logging.getLogger("flowsheet")


class Rows:
    """A record as an estimator's signals. The inputs of a row are held until the next row."""

    def __init__(self, estimator: Estimator, record: Record, columns: Mapping[str, str] | None) -> None:
        system, sensors = estimator._system, estimator._layout.sensors
        inputs = names_of(system.inputs)
        scalar_names(system, list(columns or ()), "columns")
        units = {name: system.signal(name).unit for name in (*inputs, *sensors)}
        optional = set(inputs) - set(sensors)
        self.time, found = extract(record, units, time_unit=system.time_unit, columns=columns, optional=optional)
        if not len(record):
            raise DataError("The record has no rows.")
        noises = system.default_process_noise
        if absent := [name for name in inputs if name not in found and name not in noises]:
            _log.warning(
                "The record has no column for the inputs %s. They keep their declared values.", listing(absent)
            )
        self.start, self._estimator = record.start, estimator
        self._inputs = np.empty((len(record), len(inputs)))
        for column, signal in enumerate(system.inputs):
            self._inputs[:, column] = filled_forward(found.get(signal.name, np.full(len(record), np.nan)), signal.value)
        self.inputs = dict(zip(inputs, self._inputs.T, strict=True))
        self._readings = np.column_stack([found[name] for name in sensors])
        x, z, u, p, t = system.symbols()
        read = system.reader([system.sensed.get(name, name) for name in sensors])(x, z, u, p, t)
        self._feedthrough = bool(inputs) and ca.depends_on(ca.vertcat(read, system.dynamics(x, z, u, p, t)[1]), u)

    def pieces(self, span: slice) -> Iterator[Array]:
        """Run the estimator from its start, and yield `span` of its array after each row, some rows at a time."""
        estimator, count, width = self._estimator, len(self.time), span.stop - span.start
        estimator.reset()
        estimator._set_time(self.time[0])
        intervals = np.diff(self.time, prepend=self.time[0])
        for first in range(0, count, size := max(1, _BLOCK // width)):
            rows = np.arange(first, min(first + size, count))
            held = self._inputs[np.maximum(rows - 1, 0)]
            yield self._steps(np.column_stack([held, self._readings[rows], intervals[rows]]), self._inputs[rows], span)

    def _steps(self, signals: Array, inputs: Array, span: slice) -> Array:
        estimator = self._estimator
        cells, routines, given = estimator._cells, estimator._routines, estimator._view(estimator._inputs)
        written, piece = cells[estimator._inputs.slot.offset : estimator._interval_cell + 1], cells[span]
        result = np.empty((len(signals), len(piece)))
        source, target, step = signals.ravel().data, result.ravel().data, routines["step"]
        length, width = len(written), len(piece)
        if self._feedthrough:
            present, status = iter(inputs), estimator._layout.span.start

            def step() -> None:  # the sensors see the row's own inputs
                routines["predict"]()
                predicted = cells[status]
                given[:] = next(present)
                routines["correct"]()
                cells[status] = max(cells[status], predicted)

        for row in range(len(signals)):
            written[:] = source[row * length : (row + 1) * length]
            step()
            target[row * width : (row + 1) * width] = piece
        return result


def filled_forward(values: Array, declared: float) -> Array:
    """Fill each gap with the value before it, and one at the start with the declared value."""
    padded = np.concatenate([[declared], values])
    return padded[np.maximum.accumulate(np.where(np.isnan(padded), 0, np.arange(padded.size)))][1:]


def record_of(layout: Layout, rows: Rows, pieces: Iterable[Array], variables: Sequence[str]) -> Record:
    """The result of `Estimator.run`."""
    system = layout.system
    further = scalar_names(system, [*layout.sensors, *scalar_names(system, variables, "variables")], "variables")
    further = [name for name in further if name not in layout.states]
    if taken := {"nis", "log_likelihood", "status"}.intersection((*layout.states, *further)):
        raise ModelError(f"The result has its own column {listing(taken)}. Give the model's variable another name.")
    blocks = [_summary(layout, block, further) for block in pieces]
    whole = Piece(*map(np.concatenate, zip(*blocks, strict=True)))

    columns, units = {}, {}
    for row, name in enumerate((*layout.states, *further)):
        columns[name], columns[name + STD] = whole.state[:, row], whole.covariance[:, row]
        units[name] = units[name + STD] = system.signal(name).unit
    for row, name in enumerate(layout.sensors):
        verdicts = whole.verdicts[:, row]
        for suffix, part in ((INNOVATION, whole.innovations), (INNOVATION + STD, whole.innovation_std)):
            columns[name + suffix] = np.where(verdicts == Verdict.USED, part[:, row], np.nan)
            units[name + suffix] = difference_unit(system.signal(name).unit)
        if (rejected := verdicts > Verdict.USED).any():
            columns[name + REJECTED] = rejected.astype(float)
    columns |= {"nis": whole.nis[:, 0], "log_likelihood": whole.log_likelihood[:, 0]}
    columns["status"] = _statuses(whole.status[:, 0], rows.time)
    return Record(rows.time, columns, units=units, time_unit=system.time_unit, start=rows.start)


def _summary(layout: Layout, block: Array, further: Sequence[str]) -> Piece[Array]:
    """The rows, with the `further` variables after the states, and standard deviations for the covariance."""
    parts = Piece(*(block[:, span] for span in layout.parts))
    count = len(layout.states)
    std = np.sqrt(parts.covariance[:, :: len(layout.whole.states) + 1][:, :count])
    parts = parts._replace(state=parts.state[:, :count])
    more = np.empty((2, len(block), len(further)))
    if further:
        buffer, evaluate = layout.reader(further).map(len(block)).buffer()
        buffer.set_arg(0, block.ravel().data)
        for index, result in enumerate(more):
            buffer.set_res(index, result.ravel().data)
        evaluate()
    parts = parts._replace(state=np.hstack([parts.state, more[0]]), covariance=np.hstack([std, more[1]]))
    return Piece(*map(np.copy, parts))


def _statuses(codes: Array, time: Array) -> np.ndarray:
    """Each row's status as text, and one warning for each kind of trouble."""
    kinds, first, which, counts = np.unique(codes, return_index=True, return_inverse=True, return_counts=True)
    for code, row, count in zip(kinds, first, counts, strict=True):
        if code:
            name, meaning = STATUS_NAMES[code], MEANINGS[Status(int(code))]
            _log.warning("%s in %d of %d rows, first at time %g: %s.", name, count, len(codes), time[row], meaning)
    return np.array([STATUS_NAMES[code] for code in kinds], dtype=object)[which]
