"""The past of delayed signals that an estimator knows exactly. They cost a buffer each, and no states."""

import math

import casadi as ca
import numpy as np

from flowsheet.common.sizes import HISTORY
from flowsheet.discrete.sampling import EARLY, NEVER, WINDOW, Window
from flowsheet.online.estimator_slots import EstimatorSlots
from flowsheet.online.status import Status
from flowsheet.program.operations import Call
from flowsheet.program.slots import Assignments

_CHANGES_A_SAMPLE = 2


class Buffers:
    """Each has a row for every change of its source, the newest last: the value, and the time at which it began."""

    def __init__(self, slots: EstimatorSlots, windows: tuple[Window, ...]) -> None:
        self._slots, self._windows, self._buffers = slots, windows, []
        for window in windows:
            count = _CHANGES_A_SAMPLE * math.ceil(window.longest / slots.dt) + WINDOW
            HISTORY.check(2 * count, "A dead time", "numbers in its buffer", "Lengthen dt, or lower its max.")
            self._buffers.append(slots.program.declare(f"buffer_{window.row}", "memory", np.full((count, 2), NEVER)))

    def feed(self, name: str, now: ca.MX, length: ca.MX | float) -> list[Call]:
        """Note the sources as they are `now`, and set the windows among the held inputs for so long."""
        slots = self._slots
        if not self._windows or not slots.system.hybrid:
            return []
        held, values = ca.MX(slots.held_inputs), Assignments()
        status: ca.MX = slots.status
        for window, buffer in zip(self._windows, self._buffers, strict=True):
            point = (slots.state, slots.algebraics, held, slots.parameters, now)
            _, _, sources, times, _ = slots.system.hybrid.function(*point)
            values[buffer] = noted = _noted(buffer, sources[window.row], now)
            since = now - times[window.row] + EARLY * slots.dt
            present = ca.sum1(noted[:, 1] <= since)
            padded = ca.vertcat(noted[0, :], noted, ca.repmat(ca.horzcat(noted[-1, 0], NEVER), WINDOW))
            rows = ca.fmax(present, 1) - 1 + ca.DM(np.arange(WINDOW + 1))
            seen, stamps = padded[:, 0].nz[rows], padded[:, 1].nz[rows]
            held[window.first : window.first + 2 * WINDOW - 1] = ca.vertcat(seen[:WINDOW], stamps[1:WINDOW])
            lost = (present == 0) + (stamps[WINDOW] < since + length) + (since > now + 1e-3 * slots.dt)
            status = ca.fmax(status, (lost > 0) * int(Status.INACCURATE))
        return [slots.program.assign(name, values | {slots.held_inputs: held, slots.status: status})]


def _noted(buffer: ca.MX, value: ca.MX, now: ca.MX) -> ca.MX:
    """Before the first, a source had that value."""
    row, count = ca.horzcat(value, now), buffer.size1()
    kept = ca.if_else(buffer[-1, 1] >= now, buffer[:-1, :], buffer[1:, :])
    noted = ca.if_else(value == buffer[-1, 0], buffer, ca.vertcat(kept, row))
    return ca.if_else(buffer[-1, 1] < NEVER, noted, ca.repmat(ca.horzcat(value, -NEVER), count))
