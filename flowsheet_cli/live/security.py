"""What is settled before any connection: the endpoint, the certificates and the passwords."""

import ipaddress
import os
import re
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from flowsheet.common.errors import DataError, ModelError
from flowsheet.common.files import PathLike

PASSWORD, KEY_PASSWORD = "FLOWSHEET_PASSWORD", "FLOWSHEET_KEY_PASSWORD"
PORT = 4840
_CREDENTIALS = re.compile(r"(?<=://)\S*@")


def without_secrets(text: str) -> str:
    for secret in sorted((os.environ.get(name, "") for name in (PASSWORD, KEY_PASSWORD)), key=len, reverse=True):
        text = text.replace(secret, "***") if secret else text
    return _CREDENTIALS.sub("***@", text)


def checked_endpoint(endpoint: str, *, encrypted: bool, insecure: bool) -> str:
    """The endpoint with its port. No message repeats a malformed one, which may hold a password."""
    if isinstance(endpoint, str) and "@" in endpoint:
        raise ModelError(f"The endpoint must not hold a user name or password. Give --user, and set {PASSWORD}.")
    if (address := _address(endpoint)) is None:
        raise ModelError("The endpoint must look like opc.tcp://HOST:PORT.")
    if not (encrypted or insecure or is_local(address)):
        raise ModelError(
            f"The link to {host_of(address)} would not be encrypted, so anyone on the network could read or "
            "forge its values. Give --certificate, --key and --trust, or accept that with --insecure."
        )
    return address


def _address(endpoint: str) -> str | None:
    try:
        url = urlparse(endpoint)
        if url.scheme != "opc.tcp" or not url.hostname:
            return None
        return (url if url.port else url._replace(netloc=f"{url.netloc.rstrip(':')}:{PORT}")).geturl()
    except (AttributeError, TypeError, ValueError):
        return None


def host_of(endpoint: str) -> str:
    return urlparse(endpoint).hostname or ""


def is_local(endpoint: str) -> bool:
    """Judged by the text alone: what a name resolves to can change."""
    host = host_of(endpoint)
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def user_password() -> str:
    if not (password := os.environ.get(PASSWORD)):
        raise ModelError(f"Set the environment variable {PASSWORD} to the user's password.")
    return password


@dataclass(frozen=True)
class Certificates:
    """Ours with its key, and the one server certificate that is trusted. All are DER."""

    own: bytes
    key: bytes = field(repr=False)
    trusted: bytes
    application: str  # servers insist that a client calls itself what its certificate does

    def check_server(self, offered: bytes | None) -> None:
        """`offered` may be a chain, which starts with the server's own certificate."""
        from cryptography import x509

        if not offered or not offered.startswith(self.trusted):
            raise DataError(
                "The server's certificate is not the one given with --trust, so it was sent nothing. If it has been "
                "renewed, get the new one from the server's administrator."
            )
        _check_dates(x509.load_der_x509_certificate(self.trusted), "The server's certificate")


def load_certificates(own: PathLike | None, key: PathLike | None, trust: PathLike | None) -> Certificates | None:
    if own is None and key is None and trust is None:
        return None
    if own is None or key is None or trust is None:
        raise ModelError("An encrypted link needs all of --certificate and --key (yours) and --trust (the server's).")
    from cryptography import x509
    from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

    ours, theirs, private = _certificate(own), _certificate(trust), _key(key)
    if private.public_key() != ours.public_key():
        raise DataError(f"{key} is not the key of the certificate {own}.")
    names = [extension.value for extension in ours.extensions if type(extension.value) is x509.SubjectAlternativeName]
    if not (uris := [uri for name in names for uri in name.get_values_for_type(x509.UniformResourceIdentifier)]):
        raise DataError(f"{own} has no application URI. OPC UA needs one as its subjectAltName, such as URI:urn:me.")
    secret = private.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption())
    return Certificates(ours.public_bytes(Encoding.DER), secret, theirs.public_bytes(Encoding.DER), uris[0])


def _certificate(path: PathLike) -> Any:
    from cryptography import x509

    content = _content(path)
    try:
        found = (x509.load_pem_x509_certificate if b"-----BEGIN" in content else x509.load_der_x509_certificate)(
            content
        )
    except ValueError:
        raise DataError(f"{path} is not a certificate in PEM or DER form.") from None
    _check_dates(found, f"The certificate {path}")
    return found


def _key(path: PathLike) -> Any:
    from cryptography.hazmat.primitives.serialization import load_der_private_key, load_pem_private_key

    content = _content(path)
    load = load_pem_private_key if b"-----BEGIN" in content else load_der_private_key
    try:
        return load(content, os.fsencode(os.environ.get(KEY_PASSWORD, "")) or None)
    except (TypeError, ValueError):
        raise DataError(
            f"Cannot open the key {path}. It must be PEM or DER, with {KEY_PASSWORD} set only if it has a password."
        ) from None


def _content(path: PathLike) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error


def _check_dates(certificate: Any, what: str) -> None:
    first, last = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if not first <= datetime.now(UTC) <= last:
        raise DataError(f"{what} is valid only from {first:%Y-%m-%d} to {last:%Y-%m-%d}. Have it renewed.")
