"""Late values, for any recursion: keep the recent events, put the value among them, and run them again.

An event is a prediction over an interval, perhaps of zero length, and perhaps a correction at its end. It is one column
of `history`, newest last, together with the whole memory as it was before it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from estimators.algebra import any_of
from estimators.frame import Frame
from flowsheet.common.sizes import HISTORY
from flowsheet.online.status import Status
from flowsheet.program.operations import Call, Operation, repeat, when

_EVENTS_A_SAMPLE = 2


class Event(NamedTuple):
    """Each field is a column, or a row or matrix with a column for each of several events."""

    span: ca.MX
    inputs: ca.MX
    corrects: ca.MX
    final_inputs: ca.MX
    readings: ca.MX


class History:
    """Construct it once the recursion has declared its memory."""

    def __init__(self, frame: Frame, max_delay: float) -> None:
        self._frame, self._max_delay = frame, max_delay
        self._memory = [one for one in frame.program.symbols.values() if one.slot.role == "memory" and one.numel()]
        self._memory.sort(key=lambda one: one.slot.added > 0)  # older checkpoints keep their rows
        added = sum(one.numel() for one in self._memory if one.slot.added)
        inputs = len(frame.system.inputs)
        self._edges = np.cumsum([0, 1, inputs, 1, inputs, frame.m]).tolist()
        self._size = self._edges[-1]
        events = _EVENTS_A_SAMPLE * (np.ceil(max_delay / frame.dt) + 1)
        self._rows = np.cumsum([self._size, *(one.numel() for one in self._memory)]).tolist()  # where each starts
        height = self._rows[-1]
        HISTORY.check(height * events, f"max_delay = {max_delay:g}", "numbers in its history", "Shorten it.")
        self._count = int(events)
        self._history = frame.program.declare(
            "history", "memory", np.full((height, self._count), np.nan), description="recent events", added=added
        )
        frame.sampling_time = self._sampled = frame.declare_time(
            "sampling_time", "signal", 0.0, "when the readings of correct_late were sampled"
        )
        scratch = frame.program.scratch
        self._queue, self._queued = scratch("queue", np.zeros((self._size, self._count + 1))), scratch("queued")
        self._replays, self._corrects, self._is_first = scratch("replays"), scratch("corrects"), scratch("is_first")
        self._results = (
            frame.status,
            frame.innovations,
            frame.innovation_std,
            frame.verdicts,
            frame.nis,
            frame.log_likelihood,
        )
        self._own_results = scratch("late_results", ca.vertcat(*self._results))

    def log_prediction(self) -> Call:
        return self._push("log_prediction", self._frame.span > 0, self._frame.span)

    def log_correction(self) -> Call:
        """Complete the newest event, or add one of zero length if that one has had its correction."""
        frame, last = self._frame, self._history[:, -1]
        readings = ca.if_else(ca.fabs(frame.readings) < np.inf, frame.readings, np.nan)
        ending = {"corrects": 1, "final_inputs": frame.held_inputs, "readings": readings}
        event = self._event(last)
        completed = ca.vertcat(*event._replace(**ending), last[self._size :])
        added = self._column(self._present(0)._replace(**ending))
        history = ca.if_else(
            event.corrects == 0, ca.horzcat(self._history[:, :-1], completed), ca.horzcat(self._history[:, 1:], added)
        )
        return frame.program.assign("log_correction", {self._history: history})

    def replay(self, predict: Sequence[Operation], correct: Sequence[Operation]) -> list[Operation]:
        """The routine for `readings` taken at `sampling_time`. Its results are those of their own correction."""
        frame, queue = self._frame, self._queue
        event = self._event(queue[:, 0])
        begin = frame.program.assign("begin_event", {frame.span: event.span, frame.held_inputs: event.inputs})
        ending = {self._corrects: event.corrects, frame.held_inputs: event.final_inputs, frame.readings: event.readings}
        end = frame.program.assign("end_event", ending)
        following = {
            queue: ca.horzcat(queue[:, 1:], queue[:, 0]),
            self._queued: self._queued - 1,
            self._own_results: ca.if_else(self._is_first, ca.vertcat(*self._results), self._own_results),
            self._is_first: 0,
        }
        body = (begin, *predict, end, when(self._corrects, *correct), frame.program.assign("next_event", following))
        edges = np.cumsum([0, *(result.numel() for result in self._results)]).tolist()
        restored = dict(zip(self._results, ca.vertsplit(self._own_results, edges), strict=True))
        # What was wrong with the older readings has been said before, but a failure of the replay is news.
        failure = frame.status * (frame.status > int(Status.TOO_LATE))
        restored[frame.status] = ca.fmax(restored[frame.status], failure)
        finish = frame.program.assign("finish_replay", restored | {frame.held_inputs: frame.holding(frame.inputs)})
        # Before the first step there is no event for the value to join.
        opening = self._push("open_history", 1 - (self._history[0, -1] >= 0), 0)
        locate, rewind = self._insertion()
        return [opening, locate, when(self._replays, rewind, repeat(self._queued, self._count + 1, *body), finish)]

    def _insertion(self) -> tuple[Call, Call]:
        """Find the first event that ends at or after the sampling time; then go back to its start."""
        frame, history, count = self._frame, self._history, self._count
        now, sampled, late = frame.time, self._sampled, frame.readings
        slack = 1e-6 * frame.dt
        clock = next(row for one, row in zip(self._memory, self._rows, strict=False) if one is frame.time)
        starts = history[clock, :]
        events = ca.sum2(starts + history[0, :] >= sampled - slack)
        first = count - events
        column = _gather(history, first, 1)
        possible = sampled <= now + slack
        reachable = ca.logic_and(sampled >= now - self._max_delay - slack, column[clock] <= sampled + slack)
        brought = any_of(ca.fabs(late) >= 0)
        status = frame.flag(brought * (1 - possible), Status.BAD_MEASUREMENT)
        status = frame.flag(brought * possible * (1 - reachable), Status.TOO_LATE, status)
        locate = frame.program.assign("locate", {self._replays: brought * possible * reachable, frame.status: status})

        later = _gather(history[: self._size, :], first + 1, count - 1)
        values = {
            self._queue: ca.horzcat(*self._joined(self._event(column), sampled - column[clock], slack), later),
            self._queued: events + 1,
            self._is_first: 1,
            self._own_results: 0,
            self._history: _gather(history, -events, count),
        }
        for symbol, part in zip(self._memory, ca.vertsplit(column, [0, *self._rows])[1:], strict=True):
            values[symbol] = ca.reshape(part, *symbol.shape)
        return locate, frame.program.assign("rewind", values)

    def _joined(self, event: Event, offset: ca.MX, slack: float) -> list[ca.MX]:
        """Two events in place of one: it with the late readings among its own and nothing, or it cut in two at them."""
        late = self._frame.readings
        brought, at_end = ca.fabs(late) >= 0, offset >= event.span - slack
        merges = ca.logic_and(at_end, 1 - any_of(brought * (ca.fabs(event.readings) >= 0)))
        offset = ca.if_else(at_end, event.span, ca.if_else(offset > slack, offset, 0))
        merged = event._replace(corrects=1, readings=ca.if_else(brought, late, event.readings))
        nothing = event._replace(span=0, corrects=0)
        before = Event(offset, event.inputs, 1, ca.if_else(at_end, event.final_inputs, event.inputs), late)
        after = event._replace(span=event.span - offset)
        pairs = ((merged, before), (nothing, after))
        return [ca.if_else(merges, ca.vertcat(*whole), ca.vertcat(*cut)) for whole, cut in pairs]

    def _push(self, name: str, condition: ca.MX, span: ca.MX) -> Call:
        pushed = ca.horzcat(self._history[:, 1:], self._column(self._present(span)))
        return self._frame.program.assign(name, {self._history: ca.if_else(condition, pushed, self._history)})

    def _present(self, span: ca.MX) -> Event:
        inputs = self._frame.held_inputs
        return Event(span, inputs, 0, inputs, np.full(self._frame.m, np.nan))

    def _column(self, event: Event) -> ca.MX:
        return ca.vertcat(*event, *map(ca.vec, self._memory))

    def _event(self, column: ca.MX) -> Event:
        return Event(*ca.vertsplit(column[: self._size], self._edges))


def _gather(matrix: ca.MX, first: ca.MX, count: int) -> ca.MX:
    """`count` columns from a place that is only known at run time. Those outside the matrix are NaN."""
    return matrix[:, first + ca.DM(np.arange(count))]
