"""The one description that the virtual machine, the compiled backend and the exported C all run."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from flowsheet.program.dataflow import check_reads
from flowsheet.program.operations import Call, Operation, walk
from flowsheet.program.slots import Assignments, Role, Slot, Symbol, one_by_one

Group = TypeVar("Group", bound=tuple[Any, ...])


class Program:
    """Slots and routines. A stage declares its slots, keeps their symbols, and assigns expressions to them."""

    def __init__(self) -> None:
        self.slots: dict[str, Slot] = {}
        self.routines: dict[str, tuple[Operation, ...]] = {}
        self.start = np.zeros(0)  # the flat array before the first step
        # A digest of its C and the size of the work array, once compiled, so that a copy need not generate C again.
        self.compiled: tuple[str, int] | None = None
        self.symbols: dict[str, Symbol] = {}

    def declare(
        self,
        name: str,
        role: Role,
        start: ArrayLike,
        *,
        labels: Iterable[str] = (),
        units: Iterable[str] = (),
        description: str = "",
        added: int = 0,
    ) -> Symbol:
        """Add a slot with the shape and first value of `start`, and return its symbol. `name` is a C identifier."""
        if name in self.slots:
            raise ValueError(f"The slot {name!r} is declared twice.")
        value = np.asarray(start, dtype=float)
        rows, columns = value.shape if value.ndim == 2 else (value.size, 1)
        self.slots[name] = Slot(
            name, role, (rows, columns), self.start.size, tuple(labels), tuple(units), description, added
        )
        self.start = np.concatenate([self.start, value.ravel(order="F")])
        self.symbols[name] = Symbol(self.slots[name])
        return self.symbols[name]

    def scratch(self, name: str, like: ca.MX | ArrayLike = 0.0) -> Symbol:
        """A scratch slot with the shape of `like`."""
        return self.declare(name, "scratch", np.zeros(getattr(like, "shape", ())))

    def scratches(self, name: str, like: Group) -> Group:
        """A named tuple of the same kind as `like`, with a scratch slot for each of its parts."""
        parts = zip(like._fields, like, strict=True)  # type: ignore[attr-defined]
        declared = (
            (self.scratches if isinstance(one, tuple) else self.scratch)(f"{name}_{k}", one) for k, one in parts
        )
        return type(like)(*declared)

    def assign(self, name: str, values: Assignments, *, expand: bool = False) -> Call:
        """The operation that sets slots to expressions, all at once.

        `expand` turns matrix operations into scalar ones: faster on small problems, but the code grows with the work.
        """
        expressions = {}
        for symbol, value in one_by_one(values):
            slot = self.slots[symbol.slot.name]
            if slot.role == "constant" or (value.shape != slot.shape and (value.numel() or slot.size)):
                raise ValueError(f"The {slot.role} {slot.name!r} has shape {slot.shape}, and its value {value.shape}.")
            if value.numel():
                expressions[slot.name] = value
        used = {symbol.name() for symbol in ca.symvar(ca.veccat(ca.MX(), *expressions.values()))}
        reads = tuple(slot for slot in self.slots if slot in used)
        function = ca.Function(name, [self.symbols[slot] for slot in reads], list(expressions.values()))
        outputs = tuple(self._shadow(target) if target in used else target for target in expressions)
        copies = tuple(pair for pair in zip(outputs, expressions, strict=True) if pair[0] != pair[1])
        raises = tuple(
            slot for slot, one in expressions.items() if one.is_scalar() and one.is_constant() and float(one)
        )
        return Call(function.expand(name, {"cse": True}) if expand else function, reads, outputs, copies, raises)

    def pose(self, name: str, values: Assignments) -> Call:
        """As `assign`, for the parts of a solver's problem, which are constants until they are posed."""
        self._recast((symbol.slot.name for symbol, _ in one_by_one(values)), "constant", "scratch")
        return self.assign(name, values)

    def keep(self, operations: Sequence[Operation]) -> None:
        """Let what the `operations` write outlast a routine, so that the next need not run them again."""
        self._recast((slot for operation in walk(operations) for slot in operation.writes), "scratch", "cache")

    def routine(self, name: str, operations: Sequence[Operation]) -> None:
        """Add an entry point."""
        check_reads(name, operations, self.slots)
        self.routines[name], self.compiled = tuple(operations), None

    def operations(self) -> Iterator[Operation]:
        """Every operation of every routine, those inside a Repeat too."""
        return walk([operation for routine in self.routines.values() for operation in routine])

    def views(self, data: NDArray[np.float64]) -> dict[str, NDArray[np.float64]]:
        return {name: slot.view(data) for name, slot in self.slots.items()}

    def _recast(self, names: Iterable[str], old: Role, new: Role) -> None:
        for name in names:
            if self.slots[name].role == old:
                self.slots[name] = self.symbols[name].slot = replace(self.slots[name], role=new)

    def _shadow(self, target: str) -> str:
        # A CasADi function may write an output before it has read all its inputs.
        name = f"{target}_next"
        if name not in self.slots:
            self.scratch(name, self.symbols[target])
        return name

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "symbols": {}}
