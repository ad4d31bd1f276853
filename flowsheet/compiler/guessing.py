"""Sizes for the states, tears and inputs that start at zero, from those that have a size. Here 0 stands for no size.

A state is sized by what drives it and never by what it drives, so a variable that nothing uses changes no other.
"""

from collections.abc import Callable
from zlib import crc32

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components

from flowsheet.compiler.influence import Array, Balances, Influence, Mask
from flowsheet.compiler.reach import Times, either, inverse, reach, row_max
from flowsheet.compiler.system import column_of

_PASSES = 4
_ROUNDS = 30
_SETTLED = 0.01
_RUNAWAY = 5  # rounds in a row in which a size grows by no less than in the last
_SWING = 0.1  # the share of its size by which a cause is taken to vary
_ASIDE = 0.01  # slopes are taken this share aside, since they may vanish at the start as that of cos(pi) does
_HELD = 30.0  # a state stays near its size if it would come to rest within this factor of it
_HASTY = 100.0  # a start may be a trace if the state is heading for this many times as much


class Guesser:
    """Works on arrays over the free quantities."""

    def __init__(self, influence: Influence) -> None:
        self._influence, self._count = influence, influence.states
        signals, places = [quantity.signal for quantity in influence.free], np.arange(len(influence.free))
        self._min, self._max = column_of(signals, "min"), column_of(signals, "max")
        self.bound = np.maximum(np.abs(self._min), np.abs(self._max))
        self.bound[self.bound == 0] = np.inf
        self.default = np.where(np.isfinite(self.bound), self.bound, 1.0)
        self.inputs = np.array([quantity.role == "input" for quantity in influence.free])
        self.states = places < self._count
        self._tears = ~self.states & (places < self._count + len(influence.loops))
        self._varying = self.states | self._tears | self.inputs
        # Unequal, since a flow between equal levels has no finite slope.
        self._aside = np.array([1 + _ASIDE * (1 + crc32(signal.name.encode()) / 2**32) for signal in signals])
        self._telling = self._telling_entries()

    def guess(self, start: Array, sizes: Array) -> Array:
        """Each pass builds on the sizes of the last. An input with no evidence drives the later ones by its default."""
        for number in range(_PASSES):
            if number == _PASSES // 2:
                sizes = either(sizes, self.default * self.inputs)
            sizes = self._driven(start, self._matched(start, sizes))
        return sizes

    def probe(self, start: Array, sizes: Array) -> Array:
        """The start, with what is zero there moved to its size."""
        moved = np.where(self._max > 0, np.minimum(sizes, self._max / 2), np.maximum(-sizes, self._min / 2))
        return np.where((start == 0) & self._varying, moved * self._aside, start)

    def hasty(self, start: Array, sizes: Array) -> Mask:
        """The states that would leave their start far behind, at the rates that they have there."""
        count, reached = self._count, np.zeros(len(sizes))
        if start[:count].any():
            balances, none = self._rates(start, sizes), np.zeros(count)
            slopes, rates = balances.slopes[:, :count], balances.values
            together = reach(slopes, rates, none == 0, self.bound[:count], Times(none, none, none))
            reached[:count] = np.fmax(together, np.abs(rates) * inverse(np.abs(slopes.diagonal())))
        return (start != 0) & (reached > _HASTY * np.abs(start))

    def _driven(self, start: Array, sizes: Array) -> Array:
        """Size states by how far the others push them."""
        count, sought = self._count, self.states & (sizes == 0)
        if not sought.any():
            return sizes
        # The push is taken with these states at zero: elsewhere, what washes one out would pass for what feeds it.
        at_zero, known = self._rates(start, sizes), sizes[:count]
        push, feeding = _gross(at_zero, _SWING * sizes), abs(at_zero.slopes[:, :count])
        signs = diags_array(np.where(self._max[:count] > 0, 1.0, -1.0))

        def improve(trial: Array) -> Array:
            balances = self._rates(start, trial)
            rates, slopes = balances.values, balances.slopes[:, :count]
            own = slopes.diagonal()
            others = signs @ (slopes - diags_array(own)) @ signs
            # For the same reason, a slope that pulls towards zero counts only as far as it did there.
            slopes = csr_array(others.maximum(-feeding) + diags_array(own))
            point, better = self._point(start, trial)[:count], np.zeros(len(trial))
            rest = np.abs(point + rates * inverse(-own))
            held = (own < 0) & (rest > known / _HELD) & (rest < known * _HELD)
            leaving = known * inverse(np.abs(rates)) * ~held
            times = Times(known * inverse(_gross(balances, trial)), leaving, leaving * (rates * point < 0))
            better[sought] = reach(slopes, push, sought[:count], self.bound[:count], times)
            return better

        return self._settle(sizes, sought, improve)

    def _matched(self, start: Array, sizes: Array) -> Array:
        """Nothing drives a tear or an input. Each gets the least size at which it matches the rest of a balance."""
        sought = (self._tears | self.inputs) & (sizes == 0)
        if not (telling := self._telling * sought).sum():
            return sizes
        shares = diags_array(inverse(_gross(self._balances(start, sizes), sizes))) @ telling
        # A tear's slope may be zero at zero, so it is also tried elsewhere.
        tried = np.where(self._tears & (row_max(shares.T) > 0), self.default, 0.0)

        def improve(trial: Array) -> Array:
            effect = row_max((shares * abs(self._balances(start, trial).slopes)).T)
            return either(inverse(effect), tried)

        return self._settle(sizes, sought, improve)

    def _telling_entries(self) -> csr_array:
        """A tear is matched in its loop's balances, and an input in those of the states that act on themselves."""
        count, structure = self._count, self._influence.structure
        among, entries = structure[:count, :count], structure.tocoo()
        groups = connected_components(among, connection="strong")[1]
        acting, loops = np.zeros(len(self.bound), bool), np.full(len(self.bound), -1)
        acting[:count] = (np.bincount(groups)[groups] > 1) | (among.diagonal() != 0)
        loops[self._tears] = self._influence.loops
        rows, columns = entries.row, entries.col
        entries.data *= np.where(self._tears[columns], loops[rows] == loops[columns], acting[rows])
        return csr_array(entries)

    def _settle(self, sizes: Array, sought: Mask, improve: Callable[[Array], Array]) -> Array:
        """Slopes depend on sizes. Geometric means keep an answer that falls as the size grows from swinging.

        A size runs away if damping fades as it grows, as a saturating rate's does. It then keeps its first answer.
        """
        first, last, step, streak = sizes, sizes, np.zeros(len(sizes)), np.zeros(len(sizes))
        for _ in range(_ROUNDS):
            better = np.minimum(improve(sizes), self.bound)
            moving = sought & usable(better) & ~np.isclose(better, sizes, rtol=_SETTLED, atol=0)
            if not moving.any():
                break
            before, step = step, np.log(better / sizes)
            streak = (streak + 1) * (moving & (before > 0) & (step > (1 - _SETTLED) * before))
            sure = (sizes == 0) | np.isclose(better, last, rtol=_SETTLED, atol=0)
            sizes, last = np.where(moving, np.where(sure, better, np.sqrt(sizes * better)), sizes), better
            first, runaway = either(first, sizes), streak >= _RUNAWAY
            sizes, sought = np.where(runaway, first, sizes), sought & ~runaway
        return sizes

    def _point(self, start: Array, sizes: Array) -> Array:
        probe = self.probe(start, sizes)
        shifted = np.where(self._varying & (start != 0), start * self._aside, probe)
        return np.where((self._min <= shifted) & (shifted <= self._max), shifted, probe)

    def _balances(self, start: Array, sizes: Array) -> Balances:
        return self._influence.balances(self._point(start, sizes))

    def _rates(self, start: Array, sizes: Array) -> Balances:
        return self._influence.rates(self._point(start, sizes))


def usable(sizes: Array) -> Mask:
    return (sizes > 1e-100) & (sizes < 1e100)


def _gross(balances: Balances, sizes: Array) -> Array:
    """Each balance's value or its largest term, since terms that cancel now will not when their causes vary."""
    return np.maximum(np.abs(balances.values), row_max(abs(balances.slopes) * sizes))
