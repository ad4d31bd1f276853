"""Costs and constraints that a user writes as functions of the model's names."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from flowsheet.common.errors import ModelError
from flowsheet.compiler.system import System
from flowsheet.model.values import members

Formula = Callable[[Mapping[str, Any]], Any]

_SETPOINT = ".setpoint"


class _Symbols(Mapping[str, Any]):
    """Gives a symbol for any name of the model, and notes which were asked for."""

    def __init__(self, system: System, tracked: Sequence[str]) -> None:
        self._system = system
        self.setpoints = ca.SX.sym("setpoints", len(tracked))
        self._targets = {name + _SETPOINT: self.setpoints[row] for row, name in enumerate(tracked)}
        self.used: dict[str, ca.SX] = {}
        self.what = ""

    def __getitem__(self, name: str) -> ca.SX:
        if name in self._targets:
            return self._targets[name]
        names = members(self._system, name, self.what)
        return ca.vertcat(*(self.used.setdefault(member, ca.SX.sym(member)) for member in names))

    def __iter__(self) -> Iterator[str]:
        return iter([*self._system.positions, *self._targets])

    def __len__(self) -> int:
        return len(self._system.positions) + len(self._targets)


class Economics:
    """The user's formulas, as SX functions of the variables in `names` and the set points.

    cost:        (values, setpoints, last) -> the stage cost, with the terminal cost if `last` is 1
    quadratic:   the same arguments -> (its gradient, R), where R' R is its Hessian, made convex
    constraint:  (values, setpoints) -> (rows, their Jacobian), to be held between `lower` and 0
    """

    def __init__(
        self,
        system: System,
        tracked: Sequence[str],
        cost: Formula | None,
        terminal_cost: Formula | None,
        terminal_constraint: Formula | None,
    ) -> None:
        symbols, last = _Symbols(system, tracked), ca.SX.sym("last")
        total = _scalar(cost, symbols, "cost") + ca.if_else(last, _scalar(terminal_cost, symbols, "terminal_cost"), 0)
        rows, self.lower = _comparisons(terminal_constraint, symbols)
        self.names = tuple(symbols.used)
        self.has_cost = cost is not None or terminal_cost is not None
        self.nominal = np.array([system.signal(name).nominal for name in self.names])
        values = ca.vertcat(ca.SX(0, 1), *symbols.used.values())
        arguments = [values, symbols.setpoints, last]
        self.cost = ca.Function("economic_cost", arguments, [total])
        hessian, gradient = ca.hessian(total, values)
        scale = ca.diag(ca.DM(self.nominal))
        root = _convex_root(scale @ hessian @ scale) @ ca.diag(ca.DM(1 / self.nominal))
        self.quadratic = ca.Function("economic_quadratic", arguments, [ca.densify(gradient), root], {"cse": True})
        self.constraint = ca.Function("terminal", arguments[:2], [rows, ca.densify(ca.jacobian(rows, values))])


def _evaluate(formula: Formula, symbols: _Symbols, what: str) -> Any:
    if not callable(formula):
        raise ModelError(f"{what} must be a function of a mapping of names, as in lambda v: v['flow'] * v['price'].")
    symbols.what = what
    try:
        return formula(symbols)
    except (RuntimeError, TypeError, NotImplementedError) as error:
        raise ModelError(
            f"{what} cannot be evaluated on symbols. In place of `if`, max and min, use flowsheet's where, maximum "
            f"and minimum; in place of a < x < b, a list of two comparisons. ({str(error).splitlines()[-1]})"
        ) from error


def _scalar(formula: Formula | None, symbols: _Symbols, what: str) -> ca.SX:
    if formula is None:
        return ca.SX(0)
    return _checked(_evaluate(formula, symbols, what), what, scalar=True)


def _checked(value: Any, what: str, *, scalar: bool = False) -> ca.SX:
    if not isinstance(value, ca.SX) or (scalar and value.numel() != 1) or "nan" in _constants(value):
        raise ModelError(
            f"{what} must give one expression of the model's variables, and gave {value!r}. "
            "Use flowsheet's sqrt, exp and so on: those of `math` turn a symbol into NaN."
        )
    return value


def _constants(value: ca.SX) -> set[str]:
    function = ca.Function("constants", ca.symvar(value), [value])
    steps = range(function.n_instructions())
    return {str(function.instruction_constant(k)) for k in steps if function.instruction_id(k) == ca.OP_CONST}


def _comparisons(formula: Formula | None, symbols: _Symbols) -> tuple[ca.SX, np.ndarray]:
    """Each comparison as a row that is at most zero, and its lower limit: zero too for an equation."""
    what = "terminal_constraint"
    given = [] if formula is None else _evaluate(formula, symbols, what)
    rows, lower = [ca.SX(0, 1)], []
    for comparisons in given if isinstance(given, list | tuple) else [given]:
        for comparison in ca.vertsplit(ca.vec(_checked(comparisons, what))):
            if comparison.op() not in (ca.OP_LE, ca.OP_LT, ca.OP_EQ):
                raise ModelError(f"{what} must give a comparison or a list of them, as in lambda v: v['level'] <= 12.")
            rows.append(comparison.dep(0) - comparison.dep(1))
            lower.append(0.0 if comparison.op() == ca.OP_EQ else -np.inf)
    return ca.vertcat(*rows), np.array(lower)


def _convex_root(hessian: ca.SX) -> ca.SX:
    """The modified Cholesky factor of Gill and Murray (1974), which is exact for a positive semidefinite matrix."""
    size = hessian.size1()
    root, rest = ca.SX(size, size), ca.SX(hessian)
    if not hessian.nnz():
        return root
    largest = ca.mmax(ca.fabs(hessian)) + 1e-300
    for index in range(size):
        row = rest[index, index:]
        if row.nnz():
            pivot = ca.fmax(ca.fmax(ca.fabs(row[0]), ca.mmax(row**2) / largest), 1e-14 * largest)
            root[index, index:] = ca.horzcat(pivot, row[0, 1:] if row.numel() > 1 else ca.SX(1, 0)) / ca.sqrt(pivot)
            rest[index:, index:] -= root[index, index:].T @ root[index, index:]
    return root
