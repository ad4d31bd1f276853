"""Time the compiled QP solver beside DAQP and qpOASES.

Each solver follows the same slowly changing problem, as in a controller, and is called through a prepared buffer.
"""

import io
import time
from collections.abc import Callable
from contextlib import redirect_stdout

import casadi as ca
import numpy as np

from benchmarks.measuring import row, table
from flowsheet.program.program import Program
from flowsheet.program.quadratic import QP
from flowsheet.runtime.backends import load

SIZES = ((4, 0), (40, 0), (40, 20), (40, 100), (400, 200))
STEPS = 200
_INPUTS = {
    "h": "hessian",
    "g": "gradient",
    "a": "rows",
    "lbx": "lower",
    "ubx": "upper",
    "lba": "row_lower",
    "uba": "row_upper",
}


def peer(plugin: str, slots: dict[str, np.ndarray], solution: np.ndarray) -> Callable[[], None]:
    n, m = solution.size, slots["penalty"].size
    options = {"printLevel": "none"} if plugin == "qpoases" else {"daqp": {"primal_tol": 1e-10}}
    with redirect_stdout(io.StringIO()):
        function = ca.conic("qp", plugin, {"h": ca.Sparsity.dense(n, n), "a": ca.Sparsity.dense(m, n)}, options)
        buffer, evaluate = function.buffer()
    for name, slot in _INPUTS.items():
        buffer.set_arg(function.index_in(name), slots[slot].data)
    buffer.set_res(0, solution.data)
    return lambda buffer=buffer: evaluate()


def measure(n: int, m: int) -> list[object]:
    program, random = Program(), np.random.default_rng(0)
    program.routine("solve", [QP(program, "qp", n, m).solve])
    data = program.start.copy()
    slots = {name.removeprefix("qp_"): data[slot.span] for name, slot in program.slots.items()}
    root = random.normal(size=(n, n)) / n**0.5
    slots["hessian"][:] = (root @ root.T + np.eye(n)).ravel()
    slots["rows"][:] = random.normal(size=m * n) / n**0.5
    slots["lower"][:], slots["upper"][:], slots["row_upper"][:] = -1.0, 1.0, 1.0
    found = {"flowsheet": slots["solution"], "daqp": np.zeros(n), "qpoases": np.zeros(n)}
    solvers = {"flowsheet": load(program, data, "c")[1]["solve"]}
    solvers |= {name: peer(name, slots, found[name]) for name in ("daqp", "qpoases")}

    seconds: dict[str, list[float]] = {name: [] for name in solvers}
    ends, active, difference = random.normal(size=(2, n)), [], 0.0
    for angle in 0.05 * np.arange(STEPS if n < 100 else STEPS // 10):
        slots["gradient"][:] = np.cos(angle) * ends[0] + np.sin(angle) * ends[1]
        for name, solve in solvers.items():
            started = time.perf_counter()
            solve()
            seconds[name].append(time.perf_counter() - started)
        active.append(np.count_nonzero(slots["multipliers"]))
        difference = max(difference, *(np.abs(x - slots["solution"]).max() for x in found.values()))
    return [n, m, round(np.median(active)), *(1e6 * np.median(own) for own in seconds.values()), f"{difference:.0e}"]


def solves() -> None:
    table("Variables", "Rows", "Active", "flowsheet, µs", "DAQP, µs", "qpOASES, µs", "Largest difference")
    for size in SIZES:
        row(measure(*size))
