"""The unknowns of implicit correlations: solved at once on numbers, and with the rest of a model on variables."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from flowsheet.common.signal import Signal
from flowsheet.language.flat import FlatEquation, FlatSymbol, Guess, Origin

_SOLVED = 1e-9  # the largest residual of a root
_RESTARTS = 6


class Root:
    """residual(unknown, arguments) = 0, with a guess. Both take all the arguments as one column."""

    def __init__(self, residual: ca.Function, guess: ca.Function) -> None:
        self.residual, self._guess = residual, guess
        unknown, arguments = residual.sx_in()
        misses = residual(unknown, arguments)
        self._linear = ca.Function("linear", [unknown, arguments], [misses, ca.jacobian(misses, unknown)])
        self.solve = lru_cache(maxsize=256)(self._solve)

    def _solve(self, arguments: tuple[float, ...]) -> tuple[NDArray[np.float64], bool]:
        """The unknown, and whether it is a root. If it is not, it is the guess."""
        from scipy.optimize import root

        def linear(unknown: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
            misses, slopes = self._linear(unknown, arguments)
            return misses.full().ravel(), slopes.full()

        start = self._guess(arguments).full().ravel()
        shifts = np.random.default_rng(0).normal(0, 0.3, (_RESTARTS, start.size))
        attempts = [("hybr", start), ("lm", start), *(("hybr", start + shift) for shift in shifts)]
        for method, first in attempts if np.isfinite(linear(start)[0]).all() else ():
            found = root(linear, first, jac=True, method=method, tol=1e-13)
            if np.abs(found.fun).max() <= _SOLVED:
                return found.x, True
        return start, False


class _Posed(NamedTuple):
    unknowns: list[FlatSymbol]
    arguments: ca.SX
    root: Root
    origin: Origin

    @property
    def column(self) -> ca.SX:
        return ca.vcat([unknown.symbol for unknown in self.unknowns])


class Roots:
    """The roots that the blocks of one model ask for. One that is asked for twice is posed once."""

    def __init__(self) -> None:
        self._posed: dict[tuple[int, ...], _Posed] = {}
        self._counts: Counter[str] = Counter()

    def add(self, origin: Origin, name: str, arguments: ca.SX, root: Root) -> ca.SX:
        key = (id(root), *(item.element_hash() for item in ca.vertsplit(arguments)))
        if key not in self._posed:
            self._counts[name] += 1
            signals = [Signal(f"{name}.root{self._counts[name]}[{at}]") for at in range(root.residual.size1_in(0))]
            unknowns = [FlatSymbol(ca.SX.sym(one.name), one, origin.block, port=True, hidden=True) for one in signals]
            self._posed[key] = _Posed(unknowns, arguments, root, origin)
        return self._posed[key].column

    def guesses(self) -> list[Guess]:
        return [
            Guess(ca.vertsplit(one.column), ca.vertsplit(one.arguments), iterate=True, solve=one.root.solve)
            for one in self._posed.values()
        ]

    def needed_by(self, expressions: Sequence[ca.SX]) -> tuple[list[FlatSymbol], list[FlatEquation], list[ca.SX]]:
        """The unknowns and the equations of the roots in `expressions`; and the symbols of all the others."""
        if not self._posed:
            return [], [], []
        used = keys_in(expressions)
        unknowns, equations, others = list[FlatSymbol](), list[FlatEquation](), list[ca.SX]()
        for one in reversed(self._posed.values()):  # a root's arguments hold only earlier ones
            if used.isdisjoint(keys_in([one.column])):
                others += ca.vertsplit(one.column)
                continue
            used |= keys_in([one.arguments])
            unknowns += one.unknowns[::-1]
            misses = ca.vertsplit(one.root.residual(one.column, one.arguments))
            equations += [FlatEquation(miss, ca.SX(0), one.origin) for miss in misses[::-1]]
        return unknowns[::-1], equations[::-1], others


def keys_in(expressions: Sequence[ca.SX]) -> set[int]:
    """The element hashes of the symbols in some expressions."""
    return {symbol.element_hash() for symbol in ca.symvar(ca.vcat([ca.SX(0, 1), *expressions]))}
