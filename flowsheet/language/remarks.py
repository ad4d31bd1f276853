"""What a block says beside its equations: where to start, and what it takes in outside its ports."""

from typing import Any, cast

import casadi as ca

from flowsheet.expressions.context import active, mistake
from flowsheet.expressions.expression import Expression, aligned, converted, lift, read_unit
from flowsheet.expressions.operand import Computed, Term
from flowsheet.language.declarations import Declaration
from flowsheet.language.flat import Guess, Supply
from flowsheet.language.scope import Scope


def guess(variable: Any, value: Term, *, nominal: float | None = None, iterate: bool = False) -> Computed:
    """In equations(): start `variable` at `value`, unless the user gave it a start. Returns whichever holds.

    A vector of which the user gave a part keeps its declared values for the rest.
    `value` may use other variables, such as an inlet's. They stand at their own starts, so starts spread from the
    feeds and round recycles. `nominal` is the typical size if none is declared. With `iterate` the variable stays an
    unknown of the solver, which keeps a long chain of equations sparse.
    """
    scope = cast(Scope, active("A guess"))
    if not isinstance(variable, Declaration):
        raise mistake(f"guess() takes a declared variable first, not {variable!r}.")
    own = scope.resolve(variable)
    pairs = list(aligned(own, converted(lift(value), own._unit))[0])
    starts = []
    for given, (item, start) in zip(scope.given(variable), pairs, strict=True):
        starts.append(start if given is None else given)
        if given is not item:
            scope.guesses.append(Guess.of(item, starts[-1], nominal or 0.0, iterate))
    return Expression(starts, own._unit, own._labels)


def supplied(*, heat: Term = 0, flow: Term = 0) -> None:
    """In equations(): state what enters the block other than through its streams and heat ports.

    `heat` is a duty, a shaft's work or a heat of reaction, and `flow` is counted as the block's streams are. They only
    serve the report on how well the balances close.
    """
    scope = cast(Scope, active("What is supplied"))
    energy, matter = (
        sum(converted(lift(value), unit)._items, ca.SX(0))
        for value, unit in ((heat, read_unit("W")), (flow, read_unit("")))
    )
    scope.supplies.append(Supply(scope.node.path, energy, matter))
