"""`flowsheet live` and `flowsheet serve`, and the plant that is served."""

import asyncio
import queue
import re
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager

import pytest

pytest.importorskip("asyncua")

from estimators import MHE
from flowsheet import DataError, Loop, SolverError, read_record
from flowsheet_cli.live import OpcUa
from flowsheet_cli.live.server import PlantServer, usual_nodes
from library.plants import QuadrupleTank
from mpc import NMPC
from support.command import flowsheet
from support.rig import basin_loop, logged

OWN_DRIVER = """
from flowsheet_cli.live import Driver
from support.resuming import KINDS, basins

plant = basins()
controller = KINDS["PID"](plant, 5.0)
scenario = dict(duration=100, setpoints={"lower": 10.0})

class Bench(Driver):
    def read(self):
        return {"lower": 9.0, "pump": 9.0, "rain": 0.0}

    def write(self, values):
        print("WROTE", *values)

driver = Bench()
"""


@contextmanager
def serving(loop, scenario, nodes):
    server, announced = PlantServer(loop, scenario, nodes, 1.0), queue.Queue()
    thread = threading.Thread(target=asyncio.run, args=(server.run(0, announced.put),))
    thread.start()
    try:
        yield server, announced.get(timeout=120)
    finally:
        server.clock.stopped = True
        thread.join()


@pytest.mark.slow
def test_mhe_and_nmpc_bring_the_served_quadruple_tank_to_its_set_point(fake, tmp_path):
    plant, sensors, aims = QuadrupleTank().compile(), {"h1": 0.02, "h2": 0.02}, {"h1": 14.0, "h2": 12.0}
    mhe = MHE(plant, 5.0, horizon=5, sensors=sensors, process_noise=dict.fromkeys(plant.states, 0.01))
    loop = Loop(plant, mhe, NMPC(plant, 5.0, horizon=15, track={"h1": 1, "h2": 1}, moves={"v1": 1, "v2": 1}))
    nodes = usual_nodes(loop, {}) | {"h1": ("ns=3;i=7", "mm"), "v1.move": ("ns=3;i=8", "mV"), "h2.setpoint": "ns=3;i=9"}
    with serving(loop, {"setpoints": aims}, nodes) as (server, endpoint):
        assert [one.getsockname()[0] for one in server._server.bserver._server.sockets] == ["127.0.0.1"]
        log = logged(loop, OpcUa(endpoint, nodes), tmp_path, setpoints={"h1": 14.0}, duration=300)
    assert set(log["live.mode"]) == {"automatic"}
    assert {name: log[name][-10:].mean() for name in aims} == pytest.approx(aims, abs=0.05)
    assert log["v1.move"] == pytest.approx(loop.run(300, setpoints=aims)["v1"], abs=1e-4)


@pytest.mark.slow
def test_a_port_that_is_taken_is_reported():
    loop = basin_loop()
    with serving(loop, {}, nodes := usual_nodes(loop, {})) as (_, endpoint), pytest.raises(DataError, match="--port"):
        asyncio.run(PlantServer(loop, {}, nodes, 1.0).run(int(endpoint.rpartition(":")[2]), print))


@pytest.mark.slow
def test_a_plant_that_cannot_be_simulated_ends_the_server(fake):
    server = PlantServer(loop := basin_loop(), {"disturbances": {"area": {12: 0.0}}}, usual_nodes(loop, {}), 1.0)
    with pytest.raises(SolverError):
        asyncio.run(server.run(0, lambda _: fake.sleep(20)))


@pytest.mark.parametrize("flags", [[], ["--write"]])
def test_a_case_may_name_its_own_driver(flags, fake, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bench.py").write_text(OWN_DRIVER)
    outcome = flowsheet("live", "bench", "--duration", "10 s", *flags)
    assert (outcome.code, outcome.err) == (0, "")
    assert outcome.out.count("WROTE pump") == outcome.out.count("WROTE live.heartbeat") == 3 * len(flags)
    assert read_record("results/bench-live/log.csv")["lower.setpoint"].tolist() == [10, 10, 10]


@pytest.mark.parametrize(
    ("edit", "flags", "reason"),
    [
        (("driver = Bench()", ""), [], "Name the server with --endpoint"),
        (("Bench()", "Bench"), [], "an instance of a subclass"),
        (("", ""), ["--user", "ann"], "--user goes with --endpoint"),
        (('controller = KINDS["PID"](plant, 5.0)', ""), [], "defines `controller`"),
    ],
)
def test_mistakes_get_one_clear_line(edit, flags, reason, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bench.py").write_text(OWN_DRIVER.replace(*edit))
    outcome = flowsheet("live", "bench", *flags)
    assert outcome.code == 1
    assert reason in outcome.err


def test_the_commands_load_nothing_heavy_for_help():
    script = "import sys, flowsheet_cli.app; print({'asyncua', 'casadi', 'numpy'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"


@contextmanager
def command(folder, *words):
    arguments = [sys.executable, "-m", "flowsheet_cli", *words]
    with subprocess.Popen(arguments, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def line_with(process, pattern):
    return next(found for line in process.stdout if (found := re.search(pattern, line)))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_bundled_case_is_served_and_controlled_as_it_is_and_ends_on_signals(tmp_path):
    with command(tmp_path, "serve", "quadruple_tank", "--port", "0", "--speed", "20") as server:
        suggested = line_with(server, "Try: flowsheet (.*)")[1].split()
        for number, awaited in ((signal.SIGINT, "automatic"), (signal.SIGTERM, r"automatic +h1 (14\.9|15\.0)")):
            with command(tmp_path, *suggested, "--write", "--duration", "10 min") as live:
                line_with(live, awaited)
                live.send_signal(number)
                assert "Traceback" not in live.communicate()[1]
                assert live.returncode == 0
        server.terminate()
        assert (server.communicate()[1], server.returncode) == ("", 0)
    assert read_record(tmp_path / "results/quadruple_tank-live/log.csv")["h1.setpoint"][-1] == 15
