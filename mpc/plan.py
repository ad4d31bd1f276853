"""Keep a step's plan, or fall back on the last one; and read a plan back by names."""

from functools import cached_property

import casadi as ca
import numpy as np

from flowsheet.compiler.system import names_of
from flowsheet.discrete.algebraic import observe
from flowsheet.online.guards import all_finite
from flowsheet.online.move import Violation
from flowsheet.online.status import Status
from flowsheet.records.record import Record
from flowsheet.runtime.program import ITERATION_LIMIT, SOLVED, Operation, Repeat
from mpc.problem import NEGLIGIBLE, Problem

_SNAPSHOT = ("parameters", "planned", "plan_time", "plan_states", "plan_inputs", "plan_excess", "algebraics")


def shifted(columns: ca.MX) -> ca.MX:
    """Without the first column, and with the last one twice."""
    end = columns.size2()
    return ca.horzcat(ca.horzsplit(columns, [0, 1, end])[1], ca.horzsplit(columns, [0, end - 1, end])[1])


def solver_outcome(status: ca.MX) -> ca.MX:
    """The step's status for a solver's."""
    failure = ca.if_else(status == ITERATION_LIMIT, int(Status.ITERATION_LIMIT), int(Status.SOLVER_FAILED))
    return (status != SOLVED) * failure


def candidate(problem: Problem, nodes: ca.MX, inputs: ca.MX, outputs: list[ca.MX]) -> dict[str, ca.MX]:
    """The slots in which a solver leaves its plan.

    It also sets `solved`, the present z, and `outcome`, a status; and `salvaged` if the plan is of use all the same.
    """
    tracked, limited, economic = outputs
    return {
        "new_states": nodes,
        "new_inputs": inputs,
        "new_errors": tracked - problem.targets(tracked),
        "new_excess": problem.excess(problem.soft_values(limited, economic)),
    }


def conclude(problem: Problem) -> list[Operation]:
    """The end of every step. It leaves `success` set."""
    slots, frame, size = problem.program, problem.frame, len(problem.limited) * problem.horizon
    solved = ca.logic_and(slots["usable"], ca.logic_or(slots["outcome"] == 0, slots["salvaged"]))
    success = ca.logic_and(solved, all_finite(*(slots[f"new_{name}"] for name in ("states", "inputs", "errors"))))
    limited, terminal = ca.vertsplit(slots["plan_excess"], [0, size, slots["plan_excess"].numel()])
    old_excess = ca.veccat(shifted(ca.reshape(limited, -1, problem.horizon)) if size else limited, terminal)
    excess = slots["new_excess"] * (ca.fabs(slots["new_excess"]) > ca.DM(NEGLIGIBLE * problem.soft_sizes))
    remark = ca.fmax((ca.norm_1(excess) > 0) * int(Status.LIMIT_VIOLATED), _saturated(problem) * int(Status.SATURATED))
    failure = ca.if_else(solved, int(Status.MODEL_FAILED), slots["outcome"])
    new = {"states": slots["new_states"], "inputs": slots["new_inputs"], "excess": excess, "time": slots["good_time"]}
    old = {name: shifted(slots[f"plan_{name}"]) for name in ("states", "inputs")}
    old |= {"excess": old_excess, "time": slots["good_time"]}
    kept = {"planned": 1, "algebraics": slots["solved"]}
    keep = slots.assign("keep_plan", {f"plan_{name}": value for name, value in new.items()} | kept)
    shift = slots.assign("shift_plan", {f"plan_{name}": value for name, value in old.items()})
    wanted = ca.if_else(slots["planned"], slots["plan_inputs"][frame.moved, 0], frame.previous)
    decide = slots.assign(
        "decide",
        {
            "success": success,
            "failure": 1 - success,
            "verdict": ca.if_else(success, ca.fmax(remark, slots["outcome"]), failure),
        },
    )
    return [
        decide,
        Repeat("success", 1, (keep,)),
        Repeat("failure", 1, (shift,)),
        frame.close(wanted, slots["verdict"]),
    ]


def _saturated(problem: Problem) -> ca.MX:
    """An input stays at a limit through the plan's second half, and most of the error is still there at its end."""
    slots, frame = problem.program, problem.frame
    if not problem.tracked:
        return ca.MX(0)
    late, margin = slots["new_inputs"][frame.moved, problem.horizon // 2 :], ca.DM(1e-6 * problem.input_sizes())
    mean = ca.sum2(late) / late.size2()
    at_limit = ca.norm_1(ca.logic_or(mean <= slots["input_min"] + margin, mean >= slots["input_max"] - margin)) > 0
    first, final = (ca.dot(slots["track"], slots["new_errors"][:, column] ** 2) for column in (0, -1))
    noticeable = ca.dot(slots["track"], ca.DM((1e-3 * frame.nominal(problem.tracked)) ** 2))
    return ca.logic_and(at_limit, final > ca.fmax(first / 4, noticeable))


class PlanReader:
    """Turns the slots that a move has copied into its plan and its violations."""

    def __init__(self, problem: Problem) -> None:
        self._system, self._dt, self._horizon = problem.system, problem.dt, problem.horizon
        self._soft, self._limited = problem.soft, problem.limited
        self._slots = {name: problem.program.slots[name] for name in (*_SNAPSHOT, "limit_min", "limit_max")}
        spans = [slot.span for slot in self._slots.values()]
        self.span = slice(min(span.start for span in spans), max(span.stop for span in spans))

    def plan(self, snapshot: bytes) -> Record | None:
        slots, system = self._unpack(snapshot), self._system
        if not slots["planned"]:
            return None
        times = slots["plan_time"].item() + self._dt * np.arange(self._horizon + 1)
        inputs = np.column_stack([slots["plan_inputs"], slots["plan_inputs"][:, -1]])
        arguments = (slots["algebraics"], slots["plan_states"], inputs, slots["parameters"], times[None, :])
        values = self._evaluate(*arguments)[1].full()
        names = names_of(system.variables)
        columns = dict(zip(names, values, strict=True))
        columns |= {name: columns[held] for name, held in system.controlled.items()}
        units = {signal.name: signal.unit for signal in system.variables}
        plan = Record(times, columns, units=units, time_unit=system.time_unit)
        plan._held = tuple(signal.name for signal in system.inputs)
        return plan

    def violations(self, snapshot: bytes) -> tuple[Violation, ...]:
        slots, found = self._unpack(snapshot), []
        excess, now, size = slots["plan_excess"].ravel(), slots["plan_time"].item(), len(self._limited) * self._horizon
        names = np.array(self._limited * self._horizon)
        # The rows after the first of a name are read at the interval's start.
        samples = (np.arange(self._horizon)[:, None] + (np.arange(len(self._limited)) < len(self._soft))).ravel()
        for row, name in enumerate(self._soft):
            for sign, limit in ((-1, "limit_min"), (1, "limit_max")):
                if (beyond := (names == name) & (sign * excess[:size] > 0)).any():
                    first, last = now + self._dt * samples[beyond].min(), now + self._dt * samples[beyond].max()
                    amount = np.abs(excess[:size][beyond]).max()
                    found.append(Violation(name, *map(float, (slots[limit][row, 0], first, last, amount))))
        end = now + self._dt * self._horizon
        for row in np.flatnonzero(excess[size:]).tolist():
            found.append(Violation(f"terminal_constraint[{row}]", 0.0, end, end, float(abs(excess[size + row]))))
        return tuple(found)

    def _unpack(self, snapshot: bytes) -> dict[str, np.ndarray]:
        data = np.frombuffer(snapshot)
        return {
            name: data[slot.offset - self.span.start :][: slot.size].reshape(slot.shape, order="F")
            for name, slot in self._slots.items()
        }

    @cached_property
    def _evaluate(self) -> ca.Function:
        """(z, states, inputs, parameters, times) -> (z, every variable)."""
        read = observe(self._system, names_of(self._system.variables)).values
        x, z, u, p, t = arguments = read.mx_in()
        values, solved = read(*arguments)
        return ca.Function("plan", [z, x, u, p, t], [solved, values]).mapaccum(self._horizon + 1)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_evaluate"}
