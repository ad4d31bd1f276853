"""Functions of a model's variables by name, which outlive augmentation: its assumptions and its accounts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from flowsheet.common.errors import ModelError
from flowsheet.compiler.expressions import column, symbol_keys
from flowsheet.language.flat import FlatModel, Stream

Substitutes = Sequence[tuple[ca.SX, ca.SX]]  # for the symbols that have no name in the model


@dataclass(frozen=True, eq=False)
class Readout:
    """Expressions in the variables `names`, of which "time" may be one."""

    names: tuple[str, ...]
    function: ca.Function

    @classmethod
    def of(cls, expressions: Sequence[ca.SX], substitutes: Substitutes) -> "Readout":
        stacked = column(expressions)
        if substitutes and expressions:
            stacked = ca.substitute(stacked, *(column(side) for side in zip(*substitutes, strict=True)))
        symbols = ca.symvar(stacked)
        return cls(tuple(symbol.name() for symbol in symbols), ca.Function("readout", [column(symbols)], [stacked]))

    def __call__(self, values: Mapping[str, Any], count: int = 1) -> NDArray[np.float64]:
        """A row for each expression, and a column for each of the `count` values that every name has."""
        points = np.empty((count, len(self.names)))
        for place, name in enumerate(self.names):
            points[:, place] = values[name]
        results = np.empty((count, self.function.nnz_out(0)))
        buffer, evaluate = self.function.buffer()
        for point, result in zip(points, results, strict=True) if results.size else ():
            if point.size:
                buffer.set_arg(0, point.data)
            buffer.set_res(0, result.data)
            evaluate()
        return results.T


@dataclass(frozen=True, eq=False)
class Assumptions:
    """What the blocks and fluids take for granted."""

    conditions: Readout
    remarks: tuple[tuple[str, str, tuple[str, int]], ...]  # for each: the message, the block, and the user's line


@dataclass(frozen=True, eq=False)
class Accounts:
    """What the streams carry, and what the blocks take in besides."""

    streams: tuple[Stream, ...]
    carried: Readout  # the STREAM_QUANTITIES and the composition of each stream in turn
    supplied_to: tuple[str, ...]
    supplied: Readout  # the energy and the flow for each of those blocks in turn


def assumptions_of(flat: FlatModel, substitutes: Substitutes) -> Assumptions:
    rates = {change.symbol.element_hash() for change in flat.changes}
    conditions = [one.condition for one in flat.assumptions]
    if conditions and not rates.isdisjoint(symbol_keys(column(conditions))):
        raise ModelError("assume() cannot hold a der() or a next_value(). Give that a Variable of its own.")
    remarks = tuple((one.message, one.block, one.place) for one in flat.assumptions)
    return Assumptions(Readout.of(conditions, substitutes), remarks)


def accounts_of(flat: FlatModel, substitutes: Substitutes) -> Accounts:
    carried = [item for items in flat.streams.values() for item in items]
    supplied = [item for supply in flat.supplies for item in (supply.energy, supply.flow)]
    rates = [(change.symbol, ca.SX(0)) for change in flat.changes] if supplied else []  # accounts are drawn at rest
    blocks = tuple(supply.block for supply in flat.supplies)
    return Accounts(
        tuple(flat.streams), Readout.of(carried, substitutes), blocks, Readout.of(supplied, [*substitutes, *rates])
    )
