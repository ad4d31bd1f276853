import socket
import sys
from pathlib import Path

import numpy as np
import pytest

from flowsheet import read_record
from flowsheet_cli import load_case
from flowsheet_cli.commands import cluster
from support.cases import FILTERED, row, write_case
from support.command import flowsheet

STUDY = """
    import os
    import pandas as pd
    from _shared import double
    from flowsheet_cli import Claim, Section

    plant = Lag().compile()

    def trial(seed):
        return double(seed), os.getpid(), plant.values["gain"]

    def study():
        found = ensemble(trial, 3).results
        claims = [
            Claim("sum", 6, sum(one[0] for one in found), holds=sum(one[0] for one in found) == 6),
            Claim("elsewhere", "yes", all(one[1] != os.getpid() for one in found)),
            Claim("gain", 3.0, found[0][2], holds=found[0][2] == 3.0, stand_in=True),
        ]
        yield Section("First", "Words.", claims=claims)
        table = pd.DataFrame({"cost": [1 / 3], "note": ["=1+1"]}, index=["EKF"])
        yield Section("Second", tables={"Costs": table}, figures={"../A / step": plant.simulate([0, 1]).plot()})
"""


@pytest.fixture
def study(monkeypatch):
    Path("_shared.py").write_text("def double(x):\n    return 2 * x\n")
    monkeypatch.delitem(sys.modules, "_shared", raising=False)
    yield write_case(STUDY)
    sys.modules.pop("_shared", None)


def test_a_lone_block_runs_until_it_has_settled():
    done = flowsheet("run", write_case("plant = Lag(u=1.0)"))
    record = read_record("results/case/record.csv")
    assert record.time[-1] == pytest.approx(50) and "Results are in results/case" in done.out
    assert record["y"] == pytest.approx(2 * (1 - np.exp(-record.time / 10)), abs=2e-5)
    assert sorted(path.name for path in Path("results/case").iterdir()) == [
        "record.csv",
        "report.html",
        "simulation.png",
    ]


def test_a_static_block_is_solved():
    text = (
        "class Root(Block):\n    x = Variable(1.0)\n    def equations(self):\n        yield self.x**3 + self.x == 10\n"
    )
    assert row(flowsheet("run", write_case(text + "plant = Root")).out, "Solution", "x")[1] == "2"


def test_flags_replace_the_scenario_and_each_run_has_a_new_folder():
    write_case(FILTERED + "scenario = dict(duration=500, seed=1)\nplot = ['y']")
    for flags in ([], ["--seed", 1], ["--seed", 2]):
        assert flowsheet("run", "case", "--duration", "0.5 min", *flags).code == 0
    first, same, other = (read_record(f"results/{name}/record.csv") for name in ("case", "case-2", "case-3"))
    assert first.time[-1] == 30
    assert (first["y.measured"] == same["y.measured"]).all() and (first["y.measured"] != other["y.measured"]).all()


def test_a_folder_with_files_is_written_to_only_on_request():
    Path("mine").mkdir()
    for name in ("record.csv", "notes.txt"):
        Path("mine", name).write_text("precious")
    done = flowsheet("run", write_case(), "-o", "mine")
    assert done.code == 1 and "--overwrite" in done.err and Path("mine/record.csv").read_text() == "precious"
    assert "notes.txt is a file" in flowsheet("run", "case", "-o", "mine/notes.txt/below").err
    assert flowsheet("run", "case", "-o", "mine", "--overwrite").code == 0
    assert "y" in read_record("mine/record.csv") and Path("mine/notes.txt").read_text() == "precious"


def test_trouble_in_a_loop_is_put_in_words():
    text = """
        plant = Lag().compile()
        estimator = EKF(plant, 1.0, sensors={"y": 0.05}, process_noise={"y": 0.05})
        controller = LinearMPC(plant, 1.0, horizon=5, track={"y": 1}, moves={"u": 0.1}, limits={"y": (None, 1.2)})
        sensors = {"y": Sensor(0.05, bias=-0.5)}
        scenario = dict(duration=60, setpoints={"y": 1.0})
    """
    err = flowsheet("run", write_case(text)).err
    assert "y violated its upper limit of 1.2 cm" in err
    assert "The sensor of y is biased: it reads 0.5" in err or "The sensor of y is biased: it reads 0.49" in err
    assert "The estimate of y is more than three standard deviations from the truth" in err


@pytest.mark.parametrize(("added", "blind"), [("['gain']", False), ("['gain'], bias=['y'], drift=['y']", True)])
def test_check_tells_an_unobservable_state_from_an_input_that_starts_at_zero(added, blind):
    text = f"plant = Lag().compile()\nestimator = EKF(plant.augment({added}), 1.0, sensors={{'y': 0.1}})"
    done = flowsheet("check", write_case(text))
    assert done.code == 0 and ("Not every state is observable" in done.err) == blind


def test_a_study_prints_its_claims_and_writes_its_files(study):
    done = flowsheet("run", study)
    assert row(done.out, "First", "sum") == ["sum", "6", "6", "holds"]
    assert row(done.out, "First", "elsewhere") == ["elsewhere", "yes", "yes"]
    assert row(done.out, "First", "gain") == ["gain", "3", "2", "differs, stand-in"]
    folder = Path("results/case")
    assert sorted(path.name for path in folder.iterdir()) == ["a-step.png", "costs.csv", "first.csv", "report.html"]
    assert (folder / "costs.csv").read_text() == f"index,cost,note\nEKF,{1 / 3},'=1+1\n"


def test_a_studys_computations_can_be_imported_without_running_it(study):
    assert load_case(study).module.trial(4)[0] == 8 and not Path("results").exists()


def test_a_study_that_fails_keeps_what_it_had():
    text = (
        "from flowsheet_cli import Section\ndef study():\n    yield Section('Done')\n    yield Section('x', claims=[1])"
    )
    done = flowsheet("run", write_case(text))
    page = Path("results/case/report.html").read_text()
    assert done.code == 1 and "a list of Claim" in done.err and "Done" in page and "incomplete" in page


def test_a_study_takes_no_seed(study):
    assert "is a study" in flowsheet("run", study, "--seed", 1).err


def test_a_scheduler_needs_the_extra(study, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    done = flowsheet("run", study, "--scheduler", "tcp://127.0.0.1:1")
    assert done.code == 1 and 'pip install "flowsheet[dask]"' in done.err


def test_there_is_no_default_scheduler(study):
    assert "--scheduler needs the address" in flowsheet("run", study, "--scheduler", "").err


@pytest.mark.slow
def test_a_scheduler_that_does_not_answer(study, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_PATIENCE", 0.5)
    with socket.socket() as reserved:  # our own port, on which nothing listens
        reserved.bind(("127.0.0.1", 0))
        done = flowsheet("run", study, "--scheduler", f"tcp://127.0.0.1:{reserved.getsockname()[1]}")
    assert done.code == 1 and "No Dask scheduler answers" in done.err and not Path("results").exists()


@pytest.mark.slow
def test_ensembles_run_on_the_scheduler(study, monkeypatch):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", scheduler_port=0, dashboard_address=None) as own:
        with monkeypatch.context() as brief:
            brief.setattr(cluster, "_PATIENCE", 2.0)
            assert "has no workers" in flowsheet("run", study, "--scheduler", own.scheduler_address).err
        own.scale(1)
        with distributed.Client(own, set_as_default=False) as client:
            client.wait_for_workers(1)
            done = flowsheet("run", study, "--scheduler", own.scheduler_address)
            executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert row(done.out, "First", "sum")[-1] == "holds" and sum(executed.values()) == 3


@pytest.mark.parametrize("command", ["check", "run"])
def test_a_repeated_warning_is_printed_once(command):
    chatter = """
        import logging
        for level in (1, 2, 1, 2):
            logging.getLogger("flowsheet").warning("The level is %d.", level)
    """
    done = flowsheet(command, write_case(chatter))
    assert done.code == 0 and done.err.count("The level is 1.") == done.err.count("The level is 2.") == 1
