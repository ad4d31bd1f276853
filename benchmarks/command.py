"""How long the command makes a new user wait, from an empty cache of compiled code."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from benchmarks.measuring import row, table

STUDIES = (
    "hamilton1973",
    "goldmann1969_column",
    "goldmann1969_reactor",
    "salau2007",
    "kittisupakorn2002",
    "lee_ricker",
)


def seconds(arguments: list[str], backend: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"FLOWSHEET_CACHE": os.path.join(folder, "cache"), "FLOWSHEET_BACKEND": backend}
        started = time.perf_counter()
        subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, check=True)
        return time.perf_counter() - started


def waits() -> None:
    table("Command", "Seconds", "With no compiler")
    row(
        [
            "`python -c 'import flowsheet'`",
            statistics.median(seconds(["-c", "import flowsheet"], "auto") for _ in range(5)),
            "",
        ]
    )
    row(
        [
            "`flowsheet --help`",
            statistics.median(seconds(["-m", "flowsheet_cli", "--help"], "auto") for _ in range(5)),
            "",
        ]
    )
    for case in ("evaporator", *STUDIES):
        row(
            [f"`flowsheet run {case}`", *(seconds(["-m", "flowsheet_cli", "run", case], way) for way in ("auto", "vm"))]
        )
