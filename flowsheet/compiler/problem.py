"""The variables and equations that the compiler's passes rewrite."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import casadi as ca

from flowsheet.common.errors import ModelError
from flowsheet.common.signal import Signal
from flowsheet.compiler.expressions import ONE, add, column, scalars, substitute, subtract, symbol_keys
from flowsheet.language.flat import Change, FlatEquation, FlatModel, FlatSymbol, Origin

Role = Literal["unknown", "input", "parameter", "time"]


@dataclass(eq=False, slots=True)
class Quantity:
    """One scalar symbol. In a discrete model, read "next value" for "derivative"."""

    symbol: ca.SX
    signal: Signal
    role: Role
    block: str = ""
    explicit: bool = False
    port: bool = False
    hidden: bool = False
    iterated: bool = False  # its block asks that it stay an unknown of the solver
    recycled: bool = False  # of a stream that leads back upstream
    differentiated: bool = False  # by the user, not by index reduction
    alone: bool = False  # differentiated on its own, not only together with other unknowns
    derivative: "Quantity | None" = field(default=None, repr=False)
    integral: "Quantity | None" = field(default=None, repr=False)

    @property
    def name(self) -> str:
        return self.signal.name

    @property
    def base(self) -> "Quantity":
        """The declared variable of which this is a derivative, or itself."""
        quantity = self
        while quantity.integral:
            quantity = quantity.integral
        return quantity

    @property
    def depth(self) -> int:
        """How many blocks deep it is declared."""
        return self.block.count(".") + bool(self.block)

    def familiarity(self) -> tuple[bool, bool, bool, int, str]:
        """A sort key that puts first what the user declared and gave a value for, whatever the order of declaration."""
        return self.integral is not None, self.port, not self.explicit, self.depth, self.name


@dataclass(eq=False, slots=True)
class Equation:
    """One scalar equation, with the unknowns in it."""

    left: ca.SX
    right: ca.SX
    origin: Origin
    unknowns: list[Quantity]
    integral: "Equation | None" = None  # the equation of which this is the derivative

    @property
    def residual(self) -> ca.SX:
        return subtract(self.left, self.right)

    @property
    def order(self) -> int:
        """How often index reduction differentiated what the user wrote."""
        order, equation = 0, self
        while equation.integral:
            order, equation = order + 1, equation.integral
        return order

    def sort_key(self) -> tuple[list[str], int]:
        """An order that does not depend on the order of declaration."""
        return sorted(quantity.name for quantity in self.unknowns), self.origin.line


class Assignment(NamedTuple):
    """An unknown's value, from the equation that was solved for it."""

    unknown: Quantity
    value: ca.SX
    equation: Equation


class Problem:
    """A flat model in which every `der` has become an expression in the derivatives of single variables."""

    def __init__(self, flat: FlatModel, moving: Collection[str] = ()) -> None:
        self.discrete = flat.sample_time is not None
        self._flat, self._moving = flat, moving
        self.quantities: dict[int, Quantity] = {}  # by the symbol's element hash; eliminated ones stay
        self.unknowns = [self._declare(item, "unknown") for item in flat.unknowns]
        self.declared = list(self.unknowns)
        self.inputs = [self._declare(item, "input") for item in flat.inputs]
        self.parameters = [self._declare(item, "parameter") for item in flat.parameters]
        self.time = self._declare(FlatSymbol(flat.time, Signal("time", flat.time_unit), ""), "time")
        self.held: dict[Quantity, None] = {}  # the inputs and parameters that were differentiated
        sides = self._expand(flat.changes, sides_of(flat.equations))
        self.equations = self.equate(sides, [equation.origin for equation in flat.equations])

    def _declare(self, item: FlatSymbol, role: Role) -> Quantity:
        quantity = Quantity(item.symbol, item.signal, role, item.block, item.explicit, item.port, item.hidden)
        self.quantities[item.symbol.element_hash()] = quantity
        return quantity

    def quantities_in(self, expression: ca.SX) -> list[Quantity]:
        """The symbols in an expression."""
        return [self.quantities[key] for key in symbol_keys(expression)]

    def equate(self, sides: Sequence[ca.SX], origins: Sequence[Origin]) -> list[Equation]:
        """Equations from their left and right sides in turn."""
        equations = [Equation(*parts, []) for parts in zip(sides[::2], sides[1::2], origins, strict=True)]
        residuals = column([equation.residual for equation in equations])
        for row, place in zip(*ca.jacobian_sparsity(residuals, symbols_of(self.unknowns)).get_triplet(), strict=True):
            equations[row].unknowns.append(self.unknowns[place])
        return equations

    def derivative_of(self, quantity: Quantity) -> Quantity:
        """The derivative of an unknown becomes an unknown on first use, and that of anything else an input."""
        if quantity.derivative is None:
            name = f"{'next_value' if self.discrete else 'der'}({quantity.name})"
            unit = quantity.signal.unit
            if unit and not self.discrete:
                unit = f"({unit})/({self._flat.time_unit})" if self._flat.time_unit else ""
            role: Role = "unknown" if quantity.role == "unknown" else "input"
            derivative = Quantity(ca.SX.sym(name), Signal(name, unit), role, quantity.block, integral=quantity)
            quantity.derivative = self.quantities[derivative.symbol.element_hash()] = derivative
            (self.unknowns if role == "unknown" else self.inputs).append(derivative)
        return quantity.derivative

    def differentiate(self, expressions: Sequence[ca.SX]) -> list[ca.SX]:
        """Total time derivatives, with what is not moving held; in a discrete model, the values one sample later."""
        stacked = column(expressions)
        found = self.quantities_in(stacked)
        inputs = [quantity.name for quantity in found if quantity.role == "input"]
        changing = [quantity for quantity in found if quantity.role == "unknown" or quantity.base.name in self._moving]
        symbols = [quantity.symbol for quantity in [self.time, *changing]]
        derivatives = [self.derivative_of(quantity).symbol for quantity in changing]
        self.held.update(dict.fromkeys(quantity for quantity in found if quantity.role in ("input", "parameter")))
        if not self.discrete:
            return scalars(ca.jtimes(stacked, column(symbols), column([ONE, *derivatives])))
        if inputs:
            raise ModelError(
                f"The model needs the next value of the input {inputs[0]!r}, which is not known yet. Apply "
                "next_value only to variables, and do not fix such a variable with an input."
            )
        return substitute(expressions, symbols, [add(self.time.symbol, ca.SX(self._flat.sample_time)), *derivatives])

    def _expand(self, changes: Sequence[Change], sides: list[ca.SX]) -> list[ca.SX]:
        """Apply the chain rule, from the innermost `der` outwards."""
        symbols, expressions = [change.symbol for change in changes], [change.expression for change in changes]
        while symbols:
            waiting = {symbol.element_hash() for symbol in symbols}
            nested = [not waiting.isdisjoint(symbol_keys(expression)) for expression in expressions]
            ready = [index for index, is_nested in enumerate(nested) if not is_nested]
            later = [index for index, is_nested in enumerate(nested) if is_nested]
            derivatives = self.differentiate([expressions[index] for index in ready])
            for index in ready:
                inside = self.quantities_in(expressions[index])
                if len(unknowns := [quantity for quantity in inside if quantity.role == "unknown"]) == 1:
                    unknowns[0].alone = True
            rest = [*sides, *(expressions[index] for index in later)]
            rest = substitute(rest, [symbols[index] for index in ready], derivatives)
            sides, expressions, symbols = rest[: len(sides)], rest[len(sides) :], [symbols[index] for index in later]
        for quantity in self.unknowns:
            quantity.differentiated = quantity.derivative is not None
        return sides


def sides_of(equations: Iterable[Equation | FlatEquation]) -> list[ca.SX]:
    """The left and right side of each equation in turn."""
    return [side for equation in equations for side in (equation.left, equation.right)]


def symbols_of(quantities: Iterable[Quantity]) -> ca.SX:
    """The quantities' symbols as a column."""
    return column([quantity.symbol for quantity in quantities])
