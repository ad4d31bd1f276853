"""An online algorithm as data: named slots in one flat array, and routines of pure functions between them.

The virtual machine, the compiled backend and the exported C all run this one description.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

# memory: carried from step to step. tuning: changed by the user between steps. signal: written by the caller before a
# routine, and held until written again. result: read by the caller after it. scratch: worthless between routines.
# constant: never written.
Role = Literal["memory", "tuning", "signal", "result", "scratch", "constant"]
Views = Mapping[str, NDArray[np.float64]]

# What a solver leaves in its status slot.
SOLVED, ITERATION_LIMIT, INFEASIBLE, BAD_NUMBERS = range(4)


@dataclass(frozen=True)
class Slot:
    """A dense column-major matrix of doubles at `offset` in the program's array."""

    name: str
    role: Role
    shape: tuple[int, int]
    offset: int
    labels: tuple[str, ...] = ()  # the user's name for each row
    units: tuple[str, ...] = ()
    description: str = ""

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + self.size)


@dataclass(frozen=True)
class Call:
    """Evaluate `function` from slots to slots, then make each (source, target) copy. No output is also an input."""

    function: ca.Function
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    copies: tuple[tuple[str, str], ...] = ()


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


@dataclass(frozen=True)
class Repeat:
    """Run `body` while the scalar slot `flag` is not zero, at most `limit` times. A limit of 1 is an `if`."""

    flag: str
    limit: int
    body: tuple["Operation", ...]


@dataclass(frozen=True)
class Host:
    """Call a picklable Python `action` on the slots. A program that has one cannot be exported, for `reason`."""

    action: Callable[[Views], None]
    reason: str


Operation = Call | Solve | Repeat | Host


class Program:
    """Slots and routines. `declare` slots, write CasADi expressions in their symbols, and `assign` those to slots."""

    def __init__(self) -> None:
        self.slots: dict[str, Slot] = {}
        self.routines: dict[str, tuple[Operation, ...]] = {}
        self.start = np.zeros(0)  # the flat array before the first step
        # A digest of its C and the size of the work array, once compiled, so that a copy need not generate C again.
        self.compiled: tuple[str, int] | None = None
        self._symbols: dict[str, ca.MX] = {}

    def declare(
        self,
        name: str,
        role: Role,
        start: ArrayLike,
        *,
        labels: Iterable[str] = (),
        units: Iterable[str] = (),
        description: str = "",
    ) -> ca.MX:
        """Add a slot with the shape and first value of `start`, and return its symbol. `name` is a C identifier."""
        if name in self.slots:
            raise ValueError(f"The slot {name!r} is declared twice.")
        value = np.asarray(start, dtype=float)
        rows, columns = value.shape if value.ndim == 2 else (value.size, 1)
        self.slots[name] = Slot(name, role, (rows, columns), self.start.size, tuple(labels), tuple(units), description)
        self.start = np.concatenate([self.start, value.ravel(order="F")])
        self._symbols[name] = ca.MX.sym(name, rows, columns)
        return self._symbols[name]

    def __getitem__(self, name: str) -> ca.MX:
        """The symbol for what a slot holds when an operation starts."""
        return self._symbols[name]

    def assign(self, name: str, values: Mapping[str, Any], *, expand: bool = False) -> Call:
        """The operation that sets slots to expressions, all at once. A slot that is new is declared as scratch.

        `expand` turns matrix operations into scalar ones: faster on small problems, but the code grows with the work.
        """
        expressions = {target: ca.densify(ca.MX(value)) for target, value in values.items()}
        for target, expression in expressions.items():
            if target not in self.slots:
                self.declare(target, "scratch", np.zeros(expression.shape))
            elif expression.shape != (shape := self.slots[target].shape) and (expression.numel() or 0 not in shape):
                raise ValueError(f"The slot {target!r} has shape {shape}, and its new value {expression.shape}.")
        expressions = {target: expression for target, expression in expressions.items() if expression.numel()}
        used = {symbol.name() for symbol in ca.symvar(ca.veccat(ca.MX(), *expressions.values()))}
        inputs = tuple(slot for slot in self.slots if slot in used)
        function = ca.Function(name, [self[slot] for slot in inputs], list(expressions.values()))
        outputs = tuple(self._shadow(target) if target in used else target for target in expressions)
        copies = tuple(pair for pair in zip(outputs, expressions, strict=True) if pair[0] != pair[1])
        return Call(function.expand(name, {"cse": True}) if expand else function, inputs, outputs, copies)

    def quadratic(self, name: str, variables: int, rows: int, solver: str = "auto") -> Solve:
        """Declare the slots of a QP, at first unbounded and with hard rows, and return the operation that solves it.

        Only the multipliers are memory, so a slot that is not assigned before each solve must never be assigned.
        """
        starts: dict[str, ArrayLike] = {
            "hessian": np.zeros((variables, variables)),
            "gradient": np.zeros(variables),
            "lower": np.full(variables, -np.inf),
            "upper": np.full(variables, np.inf),
            "rows": np.zeros((rows, variables)),
            "row_lower": np.full(rows, -np.inf),
            "row_upper": np.full(rows, np.inf),
            "penalty": np.full(rows, np.inf),
            "solution": np.zeros(variables),
            "multipliers": np.zeros(variables + rows),
            "status": 0.0,
        }
        for part, start in starts.items():
            self.declare(f"{name}_{part}", "memory" if part == "multipliers" else "scratch", start)
        return Solve(**{part: f"{name}_{part}" for part in starts}, solver=solver)

    def routine(self, name: str, operations: Sequence[Operation]) -> None:
        """Add an entry point."""
        self.routines[name], self.compiled = tuple(operations), None

    def operations(self) -> Iterator[Operation]:
        """Every operation of every routine, those inside a Repeat too."""
        pending = [operation for routine in self.routines.values() for operation in routine]
        for operation in pending:
            yield operation
            if isinstance(operation, Repeat):
                pending.extend(operation.body)

    def views(self, data: NDArray[np.float64]) -> dict[str, NDArray[np.float64]]:
        """Each slot as a writable view of `data`: a vector for one column, otherwise a matrix."""
        return {
            name: data[slot.span] if slot.shape[1] == 1 else data[slot.span].reshape(slot.shape, order="F")
            for name, slot in self.slots.items()
        }

    def _shadow(self, target: str) -> str:
        # A CasADi function may write an output before it has read all its inputs.
        name = f"{target}_next"
        if name not in self.slots:
            self.declare(name, "scratch", np.zeros(self.slots[target].shape))
        return name

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_symbols": {}}
