"""The sorted equations in numbers: their values and sparse slopes at any point."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, eye_array

from flowsheet.compiler.expressions import ZERO, column
from flowsheet.compiler.problem import Quantity
from flowsheet.compiler.slopes import Slopes
from flowsheet.compiler.tearing import Torn

Array = NDArray[np.float64]
Labels = NDArray[np.int_]
Mask = NDArray[np.bool_]

# What is computed from more quantities than this passes on its value but no slopes, which would fill the matrix.
_HUB = 100
_LOOPS_IN_A_ROW = 4  # slopes are followed through so many


class Balances(NamedTuple):
    """One for each unknown that is free: a state's rate of change, or a residual of a tear's loop."""

    values: Array
    slopes: csr_array  # by the free quantities, through all that is computed from them


class Influence:
    """A point gives the `free` quantities: states, tears, inputs, parameters and time. What is not finite counts as 0.

    The rows of the local slopes are the `quantities`, each by those in its formula, and then the `residuals`.
    """

    def __init__(
        self, free: Sequence[Quantity], blocks: Sequence[Torn], inlined: Callable[[ca.SX], ca.Function], discrete: bool
    ) -> None:
        assignments = [assignment for block in blocks for assignment in block.assignments]
        self.free, self.quantities = free, [*free, *(assignment.unknown for assignment in assignments)]
        self.places = {quantity: place for place, quantity in enumerate(self.quantities)}
        self.residuals = [equation for block in blocks for equation in block.residuals]
        self.loops = np.array([number for number, block in enumerate(blocks) for _ in block.tears], dtype=int)
        self.states = sum(quantity.role == "unknown" for quantity in free) - len(self.residuals)
        self._discrete, self._size = discrete, len(self.quantities) + len(self.residuals)
        rates = [self.places[state.derivative] for state in free[: self.states] if state.derivative]
        self._balances = np.array([*rates, *range(len(self.quantities), self._size)], dtype=int)

        residuals = [equation.residual for equation in self.residuals]
        self._evaluate = inlined(column([*(quantity.symbol for quantity in self.quantities), *residuals]))
        self._slopes = Slopes([*(formula for block in blocks for formula in _formulas(block)), *residuals])
        self._keys = [quantity.symbol.element_hash() for quantity in self.quantities]
        columns = {key: place for place, key in enumerate(self._keys)}
        pairs = [(len(free) + row, columns[key]) for row, key in self._slopes.pattern()]
        self._entries = tuple(np.array(pairs, dtype=int).reshape(-1, 2).T)
        pattern = self._matrix(np.ones(len(pairs)))
        self._passing = self._passing_entries(pattern)
        self.structure = self._through(pattern * self._passing).sign()  # where `Balances.slopes` need not be zero

    def local(self, point: Array) -> tuple[Array, csr_array]:
        """The value and the slopes of each row."""
        values = self._evaluate(ca.DM(point)).nonzeros()
        slopes = self._slopes.entries(dict(zip(self._keys, values, strict=False)))
        return _finite(values), self._matrix(_finite(slopes))

    def balances(self, point: Array) -> Balances:
        """In a discrete model, the rate is the change over one sample."""
        values, local = self.local(point)
        values, slopes = values[self._balances], self._through(local * self._passing)
        if self._discrete:
            own = eye_array(*slopes.shape, format="csr") * (np.arange(len(self.free)) < self.states)
            values, slopes = values - own @ point, csr_array(slopes - own)
        slopes.data = _finite(slopes.data)
        slopes.eliminate_zeros()
        return Balances(values, slopes)

    def rates(self, point: Array) -> Balances:
        """The states' balances alone, with the tears following their loops by Newton's method where they can."""
        (values, slopes), count = self.balances(point), self.states
        if len(self.loops):
            tears = slice(count, count + len(self.loops))
            inverses = _loop_inverses(slopes[count:, tears], self.loops, row_sizes=np.diff(slopes.indptr)[count:])
            steps, moves = -(inverses @ values[count:]), csr_array(-(inverses @ slopes[count:])).tocoo()
            own = np.full(len(self.free), -1)
            own[tears] = np.where(np.diff(inverses.indptr) > 0, self.loops, -1)
            moves.data *= own[moves.col] != self.loops[moves.row]
            moves, values, slopes = csr_array(moves), values[:count], slopes[:count]
            for _ in range(_LOOPS_IN_A_ROW):
                values = values + slopes[:, tears] @ steps
                slopes = csr_array(slopes * (own < 0) + slopes[:, tears] @ moves)
            values, slopes.data = _finite(values), _finite(slopes.data)
            slopes.eliminate_zeros()
        return Balances(values, slopes)

    def _matrix(self, entries: Array) -> csr_array:
        return csr_array((entries, self._entries), shape=(self._size, self._size))

    def _passing_entries(self, pattern: csr_array) -> csr_array:
        """The entries that lead to a balance, and not from a hub."""
        ends, columns = pattern.indptr.tolist(), pattern.indices.tolist()
        arguments = [columns[ends[row] : ends[row + 1]] for row in range(self._size)]
        causes, hubs = [{place} for place in range(len(self.free))], np.zeros(self._size, bool)
        for row in range(len(self.free), len(self.quantities)):
            found = set[int]().union(*(causes[place] for place in arguments[row]))
            hubs[row] = len(found) > _HUB
            causes.append(set() if hubs[row] else found)
        needed = np.zeros(self._size, bool)
        needed[self._balances] = True
        for row in reversed(range(self._size)):
            if needed[row]:
                needed[arguments[row]] = True
        return self._matrix((needed[self._entries[0]] & ~hubs[self._entries[1]]).astype(float))

    def _through(self, local: csr_array) -> csr_array:
        """The chain rule. Each pass doubles the length of the paths that have been followed."""
        total = eye_array(self._size, len(self.free), format="csr")
        while local.nnz:
            total, local = total + local @ total, local @ local
        return total[self._balances]


def _formulas(block: Torn) -> list[ca.SX]:
    """Each unknown of a long loop that was solved in closed form is a hub."""
    long = not block.tears and len(block.assignments) > _HUB
    return [ZERO if long else assignment.value for assignment in block.assignments]


def _loop_inverses(slopes: csr_array, loops: Labels, row_sizes: Labels) -> csr_array:
    """The inverse of each loop's slopes by its own tears, unless it is singular or a hub."""
    _, firsts, counts = np.unique(loops, return_index=True, return_counts=True)
    small, inverses = np.maximum(counts, np.maximum.reduceat(row_sizes, firsts)) <= _HUB, csr_array(slopes.shape)
    for count in np.unique(counts[small]):
        first = firsts[small & (counts == count), None, None]
        rows, columns = np.broadcast_arrays(first + np.arange(count)[:, None], first + np.arange(count))
        blocks = np.reshape(slopes[rows.ravel(), columns.ravel()], rows.shape)
        regular = np.linalg.slogdet(blocks).sign != 0
        entries = _finite(np.linalg.inv(blocks[regular]).ravel())
        inverses += csr_array((entries, (rows[regular].ravel(), columns[regular].ravel())), shape=slopes.shape)
    return inverses


def _finite(numbers: Sequence[float] | Array) -> Array:
    array = np.array(numbers, dtype=float)
    return np.where(np.abs(array) < 1e100, array, 0.0)
