"""The starts that a user gave to a declaration, in the unit that its block sees."""

from typing import TYPE_CHECKING

import casadi as ca

from flowsheet.common.units import conversion
from flowsheet.expressions.expression import rescaled
from flowsheet.language.binding import Setting
from flowsheet.language.declarations import Declaration, Variable
from flowsheet.language.flat import Guess
from flowsheet.language.measures import measure_of

if TYPE_CHECKING:
    from flowsheet.language.scope import Scope


def given_starts(scope: "Scope", declaration: Declaration) -> list[ca.SX | None]:
    """For each element, where the user has it start; None if that is left to the block."""
    own, settings = scope.resolve(declaration), scope.bound[declaration].settings
    stated = [_stated(scope, setting, position) for position, setting in enumerate(settings)]
    starts: list[ca.SX | None] = [
        item if setting.kind is not Variable and (setting.tie or setting.explicit) else None
        for item, setting in zip(own._items, settings, strict=True)
    ]
    if not any(stated):
        return starts
    text = "" if own._unit.loose else own._unit.text
    rest = [(setting.value or 0.0, setting.unit) for setting in settings]
    numbers, units = zip(*(one or default for one, default in zip(stated, rest, strict=True)), strict=True)
    items = [ca.SX(number) for number in numbers]
    if measure := measure_of(scope, declaration):
        items = measure.convert(items, units, [text] * len(items))
    else:
        items = [rescaled(item, *conversion(unit, text)) for item, unit in zip(items, units, strict=True)]
    return [item if start is None else start for item, start in zip(items, starts, strict=True)]


def converted_starts(scope: "Scope", declaration: Declaration) -> list[Guess]:
    """The starts in a unit that depends on the stream, such as g/L on a fluid counted in moles."""
    own, settings = scope.resolve(declaration), scope.bound[declaration].settings
    stated = {at: one[1] for at, setting in enumerate(settings) if (one := _stated(scope, setting, at))}
    foreign = {at: unit for at, unit in stated.items() if unit != own._unit.text}
    if not foreign or not (measure := measure_of(scope, declaration)):
        return []
    varying = [at for at, unit in foreign.items() if measure.varies(unit, own._unit.text, at)]
    starts = given_starts(scope, declaration) if varying else []
    return [Guess.of(own._items[at], starts[at]) for at in varying]


def _stated(scope: "Scope", setting: Setting, position: int) -> tuple[float, str] | None:
    """A variable's start and its unit: its own, or that of a variable which it is tied to."""
    if setting.kind is not Variable:
        return setting.start
    if setting.tie is None:
        return setting.start or ((setting.value or 0.0, setting.unit) if setting.explicit else None)
    leader = setting.tie.source
    if not isinstance(leader, Variable) or leader not in scope.tree.paths or leader in scope.tree.port_of:
        return None
    scope.resolve(leader)
    theirs = scope.bound[leader].settings
    one = theirs[position if setting.tie.whole and len(theirs) > 1 else 0]
    has_value = one.explicit or (scope.tree.owners[leader] is setting.tie.node and leader._default is not None)
    return (one.value or 0.0, one.unit) if has_value and one.tie is None else None
