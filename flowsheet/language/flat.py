"""A block with its hierarchy, ports and units resolved: what the language hands to the compiler."""

from dataclasses import dataclass, field

import casadi as ca

from flowsheet.common.signal import Signal


@dataclass(frozen=True, slots=True)
class Origin:
    """Where a user wrote an equation or a connection."""

    block: str  # dotted path; "" for the top block
    file: str
    line: int
    text: str = ""  # set for equations that no source line spells out, such as a connection's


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


@dataclass(frozen=True, slots=True)
class Change:
    """`symbol` stands for der(expression) per time unit of the top block, or next_value(expression) if discrete."""

    symbol: ca.SX
    expression: ca.SX


@dataclass(frozen=True, slots=True)
class Connection:
    """An edge of the flowsheet drawing, between the dotted paths of two ports."""

    source: str
    target: str
    directed: bool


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
