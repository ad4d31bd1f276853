"""Lookup tables."""

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from flowsheet.common.errors import ModelError
from flowsheet.common.names import choose
from flowsheet.common.units import magnitude
from flowsheet.expressions.context import ACTIVE, mistake
from flowsheet.expressions.dimensions import BARE
from flowsheet.expressions.expression import Expression, converted, elementwise, lift, read_unit
from flowsheet.expressions.functions import symbolic
from flowsheet.expressions.operand import Computed, Term


class Table:
    """A function through the points (x, y), which holds its end values outside them. Call it on a variable.

    `method` is "linear", or "cubic" for a continuous slope with no overshoot (Fritsch and Butland, 1984).
    `units` are those of x and y; the argument is converted to the first.
    """

    def __init__(
        self, x: ArrayLike, y: ArrayLike, *, method: str = "linear", units: tuple[str, str] = ("", "")
    ) -> None:
        if not isinstance(units, tuple | list) or len(units) != 2:
            raise mistake(f"A table's units are a pair such as ('m', 'm^3'), not {units!r}.")
        self._units = tuple(read_unit(unit).text for unit in units)
        try:
            choose("method", method, ("linear", "cubic"))
            knots = np.array(magnitude(x, units[0], "A table's x"))
            values = np.array(magnitude(y, units[1], "A table's y"))
        except ModelError as error:
            raise mistake(error) from None
        if knots.ndim != 1 or knots.shape != values.shape or len(knots) < 2:
            raise mistake(
                f"A table needs two lists of one length, at least 2; got shapes {knots.shape} and {values.shape}."
            )
        if not (np.isfinite(knots).all() and np.isfinite(values).all()):
            raise mistake("A table's points must be finite. Drop the missing ones.")
        if knots[0] > knots[-1]:
            knots, values = knots[::-1], values[::-1]
        if (stalls := np.flatnonzero(np.diff(knots) <= 0)).size:
            raise mistake(f"A table's x must be in order with no repeats, but it is not at {knots[stalls[0] + 1]:g}.")
        self._knots = knots
        self._first = float(values[0])
        if method == "cubic":
            from scipy.interpolate import PchipInterpolator

            self._coefficients = PchipInterpolator(knots, values).c[:-1]
        else:
            self._coefficients = [np.diff(values) / np.diff(knots)]

    def __call__(self, x: Term) -> Computed:
        """The value at `x`."""
        return _look_up(self, x)

    def _at(self, x: ca.SX) -> ca.SX:
        # Each piece adds its rise up to x. At a point the slope is then the mean of those on either side.
        starts, ends = ca.DM(self._knots[:-1]), ca.DM(self._knots[1:])
        run = ca.fmin(ca.fmax(x, starts), ends) - starts
        rise = ca.SX.zeros(run.numel())
        for coefficients in self._coefficients:
            rise = (rise + ca.DM(coefficients)) * run
        return self._first + ca.sum1(rise)


@symbolic
def _look_up(table: Table, x: Term) -> Expression:
    unit = BARE if ACTIVE.get() is None else read_unit(table._units[1])  # outside a model, numbers give numbers
    return elementwise(table._at, unit, converted(lift(x), read_unit(table._units[0])))
