"""What each stream carries, in SI units, for the stream table and the balances."""

from collections.abc import Callable, Iterator
from math import nan
from typing import Any

import casadi as ca

from flowsheet.expressions.expression import lift
from flowsheet.expressions.operand import Term
from flowsheet.language.flat import Stream, Supply
from flowsheet.language.fluid import BASES
from flowsheet.language.ports import HeatPort, Outlet
from flowsheet.language.scope import Scope

_NONE = ca.SX(nan)


def streams_of(scope: Scope) -> dict[Stream, list[ca.SX]]:
    """Each outlet's stream, with its STREAM_QUANTITIES and its composition."""
    tree, streams = scope.tree, {}
    for port in tree.ports:
        if isinstance(port, Outlet):
            target: Any = link[1] if (link := scope.wiring.connected.get(port)) else None
            fluid = scope.fluids[port]
            circuits = port._circuit, target._circuit if target else ""
            stream = Stream(tree.paths[port], tree.paths.get(target, ""), circuits, fluid.basis, tuple(fluid.species))
            with scope.at(tree.owners[port], port._place), scope.unchecked():
                streams[stream] = _quantities(scope, port)
    return streams


def heat_flows(scope: Scope) -> Iterator[Supply]:
    """What enters each block by its heat ports."""
    for port in scope.wiring.connected:
        if isinstance(port, HeatPort):
            flow = _known(lambda: port.flow.to("W"))  # noqa: B023
            yield Supply(scope.tree.owners[port].path, flow, ca.SX(0))


def _quantities(scope: Scope, port: Outlet) -> list[ca.SX]:
    fluid = scope.fluids[port]
    flow = _known(lambda: port.flow.to(BASES[fluid.basis].flow))
    mass = flow * _known(lambda: fluid.specific_mass(scope.native(port.composition)))
    energy = flow * _known(lambda: port.enthalpy) if fluid.thermal else _NONE
    temperature = _known(lambda: port.temperature.to("K")) if fluid.thermal else _NONE
    phase = (
        [_known(lambda: port.pressure.to("Pa")), _known(lambda: port.vapour_fraction)] if fluid.real else [_NONE] * 2
    )
    composition = [_known(lambda: scope.native(port.composition)[name]) for name in fluid.species]  # noqa: B023
    return [flow, mass, energy, temperature, *phase, *composition]


def _known(quantity: Callable[[], Term]) -> ca.SX:
    """NaN if the fluid cannot give it: a report must not refuse a model whose equations never ask for it."""
    try:
        (item,) = lift(quantity())._items
    except Exception:
        return _NONE
    return item
