"""A linear model with dead times, as an ordinary one: by Padé's approximation, or sampled with shift registers."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from flowsheet.common.sizes import NUMBERS
from flowsheet.compiler.switches import Mask
from flowsheet.model.values import Array

ORDER = 8  # of Padé's approximation, whose phase is within 0.2 degrees up to 1.3 turns
_POINTS = np.array([0, 0.25, 0.75, 1])  # of a sample, at which a source that moves is kept


class Delayed(NamedTuple):
    """[x', y, s] = matrix [x, u, d], where d_j(t) = s_j(t - times_j)."""

    matrix: Array
    states: tuple[str, ...]
    names: tuple[str, ...]  # of the delays
    times: Array

    def approximated(self, chosen: Mask | None = None) -> "Delayed":
        """With the `chosen` delays, by default all, as further states."""
        from scipy.linalg import block_diag

        count, n = len(self.times), len(self.states)
        chosen = np.ones(count, dtype=bool) if chosen is None else chosen
        if not chosen.any():
            return self
        A, B, C, D = (block_diag(*part) for part in zip(*map(_pade, self.times[chosen]), strict=True))
        rows, columns = (size - count + np.flatnonzero(chosen) for size in self.matrix.shape)
        rest = np.delete(self.matrix, columns, axis=1)
        rest = np.hstack([rest[:, :n], np.zeros((len(rest), len(A))), rest[:, n:]])
        own = np.eye(rest.shape[1])[n : n + len(A)]
        taps = np.linalg.solve(np.eye(len(D)) - D @ self.matrix[np.ix_(rows, columns)], C @ own + D @ rest[rows])
        rest += self.matrix[:, columns] @ taps
        kept = np.delete(rest, rows, axis=0)
        named = zip(self.names, chosen & (self.times > 0), strict=True)
        added = [f"{name}[{index}]" for name, has_states in named if has_states for index in range(ORDER)]
        left = tuple(name for name, gone in zip(self.names, chosen, strict=True) if not gone)
        matrix = np.vstack([kept[:n], A @ own + B @ rest[rows], kept[n:]])
        return Delayed(matrix, (*self.states, *added), left, self.times[~chosen])

    def sampled(self, dt: float) -> tuple[Array, tuple[str, ...]]:
        """[next x, y] from [x, u] with the inputs held, and the names of that x.

        A delayed input is exact. Any other source is a cubic over each sample, or by Padé if it is delayed by less.
        """
        model = self.approximated((self.times == 0) | (self._moves() & (self.times < dt)))
        n, count, moves = len(model.states), len(model.times), model._moves()
        m, ages = model.matrix.shape[1] - n - count, model.times / dt
        cells, points = np.ceil(ages - 1e-9).astype(int), [_POINTS if moving else np.zeros(1) for moving in moves]
        edges = np.cumsum([n, *(cell * len(own) for cell, own in zip(cells, points, strict=True))])
        NUMBERS.check(float(edges[-1]) ** 2, f"dt = {dt:g}", "numbers in the sampled model", "Lengthen it.")
        every = np.eye(edges[-1] + m)
        x, u, lines = every[:n], every[edges[-1] :], [every[first:last] for first, last in pairwise(edges)]
        fields, outputs, sources = np.split(model.matrix, [n, len(model.matrix) - count])

        def taps(start: float, within: float) -> Array:
            """The delayed values and their first three derivatives, `start` into the piece of a sample at `within`."""
            found = np.zeros((len(_POINTS), count, len(every)))
            for row, (age, own) in enumerate(zip(ages, points, strict=True)):
                if (cell := math.ceil(age - within)) < 1:
                    found[0, row] = sources[row, n : n + m] @ u
                    continue
                terms = np.linalg.inv(np.vander(own - (start - age + cell), increasing=True))
                terms *= np.array([math.factorial(order) for order in range(len(own))])[:, None]
                found[: len(own), row] = terms @ lines[row][(cell - 1) * len(own) : cell * len(own)]
            return found

        cuts = np.unique(np.concatenate([_POINTS, ages - cells + 1]).clip(0, 1).round(9))
        seen = {0.0: np.vstack([x, u, taps(0, cuts[1] / 2)[0]])}
        for start, end in pairwise(cuts):
            driven = np.vstack([x, u, *taps(start, (start + end) / 2)])
            driven = _transition(fields * dt, m, count, end - start) @ driven
            x, seen[end] = driven[:n], driven[: n + m + count]
        newest = (
            np.array([source @ seen[point] for point in own]) for source, own in zip(sources, points, strict=True)
        )
        shifted = [np.vstack([new, line[: -len(new)]]) for new, line in zip(newest, lines, strict=True)]
        added = [
            f"{name}[{index}]" for name, line in zip(model.names, lines, strict=True) for index in range(len(line))
        ]
        return np.vstack([x, *shifted, outputs @ seen[0.0]]), (*model.states, *added)

    def _moves(self) -> Mask:
        """Whether each source depends on more than the inputs."""
        rows, columns = (size - len(self.times) for size in self.matrix.shape)
        return np.abs(np.delete(self.matrix[rows:], np.s_[len(self.states) : columns], axis=1)).sum(axis=1) > 0


def _transition(fields: Array, inputs: int, count: int, length: float) -> Array:
    """Of x, the held inputs, and `count` cubics with their derivatives."""
    from scipy.linalg import expm

    n, first = len(fields), len(fields) + inputs
    rates = np.zeros((first + len(_POINTS) * count,) * 2)
    rates[:n, : first + count], rates[first:, first:] = fields, np.eye(len(_POINTS) * count, k=count)
    return expm(length * rates)


def _pade(time: float) -> tuple[Array, Array, Array, Array]:
    """(A, B, C, D), from the continued fraction of tanh(s time / 2), which keeps them well scaled."""
    if not time:
        return np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
    ladder = np.eye(ORDER, k=1) - np.eye(ORDER, k=-1)
    ladder[0, 0] = 1
    inverse = np.linalg.inv(ladder).astype(float)
    A = -inverse * (4 * np.arange(ORDER) + 2) / time
    return A, inverse[:, :1], -2 * A[:1], 1 - 2 * inverse[:1, :1]
