"""How long the command makes a new user wait: `python -m benchmarks.command`."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

# What is run, on which backend, and the seconds that it may take.
CASES = [("--help", "auto", 0.5), ("run evaporator", "auto", 20.0), ("run evaporator", "vm", 20.0)]
REPEATS = 3


def seconds(arguments: str, backend: str) -> float:
    """In a new process, with an empty cache of compiled code."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"FLOWSHEET_CACHE": os.path.join(folder, "cache"), "FLOWSHEET_BACKEND": backend}
        command = [sys.executable, "-m", "flowsheet_cli", *arguments.split()]
        started = time.perf_counter()
        subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
        return time.perf_counter() - started


if __name__ == "__main__":
    print(f"| Command | Backend | Median of {REPEATS} | Target |\n|---|---|---|---|")
    for arguments, backend, target in CASES:
        median = statistics.median(seconds(arguments, backend) for _ in range(REPEATS))
        print(f"| `flowsheet {arguments}` | {backend} | {median:.2f} s | {target:g} s |", flush=True)
