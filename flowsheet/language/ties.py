"""The equations by which a declaration follows another variable or an expression."""

from collections.abc import Iterator
from typing import Any

import casadi as ca

from flowsheet.common.errors import ModelError
from flowsheet.common.units import share_of
from flowsheet.expressions.context import mistake
from flowsheet.expressions.dimensions import Unit
from flowsheet.expressions.expression import Expression, aligned, converted, read_unit
from flowsheet.expressions.operand import Call
from flowsheet.language.binding import Tie
from flowsheet.language.declarations import Declaration, Variable
from flowsheet.language.flat import Connection, FlatEquation, Origin
from flowsheet.language.measures import measure_of
from flowsheet.language.scope import Scope


def tie_equations(
    scope: Scope, declaration: Declaration, leaders: set[Any], ties: list[Connection]
) -> Iterator[FlatEquation]:
    """The equations of a declaration's ties. An enclosing block's variable that it follows is added to `leaders`."""
    bound, followed = scope.bound[declaration], dict[int, list[Any]]()
    owner, sources = scope.tree.owners[declaration], dict[int, Expression]()
    tied = {position: setting.tie for position, setting in enumerate(bound.settings) if setting.tie}
    for position, tie in tied.items():
        with scope.at(tie.node, tie.place):
            if id(tie) not in followed:
                followed[id(tie)] = _followed(scope, declaration, tie)
                leading = (scope.tree.paths[scope.own(one)] for one in _declarations_in(tie.source))
                ties += [Connection(path, scope.tree.paths[declaration], True) for path in leading]
        sources[position] = followed[id(tie)][position]
    for position, tie in tied.items():
        with scope.at(tie.node, tie.place):
            sides = _tied_sides(scope, declaration, sources, position)
        if isinstance(tie.source, Variable) and scope.tree.owners.get(tie.source, owner).encloses(owner):
            leaders.add(tie.source)
        leader = scope.tree.paths.get(tie.source, "an expression")
        origin = Origin(owner.path, *tie.place, f"{bound.settings[position].name} is tied to {leader}")
        yield FlatEquation(*sides, origin)


def _tied_sides(scope: Scope, declaration: Declaration, sources: dict[int, Expression], at: int) -> tuple[ca.SX, ca.SX]:
    """One scalar and what it follows, in one unit."""
    bound, source = scope.bound[declaration], sources[at]
    setting, symbols, what = bound.settings[at], bound.symbols, f"Cannot tie {bound.settings[at].name!r}. "
    scope.differences.equated([symbols[at]], source._unit)
    is_foreign = not source._unit.loose and source._unit.text != setting.unit
    measure = measure_of(scope, declaration) if is_foreign else None
    if measure is None or not measure.applies(source._unit.text, setting.unit):
        return symbols[at], converted(source, read_unit(setting.unit), what)._items[0]
    ours = [one.unit for one in bound.settings]
    theirs = [sources[k]._unit.text if k in sources and not sources[k]._unit.loose else u for k, u in enumerate(ours)]
    try:
        if setting.kind is Variable:  # the block computes it, so the conversion runs the other way
            return source._items[0], measure.convert(symbols, ours, theirs)[at]
        items = [sources[k]._items[0] if k in sources else symbol for k, symbol in enumerate(symbols)]
        return symbols[at], measure.convert(items, theirs, ours)[at]
    except ModelError as error:
        raise mistake(f"{what}{error}") from None


def _declarations_in(source: Any) -> Iterator[Declaration]:
    pending, seen = [source], set()
    while pending:
        item = pending.pop()
        if isinstance(item, Declaration):
            yield item
        elif isinstance(item, Call) and item not in seen:
            seen.add(item)
            pending += item._arguments
        elif isinstance(item, list | tuple):
            pending += item


def _meant_unit(scope: Scope, declaration: Declaration, tie: Tie, unit: Unit) -> Unit:
    """The unit of a tie's expression. Arithmetic forgets what a share is of, and a bare factor may hide a unit."""
    if not isinstance(tie.source, Call) or not (measure := measure_of(scope, declaration)):
        return unit
    target = scope.bound[declaration].settings[0].unit
    if not unit.dimension and unit.scale == 1:
        shares = {share_of(scope.resolve(one)._unit.text) for one in _declarations_in(tie.source)} - {""}
        if len(shares) == 1 and measure.applies(meant := "{0}/{0}".format(*shares), target):
            return read_unit(meant)
    if not unit.loose or not unit.text or not measure.applies(unit.text, target):
        return unit
    if measure.weighed:
        return read_unit(unit.text)
    scope.warn(
        f"This is in {unit.text!r} but for a bare factor, which was taken to turn it into {target!r}. If it does, give "
        "it its unit with constant(). If it is a plain multiplier, write constant(2, '1'), and the fluid will convert."
    )
    return unit


def _followed(scope: Scope, declaration: Declaration, tie: Tie) -> list[Expression]:
    """What each scalar of a declaration would follow under `tie`."""
    own, source = scope.resolve(declaration), scope.resolve(tie.source)
    if source._labels is not None and (own._labels is None or not tie.whole):
        name = scope.tree.paths[declaration]
        raise mistake(f"Cannot tie a scalar of {name!r} to {source._describe()}. Pick one element of it.")
    unit = _meant_unit(scope, declaration, tie, source._unit)
    return [Expression((item,), unit) for _, item in aligned(own, source)[0]]
