"""What the compiler keeps of its work, for reports, drawings and error messages."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import casadi as ca

from flowsheet.compiler.expressions import column, scalars
from flowsheet.compiler.readouts import Accounts, Assumptions
from flowsheet.compiler.source import Source
from flowsheet.language.flat import Connection, Origin

Basis = Literal["guessed", "from the start", "declared"]


class Step(NamedTuple):
    """One sorted equation."""

    unknown: str  # what it is solved for; for a residual, one of its loop's tear variables
    origin: Origin
    block: int  # steps that are solved together share this number
    residual: bool
    order: int  # how often index reduction differentiated it


class Sorted(NamedTuple):
    """The sorted equations in symbols, one entry for each step."""

    left: list[ca.SX]
    right: list[ca.SX]
    value: list[ca.SX]  # of the step's unknown, or of its residual


@dataclass(frozen=True, eq=False)
class Structure:
    """Plain data and CasADi functions only, so that it pickles. It refers to the system by names alone."""

    description: str
    names: tuple[str, ...]  # of every symbol; the argument of `sorted_equations`
    known: int  # so many names come first and can be read from the system; then comes time
    steps: tuple[Step, ...]
    sorted_equations: ca.Function  # -> (left, right, value), for `steps`
    demoted: tuple[str, ...]  # differentiated by the user, but fixed by constraints and so not states
    started: frozenset[str]  # the states that the user gave a start
    bases: Mapping[str, Basis]  # of each variable's and input's nominal size
    state_blocks: tuple[str, ...]  # the block of each state
    blocks: Mapping[str, str]
    connections: tuple[Connection, ...]
    notes: tuple[str, ...]  # what index reduction assumed
    ties: tuple[Connection, ...]
    assumptions: Assumptions
    accounts: Accounts
    held: tuple[str, ...]  # the inputs and parameters inside der(), whose rates count as zero
    choice_may_end: bool  # of the states
    source: Source | None  # kept where either of these two calls for it

    def symbols(self) -> list[ca.SX]:
        """Fresh symbols that carry the names."""
        return [ca.SX.sym(name) for name in self.names]

    def sorted(self, symbols: list[ca.SX]) -> Sorted:
        """The equations of `steps`."""
        return Sorted(*map(scalars, self.sorted_equations(column(symbols))))
