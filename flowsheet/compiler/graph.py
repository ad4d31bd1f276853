"""Matching of equations to unknowns: the Dulmage-Mendelsohn partition and the block-triangular order."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import casadi as ca

from flowsheet.compiler.problem import Equation, Quantity


class Part(NamedTuple):
    """Some equations and the unknowns that they determine."""

    equations: list[Equation]
    unknowns: list[Quantity]


class Partition:
    """Splits equations by the given unknowns. `identify` says which of them a quantity in an equation counts as."""

    def __init__(
        self,
        equations: Sequence[Equation],
        unknowns: Sequence[Quantity],
        identify: Callable[[Quantity], Quantity] = lambda quantity: quantity,
    ) -> None:
        places = {quantity: place for place, quantity in enumerate(unknowns)}
        rows, columns = [], []
        for row, equation in enumerate(equations):
            for quantity in equation.unknowns:
                if (place := places.get(identify(quantity))) is not None:
                    rows.append(row)
                    columns.append(place)
        pattern = ca.Sparsity.triplet(len(equations), len(unknowns), rows, columns)
        _, row_order, column_order, self._row_ends, self._column_ends, coarse_rows, coarse_columns = pattern.btf()
        self._equations = [equations[row] for row in row_order]
        self._unknowns = [unknowns[place] for place in column_order]
        self.overdetermined = Part(self._equations[: coarse_rows[2]], self._unknowns[: coarse_columns[1]])
        self.underdetermined = Part(self._equations[coarse_rows[3] :], self._unknowns[coarse_columns[2] :])

    @property
    def balanced(self) -> bool:
        """Whether each unknown can have an equation of its own, with none left over."""
        return not self.overdetermined.equations and not self.underdetermined.unknowns

    def blocks(self) -> Iterator[Part]:
        """The smallest groups that must be solved together, each needing only those before it."""
        for rows, columns in zip(pairwise(self._row_ends), pairwise(self._column_ends), strict=True):
            yield Part(self._equations[slice(*rows)], self._unknowns[slice(*columns)])


def connected_parts(equations: Sequence[Equation], unknowns: Sequence[Quantity]) -> Iterator[Part]:
    """Groups of the equations that share none of `unknowns` with each other."""
    uses: dict[Quantity, list[Equation]] = {quantity: [] for quantity in unknowns}
    for equation in equations:
        for quantity in equation.unknowns:
            if quantity in uses:
                uses[quantity].append(equation)
    seen: set[Equation] = set()
    for first in equations:
        if first in seen:
            continue
        seen.add(first)
        part = Part([first], [])
        for equation in part.equations:  # grows while it is read
            for quantity in equation.unknowns:
                if quantity in uses:
                    part.unknowns.append(quantity)
                    fresh = [other for other in uses.pop(quantity) if other not in seen]
                    seen.update(fresh)
                    part.equations.extend(fresh)
        yield part
