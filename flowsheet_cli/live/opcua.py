"""The OPC UA driver."""

import asyncio
import math
import threading
from collections.abc import Coroutine, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from flowsheet.common.errors import DataError, ModelError
from flowsheet.common.files import PathLike
from flowsheet_cli.live.driver import Driver
from flowsheet_cli.live.nodes import Nodes, load_asyncua
from flowsheet_cli.live.security import PASSWORD, checked_endpoint, host_of, is_local, load_certificates, user_password
from flowsheet_cli.live.tags import HEARTBEAT, MOVE, TIME, Tags

_REQUEST_SECONDS = 4.0
_SESSION_SECONDS = 60  # a PLC has few sessions, and holds that of a killed client for this long
_POLICIES = ("Aes256Sha256RsaPss", "Aes128Sha256RsaOaep", "Basic256Sha256")  # the strongest first
_INTEGERS = {"SByte": "i1", "Byte": "u1", "Int16": "i2", "UInt16": "u2", "Int32": "i4", "UInt32": "u4"}
_INTEGERS |= {"Int64": "i8", "UInt64": "u8"}
_RANGES: dict[str, tuple[float, float]] = {
    **{kind: (np.iinfo(code).min, np.iinfo(code).max) for kind, code in _INTEGERS.items()},
    "Boolean": (0, 1),
    "Float": (float(np.finfo("f4").min), float(np.finfo("f4").max)),
    "Double": (-math.inf, math.inf),
}
_REALS = ("Float", "Double")


class OpcUa(Driver):
    """A plant behind the OPC UA server at `endpoint`. `nodes` maps each name to a node, or to `(node, unit)`.

    `certificate` and `key` are yours, and `trust` is the server's certificate: with them every message is signed and
    encrypted. Without them, a link to another machine needs `insecure`. The password of `user` is taken from the
    environment variable FLOWSHEET_PASSWORD.
    """

    def __init__(
        self,
        endpoint: str,
        nodes: Mapping[str, Any],
        *,
        certificate: PathLike | None = None,
        key: PathLike | None = None,
        trust: PathLike | None = None,
        user: str | None = None,
        insecure: bool = False,
    ) -> None:
        self._nodes = self._map = Nodes(nodes)
        self._certificates = load_certificates(certificate, key, trust)
        self._endpoint = checked_endpoint(endpoint, encrypted=self._certificates is not None, insecure=insecure)
        self._host, self._user = host_of(self._endpoint), user
        if user:
            user_password()
        self.units = self._nodes.units
        self._ua = load_asyncua().ua
        self._targets: dict[str, str] = {}  # the nodes that a run will write, to be checked on connecting
        self._client: Any = None
        self._events: asyncio.AbstractEventLoop | None = None

    def connect(self) -> None:
        # The client has a thread, because it must renew its channel and session between samples.
        self._events = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._events.run_forever, name="opcua", daemon=True)
        self._thread.start()
        try:
            self._call(self._connect())
        except self._ua.UaStatusCodeError as error:
            raise _explained(error) from None

    def read(self) -> dict[str, Any]:
        names = [name for name in self._ids if name != HEARTBEAT and not name.endswith(MOVE)]
        clock = self._ua.NodeId(self._ua.ObjectIds.Server_ServerStatus_CurrentTime)
        *found, now = self._call(self._attributes([*(self._ids[name] for name in names), clock], "Value"))
        values: dict[str, Any] = {}
        for name, one in zip(names, found, strict=True):
            good = one.StatusCode is None or one.StatusCode.is_good()
            values[name] = (one.Value.Value, one.SourceTimestamp or one.ServerTimestamp) if good else None
        # Ages are taken on the server's clock, which some servers publish only once a second.
        stamps = [now.Value.Value, *(one.ServerTimestamp for one in found)]
        return values | {TIME: max(filter(None, stamps), default=None)}

    def write(self, values: Mapping[str, float]) -> None:
        names = [name for name in values if name != HEARTBEAT or name in self._ids]
        if not names:
            return
        typed = [self._ua.DataValue(self._variant(name, values[name])) for name in names]
        nodes = [self._ids[self._nodes.target(name)] for name in names]
        results = self._call(self._client.uaclient.write_attributes(nodes, typed))
        if refused := [f"{n!r} ({code.name})" for n, code in zip(names, results, strict=True) if not code.is_good()]:
            raise DataError(f"The server refused {', '.join(refused)}.")

    def close(self) -> None:
        if self._events is not None:
            with suppress(Exception):
                self._call(self._disconnect())
            self._events.call_soon_threadsafe(self._events.stop)
            self._thread.join()
            self._events.close()
            self._events = self._client = None

    def _prepare(self, tags: Tags, write: bool) -> None:
        self._nodes = self._map.used_by(tags)
        if tags.speed != 1 and not is_local(self._endpoint):
            raise ModelError("--speed is for a plant that `flowsheet serve` simulates on this machine.")
        self._targets = self._nodes.targets(tags) if write else {}

    def _call(self, work: Coroutine[Any, Any, Any]) -> Any:
        if self._events is None:
            work.close()
            raise ConnectionError("not connected")
        return asyncio.run_coroutine_threadsafe(_in_time(work), self._events).result()

    async def _connect(self) -> None:
        self._client = client = load_asyncua().Client(self._endpoint, _REQUEST_SECONDS, _SESSION_SECONDS / 4)
        client.name = client.description = "flowsheet"
        client.session_timeout = 1000 * _SESSION_SECONDS
        await self._secure(await client.connect_and_get_server_endpoints())
        if self._user:
            client.set_user(self._user)
            client.set_password(user_password())
        await client.connect()
        self._ids = self._nodes.resolved(await client.get_namespace_array())
        self._types = await self._inspect()
        self._whole = {name for name, target in self._targets.items() if self._types[target] not in _REALS}

    async def _secure(self, endpoints: list[Any]) -> None:
        from asyncua.crypto import security_policies

        modes, certificates = self._ua.MessageSecurityMode, self._certificates
        if certificates is None:
            if all(endpoint.SecurityMode != modes.None_ for endpoint in endpoints):
                raise DataError("The server takes only secure links. Give --certificate, --key and --trust.")
            return
        offered = {one.SecurityPolicyUri: one for one in endpoints if one.SecurityMode == modes.SignAndEncrypt}
        policies = [getattr(security_policies, f"SecurityPolicy{name}") for name in _POLICIES]
        if (policy := next((policy for policy in policies if policy.URI in offered), None)) is None:
            raise DataError(f"The server offers no signed and encrypted link by {' or '.join(_POLICIES)}.")
        certificates.check_server(offered[policy.URI].ServerCertificate)
        self._client.application_uri = certificates.application
        # Left to itself, asyncua takes any certificate that it is shown. Given this one, only its holder can reply.
        await self._client.set_security(
            policy, certificates.own, certificates.key, None, certificates.trusted, modes.SignAndEncrypt
        )

    async def _inspect(self) -> dict[str, str]:
        """Each node's data type, once it is seen to be a number that may be used as the map says."""
        from asyncua.common.ua_utils import data_type_to_variant_type

        names, nodes, types = list(self._ids), list(self._ids.values()), {}
        found = [await self._attributes(nodes, attribute) for attribute in ("DataType", "UserAccessLevel", "Value")]
        for name, declared, access, value in zip(names, *found, strict=True):
            what = f"nodes[{name!r}]: {self._nodes.texts[name]}"
            if declared.Value.Value is None:
                raise ModelError(f"{what} is not a variable of this server ({declared.StatusCode.name}).")
            kind = (await data_type_to_variant_type(self._client.get_node(declared.Value.Value))).name
            if kind == "Variant":  # an abstract type, such as Number
                kind = "Double" if value.Value.Value is None else value.Value.VariantType.name
            if kind not in _RANGES or isinstance(value.Value.Value, list):
                raise ModelError(f"{what} must hold one number, but holds {'a list' if kind in _RANGES else kind}.")
            if name in self._targets.values() and not (access.Value.Value or 0) & 2:
                raise ModelError(f"{what} may not be written by this user.")
            types[name] = kind
        return types

    async def _attributes(self, nodes: list[Any], attribute: str) -> list[Any]:
        ua = self._ua
        wanted = [ua.ReadValueId(NodeId=node, AttributeId=ua.AttributeIds[attribute]) for node in nodes]
        return await self._client.uaclient.read(
            ua.ReadParameters(MaxAge=0, TimestampsToReturn=ua.TimestampsToReturn.Both, NodesToRead=wanted)
        )

    def _variant(self, name: str, value: float) -> Any:
        kind = self._types[self._nodes.target(name)]
        if name == HEARTBEAT and kind == "Boolean":
            value %= 2
        low, high = _RANGES[kind]
        if not math.isfinite(value) or not low <= (typed := float(value) if kind in _REALS else round(value)) <= high:
            raise DataError(f"{name!r} = {value:g} does not fit its node, of type {kind}. Narrow its limits.")
        return self._ua.Variant(bool(typed) if kind == "Boolean" else typed, self._ua.VariantType[kind])

    async def _disconnect(self) -> None:
        try:
            await asyncio.wait_for(self._client.disconnect(), _REQUEST_SECONDS / 2)
        finally:
            self._client.disconnect_socket()
            others = asyncio.all_tasks() - {asyncio.current_task()}
            for task in others:
                task.cancel()
            await asyncio.gather(*others, return_exceptions=True)


async def _in_time(work: Coroutine[Any, Any, Any]) -> Any:
    async with asyncio.timeout(5 * _REQUEST_SECONDS):
        return await work


def _explained(error: Exception) -> Exception:
    """A refusal that waiting will not cure becomes a DataError."""
    status = type(error).__name__
    if status.startswith(("BadUser", "BadIdentity")):
        return DataError(f"The server refused the login ({status}). Check --user and {PASSWORD}.")
    if status.startswith(("BadCertificate", "BadSecurity")):
        return DataError(f"The server refused the link ({status}). Have its administrator trust your certificate.")
    return ConnectionError(status)
