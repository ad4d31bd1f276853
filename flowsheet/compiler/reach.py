"""How far states get from zero under a steady push, in a linear model.

A state goes on for as long as its own damping allows, or its loop's. It stops sooner if what drives it runs out, and
with no damping it goes on for the longest time scale upstream. A time or a rate of 0 is none.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import SuperLU, splu

from flowsheet.compiler.influence import Array, Labels, Mask

_UNDAMPED = 1e-10  # of a loop's fastest rate: any slower, and it conserves a total
_ROUND_TRIP = 0.37  # no simple fraction, which might be one of the loop's poles
_CANCELLED = 1e-3
_SPAN = 140.0  # rates are sought between exp(-_SPAN / 2) and exp(_SPAN / 2)
_HALVINGS = 18


class Times(NamedTuple):
    """Of the states that have a size already."""

    turnover: Array  # in which its largest term would replace it
    leaving: Array  # in which it changes by its size, unless it is held near that
    running_out: Array  # the same, if the change is towards zero


def reach(slopes: csr_array, push: Array, sought: Mask, bound: Array, times: Times) -> Array:
    """The sizes of the `sought` states, from every state's slopes by the states."""
    among, push, bound = slopes[sought][:, sought], push[sought], bound[sought]
    damping, loops = np.abs(among.diagonal()), _loops(among)
    gains = csr_array(abs(among) - diags_array(damping))
    growth = _growth(csr_array(gains + diags_array(among.diagonal())), loops)
    rate = either(inverse(_durations(slopes, sought, growth, times)), 1.0)
    # Each loop is damped to that rate. One that swings or runs away is given time for a push to get round it.
    shift = np.where(rate > 1.01 * growth, growth + rate, _ROUND_TRIP * growth / np.bincount(loops)[loops])
    response = _factors(among, shift).solve(push)

    def by_largest_term() -> Array:
        terms = np.maximum(np.abs(push), row_max(gains * np.minimum(np.abs(response), bound)))
        return terms / np.maximum(damping, rate)

    # A state that is beyond its bound, or whose terms cancel, would mislead those that it drives.
    least = by_largest_term()
    pinned = (np.abs(response) > bound) | (np.abs(response) < _CANCELLED * least)
    response = np.where(pinned, np.minimum(np.maximum(np.abs(response), least), bound), response)
    if pinned.any() and (rest := ~pinned).any():
        pushed = push[rest] + among[rest][:, pinned] @ response[pinned]
        response[rest] = _factors(among[rest][:, rest], shift[rest]).solve(pushed)
    return np.minimum(np.maximum(np.abs(response), by_largest_term()), bound)


def either(values: Array, others: Array | float) -> Array:
    """The values that there are, and the others in place of the rest."""
    return np.where(values > 0, values, others)


def inverse(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)


def row_max(matrix: csr_array) -> Array:
    entries, largest = matrix.tocoo(), np.zeros(matrix.shape[0])
    np.maximum.at(largest, entries.row, entries.data)
    return largest


def _durations(slopes: csr_array, sought: Mask, growth: Array, times: Times) -> Array:
    """How long each sought state goes on."""
    loops, (effects, causes), own = _loops(slopes), slopes.nonzero(), np.zeros(len(sought))
    own[sought] = _shorter(inverse(np.abs(growth)), _largest(times.leaving, loops)[sought])
    time = either(own, _longest_upstream(slopes, own + times.turnover))
    # A slow state draws out the short-lived drive that it passes on.
    passing = (loops[effects] != loops[causes]) & (_longest_upstream(slopes, times.running_out)[causes] > 0)
    drawn_out = times.running_out.copy()
    np.maximum.at(drawn_out, effects[passing], own[causes[passing]])
    return _shorter(time, _longest_upstream(slopes, drawn_out))[sought]


def _shorter(first: Array, second: Array) -> Array:
    return inverse(np.maximum(inverse(first), inverse(second)))


def _longest_upstream(slopes: csr_array, times: Array) -> Array:
    """For each state, the longest of the times of itself and of all that affects it."""
    count, sources = len(times), np.flatnonzero(times > 0)
    sources = sources[np.argsort(-times[sources])]
    # From an added node, the way into each source costs its rank, and all further steps together cost less than 1.
    effects, causes = slopes.nonzero()
    costs = np.concatenate([np.full(len(causes), 0.5 / count), np.arange(1, len(sources) + 1)])
    ends = np.concatenate([causes, np.full(len(sources), count)]), np.concatenate([effects, sources])
    graph = csr_array((costs, tuple(end.astype(np.int32) for end in ends)), shape=(count + 1, count + 1))
    ranks = np.nan_to_num(dijkstra(graph, indices=count)[:count], posinf=0).astype(int)
    return np.append(0.0, times[sources])[ranks]


def _growth(gains: csr_array, loops: Labels) -> Array:
    """The rate at which each state's loop grows, or decays if negative: the largest eigenvalue of its gains,
    which are slopes without their signs, except on the diagonal.

    That is the least shift which leaves all pivots positive, so it is found for all loops at once by bisection.
    """
    growth = gains.diagonal()
    if not (tied := np.bincount(loops)[loops] > 1).any():
        return growth
    entries, loops = gains[tied][:, tied].tocoo(), loops[tied]
    entries.data *= loops[entries.row] == loops[entries.col]
    entries.eliminate_zeros()
    place, within = np.zeros(len(loops)), csr_array(entries)
    for step in _SPAN * 0.5 ** np.arange(1, _HALVINGS + 1):
        place += np.where(_outgrows(within, _rate(place), loops), step, -step)
    found = _rate(place)
    growth[tied] = np.where(np.abs(found) > _UNDAMPED * _largest(np.abs(growth[tied]), loops), found, 0.0)
    return growth


def _outgrows(gains: csr_array, shift: Array, loops: Labels) -> Mask:
    """Whether each state's loop grows faster than its shift."""
    try:
        factors = _factors(gains, shift)
    except RuntimeError:  # some loop has a zero pivot
        outgrows, first = np.ones(len(loops), bool), loops <= (loops.min() + loops.max()) / 2
        for half in () if first.all() else (first, ~first):
            outgrows[half] = _outgrows(gains[half][:, half], shift[half], loops[half])
        return outgrows
    return _largest(~(factors.U.diagonal()[factors.perm_c] > 0), loops) > 0


def _rate(place: Array) -> Array:
    return np.sinh(place) * np.exp(-_SPAN / 2)


def _factors(gains: csr_array, shift: Array) -> SuperLU:
    """Of shift - gains. Pivots stay on the diagonal, so units do not matter, and rounding leaves none at zero."""
    matrix = csc_array(diags_array(shift + 1e-13 * np.abs(gains.diagonal()) + 1e-100) - gains)
    return splu(matrix, permc_spec="COLAMD", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _loops(slopes: csr_array) -> Labels:
    """A number for each state, which those that affect each other share."""
    return connected_components(slopes, connection="strong")[1]


def _largest(values: Array | Mask, groups: Labels) -> Array:
    """For each entry, the largest value of its group."""
    largest = np.zeros(int(groups.max()) + 1)
    np.maximum.at(largest, groups, values)
    return largest[groups]
