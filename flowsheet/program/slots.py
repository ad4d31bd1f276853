"""The places in a program's array, and the symbols by which its stages refer to them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

# memory: carried from step to step, and stored. tuning: changed by the user between steps. signal: written by the
# caller before a routine, and held until written again. result: read by the caller after it. scratch: worthless between
# routines. cache: kept between them, but never stored, as it can be computed again. constant: never written.
Role = Literal["memory", "tuning", "signal", "result", "scratch", "cache", "constant"]
Views = Mapping[str, NDArray[np.float64]]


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
    added: int = 0  # last rows that a checkpoint of version 1 lacks

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + self.size)

    @cached_property
    def cells(self) -> dict[str, int]:
        """The place in the array of each label's first number."""
        return {label: self.offset + row for row, label in enumerate(self.labels)}

    def view(self, data: NDArray[np.float64]) -> NDArray[np.float64]:
        """Its part of the array, to read or write: a vector for one column, otherwise a matrix."""
        return data[self.span] if self.shape[1] == 1 else data[self.span].reshape(self.shape, order="F")


class Symbol(ca.MX):
    """In an expression, what its `slot` holds when the operation starts. As a key of `Assignments`, the slot to set."""

    __hash__ = object.__hash__

    def __init__(self, slot: Slot) -> None:
        super().__init__(ca.MX.sym(slot.name, *slot.shape))
        self.slot = slot

    def __reduce__(self) -> tuple[Any, ...]:
        return Symbol, (self.slot,)

    def __deepcopy__(self, memo: object) -> "Symbol":
        return self


class Range(NamedTuple):
    low: Symbol
    high: Symbol


# New values by symbol. A tuple of symbols takes a tuple of values, and a plain number fills all that its key holds.
Assignments = dict[Any, ca.MX]


def one_by_one(values: Assignments) -> Iterator[tuple[Symbol, ca.MX]]:
    """Each symbol with its new value, as a dense expression."""
    for target, value in values.items():
        if isinstance(target, tuple):
            parts = value if isinstance(value, tuple | list) else [value] * len(target)
            yield from one_by_one(dict(zip(target, parts, strict=True)))
        elif isinstance(value, int | float):
            yield target, ca.densify(ca.repmat(ca.MX(value), *target.shape))
        else:
            yield target, ca.densify(ca.MX(value))
