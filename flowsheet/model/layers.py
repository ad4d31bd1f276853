"""A model's balances, combined so that no slow one holds a fast flux. What is left with no flux is a conserved total.

The rates are a sum of fluxes, der(x) = N v. Gaussian elimination on N, fastest flux first, gives L der(x) = U v with U
in echelon form. Rounding in a fast flux then cannot swamp a slow one, however far apart they are, and a zero row of U
says that its row of L x never changes (Sauro and Ingalls, 2004).
"""

from collections import defaultdict
from dataclasses import dataclass
from math import fsum, isfinite

import casadi as ca
import numpy as np

from flowsheet.compiler.expressions import ONE, Node, column, scalars, walk
from flowsheet.model.calls import jacobian
from flowsheet.model.values import Array

_ALIKE = 30.0  # terms in one expression whose factors are within this ratio count as one flux
_CANCELLED = 1e-13  # of the terms that an entry was summed from
_MOST_TERMS = 200  # a longer sum stays whole

Terms = list[tuple[int, int, float]]  # an expression, the first product that scaled it (or 0), and its whole factor
Row = dict[int, float]


@dataclass(frozen=True)
class Layers:
    """`mixing` @ der(x) = `rates`. Its last `conserved` rows are the totals, whose rates are zero."""

    mixing: ca.DM
    rates: ca.SX
    conserved: int


class Fluxes:
    """`rates` as a sum of fluxes. All that depends only on `data` is a factor, and takes its value in `given`."""

    def __init__(self, rates: ca.SX, unknowns: ca.SX, data: ca.SX, given: Array) -> None:
        rows = scalars(rates)
        nodes = walk(ONE, *rows)
        varying = {symbol.element_hash() for symbol in scalars(unknowns)}
        for key, node in nodes.items():
            if not varying.isdisjoint(node.arguments):
                varying.add(key)
        fixed = [key for key in nodes if key not in varying]
        evaluate = ca.Function("factors", [data], [column([nodes[key].expression for key in fixed])])
        self._numbers = dict(zip(fixed, evaluate(given).nonzeros(), strict=True))
        self._terms: dict[int, Terms] = {}
        for key, node in nodes.items():
            self._terms[key] = (
                self._expanded(node) if key in varying else [(ONE.element_hash(), key, self._numbers[key])]
            )
        self._count = len(rows)
        self._fluxes, self._columns = self._grouped([self._terms[row.element_hash()] for row in rows], nodes)
        slopes = ca.fabs(jacobian(column(self._fluxes), unknowns))
        self._slopes, self._given = ca.Function("slopes", [unknowns, data], [slopes]), given

    def _expanded(self, node: Node) -> Terms:
        numbers, (first, last) = self._numbers, (node.arguments[0], node.arguments[-1]) if node.arguments else (0, 0)
        parts = {
            ca.OP_ADD: [(first, 1.0), (last, 1.0)],
            ca.OP_SUB: [(first, 1.0), (last, -1.0)],
            ca.OP_NEG: [(first, -1.0)],
            ca.OP_TWICE: [(first, 2.0)],
        }.get(node.operation)
        if node.operation == ca.OP_MUL and (first in numbers or last in numbers):
            parts = [(last, numbers[first])] if first in numbers else [(first, numbers[last])]
        elif node.operation == ca.OP_DIV and numbers.get(last):
            parts = [(first, 1 / numbers[last])]
        if parts is None or sum(len(self._terms[key]) for key, _ in parts) > _MOST_TERMS:
            return [(node.key, 0, 1.0)]
        product = node.key if node.operation in (ca.OP_MUL, ca.OP_DIV) else 0
        terms = [(leaf, own or product, factor * size) for key, factor in parts for leaf, own, size in self._terms[key]]
        return [term for term in terms if term[2]] if all(isfinite(term[2]) for term in terms) else [(node.key, 0, 1.0)]

    def _grouped(self, rows: list[Terms], nodes: dict[int, Node]) -> tuple[list[ca.SX], list[dict[int, list[float]]]]:
        """In k₁A + k₂A each term is a flux of its own if the two are far apart, since their sum would lose one.

        One product stays one flux, though its rows be divided by very unlike capacities.
        """
        by_leaf: dict[int, dict[object, list[tuple[int, float]]]] = defaultdict(lambda: defaultdict(list))
        for row, terms in enumerate(rows):
            for leaf, product, size in terms:
                by_leaf[leaf][product or (row, size)].append((row, size))
        fluxes, columns = [], list[dict[int, list[float]]]()
        for leaf, products in by_leaf.items():
            least = np.inf
            for entries in sorted(products.values(), key=lambda entries: -max(abs(size) for _, size in entries)):
                sizes = [abs(size) for _, size in entries]
                if max(sizes) * _ALIKE < least:
                    fluxes.append(nodes[leaf].expression)
                    columns.append(defaultdict(list))
                for row, size in entries:
                    columns[-1][row].append(size)
                least = min(least, *sizes)
        return fluxes, columns

    def layers(self, values: Array, scale: Array) -> Layers:
        """In the order of speed that the fluxes have at the `values` of the unknowns, whose sizes are `scale`."""
        rows, noises = [Row() for _ in range(self._count)], [Row() for _ in range(self._count)]
        holders: list[set[int]] = [set() for _ in self._columns]
        for flux, entries in enumerate(self._columns):
            for row, sizes in entries.items():
                if abs(total := fsum(sizes)) > _CANCELLED * (noise := fsum(map(abs, sizes))):
                    rows[row][flux], noises[row][flux] = total, noise
                    holders[flux].add(row)
        largest = np.array(
            [max((abs(rows[row][flux]) for row in held), default=0.0) for flux, held in enumerate(holders)]
        )
        speeds = np.nan_to_num((self._slopes(values, self._given) @ scale).full().ravel(), nan=np.inf) * largest
        mixing, order = [{row: 1.0} for row in range(self._count)], []
        for flux in np.argsort(-speeds, kind="stable").tolist():
            if not holders[flux]:
                continue
            order.append(pivot := max(holders[flux], key=lambda row: (abs(rows[row][flux]), -row)))
            for other in rows[pivot]:
                holders[other].discard(pivot)
            for row in list(holders[flux]):
                share = rows[row][flux] / rows[pivot][flux]
                for other, size in rows[pivot].items():
                    noises[row][other] = noises[row].get(other, 0.0) + abs(share) * noises[pivot][other]
                    rows[row][other] = rows[row].get(other, 0.0) - share * size
                    holders[other].add(row)
                    if other == flux or abs(rows[row][other]) <= _CANCELLED * noises[row][other]:
                        del rows[row][other]
                        holders[other].discard(row)
                for state, weight in mixing[pivot].items():
                    mixing[row][state] = mixing[row].get(state, 0.0) - share * weight
        conserved = sorted(set(range(self._count)) - set(order))
        order += conserved
        rates = _matrix([rows[row] for row in order], len(self._fluxes)) @ column(self._fluxes)
        return Layers(_matrix([mixing[row] for row in order], self._count), ca.densify(rates), len(conserved))


def _matrix(rows: list[Row], width: int) -> ca.DM:
    places = [(row, place) for row, entries in enumerate(rows) for place in entries]
    values = [value for entries in rows for value in entries.values()]
    return ca.DM.triplet([row for row, _ in places], [place for _, place in places], ca.DM(values), len(rows), width)
