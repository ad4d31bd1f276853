"""A model's equations as LaTeX, for notebooks."""

import re
from typing import Any

import casadi as ca

from flowsheet.compiler.expressions import column, scalars
from flowsheet.compiler.symbolic import to_sympy
from flowsheet.compiler.system import System

_MOST_EQUATIONS = 60
_MOST_OPERATIONS = 400  # SymPy writes out shared subexpressions, which can take exponential time
_DIGITS = 6
_CHANGE = re.compile(r"(der|next_value)\((.*)\)")


def typeset(system: System) -> str:
    """The equations between `$$`, with aliases merged. A large model is cut short."""
    equations = _equations(system)
    lines = [_line(left, right) for left, right in equations[:_MOST_EQUATIONS]]
    if len(equations) > _MOST_EQUATIONS:
        lines.append(rf"&\text{{and {len(equations) - _MOST_EQUATIONS} more equations}}")
    return "$$\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}$$"


def latex(expression: Any) -> str:
    """A SymPy expression as LaTeX, with dotted names and derivatives set as an engineer writes them."""
    import sympy

    rounded = expression.xreplace({number: sympy.Float(number, _DIGITS) for number in expression.atoms(sympy.Float)})
    names = {symbol: _name(symbol.name) for symbol in rounded.free_symbols}
    return str(sympy.latex(rounded, symbol_names=names, mul_symbol=r"\,"))


def _equations(system: System) -> list[tuple[ca.SX, ca.SX]]:
    """The equations as written, in that order; or, for a system built from matrices, its right-hand sides."""
    if (structure := system.structure) is not None:
        equations = structure.sorted(structure.symbols())
        places = [place for place, step in enumerate(structure.steps) if not step.order]
        blocks = {block: place for place, block in enumerate(structure.blocks)}
        origins = [step.origin for step in structure.steps]
        places.sort(key=lambda place: (blocks.get(origins[place].block, -1), origins[place].line))
        return [(equations.left[place], equations.right[place]) for place in places]
    groups = system.states, system.algebraics, system.inputs, system.parameters
    point = [column([ca.SX.sym(signal.name) for signal in group]) for group in groups]
    rhs, residual = system.dynamics.call([*point, ca.SX.sym("time")])
    change = "next_value" if system.kind == "discrete" else "der"
    lefts = [ca.SX.sym(f"{change}({signal.name})") for signal in system.states] + [ca.SX(0)] * residual.numel()
    return list(zip(lefts, scalars(rhs) + scalars(residual), strict=True))


def _line(left: ca.SX, right: ca.SX) -> str:
    return " &= ".join(
        r"\ldots" if ca.n_nodes(side) > _MOST_OPERATIONS else latex(*to_sympy([side])) for side in (left, right)
    )


def _name(name: str) -> str:
    """`tank.c[A]` becomes c with the subscript "tank, A"."""
    from sympy.printing.latex import greek_letters_set, translate

    if change := _CHANGE.fullmatch(name):
        inner = _name(change[2])
        return rf"\frac{{d {inner}}}{{dt}}" if change[1] == "der" else rf"{{{inner}}}^{{+}}"
    if name == "time":
        return "t"
    path, stem, index = _parts(name)
    if numbered := re.fullmatch(r"([A-Za-z])(\d+)", stem):
        stem, path = numbered[1], [numbered[2], *path]
    main = (
        translate(stem)
        if stem.lower() in greek_letters_set
        else stem
        if len(stem) == 1 and stem.isalpha()
        else _upright(stem)
    )
    subscript = ",".join(map(_upright, [*path, *index]))
    return rf"{{{main}}}_{{{subscript}}}" if subscript else main


def _parts(name: str) -> tuple[list[str], str, list[str]]:
    """A name's block (if any), last word and index (if any)."""
    head, bracket, index = name.rpartition("[") if name.endswith("]") else (name, "", "")
    path, _, stem = head.rpartition(".")
    return [path] if path else [], stem, [index[:-1]] if bracket else []


def _upright(text: str) -> str:
    """A user's text in math mode, where it must stay text."""
    special = {"\\": r"\backslash ", "^": r"\wedge ", "~": r"\sim ", "<": r"\lt ", ">": r"\gt ", " ": r"\ "}
    return r"\mathrm{" + "".join(special.get(c, f"\\{c}" if c in "_%&#${}" else c) for c in text) + "}"
