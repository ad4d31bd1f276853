"""The wheel, installed in an empty environment and used outside the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from support import ROOT

pytestmark = pytest.mark.slow


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def clean_environment():
    return {
        name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "FLOWSHEET", "CC", "MPL"))
    }


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    call(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, ROOT, env=clean_environment())
    (built,) = folder.glob("flowsheet-*.whl")
    return built


@pytest.fixture(scope="module")
def programs(wheel, tmp_path_factory):
    """The folder of the new environment's programs. pip fetches the dependencies that the wheel declares."""
    folder = tmp_path_factory.mktemp("environment")
    call(sys.executable, "-m", "venv", "--without-pip", folder)
    programs = folder / ("Scripts" if os.name == "nt" else "bin")
    python = shutil.which("python", path=programs)
    call(sys.executable, "-m", "pip", "--python", python, "install", "--no-compile", wheel, env=clean_environment())
    return programs


def test_the_wheel_has_every_example_and_data_file(wheel):
    names = set(zipfile.ZipFile(wheel).namelist())
    assert {f"flowsheet_cli/examples/{path.name}" for path in (ROOT / "examples").glob("*.py")} <= names
    for package in ("flowsheet", "library", "estimators", "mpc", "flowsheet_cli"):
        files = [path for path in (ROOT / package).rglob("*") if path.suffix in (".jinja", ".c", ".h", ".typed")]
        assert {path.relative_to(ROOT).as_posix() for path in files} <= names
    assert not [name for name in names if name.endswith(".pyc") or name.startswith(("tests", "examples"))]


@pytest.mark.parametrize("compiler", [False, True])
def test_the_evaporator_runs_from_the_wheel(programs, tmp_path, compiler):
    if compiler and not shutil.which("cc"):
        pytest.skip("not installed: cc")
    path = os.pathsep.join([str(programs), *[os.environ["PATH"]] * compiler])
    environment = clean_environment() | {"PATH": path, "FLOWSHEET_CACHE": str(tmp_path / "cache")}
    done = call(shutil.which("flowsheet", path=programs), "run", "evaporator", cwd=tmp_path, env=environment)
    assert "Warning" not in done.stderr and "0 failed solves" in done.stdout
    assert {"record.csv", "closed-loop.png", "report.html"} == set(os.listdir(tmp_path / "results" / "evaporator"))
    assert any(tmp_path.glob("cache/*.bin")) == compiler  # compiled code


def test_the_starter_and_the_version_come_with_the_wheel(wheel, programs, tmp_path):
    options = {"cwd": tmp_path, "env": clean_environment() | {"PATH": str(programs)}}
    command = shutil.which("flowsheet", path=programs)
    assert call(command, "--version", **options).stdout.split() == wheel.name.split("-")[:2]
    call(command, "new", "tanks", **options)
    assert "Controller: NMPC" in call(command, "check", "tanks", **options).stdout
