"""The time of an estimator's step on P2 and P3, beside filterpy and do-mpc."""

from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.measuring import row, table
from benchmarks.problems import PROBLEMS, Problem, Run
from estimators import EKF, MHE

ROUNDS = 5
WINDOW = 10
SETTLED = 20  # steps left out of the error


def estimator(problem: Problem, kind: Any, **options: Any) -> Any:
    noise = problem.estimation
    return kind(
        problem.model(),
        problem.dt,
        sensors=dict.fromkeys(problem.track, noise.sensor),
        process_noise=dict.fromkeys(problem.states, noise.process),
        initial=dict(zip(problem.states, noise.first, strict=True)),
        initial_std=dict.fromkeys(problem.states, noise.prior),
        **options,
    )


def filtered(problem: Problem, run: Run, step: Callable[..., Any], named: bool) -> tuple[np.ndarray, float]:
    """Each step's seconds, and the root mean square error."""
    seconds, estimates = [], []
    for inputs, readings in zip(run.inputs, problem.measurements(run), strict=True):
        if named:
            inputs = dict(zip(problem.moves, inputs.tolist(), strict=True))
            readings = dict(zip(problem.track, readings.tolist(), strict=True))
        started = perf_counter()
        estimate = step(inputs, readings)
        seconds.append(perf_counter() - started)
        estimates.append([estimate[name] for name in problem.states] if named else estimate.copy())
    return np.array(seconds), float(np.sqrt(np.mean((estimates - run.states)[SETTLED:] ** 2)))


def steps() -> None:
    from benchmarks.peers import with_do_mpc, with_filterpy

    table("Problem", "Estimator", "Median, µs", "99th percentile, µs", "Peer's median / this", "RMSE")
    races = [(name, "filterpy EKF", with_filterpy.ekf, EKF, {}) for name in ("P2", "P3")]
    moving_horizon = partial(with_do_mpc.moving_horizon, window=WINDOW)
    races.append(("P2", "do-mpc MHE", moving_horizon, MHE, {"horizon": WINDOW}))
    for name, peer, build, kind, options in races:
        problem = PROBLEMS[name]
        run = problem.closed_loop(problem.nmpc("sqp", backend="c").step)
        variants = {f"flowsheet {kind.__name__}": {"backend": "c"}}
        if kind is MHE:
            variants = {f"flowsheet MHE {method}": {"backend": "c", "method": method} for method in ("rti", "sqp")}
        variants[f"{next(iter(variants))}, no compiler"] = {**next(iter(variants.values())), "backend": "vm"}
        ours = {label: estimator(problem, kind, **options, **variant) for label, variant in variants.items()}
        results: dict[str, list[tuple[np.ndarray, float]]] = {label: [] for label in (peer, *ours)}
        for _ in range(ROUNDS):
            results[peer].append(filtered(problem, run, build(problem), named=False))
            for label, own in ours.items():
                own.reset()
                results[label].append(filtered(problem, run, own.step, named=True))
        times = {label: 1e6 * np.concatenate([seconds for seconds, _ in rounds]) for label, rounds in results.items()}
        for label, own in times.items():
            ratio = np.median(times[peer]) / np.median(own)
            row([name, label, *np.percentile(own, [50, 99]), ratio, results[label][0][1]])
