"""Finding the fluid at every stream port, from the few that state one."""

from collections import defaultdict, deque
from dataclasses import fields
from typing import Any

import numpy as np

from flowsheet.expressions.context import mistake
from flowsheet.expressions.dimensions import declared
from flowsheet.language.connections import Wiring
from flowsheet.language.fluid import BASES, Fluid
from flowsheet.language.ports import StreamPort
from flowsheet.language.tree import Node

Circuit = tuple[Node, str]


def _differences(a: Fluid, b: Fluid) -> str:
    if type(a) is not type(b):
        return f"one is a {type(a).__name__} and the other a {type(b).__name__}"
    # A stream of a real fluid carries its own phase.
    names = [field.name for field in fields(a) if field.compare and not (a.real and field.name == "phase")]
    pairs = [(name, getattr(a, name), getattr(b, name)) for name in names]
    return "; ".join(f"{name} {x!r} against {y!r}" for name, x, y in pairs if x is not y and not np.array_equal(x, y))


class _Spread:
    """Fluids spread both ways along connections, and between the ports of one circuit of a block."""

    def __init__(self, wiring: Wiring) -> None:
        self.wiring, self.tree = wiring, wiring.tree
        self.fluids: dict[StreamPort, Fluid] = {}
        self.circuits: dict[Circuit, list[StreamPort]] = defaultdict(list)
        self.waiting: deque[StreamPort] = deque()
        self.ports = sorted((p for p in self.tree.ports if isinstance(p, StreamPort)), key=self.tree.paths.__getitem__)
        for port in self.ports:
            self.circuits[self.tree.owners[port], port._circuit].append(port)

    def run(self) -> dict[StreamPort, Fluid]:
        for port in self.ports:
            if isinstance(port._fluid, Fluid):
                self._set(port, port._fluid)
        for node, name in self.circuits:
            if node.block.fluid is not None and not name:
                self._fill((node, name), _checked(node.block.fluid, node))
        self._flow()
        # A circuit that nothing has reached takes the fluid stated at one of its ports.
        for port in self.ports:
            circuit = self.tree.owners[port], port._circuit
            if isinstance(port._fluid, Fluid) and any(other not in self.fluids for other in self.circuits[circuit]):
                self._fill(circuit, port._fluid)
                self._flow()
        # Where nothing states a fluid: that of an enclosing flowsheet, or else a plain liquid.
        for port in sorted(self.ports, key=lambda port: not port.flow._unit):
            circuit = self.tree.owners[port], port._circuit
            if port not in self.fluids:
                self._fill(circuit, _default(port, circuit[0]))
                self._flow()
        return self.fluids

    def _set(self, port: StreamPort, fluid: Fluid) -> None:
        self.fluids[port] = fluid
        self.waiting.append(port)

    def _fill(self, circuit: Circuit, fluid: Fluid) -> None:
        for port in self.circuits[circuit]:
            if port._fluid is None:
                self._set(port, fluid)
            elif callable(port._fluid):
                self._set(port, _checked(port._fluid(fluid), circuit[0]))

    def _flow(self) -> None:
        while self.waiting:
            port = self.waiting.popleft()
            fluid = self.fluids[port]
            if (link := self.wiring.connected.get(port)) is None:
                continue
            other: Any = link[0] if link[1] is port else link[1]
            if other not in self.fluids:
                if other._fluid is None:
                    self._fill((self.tree.owners[other], other._circuit), fluid)
            elif self.fluids[other] is not fluid and (differences := _differences(fluid, self.fluids[other])):
                raise self.wiring.error(
                    link, f"their fluids differ ({differences}). Give every feed of these streams the same Fluid."
                )


def _checked(fluid: Any, node: Node) -> Fluid:
    if not isinstance(fluid, Fluid):
        raise mistake(f"The fluid must be a Fluid, not {fluid!r}.", node.title, node.place)
    return fluid


def _default(port: StreamPort, node: Node) -> Fluid:
    outer: Node | None = node
    while outer is not None:
        if outer.block.fluid is not None:
            return _checked(outer.block.fluid, outer)
        outer = outer.parent
    stated = declared(port.flow._unit).dimension
    return Fluid(
        basis=next((name for name, basis in BASES.items() if declared(basis.flow).dimension == stated), "volume")
    )


def spread_fluids(wiring: Wiring) -> dict[StreamPort, Fluid]:
    """The fluid at each stream port."""
    return _Spread(wiring).run()
