"""The time of a controller's step on P1 to P3, beside do-mpc, plain CasADi and acados."""

import os
import tempfile
from collections.abc import Callable
from functools import partial
from time import perf_counter

import numpy as np

from benchmarks.measuring import HAS_ACADOS, in_fresh_process, row, table
from benchmarks.problems import PROBLEMS, Problem, Run

ROUNDS = 3


def contenders(problem: Problem, folder: str) -> dict[str, Callable[[], Run]]:
    """Each runs the closed loop once, from a fresh start."""
    from benchmarks.peers import with_casadi, with_do_mpc

    def peer(build: Callable[..., Callable[..., np.ndarray]], *options: str) -> Run:
        return problem.closed_loop(build(problem, *options), named=False)

    def ours(method: str, backend: str) -> Run:
        return problem.closed_loop(problem.nmpc(method, backend=backend).step)

    runs = {"do-mpc": partial(peer, with_do_mpc.controller), "CasADi and IPOPT": partial(peer, with_casadi.controller)}
    runs["flowsheet ipopt"] = partial(ours, "ipopt", "c")
    for method in ("sqp", "rti"):
        if HAS_ACADOS:
            from benchmarks.peers import with_acados

            runs[f"acados {method}"] = partial(peer, with_acados.controller, method, os.path.join(folder, method))
        runs[f"flowsheet {method}"] = partial(ours, method, "c")
        runs[f"flowsheet {method}, no compiler"] = partial(ours, method, "vm")
    return runs


def steps() -> None:
    table("Problem", "Controller", "Median, µs", "99th percentile, µs", "do-mpc's median / this", "Closed-loop cost")
    for problem in PROBLEMS.values():
        with tempfile.TemporaryDirectory() as folder:
            runners = contenders(problem, folder)
            # In turns, so that a slow spell of the machine falls on all.
            rounds = [{name: run() for name, run in runners.items()} for _ in range(ROUNDS)]
        times = {name: 1e6 * np.concatenate([runs[name].seconds for runs in rounds]) for name in runners}
        for name, own in times.items():
            ratio = np.median(times["do-mpc"]) / np.median(own)
            row([problem.name, name, *np.percentile(own, [50, 99]), ratio, f"{rounds[0][name].cost:.5g}"])


def set_up() -> None:
    table("Problem", "Algorithm", "Set-up from nothing, s", "From the cache, s")
    for name in PROBLEMS:
        for method in ("rti", "sqp", *{"P1": (), "P2": ("EKF", "MHE"), "P3": ("EKF",)}[name]):
            with tempfile.TemporaryDirectory() as folder:
                row([name, f"flowsheet {method}", *(in_fresh_process(_ours, name, method, folder) for _ in range(2))])
        for peer in ("do-mpc", "acados")[: 1 + HAS_ACADOS]:
            row([name, peer, in_fresh_process(_peer, name, peer), ""])


def _ours(name: str, method: str, cache: str) -> float:
    """From the blocks to an algorithm that is ready. Our imports do not count, but loading pint does."""
    import estimators
    import library.plants  # noqa: F401
    import mpc  # noqa: F401
    from benchmarks.estimation import estimator

    os.environ["FLOWSHEET_CACHE"] = cache
    started = perf_counter()
    if method.isupper():
        estimator(PROBLEMS[name], getattr(estimators, method), backend="c")
    else:
        PROBLEMS[name].nmpc(method, backend="c")
    return perf_counter() - started


def _peer(name: str, peer: str) -> float:
    problem = PROBLEMS[name]
    _ = problem.start
    with tempfile.TemporaryDirectory() as folder:
        if peer == "acados":
            from benchmarks.peers import with_acados

            build = partial(with_acados.controller, problem, "rti", folder)
        else:
            from benchmarks.peers import with_do_mpc

            build = partial(with_do_mpc.controller, problem)
        started = perf_counter()
        build()
        return perf_counter() - started
