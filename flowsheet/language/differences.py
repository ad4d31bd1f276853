"""Which variables that are declared as temperatures are differences of two, as their equations show.

That changes how they convert, so a model in which some are found is flattened again.
"""

from collections.abc import Collection
from typing import TYPE_CHECKING

import casadi as ca

from flowsheet.common.units import TEMPERATURE, Doubtful
from flowsheet.expressions import dimensions
from flowsheet.expressions.context import mistake
from flowsheet.expressions.dimensions import Unit
from flowsheet.language.binding import Setting
from flowsheet.language.declarations import Declaration, Parameter, Variable

if TYPE_CHECKING:
    from flowsheet.language.scope import Scope

_COLDEST = 100.0  # K; a declared value below this may be a difference
_WIDEST = 15.0  # K; so may a parameter of at most so many degrees above the zero of °C or °F


class Differences:
    """`known` are those that the last flattening found."""

    def __init__(self, scope: "Scope", known: Collection[Declaration]) -> None:
        self._scope, self.known = scope, known
        self._candidates: dict[int, Declaration] = {}  # by the symbols in each element
        self._equated: set[Declaration] = set()
        self._levels: set[Declaration] = set()
        self._doubts: dict[Declaration, str] = {}
        self._shifted: set[Declaration] = set()

    def seen(self, declaration: Declaration, unit: Unit, settings: list[Setting], symbols: list[ca.SX]) -> Unit:
        """Take note of a declaration, and give the unit in which its equations see it."""
        if (unit.zero is None and declaration not in self.known and not unit.unsure) or not settings:
            return unit
        if declaration in self._scope.tree.port_of:
            return unit
        own = dimensions.declared(str(settings[0].unit))
        size = max(abs(one.value or 0.0) for one in settings) * own.scale
        is_warm = own.zero == 0 and size >= _COLDEST
        if settings[0].kind is Variable and not is_warm:
            self._candidates |= {symbol.element_hash(): declaration for symbol in symbols}
        if unit.zero is None or unit.dimension != TEMPERATURE:
            return unit
        is_unsure = settings[0].kind is Parameter and 0 < size <= _WIDEST if own.zero else not is_warm
        return dimensions.unsure(unit) if is_unsure else unit

    def equated(self, items: Collection[ca.SX], other: Unit) -> None:
        """Take note that these elements equal something in the unit `other`."""
        for declaration in self._declarations(items):
            if other.unsure and not other.stated:
                name = self._scope.tree.paths[declaration]
                self._doubts[declaration] = str(
                    mistake(
                        f"{name!r} was converted as a temperature, and may be a difference of two. Declare whichever "
                        "variable of this equation is a difference in 'delta_K', 'delta_degC' or 'delta_degF'."
                    )
                )
            elif other.change:
                self._equated.add(declaration)
            elif other.zero is not None and not other.unsure and not other.degree:
                self._levels.add(declaration)

    def shifted(self, items: Collection[ca.SX]) -> None:
        """Take note that these elements were converted with an offset."""
        self._shifted.update(self._declarations(items))

    def _declarations(self, items: Collection[ca.SX]) -> list[Declaration]:
        keys = (item.element_hash() for item in items) if self._candidates else ()
        return [self._candidates[key] for key in keys if key in self._candidates]

    def found(self) -> frozenset[Declaration]:
        """Those that this flattening has shown to be differences."""
        states = self._declarations([change.expression for change in self._scope.changes.values()])
        return frozenset(self._equated.difference(self._levels, states))

    def mark_doubts(self) -> None:
        """Have the rest say so whenever an offset is applied to them."""
        for declaration, doubt in self._doubts.items():
            if declaration in self._shifted:
                self._scope.warnings.append(doubt)
            for setting in self._scope.bound[declaration].settings if declaration not in self._levels else ():
                setting.unit = unit = Doubtful(setting.unit)
                unit.doubt = doubt
