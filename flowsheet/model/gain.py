"""The steady-state gain of a linear model, of which some states may integrate."""

from collections.abc import Iterator
from graphlib import TopologicalSorter
from heapq import heappop, heappush

import numpy as np

from flowsheet.common.errors import ModelError
from flowsheet.model.values import Array

_DOUBT = 1e-13  # the relative error that a Jacobian's entries may have
_COPIES = 5


def steady_gain(A: Array, B: Array, C: Array, D: Array, discrete: bool) -> Array:
    """See `Linearization.gain`."""
    from scipy.linalg import matrix_balance

    held = np.eye(len(A)) * discrete
    if A.size:
        balanced = matrix_balance(A - held)[0]
        if np.linalg.svd(balanced, compute_uv=False)[-1] <= 100 * _DOUBT * np.linalg.norm(balanced + held, 1):
            gain = _limit_of_gain(A, B, C, D, held)
            if gain.size and np.isinf(gain).all():
                raise ModelError("The model integrates, as far as rounding can tell, so it has no steady-state gain.")
            return gain
    return D - C @ np.linalg.solve(A - held, B)


class _Doubted:
    """Arithmetic that tells a small number from a rounding error, whatever the units.

    The first axis of an array holds the value, and then copies whose data and operations are all slightly off. A value
    that is smaller than its copies' scatter becomes zero, and keeps the scatter.
    """

    def __init__(self) -> None:
        self._random = np.random.default_rng(0)

    def shaken(self, copies: Array) -> Array:
        factors = 1 + _DOUBT * self._random.uniform(-1, 1, (_COPIES, *copies.shape[1:]))
        factors[0] = 1
        return copies * factors

    def less(self, first: Array, weights: Array, rows: Array) -> Array:
        """first - weights @ rows, for a row of weights."""
        result = first - np.einsum("ck,ck...->c...", self.shaken(weights), rows)
        scatter = result - result[0]
        return np.where(np.abs(result[0]) > np.abs(scatter).max(axis=0), result, scatter)


def _limit_of_gain(A: Array, B: Array, C: Array, D: Array, held: Array) -> Array:
    """C (s - A)^-1 B + D as s falls to zero, from its series in 1/s: the highest power that is left gives the drift."""
    n, m = B.shape
    numbers = _Doubted()
    pivots = _Elimination(A, B, held, numbers).pivots
    width = max(row.shape[1] for row in pivots.values()) - 2 * n
    gain, x = np.zeros(D.shape), np.zeros((_COPIES, n, m))
    for start in reversed(range(0, width, m or 1)):
        both = np.concatenate([np.zeros_like(x), x], axis=1)  # this power's x, and that of the one above
        for column, row in reversed(pivots.items()):
            used = np.flatnonzero(row[0, : 2 * n])
            driven = _padded(row[:, 2 * n + start : 2 * n + start + m], m)
            both[:, column] = numbers.less(driven, row[:, used], both[:, used]) / row[:, column, None]
        x = both[:, :n] * (both[0, :n] != 0)
        for output, weights in enumerate(C):
            used = np.flatnonzero(weights)
            y = numbers.less(D[output] * (not start), -weights[None, used], x[:, used])[0]
            term = np.where((y != 0) & bool(start), np.copysign(np.inf, y), y + 0.0)
            gain[output] = np.where(np.isinf(gain[output]), gain[output], term)
    return gain


class _Elimination:
    """Gaussian elimination of (P + s E) x = (B0 + B1 / s + ...) u. `pivots` has the rows [P, E, B0, ...] by column.

    A row with nothing left in P is a total that integrates. Divided by s it states that total, and can go on.
    """

    def __init__(self, A: Array, B: Array, held: Array, numbers: _Doubted) -> None:
        self._n, self._m = B.shape
        self._numbers = numbers
        self._turn = np.full(self._n, self._n)  # in which each column became a pivot
        self.pivots: dict[int, Array] = {}
        at_rest = A - held
        for states in _loops(at_rest):
            rows = {}
            for state in states:
                row = np.concatenate([-A[state], np.arange(self._n) == state, B[state]])[None]
                rows[state] = numbers.less(
                    numbers.shaken(row), -np.ones((1, 1)), _padded(held[None, state], row.size)[None]
                )
            self._eliminate(rows, at_rest[np.ix_(states, states)])

    def _eliminate(self, rows: dict[int, Array], loop: Array) -> None:
        """Sure pivots go first, so that what cancels to nothing comes last. The diagonal keeps a balance stable."""
        from scipy.linalg import matrix_balance

        states = list(rows)
        balanced, (scale, _) = matrix_balance(loop, permute=False, separate=True)
        most, waiting = 100 * np.abs(balanced).max(), np.ones(len(states), bool)
        queue = [(0.0, place) for place in range(len(states))]
        while queue:
            state = states[place := heappop(queue)[1]]
            row = rows[state] = self._reduced(rows[state])
            size = abs(row[0, state])
            growth = np.abs(row[0, states] * scale).max() / scale[place] * np.abs(balanced[waiting, place]).max()
            if not size or growth > most * size:
                continue
            scatter = np.ptp(row[:, state]) / size
            if queue and scatter > max(queue[0][0], 100 * _DOUBT):
                heappush(queue, (scatter, place))
            else:
                self._keep(state, rows.pop(state))
                waiting[place] = False
        n = self._n
        for row in rows.values():
            for _ in range(n + 1):
                if (row := self._reduced(row))[0, :n].any():
                    break
                row = np.hstack([row[:, n : 2 * n], np.zeros((_COPIES, n + self._m)), row[:, 2 * n :]])
            else:
                raise ModelError("The model integrates, and rounding hides which entries of its gain are finite.")
            self._keep(states[np.abs(row[0, states] * scale).argmax()], row)

    def _keep(self, column: int, row: Array) -> None:
        self._turn[column], self.pivots[column] = len(self.pivots), row

    def _reduced(self, row: Array) -> Array:
        while (turns := np.where(row[0, : self._n] != 0, self._turn, self._n)).min() < self._n:
            pivot = self.pivots[column := int(turns.argmin())]
            row, pivot = (_padded(one, max(row.shape[1], pivot.shape[1])) for one in (row, pivot))
            row = self._numbers.less(row, (row[:, column] / pivot[:, column])[:, None], pivot[:, None])
            row[:, column] = 0
        return row


def _loops(A: Array) -> Iterator[list[int]]:
    """The groups of states that act on each other, each after those upstream of it."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    loops = connected_components(csr_array(A != 0), connection="strong")[1]
    sources = {loop: set(loops[A[loops == loop].any(axis=0)]) - {loop} for loop in set(loops)}
    return (np.flatnonzero(loops == loop).tolist() for loop in TopologicalSorter(sources).static_order())


def _padded(rows: Array, width: int) -> Array:
    return rows if rows.shape[1] == width else np.pad(rows, ((0, 0), (0, width - rows.shape[1])))
