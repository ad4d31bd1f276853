"""The stream table, the balances and the drawing of a flowsheet."""

import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from flowsheet import read_record
from support import ROOT, needs
from support.command import flowsheet

CASE = """
from flowsheet import Block, Flowsheet, Fluid, Inlet, Outlet
from library import PI, Feed, Mixer, Pump, Splitter, StreamHeater, Tank


class Leak(Block):
    inlet = Inlet()
    outlet = Outlet()

    def equations(self):
        yield self.outlet.flow == {kept} * self.inlet.flow
        yield self.outlet.temperature == self.inlet.temperature


plant = Flowsheet()
plant.feed = Feed(fluid=Fluid(density=1000, heat_capacity="4 kJ/kg/K"), flow="2 L/s", temperature="20 degC")
plant.mixer, plant.heater, plant.tank = Mixer(), StreamHeater(duty="80 kW"), Tank(drain="drawn", level=1)
plant.pump, plant.back, plant.leak = Pump(), Splitter(), Leak()
plant.feed >> plant.mixer >> plant.heater >> plant.tank >> plant.pump >> plant.back >> plant.mixer
plant.back >> plant.leak
plant.level = plant.tank.level
plant.control = PI(measurement=plant.level, setpoint=1, gain=-0.01, integral_time=100)
plant.pump.flow = plant.control.output
"""


def cells(text, *first):
    (found,) = [line.split() for line in text.splitlines() if line.split()[: len(first)] == list(first)]
    return found[len(first) :]


def test_check_and_the_report_show_the_streams_and_that_they_close():
    Path("loop.py").write_text(CASE.format(kept=1))
    done = flowsheet("check", "loop.py", "--drawing", "loop.svg")
    assert done.code == 0
    assert cells(done.out, "heater", "tank") == ["0.004", "4", "30"]
    assert cells(done.out, "heater", "W")[:3] == ["400000", "80000", "480000"]
    assert "Mass closes round every block" in done.out and "Energy closes round every block" in done.out
    assert "tank.level ..> control.measurement  (tie)" in done.out and "control.output ..> pump.flow" in done.out
    labels = [text.text for text in ElementTree.parse("loop.svg").iter("{http://www.w3.org/2000/svg}text")]
    assert labels.count("recycle") == 2 and {"tie", "level", "flow"} <= set(labels)
    assert flowsheet("run", "loop.py", "--duration", "10").code == 0
    assert "Energy closes round every block" in Path("results/loop/report.html").read_text()


def test_a_block_that_loses_mass_is_named():
    Path("loop.py").write_text(CASE.format(kept=0.9))
    assert "Mass does not close round leak (10 %)" in flowsheet("check", "loop.py").out


def test_the_isomerisation_case_is_short():
    assert len((ROOT / "examples" / "isomerisation.py").read_text().splitlines()) <= 45


@needs("cc", "make")
@pytest.mark.slow
def test_the_isomerisation_loop_holds_its_purity_and_its_export_passes(monkeypatch):
    monkeypatch.setenv("FLOWSHEET_BACKEND", "c")
    done = flowsheet("run", "isomerisation")
    assert done.code == 0
    record = read_record("results/isomerisation/record.csv")
    assert np.abs(record["purity"] - record["purity.setpoint"]).max() < 0.15
    assert np.ptp(record["column.reflux"]) > 3 and "purity.measured" not in record
    for name in ("pentane", "column.composition[1][n-pentane]"):
        assert np.ptp(record[name]) > 0.05 and np.abs(record[f"{name}.estimate"] - record[name])[-30:].max() < 0.008
    assert flowsheet("export", "isomerisation").code == 0
    made = subprocess.run(["make", "check"], cwd="build/isomerisation", capture_output=True, text=True, check=False)
    assert made.returncode == 0 and "passed" in made.stdout, made.stdout + made.stderr
