"""The compiler's part in events and dead times."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import inf

import casadi as ca

from flowsheet.common.errors import ModelError, located
from flowsheet.common.names import listing
from flowsheet.compiler.aliases import Alias
from flowsheet.compiler.expressions import ZERO, scalars
from flowsheet.compiler.graph import Partition
from flowsheet.compiler.hybrid import Delay, Event, Hybrid, Parts, function_of
from flowsheet.compiler.problem import Equation, Problem, Quantity
from flowsheet.compiler.tearing import Torn
from flowsheet.compiler.text import block_text, expression_text
from flowsheet.language.flat import FlatDelay, FlatModel, FlatSetting, Origin


def hold_variables(problem: Problem, flat: FlatModel) -> None:
    """Make a state, with no rate, of each variable that events set and no equation determines."""
    origins: dict[Quantity, Origin] = {}
    for event in flat.events:
        for setting in event.settings:
            target = problem.quantities.get(setting.target.element_hash())
            if target is None or target.role != "unknown":
                what = "a rate" if target is None else f"the {target.role} {target.name!r}"
                raise _mistake(
                    f"An event cannot set {what}. Declare a Variable for it, with no equation.", event.origin
                )
            origins.setdefault(target, event.origin)
    if not origins:
        return
    unknowns = [quantity for quantity in problem.unknowns if quantity.integral is None]
    free = Partition(problem.equations, unknowns, lambda quantity: quantity.base).underdetermined
    defined, lacking = {equation.left.element_hash() for equation in free.equations}, set(free.unknowns)
    candidates = [target for target in origins if target in lacking and not target.differentiated]
    candidates.sort(key=lambda target: target.symbol.element_hash() in defined)
    for target in candidates[: len(free.unknowns) - len(free.equations)]:
        rate, target.differentiated, target.alone = problem.derivative_of(target), True, True
        origin = replace(origins[target], text="held between events")
        problem.equations.append(Equation(rate.symbol, ZERO, origin, [rate]))


class Hybrids:
    """Follows a flat model's events and delays through the passes that come after the aliases."""

    def __init__(self, problem: Problem, flat: FlatModel, aliases: Mapping[Quantity, Alias]) -> None:
        self._problem, self._flat, self._aliases = problem, flat, aliases
        self.auxiliary = {problem.quantities[symbol.element_hash()] for symbol in flat.auxiliary}

    def pair_taps(self, blocks: Sequence[Torn]) -> list[Torn]:
        """The blocks, with each delay's residual in the place of its variable."""
        for one in self._flat.delays:
            tap, own = self._tap(one), [item for item in self._problem.equations if item.origin.text == one.origin.text]
            block = next((block for block in blocks if tap in block.tears), None)
            if len(own) > 1 or block is None or own[0] not in block.residuals:
                raise _mistake(
                    "A delayed signal cannot be differentiated or be a state. Delay its rate, or give it a lag.",
                    one.origin,
                )
            here, there = block.tears.index(tap), block.residuals.index(own[0])
            block.residuals[here], block.residuals[there] = block.residuals[there], block.residuals[here]
        return list(blocks)

    def expressions(self) -> list[list[ca.SX]]:
        """The `Parts`, in the problem's unknowns. Values and sources are in the units of the states and the taps."""
        flat = self._flat
        return [
            [self._own(event.condition) for event in flat.events],
            [self._scaled(one.value, one.target) for event in flat.events for one in event.settings],
            [self._scaled(one.source, one.tap) for one in flat.delays],
            [self._own(one.time) for one in flat.delays],
            [],
        ]

    def hybrid(
        self, states: Sequence[Quantity], tears: Sequence[Quantity], dynamics: ca.Function, parts: Sequence[ca.SX]
    ) -> Hybrid | None:
        """`parts` are the `expressions` in the arguments of `dynamics`."""
        if not self._flat.events and not self._flat.delays:
            return None
        rows = {state: row for row, state in enumerate(states)}
        events = tuple(
            Event(expression_text(one.written), one.origin, tuple(self._row(s, rows, one.origin) for s in one.settings))
            for one in self._flat.events
        )
        delays = tuple(Delay(tears.index(self._tap(one)), one.origin, self._longest(one)) for one in self._flat.delays)
        arguments = dynamics.sx_in()
        rates = scalars(dynamics.call(arguments)[0])
        held = tuple(sorted({row for event in events for row in event.rows if rates[row].is_zero()}))
        _require_causal(delays, dynamics.jac_sparsity(1, 1))
        return Hybrid(events, delays, held, function_of(arguments, Parts(*parts)))

    def _behind(self, symbol: ca.SX) -> tuple[Quantity, float, float]:
        """The quantity behind a symbol, which is scale * quantity + offset."""
        quantity = self._problem.quantities[symbol.element_hash()]
        alias = self._aliases.get(quantity)
        return (quantity, 1.0, 0.0) if alias is None else (alias.target, alias.scale, alias.offset)

    def _own(self, symbol: ca.SX) -> ca.SX:
        quantity, scale, offset = self._behind(symbol)
        return scale * quantity.symbol + offset

    def _scaled(self, value: ca.SX, target: ca.SX) -> ca.SX:
        _, scale, offset = self._behind(target)
        return (self._own(value) - offset) / scale

    def _tap(self, delay: FlatDelay) -> Quantity:
        return self._behind(delay.tap)[0]

    def _longest(self, delay: FlatDelay) -> float:
        quantity, scale, offset = self._behind(delay.time)
        return scale * quantity.signal.max + offset if scale > 0 else inf

    def _row(self, setting: FlatSetting, rows: Mapping[Quantity, int], origin: Origin) -> int:
        if (state := self._behind(setting.target)[0]) not in rows:
            states = listing(quantity.name for quantity in rows if quantity.block == state.block or not state.block)
            raise _mistake(
                f"An event cannot set {setting.target.name()!r}, which the equations compute. Set a state instead"
                + (f", such as {states}." if states else ", or a Variable that has no equation."),
                origin,
            )
        return rows[state]


def _require_causal(delays: Sequence[Delay], loops: ca.Sparsity) -> None:
    """With the delayed values given, the other equations must still determine the other unknowns."""
    others = sorted(set(range(loops.size1())) - {delay.tap for delay in delays})
    if delays and others and ca.sprank(ca.DM.ones(loops)[others, others].sparsity()) < len(others):
        message = "The equations fix a delayed signal, and would have to find its source in the past from that."
        raise _mistake(message, delays[0].origin)


def _mistake(message: str, origin: Origin) -> ModelError:
    return located(message, block_text(origin.block), origin.made_at or (origin.file, origin.line))
