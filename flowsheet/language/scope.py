"""One flattening of a model: the symbols of its declarations, its time and its derivatives."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import casadi as ca

from flowsheet.common.errors import ModelError
from flowsheet.common.signal import Signal
from flowsheet.common.sizes import ENTRIES
from flowsheet.common.units import Difference, conversion
from flowsheet.expressions import dimensions
from flowsheet.expressions.context import Place, here, is_ready_made, mistake
from flowsheet.expressions.dimensions import Unit
from flowsheet.expressions.expression import Expression, Labels, converted, lift, read_unit, rescaled
from flowsheet.expressions.operand import Call, Deferred
from flowsheet.language.binding import Binder, Setting, labels_of
from flowsheet.language.clock import Clock
from flowsheet.language.connections import Wiring
from flowsheet.language.declarations import Declaration, DeclarationScope, Parameter, Variable
from flowsheet.language.differences import Differences
from flowsheet.language.events import Events
from flowsheet.language.flat import Assumption, Change, FlatEquation, FlatSymbol, Guess, Origin, Supply
from flowsheet.language.fluid import BASES, Fluid
from flowsheet.language.measures import measure_of
from flowsheet.language.ports import Port, PortScope, StreamPort
from flowsheet.language.roots import Root, Roots
from flowsheet.language.starts import given_starts
from flowsheet.language.streams import spread_fluids
from flowsheet.language.tree import Node, Tree


@dataclass(slots=True)
class Bound:
    """The scalars of one declaration."""

    settings: list[Setting]
    symbols: list[ca.SX]  # in the unit that each has in the model


class Scope(DeclarationScope, PortScope):
    """Gives symbols to the deferred operands of one tree. Nothing in it outlives the flattening."""

    def __init__(self, tree: Tree, differences: Collection[Declaration] = ()) -> None:
        self.tree = tree
        self.node = tree.top  # the block whose equations are being read
        self.place: Place | None = None  # the user's line, while that is not on the call stack
        self.clock = Clock(tree)
        self.wiring = Wiring(tree)
        self.fluids = spread_fluids(self.wiring)
        self.bound: dict[Declaration, Bound] = {}
        self.changes: dict[int, Change] = {}
        self.added: list[FlatSymbol] = []  # the counterparts of variables that are shown in a unit that varies
        self.added_equations: list[FlatEquation] = []
        self.guesses: list[Guess] = []
        self.assumptions: list[Assumption] = []
        self.supplies: list[Supply] = []
        self.carried: dict[int, Unit] = {}  # by the symbols of variables that have no unit
        self.warnings: list[str] = []
        self.roots, self.events = Roots(), Events()
        self.differences = Differences(self, differences)
        self._values: dict[Deferred, Expression] = {}
        self._shown: dict[Deferred, Expression] = {}  # as other blocks see a flow in kg/h that its own counts in moles
        self._binding: set[Declaration] = set()
        ENTRIES.check(self._fewest_scalars(), "The model", "scalars", "Use fewer blocks, or shorter vectors.")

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
            is_outside = operand in self._shown and self.tree.owners[operand] is not self.node
            return self._shown[operand] if is_outside else value
        if isinstance(operand, Call):
            return lift(self.evaluate(operand))
        if isinstance(operand, Declaration):
            own = self.own(operand)
            if own not in self._values:
                self._bind(own)
            return self.resolve(own)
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

    def own(self, declaration: Declaration) -> Declaration:
        """The declaration of this model that is meant: one in a class body stands for the current block's copy."""
        own = declaration
        if declaration._template:
            own = reduce(_member, declaration._template, self.node.block)
        if own not in self.tree.paths:
            file, line = declaration._place
            raise mistake(
                f"{declaration._name()}, declared at {file}:{line}, is not part of this model. "
                "Assign it, or the block that holds it, to the flowsheet."
            )
        return own

    def expressed(self, declaration: Declaration, unit: str) -> Expression:
        """A declaration in another unit, with its fluid's help if need be."""
        own = self.resolve(declaration)
        if own._unit.text == unit and own._unit.stated and not own._unit.loose:
            return own
        measure = measure_of(self, self.own(declaration)) if own._items and not own._unit.loose else None
        if measure is None or not measure.applies(own._unit.text, unit):
            return converted(own, read_unit(unit))
        count = len(own._items)
        try:
            items = measure.convert(own._items, [own._unit.text] * count, [unit] * count)
        except ModelError as error:
            raise mistake(f"Cannot convert {own._describe()} from {own._unit.text!r} to {unit!r}. {error}") from None
        return Expression(items, read_unit(unit), own._labels)

    def native(self, composition: Declaration) -> Expression:
        """A composition as its fluid counts it."""
        measure = measure_of(self, self.own(composition))
        return self.expressed(composition, measure.native_unit) if measure else self.resolve(composition)

    def given(self, declaration: Declaration) -> list[ca.SX | None]:
        """Where the user has each element start, if anywhere."""
        return given_starts(self, self.own(declaration))

    def is_connected(self, port: Port) -> bool:
        return port in self.wiring.connected

    def enthalpy(self, temperature: Variable) -> Expression:
        """The enthalpy of the stream that has this temperature."""
        port: Any = self.tree.port_of[self.own(temperature)]
        if (fluid := self.fluids[port]).real:
            return self.resolve(port._variables()["enthalpy"])
        return lift(fluid.enthalpy(port.temperature.to("K"), self.native(port.composition)))

    def back_pressure(self, outlet: Port) -> Expression | None:
        """The pressure that the first block downstream to hold one holds."""
        passed = set()
        while outlet not in passed and (link := self.wiring.connected.get(outlet)):
            passed.add(outlet)
            inlet: Any = link[1]
            block = self.tree.owners[inlet].block
            held = getattr(block, inlet._back_pressure) if inlet._back_pressure else None
            if isinstance(held, Declaration) and self.resolve(held)._items:
                tie = self.bound[held].settings[0].tie
                if tie is None or tie.source is not inlet.pressure:
                    return self.expressed(held, "Pa")
                held = vars(block).get("outlet")  # it only follows its own inlet
            if not isinstance(held, Port):
                break
            outlet = held
        return None

    def unknown(self, name: str, arguments: ca.SX, root: Root) -> ca.SX:
        """New unknowns of the current block, which are the `root` at `arguments`."""
        return self.roots.add(Origin(self.node.path, *here(), implicit=True), self.node.below(name), arguments, root)

    def _add(self, signal: Signal) -> ca.SX:
        self.added.append(FlatSymbol(ca.SX.sym(signal.name), signal, self.node.path))
        return self.added[-1].symbol

    @contextmanager
    def unchecked(self) -> Iterator[None]:
        """Drop what is assumed or warned of within."""
        assumptions, warnings = len(self.assumptions), len(self.warnings)
        try:
            yield
        finally:
            del self.assumptions[assumptions:], self.warnings[warnings:]

    def assume(self, conditions: Sequence[ca.SX], message: str) -> None:
        """Note what the current block takes for granted."""
        path, place = self.node.path, self.node.users_place
        self.assumptions += [Assumption(one, message, path, place) for one in conditions if not one.is_one()]

    def warn(self, message: str) -> None:
        """Note a doubt about the user's current line, to be logged once the model is flat."""
        self.warnings.append(str(mistake(message)))

    def _fewest_scalars(self) -> int:
        """The model's size, as far as it is known before any symbol is made."""
        lengths: dict[Declaration, int] = {}

        def length(declaration: Declaration) -> int:
            if declaration not in lengths:
                lengths[declaration] = 0  # a size may depend on itself, which binding reports
                lengths[declaration] = 0 if declaration._only_if else stated_length(declaration)
            return lengths[declaration]

        def stated_length(declaration: Declaration) -> int:
            if isinstance(port := self.tree.port_of.get(declaration), StreamPort):
                return len(self.fluids[port].species) if declaration._label == "composition" else 1
            size = declaration._unit if declaration._size is None else declaration._size
            if isinstance(size, Declaration):
                lender = (
                    reduce(_member, size._template, self.tree.owners[declaration].block) if size._template else size
                )
                return length(lender) if isinstance(lender, Declaration) and lender in self.tree.paths else 1
            if isinstance(size, str) and not isinstance(declaration._default, Mapping):
                size = labels_of(declaration._default)
            return len(size) if isinstance(size, range | tuple) else 1

        return sum(map(length, self.tree.declarations))

    def _bind(self, declaration: Declaration) -> None:
        if declaration in self._binding:
            raise mistake(f"The unit or size of {self.tree.paths[declaration]!r} depends on itself. State it.")
        if self.tree.paths[declaration] == "time":
            message = "'time' is the name of every record's time. Choose another, or use flowsheet.time."
            raise mistake(message, self.tree.top.title, declaration._place)
        self._binding.add(declaration)
        with self.at(self.tree.owners[declaration], declaration._place):
            unit, labels = self._shape(declaration)
            unit = read_unit(Difference(unit.text)) if declaration in self.differences.known else unit
            text = "" if unit.loose else unit.text
            binder = Binder(self, declaration, text, labels)
            settings = binder.run()
            symbols = [ca.SX.sym(setting.name) for setting in settings]
            items = self._seen(binder, symbols, text)
        if not text and len(units := {setting.unit for setting in settings}) == 1 and units != {""}:
            # Declared with no unit and given one later: good for converting at a border, never for a clash.
            unit = dimensions.presumed(read_unit(units.pop()))
        if len(settings) == 1 and settings[0].kind is Parameter and settings[0].unit == text:
            unit = dimensions.valued(unit, settings[0].value or 0.0)
        unit = self.differences.seen(declaration, unit, settings, symbols)
        self.bound[declaration] = Bound(settings, symbols)
        self._values[declaration] = Expression(items, unit, labels)
        given = settings[0].unit if settings else text
        if given != text and binder.measure and binder.measure.applies(given, text, warn=False):
            in_one_unit = binder.measure.convert(symbols, [one.unit for one in settings], [given] * len(symbols))
            self._shown[declaration] = Expression(in_one_unit, read_unit(given), labels)

    def _seen(self, binder: Binder, symbols: list[ca.SX], text: str) -> list[ca.SX]:
        """The scalars in the unit `text` that their block declares."""
        settings, texts = binder.settings, [text] * len(symbols)
        units = [setting.unit for setting in settings]
        if units == texts or not (measure := binder.measure):
            return [rescaled(symbol, *conversion(unit, text)) for symbol, unit in zip(symbols, units, strict=True)]
        # A variable in a unit that varies with the stream only shows one that is in the block's own.
        shown = [at for at, one in enumerate(settings) if one.kind is Variable and measure.varies(one.unit, text, at)]
        counted = list(symbols)
        for at in shown:
            counted[at], units[at] = (
                self._add(replace(_signal(binder.declared[at]), name=f"{settings[at].name}.si")),
                text,
            )
        items = measure.convert(counted, units, texts)
        values = measure.convert(items, texts, [setting.unit for setting in settings]) if shown else []
        origin = Origin(self.node.path, *binder.place)
        self.added_equations += [FlatEquation(symbols[at], values[at], origin) for at in shown]
        return items

    def _shape(self, declaration: Declaration) -> tuple[Unit, Labels]:
        if declaration._only_if and not declaration._only_if(self.node.block):
            return dimensions.BARE, range(0)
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
        elif variable._label == "temperature":
            usual, labels = "K", None if fluid.thermal else range(0)
        else:
            usual = {"pressure": "Pa", "enthalpy": f"J/{basis.amount}", "vapour_fraction": "1"}[variable._label]
            labels = None if fluid.real else range(0)
        if not stated:
            return read_unit(usual), labels
        if labels is not None:
            remedy = (
                "Give the Fluid a heat_capacity" if usual == "K" else "Use a real fluid, such as a Mixture or Steam"
            )
            raise mistake(f"The port needs {name!r}, but its fluid has no {variable._label}. {remedy}.")
        if (unit := read_unit(stated)).dimension != read_unit(usual).dimension:
            mismatch = f"The port does not match its fluid, by {fluid.basis}: {name!r} is in {stated!r}."
            if not (measure := measure_of(self, variable)) or not measure.applies(stated, usual):
                raise mistake(f"{mismatch} Give it a unit like {usual!r}.")
            try:
                measure.factor(stated, usual, 0)
            except ModelError as error:
                raise mistake(f"{mismatch} {error} Or give the port a unit like {usual!r}.") from None
        return unit, labels

    def symbols(self, declaration: Declaration, explicit: bool = False, leads: bool = False) -> list[FlatSymbol]:
        """The flat form of a declaration. One that `leads` has others tied to it."""
        self.resolve(declaration)
        bound, node = self.bound[declaration], self.tree.owners[declaration]
        in_port, flat = declaration in self.tree.port_of, []
        for symbol, one in zip(bound.symbols, bound.settings, strict=True):
            place = None if one.tie or one.start else one.place
            is_start = (one.explicit or leads or declaration._restated) and isinstance(declaration, Variable)
            if place and is_ready_made(place):
                place = node.place if one.explicit and not is_ready_made(node.place) else None
            is_explicit = one.explicit or (explicit and one.tie is None)
            flat.append(FlatSymbol(symbol, _signal(one), node.path, is_explicit, in_port, False, place, is_start))
        return flat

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
        unit = dimensions.rate(x._unit, dimensions.declared(time_unit))
        return Expression([rescaled(symbol, self.clock.ratio(time_unit)) for symbol in symbols], unit, x._labels)

    def delayed(self, signal: Expression, time: Expression) -> Expression:
        """delay(signal, time), where a time with no unit is in the current block's."""
        self.require_continuous("delay()", "Keep the past values in variables, with next_value()")
        unit = self.node.block.time_unit
        own = time if time._unit.blank else converted(time, read_unit(unit), "The dead time: ")
        lengths = [rescaled(item, self.clock.ratio(unit)) for item in own._items]
        return self.events.delayed(self.node, here(), signal, Expression(lengths, dimensions.BARE, own._labels))

    def require_continuous(self, what: str, remedy: str) -> None:
        if self.clock.sample_time is not None:
            raise mistake(f"{what} cannot stand in a model with a sample_time. {remedy}.")

    def _change(self, item: ca.SX, word: str) -> ca.SX:
        key = item.element_hash()
        if key not in self.changes:
            name = item.name() if item.is_symbolic() else f"#{len(self.changes)}"
            self.changes[key] = Change(ca.SX.sym(f"{word}({name})"), item)
        return self.changes[key].symbol


def _signal(one: Setting) -> Signal:
    return Signal(one.name, one.unit, one.value or 0.0, one.min, one.max, one.nominal, one.description)


def _member(holder: Any, name: str) -> Any:
    return vars(holder).get(name) if holder is not None else None
