"""A case's map from names to OPC UA nodes, as both the client and the server read it."""

import logging
from collections.abc import Mapping
from typing import Any

from flowsheet.common.errors import ModelError
from flowsheet_cli.live.tags import HEARTBEAT, MOVE, Tags


def load_asyncua() -> Any:
    """The library, silenced: it logs whole requests, passwords among them, and a traceback for each lost link."""
    try:
        import asyncua
    except ImportError:
        raise ModelError("OPC UA needs asyncua. Install it with: pip install 'flowsheet[opcua]'") from None
    logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)
    return asyncua


class Nodes:
    """`ids` has asyncua's NodeId for each name, and `units` the node's unit where one is given."""

    def __init__(self, nodes: Mapping[str, Any]) -> None:
        if not isinstance(nodes, Mapping):
            raise ModelError(f"nodes must map names to nodes, as in {{'level': 'ns=2;s=LT101'}}; got {nodes!r}.")
        ua = load_asyncua().ua
        self.ids: dict[str, Any] = {}
        self.units: dict[str, str] = {}
        self.texts: dict[str, str] = {}
        for name, entry in nodes.items():
            try:
                text, unit = (entry, "") if isinstance(entry, str) else entry
                self.ids[name], self.texts[name] = ua.NodeId.from_string(text), text
                self.units |= {name: unit.strip()} if unit else {}
            except (AttributeError, TypeError, ValueError, ua.UaError):
                raise ModelError(
                    f"nodes[{name!r}] must be a node such as 'ns=2;s=LT101', or (node, unit); got {entry!r}."
                ) from None
        for name in self.ids:
            if str(name).endswith(MOVE):  # in the model's unit unless it has its own, whatever that of the readback
                self.units.setdefault(name, "")

    def target(self, name: str) -> str:
        """The entry of the map that takes what is written for `name`."""
        return name + MOVE if name + MOVE in self.ids else name

    def targets(self, tags: Tags) -> dict[str, str]:
        return {name: self.target(name) for name in (*tags.manipulated, HEARTBEAT) if name in self.ids}

    def used_by(self, tags: Tags) -> "Nodes":
        """The entries that a loop uses, if they are all that it needs."""
        tags.check_complete(self.ids, "nodes")
        for name, target in self.targets(tags).items():
            for other, node in self.ids.items():
                if node == self.ids[target] and other not in (name, target):
                    raise ModelError(f"nodes: {target!r} is written, so it cannot share its node with {other!r}.")
        return Nodes({name: (self.texts[name], self.units.get(name)) for name in self.ids if name in tags.signals})

    def resolved(self, namespaces: list[str]) -> dict[str, Any]:
        """The nodes by namespace index, which a server may change when it restarts."""
        ua, found = load_asyncua().ua, dict(self.ids)
        for name, node in self.ids.items():
            if uri := getattr(node, "NamespaceUri", None):
                if uri not in namespaces:
                    raise ModelError(f"nodes[{name!r}]: the server has no namespace {uri!r}. It has {namespaces}.")
                found[name] = ua.NodeId(node.Identifier, namespaces.index(uri))
        return found
