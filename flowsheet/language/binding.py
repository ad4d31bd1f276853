"""From a declaration and what was later assigned to it, to the settings of each of its scalars."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from inspect import getdoc, isfunction
from math import inf, isfinite, isnan
from typing import TYPE_CHECKING, Any

import numpy as np

from flowsheet.common.errors import ModelError
from flowsheet.common.names import unknown
from flowsheet.common.units import Difference, Quantity, conversion, magnitude, unit_in
from flowsheet.expressions.context import Place, mistake
from flowsheet.expressions.expression import WHY_EMPTY, Labels, read_unit
from flowsheet.expressions.operand import Deferred
from flowsheet.language.declarations import Declaration, Input, Parameter, Variable, read_labels
from flowsheet.language.fluid import AMOUNTS
from flowsheet.language.measures import Measure, measure_of
from flowsheet.language.tree import Node

if TYPE_CHECKING:
    from flowsheet.language.scope import Scope


@dataclass(frozen=True, slots=True)
class Tie:
    """An expression that a scalar follows, and where it was written."""

    source: Deferred
    whole: bool  # given for the whole declaration, so a vector is matched element by element
    node: Node
    place: Place


@dataclass(slots=True, eq=False)
class Setting:
    """What is known about one scalar. Its numbers are in `unit`."""

    name: str
    unit: str
    kind: type[Declaration] = Variable
    value: float | None = None
    min: float = -inf
    max: float = inf
    nominal: float = 0.0
    description: str = ""
    explicit: bool = False
    tie: Tie | None = None
    place: Place | None = None  # where its value was written
    start: tuple[float, str] | None = None  # a start or a holdup, in a unit that only the stream's state can convert


def labels_of(value: Any) -> Labels:
    """The size that a value implies, where none is declared."""
    if value is None or isinstance(value, float | int | str | Deferred):
        return None
    if isinstance(value, Mapping):
        return read_labels([str(key) if isinstance(key, int) else key for key in value], "labels")
    value = getattr(value, "magnitude", value)
    return (
        range(len(value)) if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim) else None
    )


class Binder:
    """Works out the settings of one declaration."""

    def __init__(self, scope: "Scope", declaration: Declaration, unit: str, labels: Labels) -> None:
        self.scope, self.declaration, self.labels = scope, declaration, labels
        self.node = scope.tree.owners[declaration]
        self.name = scope.tree.paths[declaration]
        names = [self.name] if labels is None else [f"{self.name}[{label}]" for label in labels]
        self.settings = [Setting(name, unit) for name in names]
        self.place = declaration._place
        self.overriding = False
        self.declared: list[Setting] = []  # as the block itself declares them

    @cached_property
    def measure(self) -> Measure | None:
        return measure_of(self.scope, self.declaration)

    def run(self) -> list[Setting]:
        self._declare(self.declaration, self.settings, whole=True)
        self.overriding = True
        if self.declaration._overrides:
            self.declared = [replace(setting) for setting in self.settings]
        for value, place in self.declaration._overrides:
            self.place = self.scope.place = place
            self._assign(value, self.settings, whole=True)
        for setting in self.settings:
            self._finish(setting)
        return self.settings

    def _declare(self, declaration: Declaration, settings: list[Setting], whole: bool) -> None:
        kind = next(kind for kind in (Variable, Parameter, Input) if isinstance(declaration, kind))
        unit = declaration._unit
        if self.overriding and isinstance(unit, Deferred):
            unit = self.scope.resolve(unit)._unit.text
        for setting in settings:
            if self.overriding and unit:
                self._change_unit(setting, unit)
            setting.kind, setting.tie = kind, None
            setting.description = declaration._description or setting.description
        for field in ("min", "max", "nominal"):
            if (given := getattr(declaration, f"_{field}")) is not None:
                given = given(self.node.block) if isfunction(given) else given
                for setting, item in self._spread(given, settings, whole):
                    setattr(setting, field, self._number(item, setting, field))
        if declaration._default is not None:
            self._assign(declaration._default, settings, whole)

    def _assign(self, value: Any, settings: list[Setting], whole: bool) -> None:
        is_new = isinstance(value, Declaration) and not value._label and value not in self.scope.tree.paths
        if self.overriding and not settings:
            if (needs := self.declaration._only_if) and not needs(self.node.block):
                reason = getdoc(needs) or f"`{needs.__name__}` holds"
                raise mistake(f"{self.name!r} was given, but it is used only where {reason.rstrip('.')}.")
            if (is_new or not isinstance(value, Deferred)) and labels_of(value) is None:
                raise mistake(f"{self.name!r} is empty, so {value!r} would be lost: {WHY_EMPTY}.")
        elif not settings:
            return
        if is_new:
            self._declare(value, settings, whole)
        elif isinstance(value, Deferred):
            # An assignment is written in the enclosing flowsheet, so that is whose `time` it reads.
            node = (self.node.parent or self.node) if self.overriding else self.node
            tie = Tie(value, whole, node, self.place)
            for setting in settings:
                setting.tie, setting.explicit = tie, False
        elif whole and labels_of(value) is not None:
            for setting, item in self._spread(value, settings, whole):
                self._assign(item, [setting], whole=False)
        else:
            for setting in settings:
                self._set_value(setting, value)

    def _set_value(self, setting: Setting, value: Quantity) -> None:
        setting.tie, setting.start, setting.explicit, setting.place = None, None, self.overriding, self.place
        unit = unit_in(value)
        if self._is_foreign(unit, setting) and self._factor(unit, setting.unit, setting) is None:
            # A holdup that followed the composition would gain and lose what no stream brings.
            is_amount = any(read_unit(unit).dimension == read_unit(amount).dimension for amount in AMOUNTS)
            if setting.kind is Variable or is_amount:
                setting.start, setting.explicit = (_number(value, replace(setting, unit=unit), "value"), unit), False
                return
            self._change_unit(setting, unit)  # so that a flow in kg/h stays one when the composition changes
        setting.value = self._number(value, setting, "value")

    def _is_foreign(self, unit: str, setting: Setting) -> bool:
        return bool(
            unit and unit != setting.unit and self.measure and self.measure.applies(unit, setting.unit, warn=False)
        )

    def _factor(self, source: str, target: str, setting: Setting) -> float | None:
        assert self.measure
        try:
            return self.measure.factor(source, target, self.settings.index(setting))
        except ModelError as error:
            raise mistake(f"Cannot convert {setting.name!r} from {source!r} to {target!r}. {error}") from None

    def _number(self, given: Quantity, setting: Setting, field: str) -> float:
        if not self._is_foreign(unit := unit_in(given), setting):
            return _number(given, setting, field)
        if (factor := self._factor(unit, setting.unit, setting)) is None:
            raise mistake(
                f"The {field} of {setting.name!r} is in {unit!r}, and what that is in {setting.unit!r} changes "
                "with the stream. Declare the variable itself in that unit."
            )
        return factor * _number(given, replace(setting, unit=unit), field)

    def _change_unit(self, setting: Setting, unit: str) -> None:
        unit = read_unit(Difference(unit) if isinstance(setting.unit, Difference) else unit).text
        if not self._is_foreign(unit, setting):
            try:
                scale, offset = conversion(setting.unit, unit)
            except ModelError as error:
                raise mistake(f"Cannot declare {setting.name!r} anew. {error}") from None
        elif (factor := self._factor(setting.unit, unit, setting)) is not None:
            scale, offset = factor, 0.0
        else:  # only a zero means the same in both
            scale, offset = 1.0, 0.0
            setting.min, setting.max = 0.0 if setting.min >= 0 else -inf, 0.0 if setting.max <= 0 else inf
            setting.value, setting.nominal = None if setting.value else setting.value, 0.0
        setting.unit = unit
        setting.min, setting.max = scale * setting.min + offset, scale * setting.max + offset
        setting.nominal *= scale
        if setting.value is not None:
            setting.value = scale * setting.value + offset

    def _spread(self, value: Any, settings: list[Setting], whole: bool) -> list[tuple[Setting, Any]]:
        """Each scalar's share of a number, a list or a dict."""
        if not whole or labels_of(value) is None:
            return [(setting, value) for setting in settings]
        if self.labels is None:
            raise mistake(f"{self.name!r} is a scalar, but was given {value!r}.")
        if isinstance(value, Mapping):
            by_label = dict(zip(map(str, self.labels), settings, strict=True))
            for label in value:
                if str(label) not in by_label:
                    raise mistake(f"In {self.name!r}: {unknown(label, by_label, 'label')}")
            return [(by_label[str(label)], item) for label, item in value.items()]
        if len(value) != len(settings):
            raise mistake(f"{self.name!r} has size {len(settings)}, but was given {len(value)} values.")
        return list(zip(settings, value, strict=True))

    def _finish(self, setting: Setting) -> None:
        name, low, high = repr(setting.name), setting.min, setting.max
        if low > high:
            raise mistake(f"The min of {name}, {low:g}, is above its max, {high:g}.")
        if setting.value is None and setting.kind is Parameter and setting.tie is None:
            message = f"The parameter {name} has no value. Give it one, as in {self.declaration._label}=..."
            raise mistake(message, place=self.node.place)
        value = setting.value or 0.0
        is_given = setting.explicit or (setting.value is not None and not self.declaration._overrides)
        slack = 1e-12 * max(1.0, abs(value))  # a value on its bound may have been converted
        if is_given and setting.tie is None and not low - slack <= value <= high + slack:
            side, bound = ("below its min", low) if value < low else ("above its max", high)
            raise mistake(f"The value of {name}, {f'{value:g} {setting.unit}'.strip()}, is {side} of {bound:g}.")
        setting.value = min(max(value, low), high)


def _number(given: Quantity, setting: Setting, field: str) -> float:
    what = f"The {field} of {setting.name!r}"
    if isinstance(given, Deferred):
        raise mistake(f"{what} must be a number, not a variable. Limit it in an equation, with clip().")
    try:
        number = magnitude(given, setting.unit, what, difference=field == "nominal")
    except ModelError as error:
        raise mistake(error) from None
    if not isinstance(number, float):
        raise mistake(f"{what} must be one number, not {given!r}.")
    if isnan(number) or not (isfinite(number) or field in ("min", "max")):
        raise mistake(f"{what} must be finite, not {number}.")
    if field == "nominal" and number <= 0:
        raise mistake(f"{what} must be positive, not {number:g}.")
    return number
