"""The compiler's result, on which everything after it is built."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from flowsheet.common.names import unknown
from flowsheet.common.signal import Signal
from flowsheet.compiler.hybrid import Delay, Event, Hybrid
from flowsheet.compiler.structure import Structure


def names_of(signals: Sequence[Signal]) -> tuple[str, ...]:
    return tuple(signal.name for signal in signals)


def column_of(signals: Sequence[Signal], attribute: str = "value") -> NDArray[np.float64]:
    """One numeric attribute of each signal: "value", "min", "max" or "nominal"."""
    return np.array([getattr(signal, attribute) for signal in signals], dtype=float)


def functions_of(arguments: list[ca.SX], rhs: ca.SX, residual: ca.SX, values: ca.SX) -> tuple[ca.Function, ca.Function]:
    """A system's `dynamics` and `outputs`."""
    return (
        ca.Function("dynamics", arguments, [ca.densify(rhs), ca.densify(residual)], list("xzupt"), ["rhs", "residual"]),
        ca.Function("outputs", arguments, [ca.densify(values)], list("xzupt"), ["values"]),
    )


@dataclass(frozen=True, eq=False)
class System:
    """A semi-explicit index-1 system, in the user's units:

        der(x) = rhs(x, z, u, p, t)    (the next x, if discrete)
             0 = residual(x, z, u, p, t)

    A static system has no x. z holds only the tear variables of algebraic loops. Every signal has a positive nominal.
    """

    name: str
    kind: Literal["continuous", "discrete", "static"]
    time_unit: str
    sample_time: float | None
    states: tuple[Signal, ...]
    algebraics: tuple[Signal, ...]
    inputs: tuple[Signal, ...]
    parameters: tuple[Signal, ...]
    variables: tuple[Signal, ...]  # every name that can be read: states, eliminated ones, inputs and parameters too
    dynamics: ca.Function  # SX, (x, z, u, p, t) -> (rhs, residual), dense columns
    outputs: ca.Function  # SX, (x, z, u, p, t) -> `variables`, a dense column
    # Set by augmentation: the variable to use in place of a name, when a sensor reads it or a controller holds it.
    sensed: Mapping[str, str] = field(default_factory=dict)
    controlled: Mapping[str, str] = field(default_factory=dict)
    # Set by augmentation: standard deviations that an estimator takes for added states when the user gives none.
    default_initial_std: Mapping[str, float] = field(default_factory=dict)
    default_process_noise: Mapping[str, float] = field(default_factory=dict)  # accumulated over one sample
    # Starts that were given to computed variables, each with the states that it sets.
    computed_starts: Mapping[str, tuple[float, tuple[str, ...]]] = field(default_factory=dict)
    constraints: ca.Function | None = None  # (x, z, u, p, t) -> what must stay zero, in a `Form` with all states
    hybrid: Hybrid | None = None  # events and dead times, which the equations above leave out
    structure: Structure | None = None  # sorted equations and their origins, for reports and errors

    @cached_property
    def positions(self) -> dict[str, int]:
        """Each name's place in `variables`."""
        return {signal.name: position for position, signal in enumerate(self.variables)}

    def signal(self, name: str, what: str = "variable") -> Signal:
        """The declaration of any variable, input or parameter."""
        if name not in self.positions:
            raise unknown(name, self.positions, what)
        return self.variables[self.positions[name]]

    def symbols(self) -> list[ca.SX]:
        """Fresh (x, z, u, p, t)."""
        return [ca.SX.sym(name, self.dynamics.size1_in(index)) for index, name in enumerate("xzupt")]

    @property
    def events(self) -> tuple[Event, ...]:
        return self.hybrid.events if self.hybrid else ()

    @property
    def delays(self) -> tuple[Delay, ...]:
        return self.hybrid.delays if self.hybrid else ()

    def hybrid_in(self, arguments: Sequence[ca.SX], own: Sequence[ca.SX]) -> Hybrid | None:
        """The `hybrid` of a system in new `arguments`, where this one's are the expressions `own`."""
        return self.hybrid and self.hybrid.rewritten(arguments, self.hybrid.at(own))

    def reader(self, names: Sequence[str], what: str = "variable") -> ca.Function:
        """An SX function (x, z, u, p, t) -> the named variables, as a dense column."""
        rows = [self.positions[self.signal(name, what).name] for name in names]
        arguments = self.symbols()
        values = self.outputs(*arguments)[rows] if rows else ca.SX(0, 1)
        return ca.Function("read", arguments, [ca.densify(values)], list("xzupt"), ["values"])
