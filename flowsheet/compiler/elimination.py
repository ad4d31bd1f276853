"""Symbolic solution of a linear loop, by sparse Gaussian elimination that never divides by what may be zero."""

import heapq

import casadi as ca

from flowsheet.compiler.balance import singular
from flowsheet.compiler.expressions import ZERO, add, column, divide, multiply, negate, scalars, subtract
from flowsheet.compiler.graph import Part
from flowsheet.compiler.intervals import Ranges
from flowsheet.compiler.isolation import linear_form
from flowsheet.compiler.problem import Assignment, Equation, Quantity

_CRAMER = 3  # so few unknowns are solved by determinants, which are zero only where the loop has no solution
_THRESHOLD = 0.1  # a pivot's least share of the best in its column
_RELUCTANCE = 4  # added to the cost of a pivot that is no plain number, since a parameter may be set to zero later
_FILL = 20  # work allowed for each coefficient of the loop, beyond which iterating is cheaper


def solve_linear_loop(loop: Part, ranges: Ranges) -> list[Assignment] | None:
    """The loop's unknowns in an order of evaluation, or None if it is nonlinear, too dense or unsafe."""
    unknowns = {quantity.symbol.element_hash(): quantity for quantity in loop.unknowns}
    rows, rests = {}, {}
    for equation in loop.equations:
        if (form := linear_form(equation.residual, unknowns)) is None:
            return None
        rows[equation] = {unknowns[key]: value for key, value in form.coefficients.items() if not value.is_zero()}
        rests[equation] = form.rest
    return _Elimination(loop, rows, rests, ranges).solve()


class _Elimination:
    """The equations sum(rows[equation][unknown] * unknown) + rests[equation] = 0."""

    def __init__(
        self,
        loop: Part,
        rows: dict[Equation, dict[Quantity, ca.SX]],
        rests: dict[Equation, ca.SX],
        ranges: Ranges,
    ) -> None:
        self.loop, self.rows, self.rests, self.ranges = loop, rows, rests, ranges
        self.columns: dict[Quantity, dict[Equation, None]] = {quantity: {} for quantity in loop.unknowns}
        for equation, row in rows.items():
            for quantity in row:
                self.columns[quantity][equation] = None
        self.sizes: dict[Equation, dict[Quantity, float]] = {}  # the least that each coefficient can be
        self.budget = _FILL * sum(map(len, rows.values()))
        # A loop of derivatives is a mass matrix: as for one balance, dividing by the holdup cannot be avoided.
        self.unavoidable = any(quantity.integral for quantity in loop.unknowns)

    def solve(self) -> list[Assignment] | None:
        """Take the pivot that fills in least (Markowitz, 1957). A cost in the queue is checked when its turn comes."""
        unknowns = list(self.columns)
        places = {quantity: place for place, quantity in enumerate(unknowns)}
        queue = [(0, place) for place in range(len(unknowns))]
        assignments = []
        while queue and self.budget >= 0:
            expected, place = heapq.heappop(queue)
            quantity = unknowns[place]
            if quantity not in self.columns or (equation := self._pivot(quantity)) is None:
                continue
            cost = (len(self.rows[equation]) - 1) * (len(self.columns[quantity]) - 1)
            if not self.rows[equation][quantity].is_constant():
                if len(self.columns) <= _CRAMER:
                    continue
                cost += _RELUCTANCE
            if cost > expected:
                heapq.heappush(queue, (cost, place))
                continue
            touched = list(self.rows[equation])
            assignments.append(self._eliminate(equation, quantity))
            for other in touched:
                heapq.heappush(queue, (0, places[other]))
        core = self._solve_core()
        return None if core is None else core + assignments[::-1]

    def _pivot(self, quantity: Quantity) -> Equation | None:
        shares = {}
        for equation in self.columns[quantity]:
            if equation not in self.sizes:
                self.sizes[equation] = {other: self.ranges.least(value) for other, value in self.rows[equation].items()}
            if size := self.sizes[equation][quantity]:
                shares[equation] = size / max(self.sizes[equation].values())
        least = _THRESHOLD * max(shares.values(), default=0.0)
        return min(
            (equation for equation, share in shares.items() if share >= least),
            key=lambda item: (not self.rows[item][quantity].is_constant(), len(self.rows[item]), -shares[item]),
            default=None,
        )

    def _eliminate(self, equation: Equation, quantity: Quantity) -> Assignment:
        row, rest = self.rows.pop(equation), self.rests.pop(equation)
        for other in row:
            del self.columns[other][equation]
        pivot = row.pop(quantity)
        for target in self.columns.pop(quantity):
            entries = self.rows[target]
            self.sizes.pop(target, None)
            factor = divide(entries.pop(quantity), pivot)
            self.rests[target] = subtract(self.rests[target], multiply(factor, rest))
            for other, value in row.items():
                entries[other] = subtract(entries.get(other, ZERO), multiply(factor, value))
                self.columns[other][target] = None
            self.budget -= len(row)
        for other, value in row.items():
            rest = add(rest, multiply(value, other.symbol))
        return Assignment(quantity, divide(negate(rest), pivot), equation)

    def _solve_core(self) -> list[Assignment] | None:
        """What elimination left, by Cramer's rule."""
        if len(self.columns) > _CRAMER:
            return None
        if not self.columns:
            return []
        matrix = ca.blockcat([[row.get(quantity, ZERO) for quantity in self.columns] for row in self.rows.values()])
        determinant = ca.densify(ca.det(matrix))
        if self.ranges.of(determinant) == (0, 0):
            raise singular(self.loop)
        if not (self.unavoidable or self.ranges.least(determinant)):
            return None
        rests = column(list(self.rests.values()))
        values = scalars(-(ca.adj(matrix) @ rests if len(self.columns) > 1 else rests) / determinant)
        return [Assignment(*entry) for entry in zip(self.columns, values, self.rows, strict=True)]
