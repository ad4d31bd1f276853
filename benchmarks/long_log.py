"""Read and filter logs of 100,000 and 1,000,000 rows of the quadruple tank, beside pandas and filterpy."""

import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd

from benchmarks.estimation import estimator, filtered
from benchmarks.measuring import in_fresh_process, peak_megabytes, row, table
from benchmarks.problems import PROBLEMS, Run
from estimators import EKF
from flowsheet import read_record

PROBLEM = PROBLEMS["P2"]


def lengths() -> None:
    from benchmarks.peers import with_filterpy

    run = PROBLEM.closed_loop(PROBLEM.nmpc("rti", backend="c").step)
    peer_step = np.median(filtered(PROBLEM, run, with_filterpy.ekf(PROBLEM), named=False)[0])
    table("Rows", "File, MB", "Read, s", "Filter, s", "Added memory, MB", "pandas reads, s", "filterpy, s (projected)")
    for rows in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "log.csv")
            _write_log(path, run, rows)
            started = perf_counter()
            pd.read_csv(path, parse_dates=["Timestamp"], na_values="Bad")
            peer_read = perf_counter() - started
            own = in_fresh_process(_measure, path)
            row([f"{rows:,}", path.stat().st_size / 1e6, *own, peer_read, rows * peer_step])


def _write_log(path: Path, run: Run, rows: int) -> None:
    """One closed loop over and over, as a historian exports it: timestamps, units, and a word for a bad value."""
    repeated = np.arange(rows) % len(run.inputs)
    levels = run.states[repeated - 1, :2] + 0.1 * np.random.default_rng(0).standard_normal((rows, 2))
    levels[::997, 0] = np.nan
    frame = pd.DataFrame(np.c_[run.inputs[repeated], levels], columns=["v1 [V]", "v2 [V]", "h1 [cm]", "h2 [cm]"])
    frame.insert(0, "Timestamp", pd.date_range("2024-01-01", periods=rows, freq="5s"))
    frame.round(dict.fromkeys(frame.columns[1:], 4)).to_csv(path, index=False, na_rep="Bad")


def _measure(path: Path) -> list[float]:
    ekf = estimator(PROBLEM, EKF, backend="c")
    baseline, started = peak_megabytes(), perf_counter()
    log = read_record(path)
    read = perf_counter()
    estimates = ekf.run(log)
    done = perf_counter()
    if len(estimates) != len(log) or np.median(np.abs(estimates["h2"] - log["h2"])) > 0.5:
        raise RuntimeError("The estimates do not follow the log.")
    return [read - started, done - read, peak_megabytes() - baseline]
