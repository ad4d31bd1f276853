"""Variables, parameters and inputs as a block declares them."""

from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any, Protocol, Self, cast

from flowsheet.common.sizes import ENTRIES
from flowsheet.common.units import text_of
from flowsheet.expressions.context import ACTIVE, Place, here, mistake
from flowsheet.expressions.expression import Expression, Labels
from flowsheet.expressions.operand import Call, Deferred


class DeclarationScope(Protocol):
    """What a declaration asks of the model being flattened."""

    def expressed(self, declaration: "Declaration", unit: str) -> Expression: ...


def read_labels(size: Any, what: str = "size") -> Labels:
    """The labels that a count or a list of names stands for."""
    if isinstance(size, Integral) and not isinstance(size, bool) and int(size) >= 0:
        ENTRIES.check(int(size), f"The {what}", "elements", "Use fewer.")
        return range(int(size))
    if isinstance(size, range):
        length = -((size.start - size.stop) // size.step)  # len() overflows on the longest
        ENTRIES.check(length, f"The {what}", "elements", "Use fewer.")
        return tuple(map(str, size)) if size != range(len(size)) else size
    if isinstance(size, Iterable) and not isinstance(size, str | set | frozenset):
        labels = tuple(ENTRIES.listed(size, f"The {what}", "elements", "Use fewer."))
        if all(isinstance(label, str) and label and not set(label) & set("[]") for label in labels):
            if len(set(labels)) == len(labels):
                return labels
            raise mistake(f"The {what} {labels!r} repeats a name.")
    raise mistake(f"Expected a count, or a list of names with no brackets in them, for the {what}; got {size!r}.")


class Declaration(Deferred):
    """A named scalar or vector of a block.

    value: a number in `unit`, a text such as "3 L/min" or a pint quantity; for a vector also a list, or a dict by
        label. An expression ties the declaration to it.
    unit: a text such as "cm^2.5/s", or "" for none. A variable or an expression here lends its unit and its size.
    min, max: physical bounds.
    size: the length of a vector, its labels, or another vector.
    nominal: a typical size, for scaling.
    of: the stream port whose fluid converts it between volume, mass and moles, or the composition at which to do so.
        A unit that is lent by a stream's variable needs none.
    only_if: a function of the block, called once its fluids are known. Where it is false, the declaration is an empty
        vector. Its docstring tells the user when that is. `min` and `max` may be such functions too.
    """

    _restated = False  # a subclass gave it its value

    def __init__(
        self,
        value: Any = None,
        unit: Any = "",
        *,
        min: Any = None,
        max: Any = None,
        size: Any = None,
        nominal: Any = None,
        description: str = "",
        of: Any = None,
        only_if: Callable[[Any], bool] | None = None,
    ) -> None:
        if not isinstance(unit, str | Deferred):
            unit = _unit_text(unit)
        if not isinstance(description, str):
            raise mistake(f"A description is a text, not {description!r}.")
        self._default = value
        self._unit = unit
        self._min = min
        self._max = max
        self._size = size if size is None or isinstance(size, Deferred) else read_labels(size)
        self._nominal = nominal
        self._description = description
        self._of = of
        self._only_if = only_if
        self._place = here()
        self._label = ""  # its name in the block or port that holds it
        # In a class body it stands for each instance's own copy, which this path leads to.
        self._template: tuple[str, ...] = ()
        self._overrides: tuple[tuple[Any, Place], ...] = ()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._default!r}, {self._unit!r})"

    def _name(self) -> str:
        return repr(self._label) if self._label else repr(self)

    def _shape(self) -> Labels:
        return self._size if isinstance(self._size, range | tuple) and self._only_if is None else super()._shape()

    def to(self, unit: str) -> Any:
        """The same quantity in another unit. A flow or a composition may be in any that its fluid can convert."""
        scope = cast(DeclarationScope | None, ACTIVE.get())
        return Call(Declaration.to, (self, unit), {}) if scope is None else scope.expressed(self, unit)

    def _copy(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, _template=())
        return twin

    def _override(self, value: Any, place: Place) -> None:
        if isinstance(value, list | dict):
            value = value.copy()
        if isinstance(value, Declaration) and not value._label and value._size is not None:
            self._size = value._size
        self._overrides += ((value, place),)


def _unit_text(unit: Any) -> str:
    if not hasattr(unit, "dimensionality") or hasattr(unit, "magnitude"):
        raise mistake(f"A unit is a text such as 'kg/min', not {unit!r}.")
    return text_of(unit)


class Variable(Declaration):
    """An unknown that the equations determine. Its value is a state's start, or an algebraic variable's guess."""


class Parameter(Declaration):
    """A constant of the model. It stays data, so it can be changed, fitted or estimated after compiling."""


class Input(Declaration):
    """A signal from outside the model, manipulated or a disturbance. Its value holds until another is given."""
