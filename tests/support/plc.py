"""An OPC UA server on loopback that stands in for a PLC, and certificates for it."""

import asyncio
import threading
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.crypto.permission_rules import User, UserRole
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

SECRET = "tr0ub4dor-and-3"
NUMBERS = ("Double", "Float", "Int16", "Byte", "UInt32")
START = {"lower": 9.0, "upper": 9.0, "rain": 0.0, "fixed": 9.0, "switch": True, "flag": False, "note": "text"}


def node(name):
    return f"ns=2;s={name}"


def certificate(folder, name, *, days=30, password=None, uri=True):
    """The paths of a new self-signed certificate and of its key."""
    key = rsa.generate_private_key(65537, 2048)
    subject, now = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)]), datetime.now(UTC)
    names = [x509.IPAddress(ip_address("127.0.0.1")), *[x509.UniformResourceIdentifier(f"urn:{name}")] * uri]
    made = (
        x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - timedelta(9), now + timedelta(days))
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .sign(key, hashes.SHA256())
    )
    lock = serialization.BestAvailableEncryption(password.encode()) if password else serialization.NoEncryption()
    paths = folder / f"{name}.der", folder / f"{name}.pem"
    paths[0].write_bytes(made.public_bytes(serialization.Encoding.DER))
    paths[1].write_bytes(key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, lock))
    return paths


class Plc:
    """Has a node for each of `START`, and one named after each type in `NUMBERS`. `writes` has what clients wrote."""

    def __init__(self, identity=None):
        self.writes, self.logins, self.port = [], [], 0
        self._events = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._events.run_forever, daemon=True)
        self._thread.start()
        self._call(self._build(identity))
        self.start()

    def start(self):
        self.server.set_endpoint(self.endpoint)
        self._call(self.server.start())
        self.port = self.server.bserver.port

    def stop(self):
        self._call(self.server.stop())

    def close(self):
        self.stop()
        self._events.call_soon_threadsafe(self._events.stop)
        self._thread.join()
        self._events.close()

    @property
    def endpoint(self):
        return f"opc.tcp://127.0.0.1:{self.port}"

    def reset(self):
        self.writes.clear()
        self.logins.clear()
        for name, value in self._starts().items():
            self.set(name, value)

    def set(self, name, value, status="Good", age=0.0):
        now, code = datetime.now(UTC), ua.StatusCode(getattr(ua.StatusCodes, status))
        stamped = ua.DataValue(value, code, now - timedelta(seconds=age), now)
        self._call(self.server.write_attribute_value(ua.NodeId(name, 2), stamped))

    def measure(self, *_):
        self.set("lower", 9.0)
        self.set("upper", 9.0)

    def written(self, name):
        return [variant for target, variant in self.writes if target == name]

    def get_user(self, iserver, username=None, password=None, certificate=None):
        self.logins.append(username)
        return User(UserRole.User) if (username, password) in ((None, None), ("ann", SECRET)) else None

    def _call(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._events).result(60)

    def _starts(self):
        return START | {kind: ua.Variant(9.0 if kind in NUMBERS[:2] else 9, ua.VariantType[kind]) for kind in NUMBERS}

    async def _build(self, identity):
        self.server = server = Server(user_manager=self)
        await server.init()
        policies = ua.SecurityPolicyType
        server.set_security_policy([policies.Basic256Sha256_SignAndEncrypt if identity else policies.NoSecurity])
        if identity:
            await server.load_certificate(str(identity[0]))
            await server.load_private_key(str(identity[1]))
        await server.register_namespace("urn:plc")
        for name, value in self._starts().items():
            added = await server.nodes.objects.add_variable(ua.NodeId(name, 2), f"2:{name}", value)
            await added.set_writable(name != "fixed")
        server.subscribe_server_callback(CallbackType.PreWrite, self._note)

    def _note(self, event, _):
        if event.is_external:
            self.writes += [(one.NodeId.Identifier, one.Value.Value) for one in event.request_params.NodesToWrite]
