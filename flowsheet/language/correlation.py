"""Functions that are written on plain numbers in stated units, and called on variables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from flowsheet.common.errors import ModelError, SolverError
from flowsheet.common.notices import warn
from flowsheet.common.units import conversion, magnitude, unit_in
from flowsheet.expressions.context import ACTIVE, mistake
from flowsheet.expressions.expression import Expression, converted, lift, read_unit
from flowsheet.expressions.functions import assume
from flowsheet.expressions.operand import Call, Computed, Deferred, Operand, Term, holds
from flowsheet.language.roots import Root
from flowsheet.language.scope import Scope


class Correlation:
    """A function in fixed units, such as a physical property. Call it on numbers or on variables.

    function: takes CasADi scalars and columns in `units`, and returns a scalar in the unit `result`, or a list for a
        vector. For several results it returns a tuple, and `result` is a tuple too.
    valid: takes the same arguments, and maps a message to each condition under which the result holds. See `assume`.
    root: a pair of functions, (residual, guess), if the result is implicit. A column `unknown` is then found such that
        `residual(unknown, *arguments)` is zero, from `guess(*arguments)`, and the others get it as their first
        argument. Scale the residual so that 1 is a large miss. In a model the unknown is named after `function`.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        units: Sequence[str],
        result: str | tuple[str, ...],
        valid: Callable[..., Mapping[str, Any]] | None = None,
        root: tuple[Callable[..., Any], Callable[..., Any]] | None = None,
    ) -> None:
        if isinstance(units, str):
            raise mistake(f"A correlation's units are a list with one for each argument, not {units!r}.")
        self._function, self._valid, self._root = function, valid, root
        self._units, self._result = tuple(units), result
        self._name = getattr(function, "__name__", "correlation").strip("_<>")

    def __call__(self, *arguments: Term | str) -> Computed:
        """The result. Variables and texts such as "1 atm" are converted to `units`; bare numbers are in them."""
        if len(arguments) != len(self._units):
            raise mistake(f"{self._name} takes {len(self._units)} arguments, and was given {len(arguments)}.")
        if ACTIVE.get() is None and holds(arguments, Deferred):
            return Call(self, arguments, {})
        given = [self._read(one, unit) for one, unit in zip(arguments, self._units, strict=True)]
        columns = [ca.vcat([ca.SX(0, 1), *one._items]) for one in given]
        traced = _traced(self, tuple(len(one._items) for one in given))
        if self._root:
            columns.insert(0, self._unknown(traced, ca.vcat(columns)))
        if traced.messages:
            for message, condition in zip(traced.messages, traced.conditions.call(columns), strict=True):
                assume(condition, message)
        units = [self._result] if isinstance(self._result, str) else self._result
        parts = zip(traced.results.call(columns), units, traced.vectors, strict=True)
        results = [_shaped(column, unit, given if is_vector else None) for column, unit, is_vector in parts]
        return results[0] if isinstance(self._result, str) else tuple(results)

    def _read(self, argument: Term | str, unit: str) -> Expression:
        if isinstance(argument, str):
            argument = magnitude(argument, unit, self._name)
        return converted(lift(argument), read_unit(unit))

    def _unknown(self, traced: "_Traced", arguments: ca.SX) -> ca.SX:
        assert traced.root
        scope = ACTIVE.get()
        if isinstance(scope, Scope) and not arguments.is_constant():
            return scope.unknown(self._name, arguments, traced.root)
        if not arguments.is_constant():
            raise mistake(f"{self._name} is implicit, so it takes numbers or the variables of a model.")
        values, found = traced.root.solve(tuple(ca.DM(arguments).nonzeros()))
        if not found:
            numbers = ", ".join(f"{number:g}" for number in ca.DM(arguments).nonzeros())
            raise SolverError(f"No {self._name.replace('_', ' ')} was found at ({numbers}). There may be none there.")
        return ca.SX(values)


def _shaped(column: ca.SX, unit: str, arguments: list[Expression] | None) -> Computed:
    """One result, for a model or as numbers. A vector takes the labels of an argument of its length."""
    items = ca.vertsplit(column) if column.numel() else []
    if ACTIVE.get() is None and column.is_constant():
        return float(column) if arguments is None else np.array([float(item) for item in items])
    if ACTIVE.get() is None:
        return column
    if arguments is None:
        return Expression(items, read_unit(unit))
    fitting = (one._labels for one in arguments if one._labels is not None and len(one._labels) == len(items))
    return Expression(items, read_unit(unit), next(fitting, range(len(items))))


@dataclass(frozen=True)
class _Traced:
    """A correlation as CasADi functions, for arguments of given sizes."""

    results: ca.Function
    vectors: list[bool]
    conditions: ca.Function
    messages: list[str]
    root: Root | None


@lru_cache(maxsize=256)
def _traced(correlation: Correlation, sizes: tuple[int, ...]) -> _Traced:
    token = ACTIVE.set(None)  # so that the language's functions take and give plain symbols
    try:
        return _trace(correlation, [ca.SX.sym(f"argument{place}", size) for place, size in enumerate(sizes)])
    finally:
        ACTIVE.reset(token)


def _trace(correlation: Correlation, arguments: list[ca.SX]) -> _Traced:
    root = None
    if correlation._root:
        residual, guess = correlation._root
        start, given = _column(guess(*arguments)), ca.vcat(arguments)
        unknown = ca.SX.sym("unknown", start.numel())
        misses = _column(residual(unknown, *arguments))
        if misses.numel() != unknown.numel():
            raise ModelError(f"{correlation._name} has {unknown.numel()} unknowns and {misses.numel()} residuals.")
        root = Root(_function([unknown, given], [misses]), _function([given], [start]))
        arguments = [unknown, *arguments]
    returned = correlation._function(*arguments)
    results = [returned] if isinstance(correlation._result, str) else list(returned)
    units = [correlation._result] if isinstance(correlation._result, str) else correlation._result
    columns = [_column(_in(unit, result, correlation._name)) for unit, result in zip(units, results, strict=True)]
    vectors = [isinstance(result, list) or column.numel() != 1 for result, column in zip(results, columns, strict=True)]
    conditions = correlation._valid(*arguments) if correlation._valid else {}
    checks = _function(arguments, [_column(condition) for condition in conditions.values()])
    return _Traced(_function(arguments, columns), vectors, checks, list(conditions), root)


def _in(unit: str, result: Any, name: str) -> Any:
    """A result as plain numbers. CasADi would take a pint quantity's magnitude, whatever its unit."""
    if isinstance(result, list | tuple):
        return [_in(unit, item, name) for item in result]
    if isinstance(result, Operand):
        raise mistake(f"{name} is a Correlation, which works on plain numbers. Pass it a variable as an argument.")
    if not (stated := unit_in(result)):
        return result
    try:
        scale, offset = conversion(stated, unit)
    except ModelError:
        warn(f"{name} returns a quantity in {stated!r}, which was taken to be in {unit!r}. Return a plain number.")
        return result.magnitude
    return scale * result.magnitude + offset


def _column(value: Any) -> ca.SX:
    return ca.densify(ca.vertcat(ca.SX(0, 1), *(value if isinstance(value, list | tuple) else [value])))


def _function(arguments: list[ca.SX], results: list[ca.SX]) -> ca.Function:
    return ca.Function("correlation", arguments, results, {"cse": True})
