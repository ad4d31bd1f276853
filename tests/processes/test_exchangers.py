"""A heat-exchanger network with a bypass, fouling and a biased thermometer."""

import subprocess
from pathlib import Path

import numpy as np
import pytest

from estimators import EKF, diagnose, fit
from flowsheet import PRBS, Loop, Record, Sensor, SolverError, export_c, log
from mpc import NMPC
from support import needs_compiler
from support.command import flowsheet
from support.exchangers import OUTLET, RUNDOWN, Shell, network

SENSORS = {OUTLET: 0.3, RUNDOWN: 0.3}


class QuotientShell(Shell):
    def mean(self, a, b):
        return (a - b) / log(a / b)


@pytest.fixture(scope="module")
def model():
    return network()


@pytest.fixture(scope="module")
def readings(model):
    """An hour of the fouled plant. One thermometer reads 3 °F high, and the other has a spike."""
    inputs = {"bypass.fraction": PRBS(15, 45, 6), "crude.flow": PRBS(90, 110, 10, seed=2)}
    run = model.simulate(np.arange(0, 60, 0.5), inputs=inputs, parameters={"second.fouling": 0.005}, initial="steady")
    noise = np.random.default_rng(0).normal(0, 0.3, (2, len(run)))
    noise[0, 60] = 100
    columns = {OUTLET: run[OUTLET] + noise[0], RUNDOWN: run[RUNDOWN] + noise[1] + 3}
    return Record(run.time, columns | {name: run[name] for name in inputs}, time_unit="min")


def outlet_by_effectiveness(bypass, fouling):
    """Both exchangers as a conductance to the difference of their inlets."""
    cold, hot = 50e3 * (1 - bypass / 100), 36e3
    units, ratio = 900 / (1 / 60 + fouling) / cold, cold / hot
    decay = np.exp(-units * (1 - ratio))
    second = cold * (units / (1 + units) if np.isclose(ratio, 1) else (1 - decay) / (1 - ratio * decay))
    first = 1 / (1 / 25e3 + 1 / cold + 1 / hot)
    return 100 + np.linalg.solve([[1 / first, 1 / hot], [1 / cold, 1 / second]], [300, 300]).sum() / 50e3


@pytest.mark.slow
@needs_compiler
def test_from_the_balances_to_c(model, readings, tmp_path):
    biased = model.augment(bias=[RUNDOWN])
    result = fit(biased, readings, parameters=["second.fouling"], sensors=list(SENSORS), loss="huber")
    assert result["second.fouling"] == pytest.approx(0.005, rel=0.02)

    unknown = model.augment(unknown=["second.fouling"], bias=[RUNDOWN])
    ekf = EKF(unknown, 0.5, sensors=SENSORS, process_noise={"second.fouling": 5e-5}, gate=6)
    estimates = ekf.run(readings)
    assert estimates["second.fouling"][-1] == pytest.approx(0.005, rel=0.05)
    assert estimates[f"{RUNDOWN}.bias"][-1] == pytest.approx(3, abs=0.3)

    nmpc = NMPC(unknown, 0.5, horizon=8, track={OUTLET: 1}, moves={"bypass.fraction": 0.3})
    loop = Loop(model, ekf, nmpc, sensors={OUTLET: 0.05, RUNDOWN: Sensor(0.05, bias=3)})
    run = loop.run(50, setpoints={OUTLET: "110 degC"}, disturbances={"second.fouling": {15: 0.0025}}, initial="steady")
    assert run[OUTLET][-20:].mean() == pytest.approx(230, abs=0.05)
    assert outlet_by_effectiveness(run["bypass.fraction"][-20:].mean(), 0.0025) == pytest.approx(230, abs=0.05)

    folder = export_c(tmp_path / "c", estimator=ekf, controller=nmpc, name="preheat")
    done = subprocess.run(["make", "check", "CFLAGS=-std=c99 -O0"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0 and "passed" in done.stdout


@pytest.mark.parametrize("bypass", [0, 27.9, 28, 29, 80])
def test_the_log_mean_agrees_with_the_effectiveness_also_at_balanced_flows(model, bypass):
    run = model.simulate([0, 200], inputs={"bypass.fraction": {5: bypass}})
    assert run[OUTLET][-1] == pytest.approx(outlet_by_effectiveness(bypass, 0.002), abs=1e-4)


def test_the_bare_quotient_leads_to_the_log_mean():
    with pytest.raises(SolverError, match=r"The loop for .*log_mean"):
        network(QuotientShell).simulate([0, 10], inputs={"bypass.fraction": {5: 28}})


def test_an_exchanger_takes_a_start_and_a_unit_for_each_side(model):
    hot, cold = "first.hot.cells[0].temperature", "first.cold.cells[0].temperature"
    assert (model.values[hot], model.units[hot]) == (210, "degF")
    assert model.values[cold] == pytest.approx((145 + 459.67) / 1.8)


def test_a_loop_starts_at_rest_under_its_first_disturbances(model):
    run = Loop(model, dt=1).run(2, disturbances={"second.fouling": 0.004}, initial="steady")
    assert run[OUTLET] == pytest.approx(outlet_by_effectiveness(25, 0.004))


def test_a_fit_points_out_a_spike_and_a_biased_sensor(model, readings):
    options = {"parameters": ["second.fouling"], "sensors": {OUTLET: 0.3, RUNDOWN: 3.0}}
    assert f"{OUTLET!r} is in 1 of its 120 readings" in str(fit(model, readings, **options))
    notes = " ".join(fit(model, readings, loss="huber", **options).notes)
    assert f"augment(bias=[{RUNDOWN!r}])" in notes and "above" in notes and "spikes" not in notes


def test_a_diagnosis_answers_a_spike_with_a_gate(model, readings):
    ekf = EKF(model.with_values({"second.fouling": 0.005}), 0.5, sensors={OUTLET: 0.3}, gate=np.inf)
    (finding,) = diagnose(ekf.run(readings)).findings
    assert "first at 30 min" in finding and "gate=5" in finding


def test_the_command_keeps_the_bias_when_it_fits_an_estimated_parameter(readings, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    readings.to_csv("log.csv")
    Path("preheat.py").write_text(
        "from support.exchangers import RUNDOWN, network\n"
        "plant = network()\n"
        "model = plant.augment(unknown=['second.fouling'], bias=[RUNDOWN])\n"
    )
    done = flowsheet("fit", "preheat", "log.csv", "--free", "second.fouling", "--loss", "huber")
    assert done.code == 0
    assert float(done.err.split("comes out as")[1].split()[0]) == pytest.approx(3, abs=0.2)
