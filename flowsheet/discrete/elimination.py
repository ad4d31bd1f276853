"""Sparse linear solves that generate plain C: straight-line code where that is short, and loops where it is not."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from flowsheet.compiler.expressions import ZERO, multiply, subtract

_LONGEST_UNROLLED = 8000  # multiplications in one factorisation
_MOST_ROTATED = 48  # rows


def nonzeros(matrix: ca.MX) -> ca.MX:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


class LinearSolver:
    """Factor a matrix of fixed sparsity once, and solve with it many times.

    Straight-line code cannot search for pivots. Rows marked in `own_pivot` are those of an implicit step's states,
    I - h J, whose diagonal serves. The other rows are combined by Givens rotations, which are stable in any order.
    """

    def __init__(self, sparsity: ca.Sparsity, own_pivot: Sequence[bool]) -> None:
        self._sparsity = sparsity
        fill, order = (sparsity + sparsity.T + ca.Sparsity.diag(sparsity.size1())).ldl(True)
        self.work = int(np.sum((np.bincount(fill.row(), minlength=1) + 1) ** 2))
        # Rotations fill in far more than that count of work allows for.
        self.unrolled = self.work <= _LONGEST_UNROLLED and len(own_pivot) - sum(own_pivot) <= _MOST_ROTATED
        if self.unrolled:
            matrix = ca.SX.sym("matrix", sparsity)
            factors, self._substitute = _Elimination(matrix, own_pivot).run(order)
            self._factor = ca.Function("factor", [matrix], [factors])

    def factor(self, matrix: ca.MX) -> ca.MX:
        """What `solve` needs of the matrix, as a column."""
        return self._factor(matrix) if self.unrolled else nonzeros(matrix)

    def solve(self, factors: ca.MX, right: ca.MX) -> ca.MX:
        """The solution for each column of `right`."""
        if self.unrolled:
            if right.size2() <= 1:
                return self._substitute(factors, right) if right.size2() else right
            return self._substitute.map(right.size2(), [True, False], [False])(factors, ca.densify(right))
        # With eps = 0 a singular matrix gives NaN, as in generated code, and not an exception.
        return ca.solve(ca.sparsity_cast(factors, self._sparsity), ca.densify(right), "qr", {"eps": 0.0})


class _Elimination:
    """Reduces a symbolic matrix to a triangle, and applies the same row operations to a symbolic right-hand side."""

    def __init__(self, matrix: ca.SX, own_pivot: Sequence[bool]) -> None:
        size = matrix.size1()
        self.own_pivot = own_pivot
        self.rows: list[dict[int, ca.SX]] = [{} for _ in range(size)]
        self.columns: list[set[int]] = [set() for _ in range(size)]  # rows not yet used as a pivot
        for row, column, entry in zip(*matrix.sparsity().get_triplet(), ca.vertsplit(matrix.nz[:]), strict=True):
            self.rows[row][column] = entry
            self.columns[column].add(row)
        self.given = ca.SX.sym("right", size)
        self.right = ca.vertsplit(self.given)
        self.stored: list[tuple[ca.SX, ca.SX]] = []

    def run(self, order: Sequence[int]) -> tuple[ca.SX, ca.Function]:
        """The factors, and the function (factors, right) -> solution."""
        pivots = [(column, *self._eliminate(column)) for column in order]
        solution: dict[int, ca.SX] = {}
        for column, row, inverse in reversed(pivots):
            remainder = self.right[row]
            for other, entry in self.rows[row].items():
                remainder = subtract(remainder, multiply(self._store(entry), solution[other]))
            solution[column] = remainder * self._store(inverse)
        values, symbols = (ca.vcat(part) for part in zip(*self.stored, strict=True))
        result = ca.vertcat(*(solution[column] for column in range(len(order))))
        return values, ca.Function("substitute", [symbols, self.given], [result])

    def _store(self, value: ca.SX) -> ca.SX:
        self.stored.append((value, ca.SX.sym("factor")))
        return self.stored[-1][1]

    def _eliminate(self, column: int) -> tuple[int, ca.SX]:
        pivot = column
        if not self.own_pivot[column]:
            pivot, *others = sorted(row for row in self.columns[column] if not self.own_pivot[row])
            for other in others:
                self._rotate(pivot, other, column)
        for used in self.rows[pivot]:
            self.columns[used].discard(pivot)
        inverse = 1 / self.rows[pivot].pop(column)
        for row in sorted(self.columns[column]):
            ratio = multiply(self.rows[row].pop(column), inverse)
            for other, entry in self.rows[pivot].items():
                self.rows[row][other] = subtract(self.rows[row].get(other, ZERO), multiply(ratio, entry))
                self.columns[other].add(row)
            self.right[row] = subtract(self.right[row], multiply(self._store(ratio), self.right[pivot]))
        return pivot, inverse

    def _rotate(self, keep: int, clear: int, column: int) -> None:
        upper, lower = self.rows[keep], self.rows[clear]
        a, b = upper.pop(column), lower.pop(column)
        length = ca.sqrt(a * a + b * b)
        both_zero = length == 0
        cosine, sine = (a + both_zero) / (length + both_zero), b / (length + both_zero)
        for other in sorted(upper.keys() | lower.keys()):
            a, b = upper.get(other, 0), lower.get(other, 0)
            upper[other], lower[other] = cosine * a + sine * b, cosine * b - sine * a
            self.columns[other] |= {keep, clear}
        upper[column] = length
        self.columns[column].discard(clear)
        cosine, sine, a, b = self._store(cosine), self._store(sine), self.right[keep], self.right[clear]
        self.right[keep], self.right[clear] = cosine * a + sine * b, cosine * b - sine * a
