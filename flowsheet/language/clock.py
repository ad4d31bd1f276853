"""The time of a model: its symbol, the blocks' time units, and the sample time of a discrete one."""

from math import inf, isclose

import casadi as ca

from flowsheet.common.errors import ModelError
from flowsheet.common.units import conversion, magnitude
from flowsheet.expressions.context import mistake
from flowsheet.language.tree import Node, Tree


class Clock:
    """Times here are in the time unit of the top block."""

    def __init__(self, tree: Tree) -> None:
        self.time = ca.SX.sym("time")
        self.unit: str = tree.top.block.time_unit
        self.sample_time: float | None = None
        first = None
        for node in tree.nodes:
            try:
                interval = self._interval(node)
            except ModelError as error:
                raise mistake(error, node.title, node.place) from None
            if interval is None:
                continue
            if self.sample_time is None:
                self.sample_time, first = interval, node.title
            elif not isclose(interval, self.sample_time):
                raise mistake(
                    f"A model has one sample_time, but this one is {interval:g} {self.unit} "
                    f"and that of {first} is {self.sample_time:g} {self.unit}.",
                    node.title,
                    node.place,
                )

    def ratio(self, unit: str) -> float:
        """How many of the model's time units make one `unit`."""
        return conversion(unit, self.unit)[0]

    def _interval(self, node: Node) -> float | None:
        unit, given = node.block.time_unit, node.block.sample_time
        try:
            conversion(unit or "1", "s")
        except (ModelError, TypeError):
            raise ModelError(f"time_unit must be a unit of time such as 's', 'min' or 'h', not {unit!r}.") from None
        if given is None:
            return None
        interval = magnitude(given, unit, "sample_time")
        if not isinstance(interval, float) or not 0 < interval < inf:
            raise ModelError(f"sample_time must be one positive number, not {given!r}.")
        return interval * self.ratio(unit)
