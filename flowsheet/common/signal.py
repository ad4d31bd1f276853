"""What is known about one named scalar of a model."""

from dataclasses import dataclass
from math import inf


@dataclass(frozen=True, slots=True)
class Signal:
    """One scalar variable, input or parameter. Numbers are in `unit`."""

    name: str
    unit: str = ""
    value: float = 0.0  # a state's start, an algebraic variable's guess, an input's or parameter's value
    min: float = -inf
    max: float = inf
    nominal: float = 0.0  # typical size, for scaling; 0 until it is declared or the compiler has chosen it
    description: str = ""
