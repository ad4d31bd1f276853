import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from flowsheet_cli.common import catalog, shadowing
from support import ROOT
from support.cases import write_case
from support.command import flowsheet


def python(*arguments):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, env=environment, check=False)


def test_help_imports_nothing_heavy():
    done = python("-X", "importtime", "-m", "flowsheet_cli", "--help")
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "typer" in imported
    assert not imported & {"flowsheet", "casadi", "numpy", "pandas", "matplotlib", "rich", "jinja2", "asyncua"}
    assert all(f"\n  {name} " in done.stdout for name in ("list", "new", "check", "run", "estimate", "fit", "export"))


def test_version():
    assert re.fullmatch(r"flowsheet \d+\.\d+\S*\n", flowsheet("--version").out)


def test_a_wrong_flag_exits_with_2():
    done = flowsheet("run", "evaporator", "--sede", "3")
    assert done.code == 2 and "--seed" in done.err


def test_list_names_every_example():
    listed = [line.split()[0] for line in flowsheet("list").out.splitlines() if line.strip()]
    assert {path.stem for path in (ROOT / "examples").glob("[!_]*.py")} <= set(listed)


def test_list_runs_no_case_and_leaves_out_helpers(monkeypatch, tmp_path):
    write_case(name="noisy.py", start='"""A title [bold]."""\nopen("ran", "w").close()\n')
    write_case(name="_helper.py")
    monkeypatch.setattr(catalog, "EXAMPLES", tmp_path)
    out = flowsheet("list").out
    assert "A title [bold]" in out and "_helper" not in out and not Path("ran").exists()


@pytest.mark.parametrize("file", ["library.py", "estimators.py", "mpc/__init__.py", "flowsheet.py"])
def test_a_shadowing_file_is_named_and_not_run(file):
    Path(file).parent.mkdir(exist_ok=True)
    Path(file).write_text("open('ran', 'w').close()")
    done = python("-m", "flowsheet_cli", "run", "evaporator")
    assert done.returncode == 1 and "Traceback" not in done.stderr and not Path("ran").exists()
    assert f"is shadowed by {Path(Path(file).parts[0]).resolve()}." in done.stderr


def test_a_package_installed_over_ours_is_found(monkeypatch, tmp_path):
    for name in catalog.PACKAGES:
        Path(name).mkdir()
        shutil.copy(ROOT / name / "__init__.py", name)
        monkeypatch.delitem(sys.modules, name, raising=False)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(shadowing, "HOME", tmp_path)
    assert flowsheet("list").code == 0
    Path("mpc/__init__.py").write_text("from . import dynamics")
    done = flowsheet("list")
    assert done.code == 1 and "'mpc' is shadowed: another package has been installed over it" in done.err


def test_a_namesake_beside_the_case_gets_a_warning():
    Path("mpc.py").write_text("raise SystemExit(3)")
    done = flowsheet("check", write_case())
    assert done.code == 0 and "mpc.py has the name of flowsheet's package 'mpc'" in done.err
