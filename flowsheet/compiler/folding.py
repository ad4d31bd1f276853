"""Folding unit factors and offsets out of the final expressions, and sharing what they have in common.

A block in metres inside a plant in centimetres is full of factors that cancel in the end. Each subexpression is held as
factor * (core + shift), and the numbers are carried outwards until an operation such as exp needs them applied.
"""

from collections.abc import Sequence
from math import isclose, sqrt
from typing import NamedTuple

import casadi as ca

from flowsheet.compiler.expressions import ONE, ROUNDING

_COMMUTATIVE = {ca.OP_ADD, ca.OP_MUL, ca.OP_FMIN, ca.OP_FMAX}
_EXTREME = 1e60  # factors beyond this stay where they are, so that their products cannot overflow
_UNIT = 0  # the core of a number


class _Form(NamedTuple):
    factor: float
    core: int  # a place in the folder's expressions
    shift: float = 0.0


def fold_constants(function: ca.Function, symbols: Sequence[ca.SX]) -> list[ca.SX]:
    """The results of a function from one dense column to another, at `symbols`: the same up to rounding, but leaner."""
    folder = _Folder(symbols)
    work: dict[int, _Form] = {}
    results = {}
    for step in range(function.n_instructions()):
        operation, target = function.instruction_id(step), function.instruction_output(step)[-1]
        if operation == ca.OP_CONST:
            work[target] = _Form(function.instruction_constant(step), _UNIT)
        elif operation == ca.OP_INPUT:
            work[target] = _Form(1.0, 1 + function.instruction_input(step)[-1])
        elif operation == ca.OP_OUTPUT:
            results[target] = folder.value(work[function.instruction_input(step)[0]])
        else:
            form = folder.fold(operation, [work[place] for place in function.instruction_input(step)])
            tame = form.core == _UNIT or 1 / _EXTREME < abs(form.factor) < _EXTREME
            work[target] = form if tame else _Form(1.0, folder.value(form))
    return [folder.expressions[results[place]] for place in range(len(results))]


def _same(first: float, second: float) -> bool:
    return isclose(first, second, rel_tol=ROUNDING)


class _Folder:
    """Builds each distinct operation once."""

    def __init__(self, symbols: Sequence[ca.SX]) -> None:
        self.expressions = [ONE, *symbols]
        self.places: dict[object, int] = {"1": _UNIT}

    def fold(self, operation: int, arguments: list[_Form]) -> _Form:
        a, b = arguments[0], arguments[-1]
        match operation:
            case ca.OP_NEG:
                return _Form(-a.factor, a.core, a.shift)
            case ca.OP_TWICE:
                return _Form(2 * a.factor, a.core, a.shift)
            case ca.OP_ADD:
                return self._sum(a, b)
            case ca.OP_SUB:
                return self._sum(a, _Form(-b.factor, b.core, b.shift))
            case ca.OP_MUL | ca.OP_SQ:
                return self._product(ca.OP_MUL, a.factor * b.factor, a, b)
            case ca.OP_DIV if b.factor:
                return self._product(ca.OP_DIV, a.factor / b.factor, a, b)
            case ca.OP_FABS:
                return _Form(abs(a.factor), self._apply(operation, self._inside(a)))
            case ca.OP_SQRT if a.factor > 0:
                return _Form(sqrt(a.factor), self._apply(operation, self._inside(a)))
            case ca.OP_FMIN | ca.OP_FMAX if a.core != _UNIT and b.core == _UNIT and a.factor > 0:
                return _Form(a.factor, self._apply(operation, self._inside(a), self._number(b.factor / a.factor)))
        return _Form(1.0, self._apply(operation, *map(self.value, arguments)))

    def value(self, form: _Form) -> int:
        """The whole of a form as one expression."""
        if form.core == _UNIT:
            return self._number(form.factor)
        if _same(form.factor, 1):
            return self._inside(form)
        if _same(form.factor, -1):
            if form.shift:
                return self._apply(ca.OP_SUB, self._number(-form.shift), form.core)
            return self._apply(ca.OP_NEG, form.core)
        return self._apply(ca.OP_MUL, self._number(form.factor), self._inside(form))

    def _inside(self, form: _Form) -> int:
        return self._apply(ca.OP_ADD, form.core, self._number(form.shift)) if form.shift else form.core

    def _product(self, operation: int, factor: float, a: _Form, b: _Form) -> _Form:
        if b.core == _UNIT:
            return _Form(factor, a.core, a.shift)
        if a.core == _UNIT and operation == ca.OP_MUL:
            return _Form(factor, b.core, b.shift)
        if a.core == _UNIT:
            return _Form(1.0, self._apply(operation, self._number(factor), self._inside(b)))
        return _Form(factor, self._apply(operation, self._inside(a), self._inside(b)))

    def _sum(self, a: _Form, b: _Form) -> _Form:
        if a.core == _UNIT or (b.core != _UNIT and _same(abs(b.factor), 1) and not _same(a.factor, 1)):
            a, b = b, a
        if a.core == _UNIT:
            return _Form(a.factor + b.factor, _UNIT)
        ratio = b.factor / a.factor
        if b.core == _UNIT:
            return _Form(a.factor, a.core, 0.0 if _same(a.shift, -ratio) else a.shift + ratio)
        if _same(a.shift, -ratio * b.shift):  # such as a difference of two temperatures in kelvin
            a, b = _Form(a.factor, a.core), _Form(b.factor, b.core)
        first, second = self._inside(a), self.value(_Form(abs(ratio), b.core, b.shift))
        if ratio < 0 and a.factor < 0:
            return _Form(-a.factor, self._apply(ca.OP_SUB, second, first))
        return _Form(a.factor, self._apply(ca.OP_SUB if ratio < 0 else ca.OP_ADD, first, second))

    def _number(self, number: float) -> int:
        key = f"{number:.15g}"
        if key not in self.places:
            self.places[key] = len(self.expressions)
            self.expressions.append(ca.SX(number))
        return self.places[key]

    def _apply(self, operation: int, *arguments: int) -> int:
        key = operation, *(sorted(arguments) if operation in _COMMUTATIVE else arguments)
        if key not in self.places:
            build = ca.SX.binary if len(arguments) == 2 else ca.SX.unary
            self.places[key] = len(self.expressions)
            self.expressions.append(build(operation, *(self.expressions[argument] for argument in arguments)))
        return self.places[key]
