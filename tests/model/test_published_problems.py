"""The Test Set for IVP Solvers, with default settings."""

import subprocess
import sys

import pytest

from support import DATA

SUITE = DATA.parent / "suites" / "ivp.py"
PROBLEMS = ["rober", "orego", "pollution", "vdpol", "akzo", "transistor", "transistor/der(a-b)", "caraxis", "tube"]


@pytest.mark.slow
@pytest.mark.skipif(not SUITE.is_file(), reason="../shared/suites is absent")
def test_four_digits():
    done = subprocess.run([sys.executable, SUITE, *PROBLEMS], capture_output=True, text=True, check=True)
    assert f"default settings in {len(PROBLEMS)}/{len(PROBLEMS)};" in done.stdout
