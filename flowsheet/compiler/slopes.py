"""Numeric partial derivatives of many expressions, in time proportional to their number."""

from collections.abc import Mapping, Sequence

import casadi as ca

from flowsheet.compiler.expressions import column

Values = dict[int, float]  # by the symbols' element hashes

# One Jacobian of everything takes quadratic time if it has both a dense row and a dense column.
_CHUNK = 200


class Slopes:
    """The partial derivatives of scalar expressions by every symbol in them. Symbols go by their element hashes."""

    def __init__(self, expressions: Sequence[ca.SX]) -> None:
        self._chunks = []
        for start in range(0, len(expressions), _CHUNK):
            chunk = column(expressions[start : start + _CHUNK])
            symbols = ca.symvar(chunk)
            point = column(symbols)
            jacobian = ca.jacobian(chunk, point)
            keys = [symbol.element_hash() for symbol in symbols]
            function = ca.Function("slopes", [point], [jacobian])
            self._chunks.append((function, keys, chunk.numel(), jacobian.sparsity().get_triplet()))

    def at(self, values: Mapping[int, float]) -> list[dict[int, float]]:
        """For each expression, its slope by each symbol."""
        slopes: list[dict[int, float]] = []
        for function, keys, size, (rows, columns) in self._chunks:
            chunk: list[dict[int, float]] = [{} for _ in range(size)]
            entries = function(ca.DM([values[key] for key in keys])).nonzeros()
            for row, place, entry in zip(rows, columns, entries, strict=True):
                chunk[row][keys[place]] = entry
            slopes += chunk
        return slopes

    def pattern(self) -> list[tuple[int, int]]:
        """The number of the expression and the symbol of each slope that is not zero by its form."""
        return [
            (number * _CHUNK + row, keys[place])
            for number, (_, keys, _, (rows, columns)) in enumerate(self._chunks)
            for row, place in zip(rows, columns, strict=True)
        ]

    def entries(self, values: Mapping[int, float]) -> list[float]:
        """The slopes of `pattern`."""
        found = (function(ca.DM([values[key] for key in keys])) for function, keys, _, _ in self._chunks)
        return [entry for chunk in found for entry in chunk.nonzeros()]
