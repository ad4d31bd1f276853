"""The operators shared by everything that may stand in an equation.

While a model is flattened they compute at once. At any other time they build a `Deferred`, which holds no symbol,
so blocks stay plain data: they can be copied, pickled and compiled again, and be tied before their sizes are known.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

import casadi as ca
import numpy as np

from flowsheet.common.units import PintQuantity
from flowsheet.expressions.context import ACTIVE, active, here, misspelt, mistake

if TYPE_CHECKING:
    from flowsheet.expressions.expression import Expression, Labels


@cache
def _rules() -> Any:
    """The module that says what each operator does. It is built on this one."""
    return import_module("flowsheet.expressions.operators")


def operator(name: str, *arguments: Any) -> Any:
    """Apply the function `name` of the operators module, now or later."""
    rule = getattr(_rules(), name)
    if ACTIVE.get() is None and holds(arguments, Deferred):
        return Call(rule, arguments, {})
    return rule(*arguments)


def holds(value: Any, kind: type) -> bool:
    """Whether `value` is a `kind`, or a list or object array with one in it."""
    if isinstance(value, list | tuple):
        return any(holds(item, kind) for item in value)
    return isinstance(value, kind) or (getattr(value, "dtype", None) == "O" and holds(value.tolist(), kind))


def _binary(name: str, *, reflected: bool = False) -> Callable[[Any, Any], Any]:
    if reflected:
        return lambda self, other: operator(name, other, self)
    return lambda self, other: operator(name, self, other)


class Operand:
    """A variable, or an expression of variables."""

    __slots__ = ()

    def _value(self) -> "Expression":
        raise NotImplementedError

    def _describe(self) -> str:
        raise NotImplementedError

    __add__, __radd__ = _binary("add"), _binary("add", reflected=True)
    __sub__, __rsub__ = _binary("subtract"), _binary("subtract", reflected=True)
    __mul__, __rmul__ = _binary("multiply"), _binary("multiply", reflected=True)
    __truediv__, __rtruediv__ = _binary("divide"), _binary("divide", reflected=True)
    __pow__, __rpow__ = _binary("power"), _binary("power", reflected=True)
    __mod__, __rmod__ = _binary("remainder"), _binary("remainder", reflected=True)
    __matmul__, __rmatmul__ = _binary("matmul"), _binary("matmul", reflected=True)
    __lt__, __gt__ = _binary("less"), _binary("less", reflected=True)
    __le__, __ge__ = _binary("less_equal"), _binary("less_equal", reflected=True)
    __and__, __rand__ = _binary("logical_and"), _binary("logical_and", reflected=True)
    __or__, __ror__ = _binary("logical_or"), _binary("logical_or", reflected=True)
    __getitem__ = _binary("element")
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> Any:
        return operator("equal", self, other)

    def __ne__(self, other: object) -> NoReturn:
        raise mistake(f"Cannot use != on {self._describe()}. Compare with < or > inside where(condition, a, b).")

    def __xor__(self, other: object) -> NoReturn:
        raise mistake(f"Cannot use ^ on {self._describe()}. A power is written **.")

    __rxor__ = __xor__

    def __rshift__(self, other: object) -> NoReturn:
        raise mistake(f"Only blocks and ports can be connected, not {self._describe()}. To pass a signal, assign it.")

    def __neg__(self) -> Any:
        return operator("negative", self)

    def __pos__(self) -> Any:
        return self

    def __abs__(self) -> Any:
        return operator("absolute", self)

    def __invert__(self) -> Any:
        return operator("logical_not", self)

    def sum(self) -> Any:
        """The sum of a vector's elements."""
        return operator("total", self)

    def to(self, unit: str) -> Any:
        """The same quantity in another unit."""
        return operator("convert", self, unit)

    def _shape(self) -> "Labels":
        return self._value()._labels

    @property
    def labels(self) -> tuple[Any, ...]:
        """A vector's labels, or its positions if it has none."""
        return tuple(self._shape() or ())

    def __len__(self) -> int:
        labels = self._shape()
        return 1 if labels is None else len(labels)

    def __iter__(self) -> Iterator[Any]:
        return iter([self] if self._shape() is None else [self[at] for at in range(len(self))])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return _rules().as_array(self, dtype)

    def __bool__(self) -> NoReturn:
        raise mistake(
            f"Python's if, max, min, and, or need a value, and {self._describe()} has none until the model runs. "
            "Use where(condition, a, b), maximum(a, b), minimum(a, b), & and | from flowsheet."
        )

    def __float__(self) -> NoReturn:
        raise mistake(
            f"math.sqrt, float() and their kin need a number, and {self._describe()} has none until the model runs. "
            "Use sqrt, exp, log, ... from flowsheet or NumPy."
        )

    __int__ = __float__

    def __round__(self, digits: int | None = None) -> NoReturn:
        self.__float__()

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **options: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        return _numpy().call(name, self, arguments, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return _numpy().call(function.__name__, self, arguments, options)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            # On an array of objects, np.sqrt calls each element's sqrt().
            if not name.startswith("_") and name in _numpy().ELEMENTWISE:
                return lambda *others: _numpy().call(name, self, (self, *others), {})
            raise misspelt(name, ("labels", "sum", "to"), "attribute of a variable")


# A number or an expression, or a vector of them: what may stand in an equation. `lift` makes it an Expression.
Term: TypeAlias = Operand | float | np.number | np.ndarray | PintQuantity | ca.SX | ca.DM | Sequence["Term"]
# What is computed from terms: numbers from numbers, and an expression from expressions. Only the caller knows which.
Computed: TypeAlias = Any


def _numpy() -> Any:
    return import_module("flowsheet.expressions.numpy_support")


class Deferred(Operand):
    """An operand that gets its symbols from the model being flattened."""

    def _value(self) -> "Expression":
        return (ACTIVE.get() or active(f"The size of {self._name()}")).resolve(self)

    def _describe(self) -> str:
        scope = ACTIVE.get()
        return self._name() if scope is None else scope.resolve(self)._describe()

    def _name(self) -> str:
        return "this expression"


class Call(Deferred):
    """A function to apply once its arguments have symbols."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...], options: Mapping[str, Any]) -> None:
        self._function = function
        self._arguments = arguments
        self._options = options
        self._place = here()

    def __repr__(self) -> str:
        return f"<expression written at {self._place[0]}:{self._place[1]}>"

    def _name(self) -> str:
        first = next((argument for argument in self._arguments if isinstance(argument, Deferred)), None)
        while isinstance(first, Call):
            first = next((argument for argument in first._arguments if isinstance(argument, Deferred)), None)
        return "this expression" if first is None else f"the term in {first._name()}"


class Time(Deferred):
    """The time, in the time unit of the block whose equation reads it."""

    def __repr__(self) -> str:
        return "time"

    def _name(self) -> str:
        return "'time'"
