"""Typical sizes of the variables and equations.

A declared nominal stands. Otherwise the size is the value at the start, unless that is zero or a trace of the size
that would be guessed from zero. States, tears and inputs are sized first, and what is computed from them afterwards.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from flowsheet.common.signal import Signal
from flowsheet.compiler.guessing import Guesser, usable
from flowsheet.compiler.influence import Array, Influence
from flowsheet.compiler.problem import Equation, Quantity
from flowsheet.compiler.reach import either, row_max
from flowsheet.compiler.structure import Basis
from flowsheet.compiler.system import column_of

_TRACE = 1e-5
_TRACE_OF_RANGE = 2e-6  # bounds are weaker evidence, and a feed may well hold a few ppm
_SEARCHES = 3  # one trace may hide another, and a start that proves right may clear another


class Scaling:
    """The size of every quantity, and of the residuals that tears are solved from."""

    @np.errstate(all="ignore")
    def __init__(self, influence: Influence) -> None:
        signals, guesser = [quantity.signal for quantity in influence.free], Guesser(influence)
        start, sizes = _free_sizes(guesser, column_of(signals), column_of(signals, "nominal"))
        values, slopes = influence.local(start)
        probed, probed_slopes = influence.local(guesser.probe(start, either(sizes, guesser.default)))
        found = _with_computed(influence.quantities, sizes, (values, slopes), (probed, probed_slopes))
        self._sizes = {
            quantity: _size(quantity.signal, size, value)
            for quantity, size, value in zip(influence.quantities, found, values.tolist(), strict=False)
        }
        count = len(found)
        unknowns = np.array([size * (quantity.role == "unknown") for quantity, (size, _) in self._sizes.items()])
        terms = either(row_max(abs(probed_slopes[count:, :count]) * unknowns), 1.0)
        self._residuals = dict(zip(influence.residuals, terms.tolist(), strict=True))

    def nominal(self, quantity: Quantity) -> float:
        """A positive typical size."""
        return self._sizes[quantity][0]

    def basis(self, quantity: Quantity) -> Basis:
        """Where that size comes from."""
        return self._sizes[quantity][1]

    def residual(self, equation: Equation) -> float:
        """The size of an equation's largest term in an unknown."""
        return self._residuals[equation]


def _size(signal: Signal, found: float, start: float) -> tuple[float, Basis]:
    bound = max(abs(signal.min), abs(signal.max)) or np.inf
    if signal.nominal:
        return signal.nominal, "declared"
    if not found:
        return bound if bound < np.inf else 1.0, "guessed"
    return min(found, bound), "from the start" if found == abs(start) else "guessed"


def _free_sizes(guesser: Guesser, start: Array, declared: Array) -> tuple[Array, Array]:
    """The start with its traces made zero, and the sizes. An input that starts at zero is sized by its range."""
    ranges = np.where(guesser.inputs & np.isfinite(guesser.bound), guesser.bound, 0.0)

    def guess(start: Array) -> Array:
        return guesser.guess(start, either(declared, either(np.abs(start), ranges)))

    start = np.where(usable(np.abs(start)) & ((declared > 0) | (np.abs(start) >= _TRACE_OF_RANGE * ranges)), start, 0.0)
    sizes, tried = guess(start), declared > 0
    for _ in range(_SEARCHES):
        if not (suspects := guesser.hasty(start, sizes) & ~tried).any():
            break
        tried = tried | suspects
        for _ in range(_SEARCHES):
            from_zero = guess(zeroed := np.where(suspects, 0.0, start))
            traces = suspects & (np.abs(start) < _TRACE * from_zero)
            if (traces == suspects).all():
                start, sizes = zeroed, from_zero
                break
            if not (suspects := traces).any():
                break
    return start, sizes


def _with_computed(
    quantities: Sequence[Quantity], free: Array, start: tuple[Array, csr_array], probe: tuple[Array, csr_array]
) -> list[float]:
    """A computed value that is a trace of its largest term at the start gets that term's size at the probe."""
    (values, slopes), (probed, probed_slopes) = start, probe
    ends, columns = slopes.indptr.tolist(), slopes.indices.tolist()
    here, there = np.abs(slopes.data).tolist(), np.abs(probed_slopes.data).tolist()
    sizes = free.tolist()
    for row, quantity in enumerate(quantities[len(sizes) :], len(sizes)):
        entries, size = range(ends[row], ends[row + 1]), abs(values[row])
        if size <= _TRACE * max((here[entry] * sizes[columns[entry]] for entry in entries), default=0.0):
            size = max([abs(probed[row]), *(there[entry] * sizes[columns[entry]] for entry in entries)])
        sizes.append(quantity.signal.nominal or (float(size) if usable(size) else 0.0))
    return sizes
