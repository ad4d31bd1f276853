"""Typical sizes of the variables and equations.

A declared nominal stands. Otherwise the size is the value at the start. A variable that starts at zero gets the size
at which its term in an equation would match the largest other term, and that spreads from equation to equation.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from math import inf, isfinite
from statistics import median

from flowsheet.compiler.problem import Equation, Problem, Quantity
from flowsheet.compiler.slopes import Slopes, Values

_ROUNDS = 3
_GOLDEN = 0.618034  # the fractions of its multiples lie far apart
_INDEX = re.compile(r"\[\d+\]")
_FAMILY_FLOOR = 1e-6  # the tail of a profile may be all but zero at the start, and will not stay so
_CANCELLED = 1e-9  # a value this far below the other terms of its equation is rounding error


class Scaling:
    """`evaluate` gives the value of every quantity from those of the `free` ones: states, tears, inputs, parameters."""

    def __init__(
        self,
        problem: Problem,
        free: Sequence[Quantity],
        solved_by: Mapping[Quantity, Equation],
        evaluate: Callable[[Sequence[float]], Values],
    ) -> None:
        self._problem = problem
        self._keys = {quantity: key for key, quantity in problem.quantities.items()}
        self._rows = {equation: row for row, equation in enumerate(problem.equations)}
        slopes = Slopes([equation.residual for equation in problem.equations])
        start = evaluate([quantity.signal.value for quantity in free])
        self._slopes = slopes.at(start)
        seeds = self._seeds(start, solved_by)
        terms = [_largest_term(row, seeds) for row in self._slopes]
        self._sizes = seeds
        self._families: dict[tuple[str, str], float] = defaultdict(float)
        for quantity in problem.unknowns:
            family = _family(quantity)
            self._families[family] = max(self._families[family], seeds.get(self._keys[quantity], 0.0))
        computed = [self._keys[quantity] for quantity in solved_by]
        for _ in range(_ROUNDS):
            if all(self._keys[quantity] in seeds for quantity in [*problem.unknowns, *problem.inputs]):
                break
            self._sizes = self._spread(seeds, terms)
            # Slopes at zero are often zero or infinite, so look again where the variables have their sizes.
            probe = evaluate(self._probes(free))
            self._slopes = slopes.at(probe)
            self._sizes = {key: abs(probe[key]) for key in computed if _usable(probe[key])} | self._sizes

    def nominal(self, quantity: Quantity) -> float:
        """A positive typical size."""
        signal = quantity.signal
        if signal.nominal:
            return signal.nominal
        reach = max(abs(signal.min), abs(signal.max)) or inf
        if (size := self._sizes.get(self._keys[quantity])) is None:
            return reach if isfinite(reach) else 1.0
        if quantity.role == "unknown":
            size = max(size, _FAMILY_FLOOR * self._families.get(_family(quantity), 0.0))
        return min(size, reach)

    def residual(self, equation: Equation) -> float:
        """The size of an equation's largest term in an unknown."""
        sizes = {self._keys[quantity]: self.nominal(quantity) for quantity in equation.unknowns}
        return _largest_term(self._slopes[self._rows[equation]], sizes) or 1.0

    def _probes(self, free: Sequence[Quantity]) -> list[float]:
        """States that start at zero get unequal values: between equal levels, a flow's slope is no guide either."""
        values: list[float] = []
        seen: Counter[tuple[float, str]] = Counter()
        for quantity in free:
            values.append(value := self._probe(quantity))
            if quantity.derivative and not quantity.signal.value:
                alike = (float(f"{value:.3g}"), quantity.signal.unit)
                values[-1] *= 1 - 0.5 * (seen[alike] * _GOLDEN % 1)
                seen[alike] += 1
        return values

    def _probe(self, quantity: Quantity) -> float:
        signal = quantity.signal
        if signal.value or quantity.role in ("parameter", "time"):
            return signal.value
        size = self.nominal(quantity)
        return min(size, signal.max / 2) if signal.max > 0 else max(-size, signal.min / 2)

    def _seeds(self, start: Values, solved_by: Mapping[Quantity, Equation]) -> Values:
        """The sizes that declarations and start values give away."""
        seeds = {key: abs(value) for key, value in start.items() if _usable(value)}
        for quantity, equation in solved_by.items():
            key, row = self._keys[quantity], self._slopes[self._rows[equation]]
            if key in seeds and seeds[key] * abs(row.get(key, inf)) < _CANCELLED * _largest_term(row, seeds):
                del seeds[key]
        for quantity in self._problem.inputs:
            reach = max(abs(quantity.signal.min), abs(quantity.signal.max))
            if _usable(reach):
                seeds.setdefault(self._keys[quantity], reach)
        return seeds | {self._keys[q]: q.signal.nominal for q in self._keys if q.signal.nominal}

    def _spread(self, seeds: Values, terms: list[float]) -> Values:
        """Sizes for the unknowns without one, in waves outwards from the seeds."""
        sizes = dict(seeds)
        missing = {self._keys[q] for q in [*self._problem.unknowns, *self._problem.inputs]} - sizes.keys()
        uses = defaultdict(list)
        for row, slopes in enumerate(self._slopes):
            for key in missing.intersection(slopes):
                uses[key].append(row)
        spreading = {key: size for key, size in sizes.items() if self._problem.quantities[key].role != "parameter"}

        def spread_from(rows: Iterable[int]) -> None:
            while rows:
                found: Values = {}
                for row in rows:
                    term = max(terms[row], _largest_term(self._slopes[row], spreading))
                    for key, slope in self._slopes[row].items():
                        if key in missing and _usable(slope) and _usable(size := term / abs(slope)):
                            found[key] = min(size, found.get(key, inf))
                rows = settle(found)

        def settle(found: Values) -> set[int]:
            missing.difference_update(found)
            sizes.update(found)
            spreading.update(found)
            return {row for key in found for row in uses[key]}

        spread_from({row for rows in uses.values() for row in rows})
        spread_from(settle(self._integrals(sizes, missing)))
        return sizes

    def _integrals(self, sizes: Values, missing: set[int]) -> Values:
        """A state that only accumulates: its rate times the time scale of the other states."""
        rates = {
            self._keys[quantity]: sizes[self._keys[quantity.derivative]]
            for quantity in self._problem.unknowns
            if quantity.derivative and self._keys[quantity.derivative] in sizes
        }
        times = [sizes[key] / rate for key, rate in rates.items() if key in sizes and not self._problem.discrete]
        span = median(times) if times else 1.0
        return {key: rate * span for key, rate in rates.items() if key in missing}


def _family(quantity: Quantity) -> tuple[str, str]:
    """What the numbered entries of one profile share, such as `stages[3].x` and `stages[4].x`."""
    return _INDEX.sub("[]", quantity.name), quantity.signal.unit


def _usable(value: float) -> bool:
    return 1e-100 < abs(value) < 1e100


def _largest_term(slopes: Mapping[int, float], sizes: Mapping[int, float]) -> float:
    terms = (abs(slope) * sizes[key] for key, slope in slopes.items() if key in sizes)
    return max(filter(isfinite, terms), default=0.0)
