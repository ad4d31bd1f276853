"""Tracing a numerical failure back to the equation that a user wrote."""

from collections.abc import Callable, Sequence
from math import isfinite

import casadi as ca
from numpy.typing import ArrayLike

from flowsheet.compiler.expressions import column, inline, symbol_keys, walk
from flowsheet.compiler.slopes import Slopes
from flowsheet.compiler.structure import Structure
from flowsheet.compiler.system import System
from flowsheet.compiler.text import expression_text, located_text

_VALUES_SHOWN = 6
_DIVIDES = "It divides by {}, which {} zero. Keep that away from zero, for instance with smooth_max."


def find_nonfinite(system: System, x: ArrayLike, z: ArrayLike, u: ArrayLike, p: ArrayLike, t: float) -> str | None:
    """Sentences that name the first equation whose value, or else derivative, is NaN or infinite at a point.

    None if there is none, or if the system was not compiled from equations.
    """
    structure = system.structure
    if structure is None:
        return None
    known = _known(system, structure, x, z, u, p, t)
    for name, value in zip(structure.names, known, strict=False):
        if not isfinite(value):
            return f"{name!r} is {value}."
    point = _Point(structure, known)
    parameters = {signal.name for signal in system.parameters}
    return point.bad_value() or point.bad_slope(lambda name: name not in parameters) or point.bad_slope(bool)


def find_pole(system: System, before: Sequence[ArrayLike], after: Sequence[ArrayLike]) -> str | None:
    """Sentences on an equation whose divisor passes through zero between two points (x, z, u, p, t), if any does."""
    if (structure := system.structure) is None:
        return None
    point, later = (_Point(structure, _known(system, structure, *at)) for at in (before, after))
    return point.vanishing_divisor(list(later.values.values()))


def values_at(system: System, x: ArrayLike, z: ArrayLike, u: ArrayLike, p: ArrayLike, t: float) -> dict[str, float]:
    """Every symbol of the sorted equations by name, derivatives too."""
    assert system.structure
    point = _Point(system.structure, _known(system, system.structure, x, z, u, p, t))
    return {point.names[key]: value for key, value in point.values.items()}


def _known(system: System, structure: Structure, *point: ArrayLike) -> list[float]:
    readings = system.outputs(*point).nonzeros()
    return [*(readings[system.positions[name]] for name in structure.names[: structure.known]), float(ca.DM(point[-1]))]


def describe_row(system: System, row: int) -> str:
    """The equation behind one row of (rhs, residual), stacked, with its block, file and line."""
    structure, count = system.structure, len(system.states)
    name = (system.states + system.algebraics)[row].name
    if row < count:
        name = f"{'next_value' if system.kind == 'discrete' else 'der'}({name})"
    if structure is not None:
        for place, step in enumerate(structure.steps):
            if step.unknown == name:
                equations = structure.sorted(structure.symbols())
                return located_text(equations.left[place], equations.right[place], step.origin)
    return f"the equation for {name}"


class _Point:
    """The sorted equations, evaluated one by one."""

    def __init__(self, structure: Structure, known: list[float]) -> None:
        self.steps = structure.steps
        self.chosen_once = any(step.order > 1 for step in self.steps)  # only then is NaN put in on purpose
        symbols = structure.symbols()
        self.equations = structure.sorted(symbols)
        self.names = {symbol.element_hash(): name for symbol, name in zip(symbols, structure.names, strict=True)}
        by_name = dict(zip(structure.names, symbols, strict=True))
        solved = [place for place, step in enumerate(self.steps) if not step.residual]
        unknowns = [by_name[self.steps[place].unknown] for place in solved]
        definitions = column([self.equations.value[place] for place in solved])
        self.symbols = symbols[: len(known)] + unknowns
        results = inline(column(unknowns), definitions, [column(self.symbols), column(self.equations.value)])
        values, step_values = ca.Function("point", [column(symbols[: len(known)])], results)(known)
        self.values = dict(zip((symbol.element_hash() for symbol in self.symbols), values.nonzeros(), strict=True))
        self.step_values = step_values.nonzeros()

    def bad_value(self) -> str | None:
        for place, (step, value) in enumerate(zip(self.steps, self.step_values, strict=True)):
            if not isfinite(value):
                result = f"gives {value}" if step.residual else f"gives {step.unknown} = {value}"
                return self._describe(place, result, self._failing_operation(self.equations.value[place]))
        return None

    def bad_slope(self, counts: Callable[[str], bool]) -> str | None:
        for place, slopes in enumerate(Slopes(self.equations.value).at(self.values)):
            for key, slope in slopes.items():
                if not isfinite(slope) and counts(self.names[key]):
                    remedy = "Use a smooth function such as smooth_sqrt, or keep away from this point."
                    return self._describe(place, f"has no finite derivative by {self.names[key]!r}", remedy)
        return None

    def vanishing_divisor(self, later: list[float]) -> str | None:
        found = [
            (place, node.expression.dep(len(node.arguments) - 1))
            for place, value in enumerate(self.equations.value)
            for node in walk(value).values()
            if node.operation in (ca.OP_DIV, ca.OP_INV)
        ]
        function = ca.Function("divisors", [column(self.symbols)], [column([divisor for _, divisor in found])])
        products = (function(list(self.values.values())) * function(later)).nonzeros()
        for (place, divisor), product in zip(found, products, strict=True):
            if product < 0:
                return self._describe(place, "grows without bound", _DIVIDES.format(expression_text(divisor), "nears"))
        return None

    def _failing_operation(self, expression: ca.SX) -> str:
        """The innermost operation that fails and is not masked by `where`."""
        nodes = walk(expression)
        function = ca.Function("parts", [column(self.symbols)], [column([node.expression for node in nodes.values()])])
        values = dict(zip(nodes, function(list(self.values.values())).nonzeros(), strict=True))
        node = nodes[expression.element_hash()]
        while failing := [key for key in node.arguments if not isfinite(values[key])]:
            node = nodes[failing[0]]
        if node.operation in (ca.OP_DIV, ca.OP_INV) and values[node.arguments[-1]] == 0:
            divisor = expression_text(nodes[node.arguments[-1]].expression)
            return _DIVIDES.format(divisor, "is")
        if node.operation == ca.OP_CONST and self.chosen_once:
            return "The run has reached the end of the choice of states."
        part = expression_text(node.expression)
        return f"The cause is {part}. Check the starts and inputs, or guard it with smooth_sqrt, smooth_max or clip."

    def _describe(self, place: int, result: str, remedy: str) -> str:
        step = self.steps[place]
        keys = symbol_keys(self.equations.value[place])
        values = ", ".join(f"{self.names[key]} = {self.values[key]:.6g}" for key in keys[:_VALUES_SHOWN])
        equation = located_text(self.equations.left[place], self.equations.right[place], step.origin)
        at = f" at {values}{', ...' if len(keys) > _VALUES_SHOWN else ''}" if keys else ""
        return f"This equation {result}{at}:\n    {equation}\n{remedy}"
