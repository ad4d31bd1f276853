"""Raise the price of the soft limits until every one that can be held is."""

from collections.abc import Sequence

import casadi as ca

from flowsheet.program.operations import Operation, repeat, when
from flowsheet.program.program import Program
from flowsheet.program.slots import Assignments, Symbol

_RAISE, _RAISES = 100.0, 4
_DEAREST = _RAISE**_RAISES


class Pricing:
    """`level` multiplies every penalty. It starts each step at 1, and only rises.

    A penalty is exact once it is above its row's multiplier, and a row is broken where the multiplier has reached it.
    The problem is then solved at the dearest level. If that holds none of the broken rows, the first solution stands.
    Otherwise the lowest level that holds as many is taken, since a needlessly high one drowns the cost.
    """

    def __init__(self, program: Program) -> None:
        self._program, self.level = program, program.scratch("price_level")

    def begin(self) -> Assignments:
        return {self.level: 1}

    def settle(
        self, again: Sequence[Operation], results: Sequence[Symbol], broken: ca.MX, solved: ca.MX
    ) -> list[Operation]:
        """What follows a solve, which `again` repeats at the present level.

        `broken`, a flag for each row, and `solved` are expressions of its `results`, which end as the best found.
        """
        if not broken.numel():
            return []
        program, level, live = self._program, self.level, (self.level, *results)
        best = tuple(program.scratch(f"best_{one.slot.name}", one) for one in live)
        short, before = program.scratch("underpriced"), program.scratch("broken", broken)
        most, tried = program.scratch("most_held"), program.scratch("tried_level")
        check = program.assign("check_prices", {short: solved * (ca.norm_1(broken) > 0) * (level < _DEAREST)})
        start = program.assign("price_dearly", {best: live, before: broken, most: 0, tried: level, level: _DEAREST})

        held, first = solved * ca.dot(before, 1 - broken), level == _DEAREST
        good = held >= ca.fmax(most, 1)
        values: Assignments = {kept: ca.if_else(good, new, kept) for kept, new in zip(best, live, strict=True)}
        values |= {most: ca.fmax(most, held), (tried, level): [_RAISE * tried] * 2}
        judge = program.assign("judge_prices", values | {short: (first == good) * (_RAISE * tried < _DEAREST)})
        return [check, when(short, start, repeat(short, _RAISES, *again, judge), program.assign("price", {live: best}))]
