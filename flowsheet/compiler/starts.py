"""Starts that the blocks work out from their neighbours', spread from the feeds by successive substitution."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from flowsheet.common.errors import ModelError
from flowsheet.common.signal import Signal
from flowsheet.compiler.aliases import Alias
from flowsheet.compiler.expressions import column, substitute, symbol_keys
from flowsheet.compiler.layout import Edge, recycles
from flowsheet.compiler.problem import Problem, Quantity
from flowsheet.language.flat import FlatModel, Guess

_SETTLED = 1e-9
_RECYCLE_SWEEPS = 40  # beyond those that it takes to reach the last block


class Starts:
    """Made before the equations are sorted, since a guess may ask for its variable to be iterated on."""

    def __init__(self, problem: Problem, flat: FlatModel, aliases: Mapping[Quantity, Alias]) -> None:
        self._problem, self._aliases = problem, aliases
        self._aside = [Quantity(symbol, Signal(symbol.name()), "unknown") for symbol in flat.guessed_only]
        self._quantities = problem.quantities | {one.symbol.element_hash(): one for one in self._aside}
        self._auxiliary = {problem.quantities[symbol.element_hash()] for symbol in flat.auxiliary}
        self._guesses = flat.guesses  # the roots come last, and so overrule an estimate of the same variable
        for guess in flat.guesses:
            for target, scale, _ in map(self._target, guess.symbols):
                target.iterated |= guess.iterate
                if guess.nominal and not target.signal.nominal:
                    target.signal = replace(target.signal, nominal=guess.nominal / abs(scale))
        if any(guess.iterate for guess in flat.guesses):
            self._mark_recycles(flat)

    def _mark_recycles(self, flat: FlatModel) -> None:
        streams = [one for one in flat.connections if one.directed]
        edges = [Edge(one.source.rpartition(".")[0], one.target.rpartition(".")[0]) for one in streams]
        ports = {streams[number].target for number in recycles(["", *flat.blocks], edges)}
        for quantity in self._problem.declared:
            port, _, variable = quantity.name.rpartition(".")
            if port in ports and variable.partition("[")[0] in ("flow", "composition", "enthalpy"):
                self._target(quantity.symbol)[0].recycled = True

    def _target(self, symbol: ca.SX) -> tuple[Quantity, float, float]:
        """The quantity behind a symbol, which is scale * quantity + offset."""
        quantity = self._quantities[symbol.element_hash()]
        alias = self._aliases.get(quantity)
        return (quantity, 1.0, 0.0) if alias is None else (alias.target, alias.scale, alias.offset)

    def spread(self, free: Sequence[Quantity], inlined: Callable[..., ca.Function]) -> None:
        """Give the `free` quantities their starts. `inlined` makes any expression a function of them."""
        if not self._guesses:
            return
        guesses = [*self._torn(free), *self._guesses]
        wanted = column(self._without_aliases([value for guess in guesses for value in guess.values]))
        evaluate, free = inlined(wanted, *(one.symbol for one in self._aside)), [*free, *self._aside]
        rules = list(self._rules(guesses, {quantity: place for place, quantity in enumerate(free)}))
        values, low, high = (np.array([getattr(q.signal, key) for q in free]) for key in ("value", "min", "max"))
        for _ in range(len(rules) + _RECYCLE_SWEEPS):
            found, before = np.array(evaluate(values).nonzeros()), values.copy()
            for span, solve, taken, places, scales, offsets in rules:
                starts = found[span]
                if (
                    np.isfinite(starts).all()
                    and np.isfinite(starts := solve(tuple(starts))[0] if solve else starts).all()
                ):
                    values[places] = np.clip((starts[taken] - offsets) / scales, low[places], high[places])
            if np.allclose(values, before, rtol=_SETTLED, atol=0):
                break
        for quantity, value in zip(free, values.tolist(), strict=True):
            # A correlation's unknown may pass through zero, and is scaled so that 1 is a large change.
            nominal = (
                max(abs(value), 1.0) if quantity.hidden and quantity not in self._auxiliary else quantity.signal.nominal
            )
            quantity.signal = replace(quantity.signal, value=value, nominal=nominal)

    def _rules(self, guesses: Sequence[Guess], places: Mapping[Quantity, int]) -> list[tuple]:
        """For each guess that bears on a free quantity: where its values are, and where and how they go."""
        rules, end = [], 0
        for guess in guesses:
            span, end = slice(end, end + len(guess.values)), end + len(guess.values)
            targets = enumerate(map(self._target, guess.symbols))
            if rows := [(at, places[q], *units) for at, (q, *units) in targets if q in places and not q.explicit]:
                rules.append((span, guess.solve, *map(np.array, zip(*rows, strict=True))))
        return rules

    def _torn(self, free: Sequence[Quantity]) -> list[Guess]:
        """Where a recycle is torn, a variable with no guess follows the equation that was written for it."""
        guessed = {self._target(symbol)[0] for guess in self._guesses for symbol in guess.symbols}
        torn = {q.symbol.element_hash() for q in free if q.role == "unknown" and not q.derivative and q not in guessed}
        return [Guess([one.left], [one.right]) for one in self._problem.equations if one.left.element_hash() in torn]

    def _without_aliases(self, values: list[ca.SX]) -> list[ca.SX]:
        if not set(symbol_keys(column(values))) <= self._quantities.keys():
            raise ModelError("guess() cannot hold a der() or a next_value(). Give that a Variable of its own.")
        aliases = self._aliases
        return substitute(values, [quantity.symbol for quantity in aliases], [a.expression() for a in aliases.values()])
