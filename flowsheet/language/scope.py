"""One flattening of a model: the symbols of its declarations, its time and its derivatives."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from typing import Any

import casadi as ca

from flowsheet.common.signal import Signal
from flowsheet.common.units import conversion
from flowsheet.language import dimensions
from flowsheet.language.binding import Binder, Setting, labels_of
from flowsheet.language.clock import Clock
from flowsheet.language.connections import Wiring
from flowsheet.language.context import Place, mistake
from flowsheet.language.declarations import Declaration
from flowsheet.language.dimensions import Unit
from flowsheet.language.expression import Expression, Labels, lift, read_unit, rescaled
from flowsheet.language.flat import Change, FlatSymbol
from flowsheet.language.fluid import BASES, Fluid
from flowsheet.language.operand import Call, Deferred
from flowsheet.language.ports import StreamPort
from flowsheet.language.streams import spread_fluids
from flowsheet.language.tree import Node, Tree


@dataclass(slots=True)
class Bound:
    """The scalars of one declaration."""

    settings: list[Setting]
    symbols: list[ca.SX]  # in the unit that each has in the model


class Scope:
    """Gives symbols to the deferred operands of one tree. Nothing in it outlives the flattening."""

    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        self.node = tree.top  # the block whose equations are being read
        self.place: Place | None = None  # the user's line, while that is not on the call stack
        self.clock = Clock(tree)
        self.wiring = Wiring(tree)
        self.fluids = spread_fluids(self.wiring)
        self.bound: dict[Declaration, Bound] = {}
        self.changes: dict[int, Change] = {}
        self._values: dict[Deferred, Expression] = {}
        self._binding: set[Declaration] = set()

    @contextmanager
    def at(self, node: Node, place: Place | None) -> Iterator[None]:
        """Work on behalf of another block and line."""
        before = self.node, self.place
        self.node, self.place = node, place
        try:
            yield
        finally:
            self.node, self.place = before

    def resolve(self, operand: Deferred) -> Expression:
        """An operand in this model's symbols."""
        if (value := self._values.get(operand)) is not None:
            return value
        if isinstance(operand, Call):
            return lift(self.evaluate(operand))
        if isinstance(operand, Declaration):
            own = self._own(operand)
            return self._bind(own) if own not in self._values else self._values[own]
        unit = self.node.block.time_unit
        return Expression((rescaled(self.clock.time, 1 / self.clock.ratio(unit)),), dimensions.declared(unit))

    def evaluate(self, call: Call) -> Any:
        """Apply a deferred call. A sum of thousands of terms is that deep, hence the stack."""
        results: dict[Call, Any] = {}
        stack = [call]
        while stack:
            top = stack[-1]
            if pending := [part for part in top._arguments if isinstance(part, Call) and part not in results]:
                stack.extend(pending)
                continue
            stack.pop()
            arguments = [results[part] if isinstance(part, Call) else part for part in top._arguments]
            with self.at(self.node, top._place):
                results[top] = top._function(*arguments, **top._options)
        return results[call]

    def _own(self, declaration: Declaration) -> Declaration:
        """The declaration of this model that is meant: one in a class body stands for the current block's copy."""
        own = declaration
        if declaration._template:
            own = reduce(lambda holder, name: getattr(holder, name, None), declaration._template, self.node.block)
        if own not in self.tree.paths:
            file, line = declaration._place
            raise mistake(
                f"{declaration._name()}, declared at {file}:{line}, is not part of this model. "
                "Assign it, or the block that holds it, to the flowsheet."
            )
        return own

    def fluid_of(self, variable: Any) -> Fluid:
        port: Any = self.tree.port_of[self._own(variable)]
        return self.fluids[port]

    def _bind(self, declaration: Declaration) -> Expression:
        if declaration in self._binding:
            raise mistake(f"The unit or size of {self.tree.paths[declaration]!r} depends on itself. State it.")
        if self.tree.paths[declaration] == "time":
            message = "'time' is the name of every record's time. Choose another, or use flowsheet.time."
            raise mistake(message, self.tree.top.title, declaration._place)
        self._binding.add(declaration)
        with self.at(self.tree.owners[declaration], declaration._place):
            unit, labels = self._shape(declaration)
            text = "" if unit.loose else unit.text
            settings = Binder(self, declaration, text, labels).run()
        symbols = [ca.SX.sym(setting.name) for setting in settings]
        items = [rescaled(symbol, *conversion(one.unit, text)) for symbol, one in zip(symbols, settings, strict=True)]
        if not text and len(units := {setting.unit for setting in settings}) == 1 and units != {""}:
            # Declared with no unit and given one later: good for converting at a border, never for a clash.
            unit = dimensions.presumed(read_unit(units.pop()))
        self.bound[declaration] = Bound(settings, symbols)
        value = self._values[declaration] = Expression(items, unit, labels)
        return value

    def _shape(self, declaration: Declaration) -> tuple[Unit, Labels]:
        if isinstance(port := self.tree.port_of.get(declaration), StreamPort):
            return self._stream_shape(declaration, self.fluids[port])
        labels: Labels
        if isinstance(declaration._unit, str):
            unit, labels = read_unit(declaration._unit), labels_of(declaration._default)
        else:
            model = self.resolve(declaration._unit)
            unit, labels = model._unit, model._labels
        size = declaration._size
        if size is not None:
            labels = self.resolve(size)._labels if isinstance(size, Deferred) else size
        return unit, labels

    def _stream_shape(self, variable: Declaration, fluid: Fluid) -> tuple[Unit, Labels]:
        basis, stated, name = BASES[fluid.basis], variable._unit, self.tree.paths[variable]
        if variable._label == "flow":
            usual, labels = basis.flow, None
        elif variable._label == "composition":
            return read_unit(stated or basis.composition), tuple(fluid.species)
        elif fluid.thermal:
            usual, labels = "K", None
        elif stated:
            raise mistake(f"The port needs {name!r}, but its fluid has no temperature. Give the Fluid a heat_capacity.")
        else:
            usual, labels = "K", range(0)
        unit = read_unit(stated or usual)
        if unit.dimension != read_unit(usual).dimension:
            remedy = f"Give it a unit like {usual!r}" + (", or the Fluid another basis" if usual != "K" else "")
            raise mistake(f"The port does not match its fluid, by {fluid.basis}: {name!r} is in {stated!r}. {remedy}.")
        return unit, labels

    def symbols(self, declaration: Declaration, explicit: bool = False) -> list[FlatSymbol]:
        """The flat form of a declaration."""
        self.resolve(declaration)
        bound, block = self.bound[declaration], self.tree.owners[declaration].path
        in_port = declaration in self.tree.port_of
        return [
            FlatSymbol(
                symbol,
                Signal(one.name, one.unit, one.value or 0.0, one.min, one.max, one.nominal, one.description),
                block,
                one.explicit or (explicit and one.tie is None),
                in_port,
            )
            for symbol, one in zip(bound.symbols, bound.settings, strict=True)
        ]

    def change(self, x: Expression, discrete: bool) -> Expression:
        """der(x) in the current block's time unit, or next_value(x)."""
        if discrete != (self.clock.sample_time is not None):
            if discrete:
                raise mistake(f"next_value() of {x._describe()} needs a discrete block. Give the block a sample_time.")
            raise mistake(f"der() of {x._describe()} cannot stand in a model with a sample_time. Use next_value().")
        symbols = [self._change(item, "next_value" if discrete else "der") for item in x._items]
        if discrete:
            return Expression(symbols, x._unit, x._labels)
        time_unit = self.node.block.time_unit
        unit = dimensions.product(x._unit, dimensions.power(dimensions.declared(time_unit), -1.0))
        return Expression([rescaled(symbol, self.clock.ratio(time_unit)) for symbol in symbols], unit, x._labels)

    def _change(self, item: ca.SX, word: str) -> ca.SX:
        key = item.element_hash()
        if key not in self.changes:
            name = item.name() if item.is_symbolic() else f"#{len(self.changes)}"
            self.changes[key] = Change(ca.SX.sym(f"{word}({name})"), item)
        return self.changes[key].symbol
