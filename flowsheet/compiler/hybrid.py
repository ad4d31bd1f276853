"""What a system keeps of its events and dead times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from flowsheet.compiler.expressions import column, scalars
from flowsheet.compiler.text import block_text
from flowsheet.language.flat import Origin


class Event(NamedTuple):
    condition: str  # as text
    origin: Origin
    rows: tuple[int, ...]  # the states that it sets

    def __str__(self) -> str:
        return f"when({self.condition}), in {block_text(self.origin.block)}, {self.origin.place}"


class Delay(NamedTuple):
    """In the system's own equations it takes no time: one algebraic variable equals its source."""

    tap: int  # that variable's row, and that of its residual
    origin: Origin
    longest: float  # as its time's declaration bounds it

    def __str__(self) -> str:
        return f"the dead time in {block_text(self.origin.block)}, {self.origin.place}"


class Parts(NamedTuple):
    """Columns of expressions."""

    conditions: ca.SX  # one for each event
    values: ca.SX  # for the rows of each event in turn
    sources: ca.SX  # one for each delay
    times: ca.SX  # likewise
    doubts: ca.SX  # conditions under which a sampled form no longer stands for the model


@dataclass(frozen=True, eq=False)
class Hybrid:
    events: tuple[Event, ...]
    delays: tuple[Delay, ...]
    held: tuple[int, ...]  # the states that only events change
    function: ca.Function  # SX, (x, z, u, p, t) -> Parts
    hidden: int = 0  # how many states a sampled form has added, the events' latches last

    def at(self, arguments: Sequence[ca.SX]) -> Parts:
        return Parts(*self.function.call(list(arguments)))

    def rewritten(self, arguments: Sequence[ca.SX], parts: Parts) -> "Hybrid":
        """The same events and delays, with these expressions in new arguments."""
        return replace(self, function=function_of(arguments, parts))

    def fired(self, x: ca.SX, firing: ca.SX, values: ca.SX) -> ca.SX:
        """The states after the events that are `firing`. Where two set one state, the later one wins."""
        states, remaining = scalars(x), iter(scalars(values))
        for event, fires in zip(self.events, scalars(firing), strict=True):
            for row in event.rows:
                states[row] = ca.if_else(fires, next(remaining), states[row])
        return column(states)


def function_of(arguments: Sequence[ca.SX], parts: Parts) -> ca.Function:
    results = [ca.densify(ca.SX(part)) for part in parts]
    return ca.Function("hybrid", list(arguments), results, list("xzupt"), list(Parts._fields))
