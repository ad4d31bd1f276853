"""The equations of streams, of junctions, and of inlets that stay closed."""

from collections.abc import Iterator

import casadi as ca

from flowsheet.common.errors import ModelError
from flowsheet.expressions.context import mistake
from flowsheet.expressions.dimensions import BARE
from flowsheet.expressions.expression import Expression, joined, reduced
from flowsheet.language.flat import FlatEquation, Origin
from flowsheet.language.ports import Inlet, Port, StreamPort
from flowsheet.language.scope import Scope
from flowsheet.language.tree import Node


def connection_equations(scope: Scope) -> Iterator[FlatEquation]:
    wiring, tree = scope.wiring, scope.tree
    for link in wiring.links:
        source, target, place = link
        if isinstance(source, StreamPort):
            origin = Origin(tree.owners[target].path, *place, f"{tree.paths[source]} >> {tree.paths[target]}")
            for name in source._names:
                yield from _equal(scope, source, target, name, origin)
    for junction in wiring.junctions():
        yield from _junction(scope, junction)
    for port in tree.ports:
        if isinstance(port, Inlet) and port not in wiring.connected:
            origin = _closed(tree.owners[port], tree.paths[port])
            for variable in port._variables().values():
                for symbol in scope.symbols(variable):
                    yield FlatEquation(
                        symbol.symbol, ca.SX(0.0 if variable is port.flow else symbol.signal.value), origin
                    )


def _closed(node: Node, path: str) -> Origin:
    return Origin(node.path, *node.place, f"{path} is not connected")


def _seen_from(scope: Scope, source: Port, target: Port, name: str) -> Expression:
    """A variable of `source` in the unit that it has at `target`."""
    variable = vars(source)[name]
    theirs, ours = scope.resolve(variable), scope.resolve(vars(target)[name])
    if theirs._unit is ours._unit:
        return theirs
    paths = scope.tree.paths
    with scope.at(scope.tree.owners[target], scope.wiring.connected[target][2]):
        try:
            return scope.expressed(variable, ours._unit.text)
        except ModelError as error:
            reason = str(error).partition("\n")[0]
            raise mistake(f"The ports {paths[source]!r} and {paths[target]!r} do not match. {reason}") from None


def _equal(scope: Scope, source: Port, target: Port, name: str, origin: Origin) -> Iterator[FlatEquation]:
    ours, theirs = scope.resolve(vars(target)[name]), _seen_from(scope, source, target, name)
    for left, right in zip(ours._items, theirs._items, strict=True):
        yield FlatEquation(left, right, origin)


def _junction(scope: Scope, ports: list[Port]) -> Iterator[FlatEquation]:
    tree, first = scope.tree, ports[0]
    if len(ports) == 1:
        origin = _closed(tree.owners[first], tree.paths[first])
    else:
        text = "junction of " + ", ".join(tree.paths[port] for port in ports)
        origin = Origin(tree.owners[first].path, *scope.wiring.connected[first][2], text)
    for port in ports[1:]:
        yield from _equal(scope, first, port, first._names[0], origin)
    flows = joined([_seen_from(scope, port, first, "flow") for port in ports])
    yield FlatEquation(reduced(ca.OP_ADD, 0.0, flows, BARE)._items[0], ca.SX(0.0), origin)
