import inspect
import json
import os
import subprocess
import sys

import pytest

import estimators
import mpc
from flowsheet import DataError, Variable, der
from flowsheet.online.algorithm import Algorithm
from flowsheet.online.controller import Controller
from flowsheet.online.estimator import Estimator
from support import ROOT, needs_compiler
from support.resuming import KINDS, Basins, basins, carry_on, fresh, under_way

STORED = ROOT / "tests" / "online" / "stored"

RESUME = """
import json
from support.resuming import KINDS, carry_on, fresh
found = {}
for kind in KINDS:
    one = fresh(kind)
    one.restore(kind + ".json")
    found[kind] = carry_on(kind, one)
print(json.dumps(found))
"""


def test_every_class_that_can_be_saved_is_covered():
    exported = [getattr(package, name) for package in (estimators, mpc) for name in package.__all__]
    saving = {one for one in exported if inspect.isclass(one) and issubclass(one, Algorithm)}
    assert saving - {Estimator, Controller} == {make.func for make in KINDS.values()}


def test_a_run_resumed_in_a_new_process_equals_the_uninterrupted_one(tmp_path):
    expected = {}
    for kind in KINDS:
        one = under_way(kind)
        one.save(tmp_path / f"{kind}.json")
        expected[kind] = carry_on(kind, one)
        assert expected[kind] != carry_on(kind, fresh(kind))
    paths = {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}
    ran = subprocess.run([sys.executable, "-c", RESUME], cwd=tmp_path, env=os.environ | paths, capture_output=True)
    assert ran.returncode == 0, ran.stderr.decode()
    assert json.loads(ran.stdout) == expected


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_of_version_1_still_opens(kind):
    one = fresh(kind)
    one.restore(STORED / f"{kind}.json")
    assert carry_on(kind, one) == pytest.approx(json.loads((STORED / "following.json").read_text())[kind], rel=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_restoring_takes_a_used_object_back(kind, tmp_path):
    one = under_way(kind)
    one.save(tmp_path / "saved.json")
    expected = carry_on(kind, one)
    one.restore(tmp_path / "saved.json")
    assert carry_on(kind, one) == expected


@pytest.mark.slow
@needs_compiler
def test_compiled_code_resumes_what_the_virtual_machine_saved(tmp_path):
    saved, compiled = under_way("EKF"), KINDS["EKF"](basins(), 5.0, backend="c")
    saved.save(tmp_path / "saved.json")
    compiled.restore(tmp_path / "saved.json")
    assert carry_on("EKF", compiled) == pytest.approx(carry_on("EKF", saved), rel=1e-10)


def test_tuning_that_was_not_changed_is_the_new_object_s_own(tmp_path):
    under_way("EKF").save(tmp_path / "retuned.json")
    fresh("EKF").save(tmp_path / "untouched.json")
    for name, std in (("untouched", 0.5), ("retuned", 0.15)):
        other = KINDS["EKF"](basins(), 5.0, sensors={"lower": 0.5, "upper": 0.2})
        other.restore(tmp_path / f"{name}.json")
        assert other.sensors["lower"] == pytest.approx(std)


def test_the_file_is_strict_json_with_a_version(tmp_path):
    under_way("MHE").save(tmp_path / "saved.json")
    document = json.loads((tmp_path / "saved.json").read_text(), parse_constant=pytest.fail)
    assert (document["format"], document["version"], document["algorithm"]) == ("flowsheet checkpoint", 2, "MHE")


def test_a_failed_save_leaves_the_old_checkpoint(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    fresh("PID").save(tmp_path / "saved.json")
    before = (tmp_path / "saved.json").read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(DataError, match="No space left"):
        under_way("PID").save(tmp_path / "saved.json")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def assert_refused(kind, path, reason):
    one = under_way(kind)
    with pytest.raises(DataError, match=reason):
        one.restore(path)
    assert carry_on(kind, one) == carry_on(kind, under_way(kind))


class Leaking(Basins):
    def equations(self):
        upper, _ = super().equations()
        yield upper
        yield der(self.lower) == 0


class Three(Basins):
    sump = Variable(1.0, "cm")

    def equations(self):
        yield from super().equations()
        yield der(self.sump) == 0


class InMinutes(Basins):
    time_unit = "min"

    def equations(self):
        yield der(self.upper) == 0
        yield der(self.lower) == 0


@pytest.mark.parametrize(
    ("block", "reason"),
    [
        (Basins(k=3.1), "another model: its parameter 'k' is 3.1, and here it is 3.0"),
        (Leaking(), "another model: the names agree, but the equations differ"),
        (Three(), "another model: its states are .*'sump'"),
        (InMinutes(), "another model: its time unit is 'min'"),
    ],
)
def test_another_model_is_refused(block, reason, tmp_path):
    KINDS["PID"](block.compile(), 5.0).save(tmp_path / "other.json")
    assert_refused("PID", tmp_path / "other.json", reason)


@pytest.mark.parametrize(
    ("kind", "options", "reason"),
    [
        ("EKF", {"dt": 4.0}, "its dt is 4.0, and here it is 5.0"),
        ("EKF", {"sensors": {"lower": 0.1}}, "its sensors"),
        ("EKF", {"max_delay": None}, "its max_delay"),
        ("MHE", {"horizon": 3}, "its horizon is 3, and here it is 4"),
        ("NMPC-rti", {"horizon": 5}, "its horizon is 5, and here it is 6"),
        ("PID", {"pairs": {"upper": "pump"}}, "its tracked variables"),
    ],
)
def test_another_configuration_is_refused(kind, options, reason, tmp_path):
    KINDS[kind](basins(), **{"dt": 5.0, **options}).save(tmp_path / "other.json")
    assert_refused(kind, tmp_path / "other.json", f"another configuration: {reason}")


@pytest.mark.parametrize(("kind", "other"), [("EKF", "UKF"), ("LQR", "PID"), ("MHE", "MHE-rti"), ("NMPC", "NMPC-rti")])
def test_another_algorithm_or_method_is_refused(kind, other):
    assert_refused(kind, STORED / f"{other}.json", "another (algorithm|configuration: its method)")


@pytest.mark.parametrize("kind", ["MHE", "PID"])
@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda text: text.replace('"version": 2', '"version": 3'), "version 3.*Upgrade"),
        (lambda text: text.replace('"version": 2', '"version": "2"'), "damaged"),
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "\0" * len(text), "damaged"),
        (lambda text: "[1, 2]", "not a flowsheet checkpoint"),
        (lambda text: text.replace('"slots"', '"spots"'), "checksum"),
        (lambda text: "9.9".join(text.rsplit("9.", 1)), "checksum"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(kind, spoil, reason, tmp_path):
    under_way(kind).save(path := tmp_path / "saved.json")
    path.write_text(spoil(path.read_text()))
    assert_refused(kind, path, reason)


def test_a_missing_file_is_refused(tmp_path):
    assert_refused("EKF", tmp_path / "absent.json", "Cannot read")
