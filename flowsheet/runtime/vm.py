"""Run a program's operations in CasADi's virtual machine, with no compiler."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from flowsheet.program.operations import Call, Host, Operation, Repeat, Solve
from flowsheet.program.program import Program
from flowsheet.solvers.qp import bind_solver

Routine = Callable[[], object]


class Interpreter:
    """Binds operations to one array, so that running them moves no data through Python."""

    def __init__(self, program: Program, data: NDArray[np.float64]) -> None:
        self._flat = {name: data[slot.span] for name, slot in program.slots.items()}
        self._views = program.views(data)
        self._bound: dict[int, Routine] = {}

    def bind(self, operations: Sequence[Operation]) -> Routine:
        """A function that runs `operations` in order."""
        for operation in operations:
            if id(operation) not in self._bound:
                self._bound[id(operation)] = self._bind_one(operation)
        return in_order([self._bound[id(operation)] for operation in operations])

    def _bind_one(self, operation: Operation) -> Routine:
        match operation:
            case Call():
                return self._bind_call(operation)
            case Solve():
                return bind_solver(operation, self._views)
            case Repeat():
                return partial(repeat, self._flat[operation.flag], operation.limit, self.bind(operation.body))
            case Host():
                return partial(operation.action, self._views)

    def _bind_call(self, call: Call) -> Routine:
        buffer, evaluate = call.function.buffer()
        for index, name in enumerate(call.reads):
            if self._flat[name].size:
                buffer.set_arg(index, self._flat[name].data)
        for index, name in enumerate(call.outputs):
            buffer.set_res(index, self._flat[name].data)
        copies = [(self._flat[source].data, self._flat[target].data) for source, target in call.copies]

        # `evaluate` holds a bare pointer to the buffer, which the default argument keeps alive.
        def run(buffer: object = buffer) -> None:
            evaluate()
            for source, target in copies:
                target[:] = source

        return run


def in_order(parts: Sequence[Routine]) -> Routine:
    """One function that calls each of `parts`."""

    def run() -> None:
        for part in parts:
            part()

    return parts[0] if len(parts) == 1 else run


def repeat(flag: NDArray[np.float64], limit: int, body: Routine) -> None:
    """The Repeat operation."""
    for _ in range(limit):
        if flag[0] == 0:
            return
        body()
