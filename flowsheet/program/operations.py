"""The four kinds of operation. They know slots by name, as those who store, export and run a program do."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass

import casadi as ca

from flowsheet.program.slots import Symbol, Views

# What a solver leaves in its status slot.
SOLVED, ITERATION_LIMIT, INFEASIBLE, BAD_NUMBERS = range(4)


@dataclass(frozen=True)
class Call:
    """Evaluate `function` from slots to slots, then make each (source, target) copy. It reads none of its outputs."""

    function: ca.Function
    reads: tuple[str, ...]
    outputs: tuple[str, ...]
    copies: tuple[tuple[str, str], ...] = ()
    raises: tuple[str, ...] = ()  # the flags that it sets to a constant other than zero

    @property
    def writes(self) -> tuple[str, ...]:
        return (*self.outputs, *(target for _, target in self.copies))


@dataclass(frozen=True)
class Solve:
    """Solve a dense convex QP. Every field but `solver` names a slot.

        min 1/2 x' hessian x + gradient' x + sum_i penalty_i * (violation of row i)
        lower <= x <= upper,   row_lower <= rows x <= row_upper

    A penalty of infinity makes its row hard. `multipliers` (bounds, then rows; positive at an upper limit) is also the
    warm start. `status` becomes SOLVED, ITERATION_LIMIT, INFEASIBLE or BAD_NUMBERS. The problem's slots are only read.
    """

    hessian: str
    gradient: str
    lower: str
    upper: str
    rows: str
    row_lower: str
    row_upper: str
    penalty: str
    solution: str
    multipliers: str
    status: str
    solver: str = "auto"

    @property
    def reads(self) -> tuple[str, ...]:
        return tuple(slot for slot in astuple(self)[:-1] if slot not in (self.solution, self.status))

    @property
    def writes(self) -> tuple[str, ...]:
        return self.solution, self.multipliers, self.status


@dataclass(frozen=True)
class Repeat:
    """Run `body` while the scalar slot `flag` is not zero, at most `limit` times. A limit of 1 is an `if`."""

    flag: str
    limit: int
    body: tuple["Operation", ...]
    writes = ()

    @property
    def reads(self) -> tuple[str, ...]:
        return (self.flag,)


@dataclass(frozen=True)
class Host:
    """Call a picklable Python `action` on the slots. A program that has one cannot be exported, for `reason`."""

    action: Callable[[Views], None]
    reason: str
    reads: tuple[str, ...] = ()
    writes: tuple[str, ...] = ()


Operation = Call | Solve | Repeat | Host


def repeat(flag: Symbol, limit: int, *body: Operation) -> Repeat:
    return Repeat(flag.slot.name, limit, body)


def when(flag: Symbol, *body: Operation) -> Repeat:
    return repeat(flag, 1, *body)


def walk(operations: Sequence[Operation]) -> Iterator[Operation]:
    """The operations, and those inside each Repeat."""
    for operation in operations:
        yield operation
        if isinstance(operation, Repeat):
            yield from walk(operation.body)
