import inspect
import json
from pathlib import Path

import numpy as np
import pytest

from estimators import Fit
from flowsheet import read_record
from flowsheet_cli import load_case
from flowsheet_cli.arguments.flags import as_flags, pairs_in, reading_options
from support.cases import FILTERED, lag_data, row, write_case, write_log
from support.command import flowsheet


@pytest.mark.parametrize("command", ["estimate", "fit"])
def test_every_reading_option_is_a_flag(command):
    text = flowsheet(command, "--help").out
    for name in list(inspect.signature(read_record).parameters)[1:]:
        assert f"--{name.replace('_', '-')} " in text


def test_flags_become_options():
    flags = {
        "time": ["Date", "Clock"],
        "units": ["T=K"],
        "missing": ["T=-9999", "T=off"],
        "separator": "tab",
        "dt": None,
    }
    assert reading_options({"dt": 4, "units": {"F": "L/s"}, "decimal": ","}, flags) == {
        "time": ["Date", "Clock"],
        "units": {"F": "L/s", "T": "K"},
        "missing": {"T": [-9999.0, "off"]},
        "separator": "\t",
        "decimal": ",",
    }
    assert pairs_in(["T=Temp, inlet,Q=Heat"], "--columns") == {"T": "Temp, inlet", "Q": "Heat"}


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Give decimal=',' if so, or time_unit=.", "Give --decimal ',' if so, or --time-unit."),
        ("as in dt='4 s', or missing=-999.9.", "as in --dt '4 s', or --missing -999.9."),
        ("as in columns={'y': 'its column'}.", "as in --columns 'y=its column'."),
        ("The cell 'time=3' and uptime=3.", "The cell 'time=3' and uptime=3."),
    ],
)
def test_messages_name_flags(message, expected):
    assert as_flags(message) == expected


def test_an_ambiguous_log_names_the_flag_that_settles_it():
    lines = [f"01/02/2024 10:00:{second:02};1;{'-9999' if second == 3 else '1,5'}" for second in range(30)]
    Path("log.csv").write_text("\n".join(["When;Pump;Level [mm]", *lines]))
    words = ["estimate", write_case(FILTERED), "log.csv"]
    assert "--date-order dmy" in flowsheet(*words).err
    words += ["--date-order", "dmy"]
    err = flowsheet(*words).err
    assert "--missing -9999" in err and "'Pump', 'Level'" in err and "--columns y=COLUMN" in err
    assert flowsheet(*words, "--missing", "-9999", "--columns", "u=Pump,y=Level").code == 0
    record = read_record("results/case-estimate/estimates.csv")
    assert (
        record.start.month == 2 and np.isnan(record["y.measured"][3]) and record["y.measured"][4] == pytest.approx(0.15)
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--columns", "y"], "--columns takes NAME=VALUE"),
        (["--columns", "yy=y"], "Did you mean 'y'?"),
        (["--columns", "y=absent"], "log.csv: Unknown column 'absent'"),
        (["--inputs", "w=1"], "--inputs"),
        (["--ahead", "3 kg"], "--ahead"),
        (["--validation", "absent.csv"], "absent.csv"),
        (["--parameters", "log.csv"], "not a fit file"),
        (["--units", "y=kg"], "--units"),
    ],
)
def test_a_wrong_flag_stops_before_anything_is_written(flags, message):
    done = flowsheet("estimate", write_case(FILTERED), write_log(lag_data()), *flags)
    assert done.code == 1 and message in done.err and not Path("results").exists()


def test_predictions_follow_the_closed_form_and_use_no_later_reading():
    time, u, y = lag_data()
    done = flowsheet("estimate", write_case(FILTERED), write_log((time, u, y)), "--ahead", "7")
    estimates, ahead = (read_record(f"results/case-estimate/{name}.csv") for name in ("estimates", "predictions"))
    expected, decay = estimates["y"][:-7], np.exp(-0.1)
    for k in range(7):
        expected = decay * expected + (1 - decay) * 2 * u[k : k - 7]
    assert ahead["y.predicted"] == pytest.approx(expected, abs=1e-4)
    printed = [float(cell) for cell in row(done.out, "Predictions 7 s ahead", "y")[2:]]
    rms = [np.sqrt(np.mean((guess - y[7:]) ** 2)) for guess in (expected, y[:-7])]
    assert printed == pytest.approx([193, *rms], rel=2e-3) and "Warning" not in done.err


def test_a_wrong_model_or_sensor_is_put_in_words_on_the_validation_data_alone():
    time, u, y = lag_data()
    write_log((time, u, y + 0.4), "later.csv")
    done = flowsheet("estimate", write_case(FILTERED), write_log((time, u, y)), "--validation", "later.csv")
    warnings = [line for line in done.err.splitlines() if line.startswith("Warning")]
    assert all(line.startswith("Warning: Validation: ") for line in warnings)
    assert "the sensor is biased" in done.err and "not white" in done.err


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["UKF", "MHE"])
def test_each_estimator_goes_through_a_log_with_gaps(kind):
    time, u, y = lag_data()
    y[40:60], u[70:73] = np.nan, np.nan
    kept = (time < 100) | (time > 120)
    log = write_log((time[kept], u[kept], y[kept]))
    done = flowsheet("estimate", write_case(FILTERED.replace("EKF", kind)), log)
    assert float(row(done.out, "Predictions", "y")[3]) < 0.3


@pytest.mark.slow
def test_two_commands_lead_from_a_bare_block_to_estimates():
    logs = [write_log(lag_data(3.0, 6.0, seed=seed), f"run{seed}.csv") for seed in range(2)]
    write_case()
    assert "--free" in flowsheet("fit", "case", *logs).err
    assert "--process-noise" in flowsheet("estimate", "case", logs[0]).err
    assert flowsheet("fit", "case", *logs, "--free", "gain,tau", "--process-noise", "y").code == 0
    fitted = Fit.load("results/case-fit/fit.json")
    assert dict(fitted) == pytest.approx({"gain": 3.0, "tau": 6.0}, rel=0.01) and len(fitted.initial) == 2
    done = flowsheet("estimate", "case", logs[0], "--parameters", "results/case-fit/fit.json")
    assert float(row(done.out, "Predictions", "y")[3]) == pytest.approx(0.05, rel=0.2)


def saved_fit(process_noise=None, name="gain"):
    document = {
        "format": "flowsheet fit",
        "version": 1,
        "parameters": {name: {"value": 30.0, "unit": "mm/V", "std": 0.1, "min": None, "max": None}},
        "degrees_of_freedom": 100,
        "correlation": [[1.0]],
        "units": {name: "mm/V", "y": "mm"},
        "initial": [],
        "rmse": {},
        "validation": {},
        "notes": [],
        "assumptions": "",
        "sensors": {"y": 7.0},
        "process_noise": process_noise or {},
        "dt": 4.0,
        "time_unit": "s",
    }
    Path("fit.json").write_text(json.dumps(document))
    return "fit.json"


@pytest.mark.parametrize("model", ["plant", "Lag().compile()"])
def test_a_fit_reaches_plant_estimator_and_controller(model):
    text = f"""
        plant = Lag().compile()
        estimator = EKF({model}, 1.0, sensors={{"y": 0.05}}, process_noise={{"y": 9.0}}, initial_std={{"y": 0.0}})
        controller = LinearMPC({model}, 1.0, horizon=30, track={{"y": 1}}, moves={{"u": 0.1}})
    """
    case = load_case(write_case(text), parameters=saved_fit({"y": 2.0}))
    assert case.plant.values["gain"] == case.model.values["gain"] == pytest.approx(3.0)
    assert case.estimator.sensors["y"] == pytest.approx(0.7)
    ahead = case.estimator.predict({"u": 1.0})
    assert ahead["y"] == pytest.approx(3 * (1 - np.exp(-0.1)), rel=1e-4)
    assert ahead.std("y") == pytest.approx(0.2 * np.sqrt(1 / 4), rel=1e-3)
    # Only a controller that knows the gain leaves no offset.
    for _ in range(30):
        move = case.controller.step({"y": 1.5}, {"y": 1.5})
    assert move["u"] == pytest.approx(0.5, rel=1e-3)


def test_a_fitted_parameter_that_is_estimated_starts_from_the_fit():
    text = "plant = Lag().compile()\nestimator = EKF({}.augment(['gain']), 1.0, sensors={{'y': 0.05}})"
    estimator = load_case(write_case(text.format("plant")), parameters=saved_fit()).estimator
    assert estimator.estimate["gain"] == pytest.approx(3.0) and estimator.sensors["y"] == pytest.approx(0.05)
    done = flowsheet("check", write_case(text.format("Lag().compile()")), "--parameters", "fit.json")
    assert done.code == 1 and "cannot reach the estimator" in done.err


def test_the_fit_of_another_model_is_refused():
    done = flowsheet("run", write_case(), "--parameters", saved_fit(name="area"))
    assert done.code == 1 and "a fit of another model" in done.err


def test_export_takes_the_fit_and_only_the_parts_asked_for():
    write_case(FILTERED, "my rig.py")
    done = flowsheet("export", "my rig", "--only", "model", "--parameters", saved_fit())
    assert "make -C build/my_rig check" in done.out
    header = Path("build/my_rig/my_rig.h").read_text()
    assert "my_rig_model" in header and "my_rig_estimator" not in header
    assert flowsheet("export", "my rig", "--only", "model", "-o", "plain").code == 0
    assert Path("plain/my_rig.c").read_text() != Path("build/my_rig/my_rig.c").read_text()
    assert "defines `controller`" in flowsheet("export", "my rig", "--only", "controller").err


def test_a_plus_joins_the_files_of_one_run():
    Path("lag.py").write_text(
        "from flowsheet import Block, Input, Parameter, Variable, der\n"
        "class Lag(Block):\n"
        "    k = Parameter(1.0)\n    u = Input(1.0)\n    x = Variable(0.0)\n"
        "    def equations(self):\n        yield der(self.x) == self.k * self.u - self.x\n"
    )
    Path("on+line.csv").write_text("time,u,x\n0,1,0\n1,1,\n2,1,\n")
    Path("lab.csv").write_text("time,x\n" + "".join(f"{t},{2 - 2 * np.exp(-t):.3f}\n" for t in (0.3, 0.7, 1.2, 1.9)))
    assert "join them: on+line.csv+lab.csv" in flowsheet("fit", "lag", "on+line.csv", "lab.csv", "--free", "k").err
    assert flowsheet("fit", "lag", "on+line.csv+lab.csv", "--free", "k").code == 0
    assert Fit.load("results/lag-fit/fit.json")["k"] == pytest.approx(2, rel=0.01)
