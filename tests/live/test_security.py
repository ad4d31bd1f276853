"""What is refused before any connection. No test here may open a socket or look up a name."""

import socket
import traceback

import pytest

pytest.importorskip("asyncua")

from flowsheet import DataError, ModelError
from flowsheet_cli.live import Driver, OpcUa
from flowsheet_cli.live.security import checked_endpoint, load_certificates
from flowsheet_cli.live.tags import Tags
from support.command import flowsheet
from support.plc import SECRET, certificate
from support.rig import basin_loop, logged

REMOTE = ["plc.invalid", "192.0.2.7", "[2001:db8::1]", "localhost.invalid", "127.0.0.1.invalid", "0.0.0.0"]


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    def forbidden(*_, **__):
        pytest.fail("A connection or a name lookup was attempted.")

    for owner, name in ((socket, "getaddrinfo"), (socket, "gethostbyname"), (socket.socket, "connect")):
        monkeypatch.setattr(owner, name, forbidden)
    monkeypatch.setattr(OpcUa, "connect", forbidden)


@pytest.mark.parametrize("host", REMOTE)
def test_an_open_link_to_another_machine_needs_the_flag(host):
    endpoint = f"opc.tcp://{host}:4840"
    with pytest.raises(ModelError, match=r"would not be encrypted.*--insecure"):
        checked_endpoint(endpoint, encrypted=False, insecure=False)
    assert checked_endpoint(endpoint, encrypted=False, insecure=True) == endpoint
    assert checked_endpoint(endpoint, encrypted=True, insecure=False) == endpoint


@pytest.mark.parametrize("host", ["localhost", "LOCALHOST", "127.0.0.1", "127.8.0.1", "[::1]"])
def test_loopback_needs_no_flag_and_has_the_usual_port(host):
    assert checked_endpoint(f"opc.tcp://{host}/ua", encrypted=False, insecure=False) == f"opc.tcp://{host}:4840/ua"


def test_the_driver_applies_the_guard():
    with pytest.raises(ModelError, match="would not be encrypted"):
        OpcUa("opc.tcp://plc.invalid", {})


def test_another_machine_runs_in_real_time():
    driver = OpcUa("opc.tcp://plc.invalid", {"lower": "i=1", "upper": "i=2", "pump": "i=3"}, insecure=True)
    with pytest.raises(ModelError, match="--speed is for"):
        driver._prepare(Tags(basin_loop(), 10), False)


@pytest.mark.parametrize(
    "endpoint",
    [
        f"opc.tcp://ann:{SECRET}@localhost:4840",
        f"opc.tcp://ann:{SECRET}/#?@localhost",
        f"opc.tcp://ann:{SECRET}",
        f"ann:{SECRET}@localhost",
        f"http://localhost/{SECRET}",
        f"opc.tcp://[{SECRET}",
    ],
)
def test_a_password_in_the_endpoint_is_refused_and_not_repeated(endpoint):
    with pytest.raises(ModelError, match="The endpoint must") as caught:
        OpcUa(endpoint, {})
    assert SECRET not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("words", [["quadruple_tank", "--endpoint"], ["quadruple_tank"], []])
def test_the_command_does_not_repeat_it_either(words):
    outcome = flowsheet("--traceback", "live", *words, f"opc.tcp://ann:{SECRET}@localhost:4840")
    assert outcome.code == 1
    assert "endpoint" in outcome.err
    assert SECRET not in outcome.out + outcome.err


@pytest.mark.parametrize("error", [OSError, DataError])
def test_a_driver_s_own_errors_are_cleared_of_passwords(error, fake, tmp_path, monkeypatch, caplog):
    class Chatty(Driver):
        def read(self):
            raise error(f"login {SECRET} failed at https://bob:{SECRET[::-1]}@historian.invalid")

    monkeypatch.setenv("FLOWSHEET_PASSWORD", SECRET)
    with pytest.raises(DataError, match=r"login \*\*\* failed at https://\*\*\*@") as caught:
        logged(basin_loop(), Chatty(), tmp_path, write=False, duration=5)
    shown = caplog.text + "".join(traceback.format_exception(caught.value))
    assert SECRET not in shown
    assert SECRET[::-1] not in shown


def test_a_user_needs_the_password_in_the_environment(monkeypatch):
    monkeypatch.delenv("FLOWSHEET_PASSWORD", raising=False)
    with pytest.raises(ModelError, match="Set the environment variable FLOWSHEET_PASSWORD"):
        OpcUa("opc.tcp://localhost", {}, user="ann")


def test_certificates_are_checked_when_they_are_loaded(tmp_path, monkeypatch):
    (own, key), (server, other_key) = certificate(tmp_path, "own"), certificate(tmp_path, "server")
    locked = certificate(tmp_path, "locked", password=SECRET)
    for files, reason in [
        ((own, other_key, server), "is not the key of"),
        ((own, key, certificate(tmp_path, "old", days=-1)[0]), "old.der is valid only from"),
        ((*certificate(tmp_path, "nameless", uri=False), server), "no application URI"),
        ((key, key, server), "is not a certificate"),
        ((own, key, tmp_path / "absent"), "Cannot read"),
        ((*locked, server), "FLOWSHEET_KEY_PASSWORD"),
    ]:
        with pytest.raises(DataError, match=reason):
            load_certificates(*files)
    with pytest.raises(ModelError, match="needs all of"):
        load_certificates(own, key, None)
    monkeypatch.setenv("FLOWSHEET_KEY_PASSWORD", SECRET)
    assert load_certificates(*locked, server).application == "urn:locked"
