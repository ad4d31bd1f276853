"""CasADi at low cost: calls that copy nothing, and Jacobians in linear time."""

from collections.abc import Callable, Mapping
from functools import lru_cache

import casadi as ca
import numpy as np

from flowsheet.compiler.system import System
from flowsheet.model.values import Array

_DENSE = 100  # entries in a row


def bind(function: ca.Function, arguments: Mapping[str, Array], results: Mapping[str, Array]) -> Callable[[], None]:
    """A call of `function` that reads and writes the given contiguous arrays in place."""
    buffer, evaluate = function.buffer()
    for name, array in arguments.items():
        if array.size:
            buffer.set_arg(function.index_in(name), array.ravel().data)
    for name, array in results.items():
        if array.size:
            buffer.set_res(function.index_out(name), array.ravel().data)

    # `evaluate` holds bare pointers, and the default argument keeps what they point to alive.
    def call(owners: object = (function, buffer, arguments, results)) -> None:
        evaluate()
        if buffer.ret():
            raise RuntimeError(f"{function.name()} failed")

    return call


class Point:
    """The arguments (x, z, u, p, t) of a system's functions, as views of one array."""

    def __init__(self, x: Array, z: Array, u: Array, p: Array, t: float = 0.0) -> None:
        self.values = np.concatenate([x, z, u, p, [t]], dtype=float)
        self.parts = np.split(self.values, np.cumsum([len(x), len(z), len(u), len(p)]))
        self.x, self.z, self.u, self.p, self.t = self.parts

    def copy(self) -> "Point":
        return Point(self.x, self.z, self.u, self.p, self.t[0])

    def bind(self, function: ca.Function, *results: Array) -> Callable[[], None]:
        """A call of a function of (x, z, u, p, t) at this point, as it is then."""
        arguments = dict(zip(function.name_in(), self.parts, strict=True))
        return bind(function, arguments, dict(zip(function.name_out(), results, strict=False)))

    def evaluate(self, function: ca.Function) -> list[Array]:
        """The dense columns that a function of (x, z, u, p, t) returns here."""
        results = [np.empty(function.nnz_out(index)) for index in range(function.n_out())]
        self.bind(function, *results)()
        return results


def along(function: ca.Function, rows: Array) -> list[Array]:
    """The dense results of a function of (x, z, u, p, t), with a row for each row of a point's `values`."""
    results = [np.empty((len(rows), function.nnz_out(index))) for index in range(function.n_out())]
    mapped = _mapped(function, len(rows))
    bind(mapped, {"rows": np.ascontiguousarray(rows)}, dict(zip(mapped.name_out(), results, strict=True)))()
    return results


@lru_cache(maxsize=256)
def _mapped(function: ca.Function, count: int) -> ca.Function:
    return _of_values(function).map(count)


@lru_cache(maxsize=32)
def _of_values(function: ca.Function) -> ca.Function:
    arguments = function.sx_in()
    return ca.Function("along", [ca.vertcat(*arguments)], function.call(arguments), ["rows"], function.name_out())


def point_of(system: System, values: Mapping[str, float], t: float) -> Point:
    """The declared point, but for the `values`."""
    groups = (system.states, system.algebraics, system.inputs, system.parameters)
    x, z, u, p = (np.array([values.get(signal.name, signal.value) for signal in group]) for group in groups)
    return Point(x, z, u, p, t)


def jacobian(rows: ca.SX, by: ca.SX) -> ca.SX:
    """`ca.jacobian`, with the dense rows taken apart: with a dense column too, it would take quadratic time."""
    if by.numel() > _DENSE:
        counts = np.diff(ca.jacobian_sparsity(rows, by).T.colind())
        dense, sparse = np.flatnonzero(counts > _DENSE), np.flatnonzero(counts <= _DENSE)
        if dense.size and sparse.size:
            stacked = ca.vertcat(ca.jacobian(rows[sparse], by), ca.jacobian(rows[dense], by))
            return stacked[np.argsort(np.concatenate([sparse, dense])), :]
    return ca.jacobian(rows, by)
