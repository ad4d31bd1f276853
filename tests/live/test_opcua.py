"""The OPC UA driver against a real server on loopback."""

import logging
import threading
import traceback

import numpy as np
import pytest

pytest.importorskip("asyncua")

from flowsheet import DataError, Loop, ModelError
from flowsheet_cli.live import OpcUa
from flowsheet_cli.live.security import Certificates
from support.plc import NUMBERS, SECRET, Plc, certificate, node
from support.resuming import KINDS, basins
from support.rig import basin_loop, every_sample, logged, times_in

NODES = {name: node(name) for name in ("lower", "upper", "rain")} | {"pump": node("Double")}
NODES |= {"live.enable": node("switch"), "live.heartbeat": node("Byte")}


@pytest.fixture(scope="module")
def open_server():
    yield (plc := Plc())
    plc.close()


@pytest.fixture
def plc(open_server):
    open_server.reset()
    return open_server


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    return {name: certificate(folder, name) for name in ("server", "client", "stranger")}


@pytest.fixture(scope="module")
def secure_server(keys):
    yield (plc := Plc(keys["server"]))
    plc.close()


@pytest.fixture
def secure(secure_server, monkeypatch):
    monkeypatch.setenv("FLOWSHEET_PASSWORD", SECRET)
    secure_server.reset()
    return secure_server


@pytest.fixture
def run(fake, tmp_path):
    """Runs on a server. `between(time)` is called after each sample, by default to bring fresh readings."""

    def run(plc, nodes=None, link=None, loop=None, between=None, **options):
        def report(line):
            (between or plc.measure)(float(line.split()[0]))

        driver = OpcUa(plc.endpoint, NODES | (nodes or {}), **link or {})
        return logged(loop or basin_loop(), driver, tmp_path, report=report, **{"duration": 15, **options})

    return run


def test_nothing_is_written_without_write(plc, run):
    threads = threading.active_count()
    log = run(plc, write=False)
    assert (times_in(log, "advisory"), plc.writes) == (every_sample(0, 15), [])
    assert log["pump.move"].min() > 9
    assert threading.active_count() == threads


@pytest.mark.parametrize("kind", NUMBERS)
def test_moves_are_written_in_the_node_s_own_type(kind, plc, run):
    log = run(plc, {"pump": node(kind), "live.heartbeat": node("flag")}, loop=basin_loop(None), duration=100)
    assert {variant.VariantType.name for variant in plc.written(kind)} == {kind}
    expected = log["pump.move"] if kind in ("Double", "Float") else log["pump.move"].round()
    assert [variant.Value for variant in plc.written(kind)] == pytest.approx(expected, rel=1e-7)
    assert log["pump.measured"][1:] == pytest.approx(expected[:-1], rel=1e-7)
    assert log["pump.move"][-1] == pytest.approx(9 + 21 * 0.6 * 5 / 80, rel=1e-3)  # small steps add up
    assert [variant.Value for variant in plc.written("flag")][:3] == [True, False, True]


def test_rounding_keeps_a_move_within_its_limits(plc, run):
    loop = Loop(basins(), controller=KINDS["PID"](basins(), 5.0, gain=20.0, limits={"pump": (0, 10.7)}))
    assert run(plc, {"pump": node("Int16")}, loop=loop)["pump.move"][-1] == 10.7
    assert {variant.Value for variant in plc.written("Int16")} == {10}


def test_a_move_that_does_not_fit_its_node_is_not_written(plc, run, caplog):
    log = run(plc, {"pump.move": (node("Int16"), "uL/min")})
    assert (times_in(log, "write_failed"), plc.writes) == (every_sample(0, 15), [])
    assert "does not fit its node, of type Int16" in caplog.text


def test_a_move_may_have_its_own_node_and_unit(plc, run):
    log = run(plc, {"pump": "nsu=urn:plc;s=fixed", "pump.move": (node("UInt32"), "mL/min")})
    assert [variant.Value for variant in plc.written("UInt32")] == (60 * log["pump.move"]).round().tolist()
    assert set(log["pump.measured"]) == {9.0}


def test_the_enable_node_stops_the_moves_and_not_the_heartbeat(plc, run):
    def between(time):
        plc.measure()
        plc.set("switch", time >= 10, age=3600)

    assert run(plc, between=between)["live.mode"].tolist() == ["automatic", "manual", "manual", "automatic"]
    assert (len(plc.written("Double")), len(plc.written("Byte"))) == (2, 4)


@pytest.mark.parametrize(
    "fault", [{"status": "BadSensorFailure"}, {"status": "UncertainLastUsableValue"}, {"age": 60}, None]
)
def test_a_bad_old_or_frozen_value_is_missing(fault, plc, run):
    def between(time):
        plc.set("upper", 9.0)
        if not 5 <= time < 30:
            plc.set("lower", 9.0)
        elif fault:
            plc.set("lower", 2.0, **fault)

    log = run(plc, between=between, duration=40, timeout=14)
    assert log.time[np.isnan(log["lower"])].tolist() == every_sample(10, 30)
    assert times_in(log, "stale") == [20, 25, 30]
    assert len(plc.written("Double")) == len(plc.written("Byte")) == 6


def test_the_loop_survives_a_server_restart(plc, run):
    def between(time):
        {10: plc.stop, 25: plc.start}.get(time, lambda: None)()
        plc.measure()

    log = run(plc, between=between, duration=40)
    assert log["live.mode"].tolist() == ["automatic"] * 3 + ["offline"] * 3 + ["automatic"] * 3
    assert len(plc.written("Double")) == 6


@pytest.mark.parametrize(
    ("nodes", "reason"),
    [
        ({"lower": node("absent")}, r"nodes\['lower'\]: ns=2;s=absent is not a variable.*BadNodeIdUnknown"),
        ({"lower": "i=85"}, "is not a variable"),
        ({"lower": node("note")}, "must hold one number, but holds String"),
        ({"lower": "nsu=urn:other;s=lower"}, "no namespace 'urn:other'"),
        ({"lower": "LT101"}, "must be a node such as"),
        ({"lower": (node("lower"), "kg")}, "The unit of 'lower': Cannot convert"),
        ({"pump": node("fixed")}, "may not be written"),
        ({"pump": node("lower")}, "cannot share its node with 'lower'"),
        ({"pmup.move": node("Float")}, "Did you mean 'pump.move'"),
    ],
)
def test_a_wrong_map_is_refused_before_any_write(nodes, reason, plc, run):
    with pytest.raises(ModelError, match=reason):
        run(plc, nodes)
    assert not plc.writes


def test_every_sensor_and_move_needs_a_node(plc, tmp_path):
    with pytest.raises(ModelError, match="Add 'upper', 'pump' to nodes"):
        logged(basin_loop(), OpcUa(plc.endpoint, {"lower": node("lower")}), tmp_path, duration=5)


def test_the_driver_also_works_by_itself(plc):
    driver = OpcUa(plc.endpoint, {"pump": node("Int16")})
    driver.connect()
    try:
        driver.write({"pump": 11.6, "live.heartbeat": 1})
        assert driver.read()["pump"][0] == 12
    finally:
        driver.close()


def link(keys, trust="server"):
    return {"certificate": keys["client"][0], "key": keys["client"][1], "trust": keys[trust][0], "user": "ann"}


def test_an_encrypted_link_with_a_login_works(secure, keys, run):
    assert times_in(run(secure, link=link(keys)), "automatic") == every_sample(0, 15)
    assert (secure.logins[-1], len(secure.written("Double"))) == ("ann", 4)


def test_an_untrusted_server_is_refused_before_the_login(secure, keys, run):
    with pytest.raises(DataError, match="certificate is not the one given with --trust"):
        run(secure, link=link(keys, "stranger"))
    assert (secure.logins, secure.writes) == ([], [])


def test_showing_the_trusted_certificate_without_holding_its_key_is_not_enough(secure, keys, run, monkeypatch):
    monkeypatch.setattr(Certificates, "check_server", lambda *_: None)
    monkeypatch.setattr("flowsheet_cli.live.opcua._REQUEST_SECONDS", 0.5)
    with pytest.raises(DataError):
        run(secure, link=link(keys, "stranger"), duration=1)
    assert (secure.logins, secure.writes) == ([], [])


def test_neither_side_falls_back_to_an_open_link(plc, secure, keys, run):
    with pytest.raises(DataError, match="offers no signed and encrypted link"):
        run(plc, link=link(keys))
    with pytest.raises(DataError, match="takes only secure links"):
        run(secure, link={"user": "ann"})
    assert plc.logins == secure.logins == []


@pytest.mark.parametrize("password", [SECRET, "not-" + SECRET])
def test_the_password_is_in_no_log_message_or_file(password, plc, run, monkeypatch, caplog, capfd, tmp_path):
    monkeypatch.setenv("FLOWSHEET_PASSWORD", password)
    caplog.set_level(logging.DEBUG)
    shown = ""
    if password == SECRET:
        run(plc, link={"user": "ann"})
    else:
        with pytest.raises(DataError, match="refused the login") as caught:
            run(plc, link={"user": "ann"})
        shown = "".join(traceback.TracebackException.from_exception(caught.value).format())
    assert plc.logins == ["ann"]
    assert SECRET not in shown + caplog.text + str(capfd.readouterr()) + "".join(
        p.read_text() for p in tmp_path.iterdir()
    )
