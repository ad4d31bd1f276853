"""Equations and their origins as plain text."""

import casadi as ca

from flowsheet.compiler.expressions import Node, walk
from flowsheet.language.flat import Origin

_WIDTH = 100
_TEST, _SUM, _PRODUCT, _POWER, _ATOM = range(5)

# For each operation: its format, how tightly it binds, and how tightly each argument must bind to go without brackets.
_FORMATS = {
    ca.OP_ADD: ("{} + {}", _SUM, (_SUM, _SUM)),
    ca.OP_SUB: ("{} - {}", _SUM, (_SUM, _PRODUCT)),
    ca.OP_NEG: ("-{}", _SUM, (_PRODUCT,)),
    ca.OP_MUL: ("{}*{}", _PRODUCT, (_PRODUCT, _PRODUCT)),
    ca.OP_DIV: ("{}/{}", _PRODUCT, (_PRODUCT, _POWER)),
    ca.OP_TWICE: ("2*{}", _PRODUCT, (_PRODUCT,)),
    ca.OP_INV: ("1/{}", _PRODUCT, (_POWER,)),
    ca.OP_SQ: ("{}^2", _POWER, (_ATOM,)),
    ca.OP_POW: ("{}^{}", _POWER, (_ATOM, _ATOM)),
    ca.OP_CONSTPOW: ("{}^{}", _POWER, (_ATOM, _ATOM)),
    ca.OP_LT: ("{} < {}", _TEST, (_SUM, _SUM)),
    ca.OP_LE: ("{} <= {}", _TEST, (_SUM, _SUM)),
    ca.OP_EQ: ("{} == {}", _TEST, (_SUM, _SUM)),
    ca.OP_NE: ("{} != {}", _TEST, (_SUM, _SUM)),
    ca.OP_AND: ("{} and {}", _TEST, (_SUM, _SUM)),
    ca.OP_OR: ("{} or {}", _TEST, (_SUM, _SUM)),
    ca.OP_NOT: ("not {}", _TEST, (_SUM,)),
    ca.OP_IF_ELSE_ZERO: ("where({}, {}, 0)", _ATOM, (_TEST, _TEST)),
}
FUNCTION_NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}
FUNCTION_NAMES |= {ca.OP_FABS: "abs", ca.OP_FMIN: "minimum", ca.OP_FMAX: "maximum"}


def expression_text(expression: ca.SX) -> str:
    """An expression much as it was written. A long one is cut short."""
    texts: dict[int, tuple[str, int]] = {}
    for key, node in walk(expression).items():
        text, binding = _node_text(node, [texts[argument] for argument in node.arguments])
        texts[key] = text[: _WIDTH + 1], binding
    text = texts[expression.element_hash()][0]
    return text if len(text) <= _WIDTH else f"{text[:_WIDTH]} ..."


def _node_text(node: Node, arguments: list[tuple[str, int]]) -> tuple[str, int]:
    if node.operation == ca.OP_PARAMETER:
        return node.expression.name(), _ATOM
    if node.operation == ca.OP_CONST:
        value = float(node.expression)
        return f"{value:.6g}", _SUM if value < 0 else _ATOM
    if node.operation not in _FORMATS:
        return f"{FUNCTION_NAMES[node.operation]}({', '.join(text for text, _ in arguments)})", _ATOM
    form, binding, needs = _FORMATS[node.operation]
    if node.operation in (ca.OP_LT, ca.OP_LE) and node.expression.dep(0).is_constant():
        form, arguments = form.replace("<", ">"), arguments[::-1]
    parts = [text if has >= need else f"({text})" for (text, has), need in zip(arguments, needs, strict=True)]
    return form.format(*parts), binding


def equation_text(left: ca.SX, right: ca.SX) -> str:
    """Both sides of an equation."""
    return f"{expression_text(left)} = {expression_text(right)}"


def count_text(number: int, noun: str) -> str:
    """A number with its noun, in the singular or plural."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def block_text(block: str) -> str:
    """A block's name in a message."""
    return f"block {block!r}" if block else "the top block"


def located_text(left: ca.SX, right: ca.SX, origin: Origin) -> str:
    """An equation with its block, file and line."""
    note = f"{origin.text}, " if origin.text else ""
    return f"{equation_text(left, right)}  ({note}in {block_text(origin.block)}, {origin.place})"
