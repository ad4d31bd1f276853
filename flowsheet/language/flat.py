"""A block with its hierarchy, ports and units resolved: what the language hands to the compiler."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from flowsheet.common.signal import Signal


@dataclass(frozen=True, slots=True)
class Origin:
    """Where a user wrote an equation or a connection."""

    block: str  # dotted path; "" for the top block
    file: str
    line: int
    text: str = ""  # set for equations that no source line spells out, such as a connection's
    implicit: bool = False  # the residual of a correlation, which is only ever iterated on
    made_at: tuple[str, int] | None = None  # where the user made the block, if the equation is the library's

    @property
    def place(self) -> str:
        """The user's line, and then the library's."""
        if self.made_at is None:
            return f"{self.file}:{self.line}"
        return f"{self.made_at[0]}:{self.made_at[1]}, from the library's {os.path.basename(self.file)}:{self.line}"


@dataclass(frozen=True, slots=True)
class FlatEquation:
    """One scalar equation."""

    left: ca.SX
    right: ca.SX
    origin: Origin


@dataclass(frozen=True, slots=True)
class FlatSymbol:
    """One scalar variable, input or parameter. The symbol's name is the signal's dotted name."""

    symbol: ca.SX
    signal: Signal
    block: str
    explicit: bool = False  # the user gave this value, so it wins when aliases or constraints merge variables
    port: bool = False  # belongs to a port, so it is a poor choice of state or of name for a group of aliases
    hidden: bool = False  # the unknown of an implicit correlation, which needs no name if it has another
    place: tuple[str, int] | None = None  # where the user wrote its value
    is_start: bool = False  # that was given to a variable of a finished class; any other may be only a guess


@dataclass(frozen=True, slots=True)
class Change:
    """`symbol` stands for der(expression) per time unit of the top block, or next_value(expression) if discrete."""

    symbol: ca.SX
    expression: ca.SX


@dataclass(frozen=True, slots=True)
class FlatSetting:
    target: ca.SX
    value: ca.SX  # an auxiliary symbol


@dataclass(frozen=True, slots=True)
class FlatEvent:
    condition: ca.SX  # an auxiliary symbol
    written: ca.SX  # what that equals
    settings: list[FlatSetting]
    origin: Origin


@dataclass(frozen=True, slots=True)
class FlatDelay:
    """Three auxiliary symbols: `tap` is what `source` was a `time` ago. `origin` is that of their equation."""

    tap: ca.SX
    source: ca.SX
    time: ca.SX
    origin: Origin


@dataclass(frozen=True, slots=True)
class Connection:
    """An edge of the flowsheet drawing, between the dotted paths of two ports."""

    source: str
    target: str
    directed: bool


@dataclass(frozen=True, slots=True)
class Guess:
    """How to find the starts of `symbols`: they are `values`, or what `solve` makes of those."""

    symbols: list[ca.SX]
    values: list[ca.SX]
    nominal: float = 0.0
    iterate: bool = False  # the symbols stay unknowns of the solver
    solve: Callable[[tuple[float, ...]], tuple[NDArray[np.float64], bool]] | None = None

    @classmethod
    def of(cls, item: ca.SX, value: ca.SX, nominal: float = 0.0, iterate: bool = False) -> "Guess":
        """The guess that gives `item`, a symbol in another unit, the value."""
        (symbol,) = ca.symvar(item)
        scale, offset = (float(ca.substitute(part, symbol, 0)) for part in (ca.jacobian(item, symbol), item))
        return cls([symbol], [(value - offset) / scale], nominal / abs(scale), iterate)


@dataclass(frozen=True, slots=True)
class Assumption:
    """A condition without which the model's results do not hold."""

    condition: ca.SX
    message: str
    block: str
    place: tuple[str, int]  # where the user made that block


@dataclass(frozen=True, slots=True)
class Supply:
    """What enters a block other than in its streams."""

    block: str
    energy: ca.SX  # W
    flow: ca.SX  # counted as the block's streams are


@dataclass(frozen=True, slots=True)
class Stream:
    """The stream that leaves by an outlet."""

    source: str  # the dotted paths of the ports
    target: str  # "" if it leaves the plant
    circuits: tuple[str, str]  # at either end
    basis: str
    species: tuple[str, ...]


# In SI units, and NaN where the fluid has none. The composition follows them.
STREAM_QUANTITIES = ("flow", "mass flow", "energy flow", "temperature", "pressure", "vapour fraction")


@dataclass(frozen=True)
class FlatModel:
    """Scalar equations in scalar symbols. A parameter tied to an expression is an unknown with one more equation."""

    name: str
    time: ca.SX
    time_unit: str
    sample_time: float | None  # set for a discrete model
    unknowns: list[FlatSymbol]
    inputs: list[FlatSymbol]
    parameters: list[FlatSymbol]
    changes: list[Change]
    equations: list[FlatEquation]
    blocks: dict[str, str] = field(default_factory=dict)  # dotted path to class name
    connections: list[Connection] = field(default_factory=list)
    description: str = ""
    ties: list[Connection] = field(default_factory=list)  # from what is followed to what follows, by dotted path
    guesses: list[Guess] = field(default_factory=list)
    guessed_only: list[ca.SX] = field(default_factory=list)  # the roots that no equation needs
    assumptions: list[Assumption] = field(default_factory=list)
    supplies: list[Supply] = field(default_factory=list)
    streams: dict[Stream, list[ca.SX]] = field(default_factory=dict)  # each with its STREAM_QUANTITIES
    events: list[FlatEvent] = field(default_factory=list)
    delays: list[FlatDelay] = field(default_factory=list)
    auxiliary: list[ca.SX] = field(default_factory=list)  # the unknowns that those two bring, which have no public name
