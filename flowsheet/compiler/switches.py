"""The places where a system's equations or its events' conditions switch."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from flowsheet.compiler.expressions import column, subtract, walk
from flowsheet.compiler.system import System, column_of

Mask = NDArray[np.bool_]

_COMPARISONS = (ca.OP_LT, ca.OP_LE)
_STAIRS = (ca.OP_FLOOR, ca.OP_CEIL)
_KINKS = (ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS)
_SWITCHING = frozenset((*_COMPARISONS, *_STAIRS, *_KINKS, ca.OP_SIGN))


class Switches(NamedTuple):
    """Each switch is on one `side` until its `argument` passes zero or, for a stair, a whole number.

    function: (x, z, u, p, t) -> (sides, arguments, sizes). An argument far below its size may be rounding error.
    """

    function: ca.Function
    triggers: Mask  # in an event's condition
    timed: Mask  # does not depend on the states
    clocked: Mask  # depends on time
    jumps: Mask  # a comparison in the equations, and not a mere kink
    stairs: Mask

    def __bool__(self) -> bool:
        return bool(self.triggers.size)


@lru_cache(maxsize=32)
def switches_of(system: System) -> Switches:
    """Those that could change while the system runs."""
    x, z, u, _, t = arguments = system.symbols()
    conditions = system.hybrid.at(arguments).conditions if system.hybrid else ca.SX(0, 1)
    triggering = _switching(arguments, conditions, (*_COMPARISONS, *_STAIRS))
    nodes = triggering + _switching(arguments, ca.vertcat(*system.dynamics(*arguments), conditions), _SWITCHING)
    triggers = np.arange(len(nodes)) < len(triggering)
    values = column([subtract(node.dep(0), node.dep(1)) if node.n_dep() == 2 else node.dep(0) for node in nodes])
    kept = _first_of_each(values, nodes) & _depends(values, ca.vertcat(x, z, u, t))
    nodes, values = [node for node, keep in zip(nodes, kept, strict=True) if keep], values[np.flatnonzero(kept), 0]
    operations = np.array([node.op() for node in nodes], dtype=int)
    own_side = np.isin(operations, (*_COMPARISONS, *_STAIRS))
    sides = column(
        [node if own else values[row] > 0 for row, (node, own) in enumerate(zip(nodes, own_side, strict=True))]
    )
    results = [sides, ca.densify(values), sensitivity(system, arguments, values)]
    return Switches(
        ca.Function("switches", arguments, results, list("xzupt"), ["sides", "arguments", "sizes"], {"cse": True}),
        triggers[kept],
        ~_depends(values, ca.vertcat(x, z)),
        _depends(values, t),
        np.isin(operations, _COMPARISONS),
        np.isin(operations, _STAIRS),
    )


def sensitivity(system: System, arguments: Sequence[ca.SX], values: ca.SX) -> ca.SX:
    """Roughly how far `values` would move if every unknown moved by its own size."""
    unknowns = ca.vertcat(*arguments[:2])
    if not values.numel() or not unknowns.numel():
        return ca.SX.zeros(values.numel())
    sizes = ca.fabs(unknowns) + ca.DM(1e-3 * column_of(system.states + system.algebraics, "nominal"))
    moved = ca.fabs(ca.jtimes(values, unknowns, sizes * ca.DM(1 + 0.618 * np.arange(unknowns.numel()) % 1)))
    return ca.densify(ca.if_else(moved < np.inf, moved, 0))


def ramped(system: System, rows: Sequence[int], width: float) -> list[ca.SX]:
    """(x, z, u, p, t, rhs, residual, outputs), where the comparisons at these `rows` turn from 0 to 1 gradually.

    They do so within `width` times their sizes, and `where` blends its branches by them.
    """
    arguments = system.symbols()
    _, values, sizes = switches_of(system).function.call(arguments)
    results = [*system.dynamics(*arguments), system.outputs(*arguments)]
    *roots, values = ca.cse([*results, values[list(rows)]])
    ramps = ca.fmin(ca.fmax(0.5 - values / (width * sizes[list(rows)]), 0), 1)
    items = [item for root in roots for item in ca.vertsplit(root)]
    new: dict[int, ca.SX] = {}
    fuzzy: set[int] = set()
    for key, node in walk(*items).items():
        parts = [new[argument] for argument in node.arguments]
        if node.operation in _COMPARISONS:
            own = subtract(node.expression.dep(0), node.expression.dep(1))
            for row in range(len(rows)):
                for sign, other in ((1, own), (-1, subtract(node.expression.dep(1), node.expression.dep(0)))):
                    if ca.is_equal(values[row], other, 2):
                        new[key] = ramps[row] if sign > 0 else 1 - ramps[row]
                        fuzzy.add(key)
        elif node.operation in _BLENDS and not fuzzy.isdisjoint(node.arguments):
            new[key] = _BLENDS[node.operation](*parts)
            fuzzy.add(key)
        if key not in new:
            rebuild = ca.SX.binary if len(parts) == 2 else ca.SX.unary
            new[key] = rebuild(node.operation, *parts) if parts else node.expression
    blended = column([new[item.element_hash()] for item in items])
    return [*arguments, *ca.vertsplit(blended, np.cumsum([0, *(root.numel() for root in roots)]).tolist())]


_BLENDS: dict[int, Callable[..., ca.SX]] = {
    ca.OP_NOT: lambda a: 1 - a,
    ca.OP_AND: lambda a, b: a * b,
    ca.OP_OR: lambda a, b: a + b - a * b,
    ca.OP_IF_ELSE_ZERO: lambda weight, value: ca.if_else(weight > 0, weight * value, 0),
}


def _switching(
    arguments: Sequence[ca.SX], expressions: ca.SX, operations: Sequence[int] | frozenset[int]
) -> list[ca.SX]:
    function = ca.Function("search", list(arguments), [expressions])
    found = [index for index in range(function.n_instructions()) if function.instruction_id(index) in operations]
    return ca.vertsplit(function.instructions_sx()[found]) if found else []


def _first_of_each(values: ca.SX, nodes: Sequence[ca.SX]) -> Mask:
    keys = [(value.element_hash(), node.op()) for value, node in zip(ca.vertsplit(ca.cse(values)), nodes, strict=False)]
    firsts = dict(zip(reversed(keys), reversed(range(len(keys))), strict=True))
    return np.isin(np.arange(len(nodes)), list(firsts.values()))


def _depends(values: ca.SX, symbols: ca.SX) -> Mask:
    if not values.numel() or not symbols.numel():
        return np.zeros(values.numel(), dtype=bool)
    return np.array(ca.which_depends(values, symbols, 1, True), dtype=bool)
