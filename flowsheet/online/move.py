"""What a controller's step returns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from flowsheet.common.names import UnknownName, unknown
from flowsheet.model.values import elements_of
from flowsheet.records.record import Record


@dataclass(frozen=True)
class Violation:
    """A plan takes `name` beyond `limit` from `time` to `until`, by `amount` at the worst."""

    name: str
    limit: float
    time: float
    until: float
    amount: float

    def __str__(self) -> str:
        return (
            f"{self.name} passes {self.limit:g} by up to {self.amount:.3g}, from time {self.time:g} to {self.until:g}"
        )


class PlanReader(Protocol):
    """Reads the bytes of the slots in `span`, as they were after a step."""

    span: slice

    def plan(self, snapshot: bytes) -> Record | None: ...

    def violations(self, snapshot: bytes) -> tuple[Violation, ...]: ...


class Move(Mapping[str, Any]):
    """The value to apply to each manipulated input, by name. A vector's bare name gives an array."""

    __slots__ = ("_plan", "_positions", "_reader", "_snapshot", "_status", "_values")

    def __init__(
        self,
        positions: Mapping[str, int],
        values: Sequence[float],
        status: str,
        reader: PlanReader | None,
        snapshot: bytes,
    ) -> None:
        self._positions, self._values, self._status = positions, values, status
        self._reader, self._snapshot = reader, snapshot
        self._plan: Record | None = None

    @property
    def status(self) -> str:
        """How the step went: "ok" when all is well."""
        return self._status

    @property
    def plan(self) -> Record | None:
        """Every variable over the horizon, from now on. None if the controller does not plan, or has no plan yet.

        A row's inputs are held until the next row. After a failed step this is what is left of the last good plan.
        """
        if self._plan is None and self._reader is not None:
            self._plan = self._reader.plan(self._snapshot)
        return self._plan

    @property
    def violations(self) -> tuple[Violation, ...]:
        """The soft limits that the plan cannot hold."""
        return () if self._reader is None else self._reader.violations(self._snapshot)

    def __getitem__(self, name: str) -> Any:
        try:
            return self._values[self._positions[name]]
        except KeyError:
            if elements := elements_of(name, self._positions):
                return np.array([self[element] for element in elements])
            raise unknown(name, self._positions, "manipulated input", UnknownName) from None

    def __iter__(self) -> Iterator[str]:
        return iter(self._positions)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"<Move {', '.join(f'{name}={value:.6g}' for name, value in self.items())}: {self._status}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Move, (self._positions, self._values, self._status, self._reader, self._snapshot)
