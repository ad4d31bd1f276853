"""What an estimator returns."""

import struct
from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from flowsheet.common.errors import ModelError
from flowsheet.common.names import UnknownName, listing
from flowsheet.compiler.system import System, names_of
from flowsheet.discrete.algebraic import observe
from flowsheet.model.model import Model, system_of
from flowsheet.model.values import members
from flowsheet.online.estimator_slots import EstimatorSlots, Piece
from flowsheet.online.status import STATUS_NAMES

Array = NDArray[np.float64]

_double_at = struct.Struct("d").unpack_from


class Verdict(IntEnum):
    """What a correction did with one sensor's reading."""

    MISSING = 0
    USED = 1
    OUTLIER = 2
    BAD = 3


def reader_with_std(system: System, names: Sequence[str]) -> ca.Function:
    """(x, z, u, p, t, covariance) -> the named variables, and their standard deviations by linearisation."""
    jacobians = observe(system, names).jacobians
    point, covariance = jacobians.mx_in(), ca.MX.sym("covariance", len(system.states), len(system.states))
    values, _, slopes, _ = jacobians(*point)
    variances = ca.densify(ca.sum2((slopes @ covariance) * slopes))
    # An infinite slope, as of sqrt(level) in an empty tank, leaves the spread unknown.
    spread = ca.if_else(variances < np.inf, ca.sqrt(ca.fmax(variances, 0)), np.inf)
    return ca.Function("read", [*point, covariance], [values, spread])


class Layout:
    """Where things are in the piece of an estimator's array that each of its estimates copies."""

    def __init__(self, model: Model, slots: EstimatorSlots) -> None:
        spans = [symbol.slot.span for symbol in slots.piece]
        self.model, self.system, self.span = model, system_of(model), slice(first := spans[0].start, spans[-1].stop)
        self.parts = Piece(*(slice(span.start - first, span.stop - first) for span in spans))
        self.states, self.sensors = names_of(self.system.states), slots.sensors.names
        self.state_bytes = {name: 8 * (self.parts.state.start + row) for row, name in enumerate(self.states)}
        self.whole = slots.system if self.system.hybrid else self.system  # with the hidden states
        self._readers: dict[tuple[str, ...], ca.Function] = {}

    def reader(self, names: Sequence[str]) -> ca.Function:
        """A piece -> the named variables and their standard deviations."""
        if (key := tuple(names)) not in self._readers:
            piece, n = ca.MX.sym("piece", self.span.stop - self.span.start), len(self.whole.states)
            at = Piece(*ca.vertsplit(piece, [0, *(part.stop for part in self.parts)]))
            point = [at.state, at.algebraics, at.held_inputs, at.parameters, at.time]
            arguments = [*point, ca.reshape(at.covariance, n, n)]
            self._readers[key] = ca.Function("read", [piece], reader_with_std(self.whole, key).call(arguments))
        return self._readers[key]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_readers": {}}


class Estimate(Mapping[str, Any]):
    """An estimator's result at one time. It never changes.

    It iterates over the states, and `estimate[name]` reads any variable of the model. A vector's bare name gives an
    array.
    """

    __slots__ = ("_bytes", "_layout")

    def __init__(self, layout: Layout, piece: bytes) -> None:
        self._layout = layout
        self._bytes = piece

    def __getitem__(self, name: str) -> Any:
        try:
            return _double_at(self._bytes, self._layout.state_bytes[name])[0]
        except KeyError:
            pass
        return self._read(name, 0)

    def __contains__(self, name: object) -> bool:
        return name in self._layout.system.positions

    def __iter__(self) -> Iterator[str]:
        return iter(self._layout.states)

    def __len__(self) -> int:
        return len(self._layout.states)

    def std(self, name: str) -> Any:
        """The standard deviation of any variable; by linearisation for one that is not a state."""
        if name in self._layout.state_bytes:
            row = self._layout.states.index(name)
            return float(np.sqrt(self.covariance[row, row]))
        return self._read(name, 1)

    @property
    def covariance(self) -> Array:
        """The covariance of the states' errors, in the order of `model.states`."""
        whole = self._numbers[self._layout.parts.covariance].reshape(len(self._layout.whole.states), -1)
        return whole[: len(self), : len(self)]

    @property
    def status(self) -> str:
        """How the step went: "ok", or the gravest thing that happened in it."""
        return STATUS_NAMES[_double_at(self._bytes, 0)[0]]

    @property
    def time(self) -> float:
        """The estimator's clock, which starts at zero."""
        return _double_at(self._bytes, 8)[0]

    @property
    def model(self) -> Model:
        """The model whose states these are."""
        return self._layout.model

    @property
    def innovations(self) -> dict[str, float]:
        """Reading minus prediction, for each sensor that this step used."""
        numbers, parts = self._numbers, self._layout.parts
        rows = zip(self._layout.sensors, numbers[parts.innovations].tolist(), numbers[parts.verdicts], strict=True)
        return {name: innovation for name, innovation, verdict in rows if verdict == Verdict.USED}

    @property
    def rejected(self) -> tuple[str, ...]:
        """The sensors whose readings this step left out, as outliers or as not numbers."""
        rows = zip(self._layout.sensors, self._numbers[self._layout.parts.verdicts].tolist(), strict=True)
        return tuple(name for name, verdict in rows if verdict > Verdict.USED)

    @property
    def nis(self) -> float:
        """The normalised innovation squared. In a well tuned filter it averages the number of readings used."""
        return float(self._numbers[self._layout.parts.nis][0])

    @property
    def log_likelihood(self) -> float:
        """The log of the probability density of this step's readings, given all earlier ones."""
        return float(self._numbers[self._layout.parts.log_likelihood][0])

    @property
    def _state(self) -> Array:
        return np.frombuffer(self._bytes, float, len(self._layout.states), 16)

    @property
    def _numbers(self) -> Array:
        return np.frombuffer(self._bytes)

    def _read(self, name: str, output: int) -> Any:
        try:
            names = members(self._layout.system, name, "estimate")
        except ModelError as error:
            raise UnknownName(error) from None
        values = self._layout.reader(names)(self._numbers)[output].full().ravel()
        return float(values[0]) if name in self else values

    def __reduce__(self) -> tuple[Any, ...]:
        return Estimate, (self._layout, self._bytes)

    def __repr__(self) -> str:
        shown = listing(f"{name} = {self[name]:.6g} ± {self.std(name):.2g}" for name in self).replace("'", "")
        return f"<Estimate at time {self.time:g}, {self.status}: {shown}>"
