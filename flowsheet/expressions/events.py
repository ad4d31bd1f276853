"""Events and dead time in the modelling language."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from flowsheet.expressions.context import Place, active, here, mistake
from flowsheet.expressions.expression import Equation, Expression, lift
from flowsheet.expressions.functions import symbolic
from flowsheet.expressions.operand import Term


class Setting(NamedTuple):
    variable: Term
    value: Term


@dataclass(frozen=True)
class When:
    """What `when` gives. Yield it from `equations()`, after one or more `set`."""

    _condition: Term
    _settings: tuple[Setting, ...]
    _place: Place

    def set(self, variable: Term, value: Term) -> "When":
        """The event, with `variable` taking `value` too. That is worked out from the values just before the event."""
        return replace(self, _settings=(*self._settings, Setting(variable, value)))


def when(condition: Term) -> When:
    """An event, which fires each time that the condition turns true, and at the start if it is true there.

    `yield when(self.T > 22).set(self.on, 0)` changes a state, or a Variable that has no equation and so keeps its value
    between events.
    """
    if isinstance(condition, Equation):
        raise mistake(f"The condition on {condition.left._describe()} uses ==, which makes an equation. Use < or >.")
    return When(condition, (), here())


@symbolic
def delay(signal: Term, time: Term) -> Expression:
    """The value that `signal` had a `time` ago. Before the start, it had its first value.

    The time may be a parameter or a variable. A bare number is in the block's time_unit.
    """
    return active("delay()").delayed(lift(signal), lift(time))
