"""The events and dead times of one flattening.

Each expression that they need gets an unknown of its own, so that the compiler solves for it with the rest.
"""

from collections import Counter
from dataclasses import replace

import casadi as ca

from flowsheet.common.signal import Signal
from flowsheet.expressions.context import Place, is_ready_made, mistake
from flowsheet.expressions.events import When
from flowsheet.expressions.expression import Expression, aligned, equate, lift
from flowsheet.language.flat import FlatDelay, FlatEquation, FlatEvent, FlatSetting, FlatSymbol, Guess, Origin
from flowsheet.language.tree import Node


class Events:
    """Collects `events` and `delays`, with the `unknowns`, `equations` and `guesses` that they bring."""

    def __init__(self) -> None:
        self.events: list[FlatEvent] = []
        self.delays: list[FlatDelay] = []
        self.unknowns: list[FlatSymbol] = []
        self.equations: list[FlatEquation] = []
        self.guesses: list[Guess] = []
        self._counts: Counter[str] = Counter()

    def add(self, node: Node, event: When) -> None:
        """A condition that is a vector makes an event for each element."""
        if not event._settings:
            raise mistake("This event sets nothing. Write when(condition).set(variable, value).")
        condition, origin = lift(event._condition), _origin(node, event._place)
        by_element: list[list[tuple[ca.SX, ...]]] = [[] for _ in condition._items]
        for variable, value in event._settings:
            target, value = lift(variable), lift(value)
            if len(pairs := equate(target, value).pairs) != len(target._items):
                raise mistake(f"Cannot set {target._describe()} to a vector of another size.")
            if condition._labels is None:
                by_element[0] += pairs
                continue
            for own, (_, *pair) in zip(by_element, aligned(condition, target, value)[0], strict=True):
                own.append(tuple(pair))
        for written, pairs in zip(condition._items, by_element, strict=True):
            name = self._name(node, "event")
            settings = [self._setting(f"{name}.value{at}", origin, *pair) for at, pair in enumerate(pairs, 1)]
            self.events.append(
                FlatEvent(self._defined(f"{name}.condition", origin, written), written, settings, origin)
            )

    def delayed(self, node: Node, place: Place, signal: Expression, time: Expression) -> Expression:
        """`time` is in the model's time unit. Until a run opens it, each delay is one of no time."""
        rows, labels = aligned(signal, time)
        origin, taps = _origin(node, place), []
        for item, length in rows:
            if length.is_constant() and not 0 <= float(length) < float("inf"):
                raise mistake(f"A dead time must be finite and not negative, got {float(length):g}.")
            name = self._name(node, "delay")
            tap, source = self._unknown(name, origin), self._defined(f"{name}.signal", origin, item)
            own = replace(origin, implicit=True, text=name)
            self.equations.append(FlatEquation(tap, source, own))
            self.guesses.append(Guess([tap], [source], iterate=True))
            self.delays.append(FlatDelay(tap, source, self._defined(f"{name}.time", origin, length), own))
            taps.append(tap)
        return Expression(taps, signal._unit, labels)

    def _setting(self, name: str, origin: Origin, target: ca.SX, value: ca.SX) -> FlatSetting:
        """The target is a symbol, perhaps in another unit."""
        symbols = ca.symvar(target)
        if len(symbols) != 1 or not ca.jacobian(target, symbols[0]).is_constant():
            raise mistake("An event sets a Variable, and this is an expression or a number.")
        scale, offset = (
            float(ca.substitute(part, symbols[0], 0)) for part in (ca.jacobian(target, symbols[0]), target)
        )
        return FlatSetting(symbols[0], self._defined(name, origin, (value - offset) / scale))

    def _name(self, node: Node, kind: str) -> str:
        self._counts[name := node.below(kind)] += 1
        return f"{name}({self._counts[name]})"

    def _unknown(self, name: str, origin: Origin) -> ca.SX:
        self.unknowns.append(FlatSymbol(ca.SX.sym(name), Signal(name), origin.block, port=True, hidden=True))
        return self.unknowns[-1].symbol

    def _defined(self, name: str, origin: Origin, value: ca.SX) -> ca.SX:
        symbol = self._unknown(name, origin)
        self.equations.append(FlatEquation(symbol, value, origin))
        return symbol


def _origin(node: Node, place: Place) -> Origin:
    return Origin(node.path, *place, made_at=node.users_place if is_ready_made(place) else None)
