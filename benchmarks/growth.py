"""How time and memory grow to ten times the horizon and ten times the states."""

import os
import tempfile
from dataclasses import replace
from time import perf_counter

import numpy as np

from benchmarks.estimation import estimator, filtered
from benchmarks.measuring import HAS_ACADOS, in_fresh_process, peak_megabytes, row, table
from benchmarks.problems import PROBLEMS, Run, column_problem
from estimators import EKF

STEPS = 30


def sizes() -> None:
    table("Problem", "States", "Horizon", "Algorithm", "Median, ms", "Set-up, s", "Own memory, kB", "Process peak, MB")
    for name, states, horizon in (("P2", 4, 20), ("P2", 4, 200), ("P3", 41, 20), ("P3", 41, 200), ("P3", 410, 20)):
        for algorithm in ("flowsheet rti", "acados rti")[: 1 + HAS_ACADOS]:
            row([name, states, horizon, algorithm, *in_fresh_process(_measure, name, states, horizon, algorithm)])
    for states in (41, 410):
        row(["P3", states, "", "flowsheet EKF", *in_fresh_process(_measure, "P3", states, 20, "flowsheet EKF")])


def _measure(name: str, states: int, horizon: int, algorithm: str) -> list[float | str]:
    problem = replace(column_problem(states) if name == "P3" else PROBLEMS[name], horizon=horizon)
    at_rest = Run(np.tile(problem.start, (STEPS, 1)), np.tile(problem.first_inputs, (STEPS, 1)), np.zeros(STEPS), 0)
    with tempfile.TemporaryDirectory() as folder:
        os.environ["FLOWSHEET_CACHE"] = folder
        if algorithm == "acados rti":
            from benchmarks.peers import with_acados

            started = perf_counter()
            step = with_acados.controller(problem, "rti", folder)
            set_up, memory = perf_counter() - started, ""
        else:
            started = perf_counter()
            own = estimator(problem, EKF, backend="c") if "EKF" in algorithm else problem.nmpc("rti", backend="c")
            set_up, step, memory = perf_counter() - started, own.step, own._data.nbytes / 1000
        if "EKF" in algorithm:
            seconds = filtered(problem, at_rest, step, named=True)[0]
        else:
            seconds = problem.closed_loop(step, named="flowsheet" in algorithm, steps=STEPS).seconds
    return [1e3 * np.median(seconds), set_up, memory, peak_megabytes()]
