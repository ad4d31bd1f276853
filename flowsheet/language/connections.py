"""The connections of a model: checked, grouped into junctions, and turned into equations."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import casadi as ca

from flowsheet.common.errors import ModelError
from flowsheet.language.context import Place, mistake
from flowsheet.language.dimensions import BARE
from flowsheet.language.expression import Expression, joined, reduced
from flowsheet.language.flat import Connection, FlatEquation, Origin
from flowsheet.language.ports import Inlet, Outlet, Port, StreamPort
from flowsheet.language.tree import Node, Tree

if TYPE_CHECKING:
    from flowsheet.language.scope import Scope

Link = tuple[Port, Port, Place]


class Wiring:
    """Every connection between the ports of a tree."""

    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        self.links: list[Link] = []
        self.connected: dict[Port, Link] = {}
        for target in tree.ports:
            for source, place in target._links:
                self._add((source, target, place))
        for port in tree.ports:
            if port not in self.connected and port._taken:
                message = f"{tree.paths[port]!r} is connected to a block that is not in this model."
                raise mistake(f"{message} Assign that block to the flowsheet.", tree.owners[port].title, port._taken)
        for port in tree.ports:
            if port not in self.connected and not port._optional and not isinstance(port, Outlet):
                feed = "Connect an outlet to it with >>" if isinstance(port, Inlet) else "Connect it with >>"
                raise mistake(
                    f"The {port._kind} port {tree.paths[port]!r} is not connected. "
                    f"{feed}, or declare it with optional=True if it may stay closed.",
                    tree.owners[port].title,
                    tree.owners[port].place,
                )

    def error(self, link: Link, reason: str) -> ModelError:
        source, target = (self.tree.paths.get(port, port._label) for port in link[:2])
        return mistake(f"Cannot connect {source!r} to {target!r}: {reason}", self.tree.owners[link[1]].title, link[2])

    def _add(self, link: Link) -> None:
        source, target, _ = link
        if source not in self.tree.paths:
            raise self.error(link, "the first one's block is not in this model. Assign it to the flowsheet.")
        if source._kind != target._kind:
            raise self.error(link, f"one is a {source._kind} port and the other a {target._kind} port.")
        if source is target:
            raise self.error(link, "they are the same port.")
        if isinstance(source, StreamPort):
            if not isinstance(source, Outlet) or not isinstance(target, Inlet):
                kinds = f"an {type(source).__name__} and an {type(target).__name__}"
                raise self.error(link, f"a stream runs from an Outlet to an Inlet, and these are {kinds}.")
            for port, remedy in ((source, "Divide a stream with a splitter"), (target, "Join streams with a mixer")):
                if (earlier := self.connected.get(port)) is not None:
                    ends = " >> ".join(self.tree.paths[end] for end in earlier[:2])
                    raise self.error(link, f"there is already {ends}, from line {earlier[2][1]}. {remedy}.")
        self.links.append(link)
        self.connected[source] = self.connected[target] = link

    def drawing(self) -> list[Connection]:
        paths = self.tree.paths
        return [Connection(paths[a], paths[b], isinstance(a, StreamPort)) for a, b, _ in self.links]

    def junctions(self) -> Iterator[list[Port]]:
        """The sets of heat or hydraulic ports that meet in a point; an unconnected port is one by itself."""
        groups = {port: [port] for port in self.tree.ports if not isinstance(port, StreamPort)}
        for source, target, _ in self.links:
            if source in groups and groups[source] is not groups[target]:
                small, large = sorted((groups[source], groups[target]), key=len)
                large.extend(small)
                groups.update(dict.fromkeys(small, large))
        for port, group in groups.items():
            if port is group[0]:
                yield sorted(group, key=self.tree.paths.__getitem__)


def connection_equations(scope: "Scope") -> Iterator[FlatEquation]:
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


def _seen_from(scope: "Scope", source: Port, target: Port, name: str) -> Expression:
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


def _equal(scope: "Scope", source: Port, target: Port, name: str, origin: Origin) -> Iterator[FlatEquation]:
    ours, theirs = scope.resolve(vars(target)[name]), _seen_from(scope, source, target, name)
    for left, right in zip(ours._items, theirs._items, strict=True):
        yield FlatEquation(left, right, origin)


def _junction(scope: "Scope", ports: list[Port]) -> Iterator[FlatEquation]:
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
