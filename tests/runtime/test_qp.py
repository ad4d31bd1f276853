"""The QP solver, in C and in NumPy, against the optimality conditions and against qpOASES and DAQP."""

import io
from contextlib import redirect_stdout
from functools import cache

import casadi as ca
import numpy as np
import pytest

from flowsheet.codegen import source
from flowsheet.program.operations import BAD_NUMBERS, INFEASIBLE, ITERATION_LIMIT, SOLVED
from flowsheet.program.program import Program
from flowsheet.program.quadratic import QP
from flowsheet.runtime.backends import load
from support import needs_compiler
from support.quadratic import KINDS, cost, optimality_error, problem

SIZES = [(1, 2), (2, 6), (4, 0), (5, 12), (11, 5), (20, 40), (40, 100), (400, 60)]
HARD_KINDS = ("ill_conditioned", "badly_scaled", "semidefinite")
BACKENDS = ["vm", pytest.param("c", marks=needs_compiler)]


class Solver:
    """One program with a QP of each size, so that it is compiled once."""

    def __init__(self, backend, qp="auto", sizes=SIZES):
        program = Program()
        for n, m in sizes:
            program.routine(f"q{n}", [QP(program, f"q{n}", n, m, qp).solve])
        data = program.start.copy()
        self.views, self.routines = program.views(data), load(program, data, backend)[1]

    def __call__(self, qp, warm=0.0):
        name = f"q{len(qp['gradient'])}"
        for part, value in {**qp, "multipliers": warm}.items():
            view = self.views[f"{name}_{part}"]
            view[:] = np.reshape(value, view.shape) if np.ndim(value) else value
        self.routines[name]()
        status, x, multipliers = (self.views[f"{name}_{part}"].copy() for part in ("status", "solution", "multipliers"))
        return status[0], x, multipliers


solver = cache(Solver)


def problems(kind, seeds, sizes):
    return ((seed, problem(kind, seed, n, m)) for n, m in sizes if m or kind != "infeasible" for seed in range(seeds))


@cache
def peer(plugin, n, m):
    options = {"printLevel": "none"} if plugin == "qpoases" else {"daqp": {"primal_tol": 1e-9}}
    with redirect_stdout(io.StringIO()):
        shapes = {"h": ca.Sparsity.dense(n, n), "a": ca.Sparsity.dense(m, n)}
        return ca.conic("peer", plugin, shapes, {**options, "error_on_fail": False})


def peer_solution(plugin, qp):
    """Soft rows get slack variables, with a slight curvature that both peers need. None if the peer fails."""
    (m, n), price = qp["rows"].shape, np.tile(qp["penalty"], 2)
    soft = np.isfinite(price)
    function = peer(plugin, n + 2 * m * int(soft.any()), m)
    keep = slice(None if soft.any() else n)
    hessian = np.diag(np.r_[np.zeros(n), np.full(2 * m, 1e-6)])
    hessian[:n, :n] = qp["hessian"]
    with redirect_stdout(io.StringIO()):
        result = function(
            h=hessian[keep, keep],
            g=np.r_[qp["gradient"], np.where(soft, price, 0)][keep],
            a=np.c_[qp["rows"], np.eye(m), -np.eye(m)][:, keep],
            lbx=np.r_[qp["lower"], np.zeros(2 * m)][keep],
            ubx=np.r_[qp["upper"], np.where(soft, 1e6, 0)][keep],
            lba=qp["row_lower"],
            uba=qp["row_upper"],
        )
    x = result["x"].full()[:n, 0]
    values, hard = qp["rows"] @ x, np.isinf(qp["penalty"])
    gaps = np.r_[x - qp["lower"], qp["upper"] - x, (values - qp["row_lower"])[hard], (qp["row_upper"] - values)[hard]]
    return x if function.stats()["success"] and gaps.min() > -1e-8 else None


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("backend", "seeds"), [("vm", 12), pytest.param("c", 100, marks=needs_compiler)])
def test_solutions_meet_the_optimality_conditions_from_any_warm_start(backend, seeds, kind):
    for seed, qp in problems(kind, seeds, SIZES[:7] if backend == "c" else SIZES[:6]):
        size = sum(qp["rows"].shape)
        warm = np.random.default_rng(seed).choice([0, 0, 1, -1, 1e4, np.nan], size) if seed % 2 else 0.0
        status, x, multipliers = solver(backend)(qp, warm)
        assert status == (INFEASIBLE if kind == "infeasible" else SOLVED), seed
        assert np.all((qp["lower"] <= x) & (x <= qp["upper"]))
        if status == SOLVED:
            assert optimality_error(qp, x, multipliers) < (1e-7 if kind in HARD_KINDS else 1e-10)


@needs_compiler
@pytest.mark.parametrize("plugin", ["qpoases", "daqp"])
@pytest.mark.parametrize("seeds", [8, pytest.param(100, marks=pytest.mark.slow)])
def test_no_peer_finds_a_better_point_and_both_mostly_find_the_same(plugin, seeds):
    for kind in KINDS:
        agreed = []
        for seed, qp in problems(kind, seeds, SIZES[1:6]):
            status, x, _ = solver("c")(qp)
            theirs = peer_solution(plugin, qp)
            if status == INFEASIBLE:
                assert theirs is None, (kind, seed)
            elif theirs is not None:
                gap = (cost(qp, x) - cost(qp, theirs)) / (1 + abs(cost(qp, x)))
                assert gap < 1e-6, (kind, seed)
                agreed.append(gap > -1e-5)
                if kind == "plain":
                    assert x == pytest.approx(theirs, rel=1e-6, abs=1e-6)
        if kind not in ("infeasible", "semidefinite"):  # DAQP refuses a singular Hessian
            assert sum(agreed) > 2.5 * seeds, kind


@needs_compiler
@pytest.mark.parametrize("kind", ["plain", "equalities", "degenerate", "soft"])
def test_c_and_numpy_agree(kind):
    for _, qp in problems(kind, 5, SIZES[:6]):
        assert solver("c")(qp)[1] == pytest.approx(solver("vm")(qp)[1], rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("qp_solver", ["daqp", "qpoases"])
def test_a_chosen_solver_does_the_work_exactly_and_silently(qp_solver, monkeypatch, capfd):
    chosen = Solver("vm", qp_solver, SIZES[3:5])
    expected = [(qp, solver("vm")(qp)[1]) for kind in ("plain", "soft") for _, qp in problems(kind, 1, SIZES[3:5])]
    assert chosen(problem("infeasible", 0, 5, 12))[0] == INFEASIBLE
    monkeypatch.setattr("flowsheet.solvers.qp.ActiveSet", None)
    for qp, x in expected:
        assert chosen(qp)[1] == pytest.approx(x, rel=1e-8, abs=1e-8)
    assert capfd.readouterr() == ("", "")


@needs_compiler
def test_four_hundred_variables():
    qp = problem("soft", 1, 400, 60)
    status, x, multipliers = solver("c")(qp)
    assert status == SOLVED
    assert optimality_error(qp, x, multipliers) < 1e-10


@needs_compiler
def test_a_warm_start_needs_one_iteration_and_the_limit_is_reported(monkeypatch):
    qp = problem("soft", 0, 20, 40)
    _, expected, multipliers = solver("c")(qp)
    monkeypatch.setattr(source, "iteration_limit", lambda constraints: 1)
    hurried = Solver("c", sizes=[(20, 40)])
    status, x, _ = hurried(qp)
    assert status == ITERATION_LIMIT
    assert np.all((qp["lower"] <= x) & (x <= qp["upper"]))
    status, x, _ = hurried(qp, multipliers)
    assert status == SOLVED
    assert x == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("part", "value", "expected"),
    [
        *((part, np.nan, BAD_NUMBERS) for part in problem("plain", 0, 5, 12)),
        ("hessian", np.inf, BAD_NUMBERS),
        ("hessian", -1.0, BAD_NUMBERS),
        ("gradient", np.inf, BAD_NUMBERS),
        ("rows", np.inf, BAD_NUMBERS),
        ("penalty", -1.0, BAD_NUMBERS),
        ("lower", np.inf, INFEASIBLE),
        ("row_upper", -np.inf, INFEASIBLE),
    ],
)
def test_bad_numbers_are_reported_and_leave_no_trace(backend, part, value, expected):
    qp = problem("plain", 1, 5, 12)
    spoilt = {**qp, part: qp[part].copy()}
    spoilt[part].flat[0] = value
    status, x, multipliers = solver(backend)(spoilt, 1.0)
    assert status == expected
    assert np.isfinite(x).all()
    assert not multipliers.any()
    assert solver(backend)(qp, multipliers)[0] == SOLVED
