"""A linear model of one signal, with dead time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from flowsheet import Block, ModelError, Parameter, Variable, delay, der, time
from library.laws import Equations, Term


class TransferFunction(Block):
    """output = numerator(s) / denominator(s) · exp(−delay · s) · signal, with the highest power of s first.

    The numerator's order may not exceed the denominator's. The states start at zero, so both signals are deviations.
    Before the start the signal had its first value: let it step after the start, or the step is not delayed.
    `unit` is that of the signal and `output_unit` that of the output.

    Unlike the other blocks, it counts time as the flowsheet that holds it does: on `Flowsheet(time_unit="min")`,
    `denominator=[16.7, 1], delay=1` is a lag of 16.7 min after a dead time of 1 min. A text such as `delay="30 s"` is
    converted. Give it a `time_unit` of its own to keep the numbers' meaning on any flowsheet, or to tie `delay` to a
    variable that has a unit.
    """

    def __init__(
        self,
        *,
        numerator: Sequence[Term] = (1.0,),
        denominator: Sequence[Term] = (1.0,),
        unit: str = "",
        output_unit: str = "",
        **values: Any,
    ) -> None:
        above, below = _coefficients("numerator", numerator), _coefficients("denominator", denominator)
        if isinstance(below[0], int | float) and below[0] == 0:
            raise ModelError("The denominator's first coefficient, that of the highest power, is 0. Leave it out.")
        if len(above) > len(below):
            raise ModelError(
                f"The numerator has order {len(above) - 1} and the denominator only {len(below) - 1}, so the output "
                "would need the signal's derivative. Add a short lag to the denominator."
            )
        self.signal = Parameter(0.0, unit, description="What drives it")
        self.numerator = Parameter(0.0, size=len(above), description="Coefficients, highest power first")
        self.denominator = Parameter(1.0, size=len(below), description="Coefficients, highest power first")
        self.output = Variable(0.0, output_unit, description="Response")
        self.x = Variable(0.0, size=len(below) - 1, description="States of the observable canonical form")
        counted = "time_unit" not in values and self.time_unit == "s"
        if counted:
            self.time_scale = Parameter(1.0, "s", description="The flowsheet's time unit, unless it has its own")
            self.time_scale = time - time + 1  # in a tie, `time` has the unit of the enclosing flowsheet
        if "delay" in values:
            self._counts_delay = counted and not (isinstance(values["delay"], str) or hasattr(values["delay"], "units"))
            clock = "1" if self._counts_delay else values.get("time_unit", self.time_unit)
            self.delay = Parameter(0.0, clock, min=0, description="Dead time, in the coefficients' time unit")
        super().__init__(numerator=above, denominator=below, **values)

    def equations(self) -> Equations:
        scale = getattr(self, "time_scale", 1)
        if hasattr(self, "time_scale") and self.time_unit != "s":
            raise ModelError("Give a TransferFunction its time_unit when you make it, since its delay is in that unit.")
        signal = self.signal
        if hasattr(self, "delay"):
            signal = delay(signal, self.delay * scale if self._counts_delay else self.delay)
        order = len(self.x)
        a = list(self.denominator / self.denominator[0])
        b = [0] * (order + 1 - len(self.numerator)) + list(self.numerator / self.denominator[0])
        x = [*self.x, 0]
        response = x[0] + b[0] * signal if len(self.numerator) > order else x[0]
        yield self.output == response
        for k in range(1, order + 1):
            yield scale * der(x[k - 1]) == x[k] + b[k] * signal - a[k] * response


def _coefficients(name: str, given: Any) -> list[Term]:
    listed = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(listed, list | tuple) or not listed:
        raise ModelError(f"The {name} is a list of coefficients, highest power first, as in [10, 1]; got {given!r}.")
    return list(listed)
