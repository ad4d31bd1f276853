import subprocess
from pathlib import Path

import numpy as np
import pytest

from estimators import ConstrainedEKF, Fit
from flowsheet import read_record
from flowsheet_cli import load_case
from flowsheet_cli.analysis.findings import check_loop
from mpc import SuccessiveLinearMPC
from support import DATA, needs, needs_data
from support.cases import row
from support.command import flowsheet

TCLAB = DATA / "tclab"


def assert_evaporator_recovers(record):
    error = np.abs(record["C2"] - record["C2.setpoint"])
    assert error.max() > 0.06 and error[-15:].max() < 0.03
    assert 19 < record["W1"].min() and record["W1"].max() < 23.5
    assert 18 < record["W2"].min() and record["W2"].max() < 20


def test_the_evaporator_rejects_an_unmeasured_feed_step():
    done = flowsheet("run", "evaporator")
    assert done.code == 0 and "Warning" not in done.err
    assert "ConstrainedEKF" in (page := Path("results/evaporator/report.html").read_text()) and "No warnings" in page
    record = read_record("results/evaporator/record.csv")
    assert_evaporator_recovers(record)
    assert record["F"][-1] / record["F"][0] == pytest.approx(1.2)
    assert (
        "C1.measured" not in record and "F.measured" not in record and np.std(record["C2.measured"] - record["C2"]) > 0
    )
    assert np.abs(record["C1.estimate"] - record["C1"])[-15:].max() < 0.02


@pytest.mark.slow
def test_the_evaporator_recovers_on_any_seed(caplog):
    case = load_case("evaporator")
    assert isinstance(case.estimator, ConstrainedEKF) and isinstance(case.controller, SuccessiveLinearMPC)
    for seed in range(1, 7):
        record = case.loop().run(**case.scenario, seed=seed)
        assert_evaporator_recovers(record)
        check_loop(record)
    assert not caplog.records


@needs("cc", "make")
@pytest.mark.slow
def test_the_evaporators_export_passes_its_check():
    assert flowsheet("export", "evaporator").code == 0
    made = subprocess.run(["make", "check"], cwd="build/evaporator", capture_output=True, text=True, check=False)
    assert made.returncode == 0 and "passed" in made.stdout, made.stdout + made.stderr


@needs_data
def test_tclab_is_estimated_from_a_real_log():
    done = flowsheet("estimate", "tclab", TCLAB / "hedengren_mimo_steps.txt")
    assert done.code == 0
    record = read_record("results/tclab-estimate/estimates.csv")
    for name in ("Th1", "Th2", "gain1", "gain2"):
        assert 0 < record[f"{name}.std"][-1] < record[f"{name}.std"][0] / 3
    for sensor in ("T1", "T2"):
        predicted, held = map(float, row(done.out, "Predictions 60 s ahead", sensor)[3:])
        readings = record[f"{sensor}.measured"]
        assert held == pytest.approx(np.sqrt(np.mean((readings[60:] - readings[:-60]) ** 2)), rel=0.01)
        assert predicted < held / 3
    assert Path("results/tclab-estimate/estimates.png").stat().st_size > 10_000


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize(
    "words", [["dowling_sine.csv"], ["hedengren_siso_noheader.csv", "--names", "time,Q1,T1", "--units", "T1=K"]]
)
def test_the_same_case_reads_other_boards(words):
    done = flowsheet("estimate", "tclab", TCLAB / words[0], *words[1:])
    predicted, held = map(float, row(done.out, "Predictions 60 s ahead", "T1")[3:])
    assert predicted < held


@needs_data
@pytest.mark.slow
def test_tclab_is_fitted_and_validated():
    done = flowsheet("fit", "tclab", TCLAB / "dowling_step.csv", "--validation", TCLAB / "dowling_sine.csv")
    fitted = Fit.load("results/tclab-fit/fit.json")
    assert fitted.undetermined == ("gain2",) and max(fitted.rmse.values()) < 0.15
    assert row(done.out, "Parameters", "gain2")[-1] == "undetermined"
    assert float(row(done.out, "Validation", "T1")[-1]) == pytest.approx(fitted.validation["T1"], rel=1e-3)


@needs_data
@pytest.mark.slow
def test_the_cascaded_tanks_meet_their_target():
    log = DATA / "cascaded_tanks" / "dataBenchmark.csv"
    assert flowsheet("fit", "cascaded_tanks", log, "--validation-columns", "u=uVal,y=yVal").code == 0
    fitted = Fit.load("results/cascaded_tanks-fit/fit.json")
    assert fitted.rmse["y"] < fitted.validation["y"] <= 0.25
    done = flowsheet("estimate", "cascaded_tanks", log, "--parameters", "results/cascaded_tanks-fit/fit.json")
    predicted, held = map(float, row(done.out, "Predictions 40 s ahead", "y")[3:])
    assert predicted < held / 2


@pytest.mark.slow
@pytest.mark.parametrize(("name", "band"), [("quadruple_tank", 0.15), ("tclab", 0.3), ("cascaded_tanks", None)])
def test_each_rig_runs_to_its_set_points_without_a_warning(name, band):
    done = flowsheet("run", name)
    assert done.code == 0 and "Warning" not in done.err
    record = read_record(f"results/{name}/record.csv")
    for column in record.names:
        if column.endswith(".setpoint"):
            assert record[column.removesuffix(".setpoint")][-1] == pytest.approx(record[column][-1], abs=band)


def test_the_starter_runs():
    assert flowsheet("new", "tanks").code == 0
    done = flowsheet("run", "tanks.py")
    assert "Warning" not in done.err and float(row(done.out, "Tracking", "lower")[3]) == pytest.approx(10, abs=0.1)


@pytest.mark.slow
def test_the_starter_can_be_fitted_to_its_own_record():
    assert flowsheet("new", "tanks").code == flowsheet("run", "tanks").code == 0
    assert flowsheet("fit", "tanks", "results/tanks/record.csv").code == 0
    fitted = Fit.load("results/tanks-fit/fit.json")
    assert dict(fitted) == pytest.approx({"area": 28, "k": 3.1}, rel=0.03)
    assert fitted.sensors["lower"] == pytest.approx(0.1, rel=0.15)  # the readings were used, not the truth
