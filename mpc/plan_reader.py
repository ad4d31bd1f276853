"""A move's plan and its violations, by names."""

from functools import cached_property

import casadi as ca
import numpy as np

from flowsheet.compiler.system import names_of
from flowsheet.discrete.algebraic import observe
from flowsheet.online.move import Violation
from flowsheet.program.slots import Slot
from flowsheet.records.record import Record
from mpc.plan import Plan


class PlanReader:
    """Turns the slots that a move has copied into its plan and its violations."""

    def __init__(self, plan: Plan) -> None:
        problem = plan.problem
        self._system, self._dt, self._horizon = problem.system, problem.dt, problem.horizon
        self._names = names_of(problem.model.variables)
        self._soft, self._limited = problem.soft, problem.limited
        self._exists, self._time, self._excess = plan.exists.slot, plan.time.slot, plan.excess.slot
        self._point = [one.slot for one in (plan.algebraics, *plan.trajectory, problem.frame.parameters)]
        self._limits = [side.slot for side in problem.soft_range]
        spans = [slot.span for slot in (self._exists, self._time, self._excess, *self._point, *self._limits)]
        self.span = slice(min(span.start for span in spans), max(span.stop for span in spans))

    def plan(self, snapshot: bytes) -> Record | None:
        if not self._read(self._exists, snapshot):
            return None
        system, times = self._system, self._read(self._time, snapshot).item() + self._dt * np.arange(self._horizon + 1)
        z, states, inputs, parameters = (self._read(slot, snapshot) for slot in self._point)
        arguments = (z, states, np.column_stack([inputs, inputs[:, -1]]), parameters, times[None, :])
        values = self._evaluate(*arguments)[1].full()
        columns = dict(zip(self._names, values, strict=True))
        columns |= {name: columns[held] for name, held in system.controlled.items()}
        units = {signal.name: signal.unit for signal in system.variables if signal.name in columns}
        plan = Record(times, columns, units=units, time_unit=system.time_unit)
        plan._held = tuple(signal.name for signal in system.inputs)
        return plan

    def violations(self, snapshot: bytes) -> tuple[Violation, ...]:
        excess, now = self._read(self._excess, snapshot).ravel(), self._read(self._time, snapshot).item()
        found, size = [], len(self._limited) * self._horizon
        names = np.array(self._limited * self._horizon)
        # The rows after the first of a name are read at the interval's start.
        samples = (np.arange(self._horizon)[:, None] + (np.arange(len(self._limited)) < len(self._soft))).ravel()
        for row, name in enumerate(self._soft):
            for sign, limit in zip((-1, 1), self._limits, strict=True):
                if (beyond := (names == name) & (sign * excess[:size] > 0)).any():
                    first, last = now + self._dt * samples[beyond].min(), now + self._dt * samples[beyond].max()
                    amount = np.abs(excess[:size][beyond]).max()
                    found.append(
                        Violation(name, *map(float, (self._read(limit, snapshot)[row, 0], first, last, amount)))
                    )
        end = now + self._dt * self._horizon
        for row in np.flatnonzero(excess[size:]).tolist():
            found.append(Violation(f"terminal_constraint[{row}]", 0.0, end, end, float(abs(excess[size + row]))))
        return tuple(found)

    def _read(self, slot: Slot, snapshot: bytes) -> np.ndarray:
        return np.frombuffer(snapshot)[slot.offset - self.span.start :][: slot.size].reshape(slot.shape, order="F")

    @cached_property
    def _evaluate(self) -> ca.Function:
        """(z, states, inputs, parameters, times) -> (z, every variable)."""
        read = observe(self._system, self._names).values
        x, z, u, p, t = arguments = read.mx_in()
        values, solved = read(*arguments)
        return ca.Function("plan", [z, x, u, p, t], [solved, values]).mapaccum(self._horizon + 1)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_evaluate"}
