"""The hierarchy of a model: the dotted path and the owner of every block, port and declaration."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

from flowsheet.expressions.context import Place, is_ready_made, mistake
from flowsheet.language.declarations import Declaration
from flowsheet.language.members import Holder, members
from flowsheet.language.ports import Port


@dataclass(eq=False, slots=True)
class Node:
    """One block in its place."""

    block: Any
    path: str
    parent: "Node | None"
    members: list[tuple[str, Any]] = field(default_factory=list)

    @property
    def title(self) -> str:
        kind = type(self.block).__name__
        return f"block {self.path!r} ({kind})" if self.path else f"block {kind}"

    @property
    def place(self) -> Place:
        """Where the block was made."""
        return self.block._place

    @property
    def users_place(self) -> Place:
        """Where the user made it or, if a ready-made block did, that block."""
        node = self
        while node.parent is not None and is_ready_made(node.place):
            node = node.parent
        return node.place

    def encloses(self, other: "Node") -> bool:
        return other is not self and (not self.path or other.path.startswith(f"{self.path}."))

    def below(self, name: str) -> str:
        return f"{self.path}.{name}" if self.path else name


class Tree:
    """Names everything under a top block. What is held in several places is named once, and referred to elsewhere."""

    def __init__(self, top: Holder) -> None:
        self.top = Node(top, "", None)
        self.owners: dict[Any, Node] = {top: self.top}  # a block's own node; for the rest, that of their block
        self.paths: dict[Any, str] = {}
        self.nodes: list[Node] = []
        self.declarations: list[Declaration] = []
        self.ports: list[Port] = []
        self.exposed: list[tuple[Node, str, Port]] = []  # further paths of ports, and the blocks that give them
        self.port_of: dict[Any, Port] = {}
        levels = self._place_blocks()
        # A port belongs to the deepest block that holds it, since outer ones only expose it. A declaration
        # belongs to the outermost, since inner ones can only have been handed it.
        for node in reversed(levels):
            self._claim(node, Port)
        for node in levels:
            self._claim(node, Declaration)
        self._list(self.top)

    def _place_blocks(self) -> list[Node]:
        levels, waiting = [], deque([self.top])
        while waiting:
            node = waiting.popleft()
            levels.append(node)
            node.members = list(members(node.block))
            for name, block in [entry for entry in node.members if isinstance(entry[1], Holder)]:
                if (first := self.owners.get(block)) is None:
                    self.owners[block] = Node(block, node.below(name), node)
                    waiting.append(self.owners[block])
                elif first.parent is node and _alike(first.path, node.below(name)):
                    raise mistake(
                        f"{first.path!r} and {node.below(name)!r} are one and the same block. Make a new one for each.",
                        node.title,
                        first.place,
                    )
        return levels

    def _claim(self, node: Node, kind: type) -> None:
        for name, member in node.members:
            if isinstance(member, kind) and member not in self.owners and not _is_borrowed(name, member):
                self.owners[member], self.paths[member] = node, node.below(name)
                if isinstance(member, Port):
                    for key, variable in member._variables().items():
                        self.owners[variable], self.paths[variable] = node, node.below(f"{name}.{key}")
                        self.port_of[variable] = member

    def _list(self, node: Node) -> None:
        self.nodes.append(node)
        for name, member in node.members:
            if isinstance(member, Holder):
                if self.owners[member].path == node.below(name):
                    self._list(self.owners[member])
            elif self.paths.get(member) == node.below(name):
                if isinstance(member, Port):
                    self.ports.append(member)
                    self.declarations.extend(member._variables().values())
                else:
                    self.declarations.append(member)
            elif isinstance(member, Port):
                self.exposed.append((node, node.below(name), member))


def _alike(first: str, second: str) -> bool:
    """Whether two names are both plain, or both in one list; `top = stages[0]` is neither."""
    stems = [path.rpartition(".")[2].partition("[") for path in (first, second)]
    return stems[0][1] == stems[1][1] and (not stems[0][1] or stems[0][0] == stems[1][0])


def _is_borrowed(name: str, member: Any) -> bool:
    """Whether a list only refers to a declaration that has its name elsewhere."""
    return isinstance(member, Declaration) and member._label not in ("", name)
