"""The connections of a model: checked, and grouped into junctions."""

from collections.abc import Iterator

from flowsheet.common.errors import ModelError
from flowsheet.expressions.context import Place, mistake
from flowsheet.language.flat import Connection
from flowsheet.language.ports import Inlet, Outlet, Port, StreamPort
from flowsheet.language.tree import Tree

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
