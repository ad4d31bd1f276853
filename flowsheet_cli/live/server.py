"""A simulated plant as an OPC UA server, on this machine only."""

import asyncio
import math
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import Any

from flowsheet.common.errors import DataError, FlowsheetError, ModelError
from flowsheet.loop.loop import Loop, setpoint_profiles
from flowsheet.loop.performance import SETPOINT
from flowsheet.model.model import system_of
from flowsheet.model.profiles import profiles
from flowsheet_cli.live.clock import Clock
from flowsheet_cli.live.nodes import Nodes, load_asyncua
from flowsheet_cli.live.served import ServedPlant
from flowsheet_cli.live.tags import ENABLE, HEARTBEAT, MOVE, Tags

_HOST = "127.0.0.1"
_NAMESPACE = "urn:flowsheet:plant"
_IDLE_SECONDS = 0.1  # how often the nodes follow the plant while no client asks


def usual_nodes(loop: Loop, scenario: Mapping[str, Any]) -> dict[str, str]:
    """The map of a case that has none."""
    tags, system = Tags(loop), system_of(loop.plant)
    unmeasured = profiles(system, scenario.get("disturbances"), "disturbances")
    told = [name for name in tags.disturbances if name in system.positions and name not in unmeasured]
    return {name: f"nsu={_NAMESPACE};s={name}" for name in (*tags.needed, *told, ENABLE, HEARTBEAT)}


class PlantServer:
    """The plant catches up with the clock before each read and write, so a client may sample at any moment."""

    def __init__(self, loop: Loop, scenario: Mapping[str, Any], nodes: Mapping[str, Any], speed: float) -> None:
        self._tags = tags = Tags(loop, speed)
        self.nodes = Nodes(nodes).used_by(tags)
        self._scales = {name: tags.scale(name, self.nodes.units.get(name, "")) for name in self.nodes.ids}
        self._plant = ServedPlant(loop, tags, scenario)
        self._targets = {target: name for name, target in self.nodes.targets(tags).items() if name != HEARTBEAT}
        aims = setpoint_profiles(loop.controller, scenario.get("setpoints"))
        self._starts = {name: signal.value for name, signal in tags.signals.items()}
        self._starts |= {name + SETPOINT: float(profile.at(0.0)) for name, profile in aims.items()}
        self._starts |= {name + MOVE: self._plant.read()[name][0] for name in tags.manipulated}
        self.clock = Clock(tags.dt / tags.pace)
        self._ua = load_asyncua().ua
        self._failure: FlowsheetError | None = None

    async def run(self, port: int, announce: Callable[[str], None]) -> None:
        """Serve until the clock is stopped. `announce` is given the endpoint; port 0 takes a free one."""
        from asyncua.common.callback import CallbackType

        self._server = server = load_asyncua().Server()
        await server.init()
        server.set_endpoint(f"opc.tcp://{_HOST}:{port}")
        server.set_server_name("flowsheet")
        server.set_security_policy([self._ua.SecurityPolicyType.NoSecurity])
        server.allow_remote_admin(False)
        await self._add_nodes()
        try:
            await server.start()
        except OSError as error:
            raise DataError(f"Cannot serve on port {port}: {error.strerror}. Choose another with --port.") from None
        try:
            self.clock.start(0, None)
            self._date = self.clock.date_of(0)
            server.subscribe_server_callback(CallbackType.PreRead, self._before)
            server.subscribe_server_callback(CallbackType.PreWrite, self._before)
            server.subscribe_server_callback(CallbackType.PostWrite, self._after_write)
            announce(f"opc.tcp://{_HOST}:{server.bserver.port}")
            while not (self.clock.stopped or self._failure):
                await self._publish()
                await asyncio.sleep(_IDLE_SECONDS)
        finally:
            await server.stop()
        if self._failure:
            raise self._failure

    async def _add_nodes(self) -> None:
        ua, server = self._ua, self._server
        for node in self.nodes.ids.values():
            if uri := getattr(node, "NamespaceUri", None):
                await server.register_namespace(uri)
        self._ids = self.nodes.resolved(await server.get_namespace_array())
        special = {ENABLE: ua.Variant(True), HEARTBEAT: ua.Variant(0, ua.VariantType.UInt16)}
        writable = {*special, *self._targets, *self._tags.setpoints}
        for node, name in {node: name for name, node in self._ids.items()}.items():
            value = special[name] if name in special else self._outgoing(name, self._starts[name])
            try:
                added = await server.nodes.objects.add_variable(
                    node, ua.QualifiedName(name, node.NamespaceIndex), value
                )
            except ua.UaError as error:
                raise ModelError(f"nodes[{name!r}]: cannot offer {self.nodes.texts[name]}: {error}") from None
            await added.set_writable(name in writable)

    def _outgoing(self, name: str, value: float) -> Any:
        scale, offset = self._scales[name]
        return self._ua.Variant((value - offset) / scale, self._ua.VariantType.Double)

    async def _before(self, event: Any, _: Any) -> None:
        if event.is_external:
            await self._publish()

    async def _after_write(self, event: Any, _: Any) -> None:
        written = {
            one.NodeId: one.Value.Value.Value
            for one, result in zip(event.request_params.NodesToWrite, event.response_params, strict=True)
            if result.is_good()
        }
        for target, name in self._targets.items():
            if isinstance(value := written.get(self._ids[target]), float):
                scale, offset = self._scales[target]
                self._plant.apply(name, scale * value + offset)

    async def _publish(self) -> None:
        ua, now = self._ua, self.clock.now() * self._tags.dt
        try:
            self._plant.advance_to(now)
            values = self._plant.read()
        except FlowsheetError as error:
            self._failure, values = error, dict.fromkeys(self._tags.needed, (math.nan, now))
        for name in values.keys() & self._ids.keys():
            value, time = values[name]
            status = ua.StatusCode(ua.StatusCodes.BadSensorFailure if math.isnan(value) else ua.StatusCodes.Good)
            stamps = (datetime.fromtimestamp(self._date + one / self._tags.pace, UTC) for one in (time, now))
            await self._server.write_attribute_value(
                self._ids[name], ua.DataValue(self._outgoing(name, value), status, *stamps)
            )
