"""The compiled backend against the virtual machine, and its cache."""

import logging
import os
import pickle
import re
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest

from flowsheet.codegen import building, cache, straight_line
from flowsheet.codegen.source import Source
from flowsheet.common.errors import ModelError
from flowsheet.program.operations import Host, repeat
from flowsheet.program.program import Program
from flowsheet.runtime.backends import load
from support import ROOT, needs_compiler


def run(program, backend):
    data = program.start.copy()
    taken, routines = load(program, data, backend)
    for routine in routines.values():
        routine()
    return taken, program.views(data)


def scaling(factor=2.0):
    program = Program()
    x = program.declare("x", "memory", [1.0, 2.0])
    program.routine("step", [program.assign("scale", {x: factor * x})])
    return program


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("FLOWSHEET_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def everything():
    """Each kind of expression that is rewritten or has a kernel of its own, in awkward sizes."""
    rng, program = np.random.default_rng(0), Program()
    A = program.declare("A", "signal", rng.normal(size=(21, 21)) + 9 * np.eye(21))
    B = program.declare("B", "signal", rng.normal(size=(21, 7)))
    gaps = program.declare("gaps", "signal", [np.nan, -1.0, np.inf])
    x, p = ca.SX.sym("x", 3), ca.SX.sym("p", 2)
    y = x
    for _ in range(5):
        y = -y[[1, 2, 0]] * p[0] / (2.5 + y**2) + p[1] - 1e-3 * x
    arithmetic = ca.Function("same_name", [p, x], [y, 2 * x[0]])
    branching = ca.Function("same_name", [p, x], [ca.if_else(x > 0, ca.exp(x), ca.sign(x)), ca.fmax(x[0], p[0])])
    shared, columns = B[:2, 0], B[:3, :]
    values = [
        *(A @ B, B.T @ A, B.T @ B, A @ B[:, 0], ca.dot(B, B), ca.project(A, ca.Sparsity.banded(21, 1)) @ B),
        *(ca.solve(A, B), ca.solve(A.T @ A, B, "ldl"), ca.solve(ca.tril(A), B), ca.mmax(A)),
        *(ca.solve(ca.project(A, ca.Sparsity.banded(21, 1))[::-1, :], A[:, :11]), ca.solve(A, B[:, 0])),
        *(ca.fmax(gaps, 0), ca.fmin(0, gaps), ca.fmax(0, gaps), ca.if_else(gaps == gaps, gaps, 7), gaps * 0.5),
        *arithmetic.map(7)(B[3:5, :], columns),
        *arithmetic.map(7, [True, False], [False, False])(shared, columns),
        *arithmetic.map(7, [True, False], [False, True])(shared, columns),
        arithmetic.map(5)(ca.MX(2, 5), columns[:, :5])[0],
        branching.map(7)(B[3:5, :], columns)[0],
        branching(ca.MX(2, 1), columns[:, 0])[1],
        *ca.Function.if_else("choice", arithmetic, branching)(gaps[1] < 0, shared, columns[:, 1]),
    ]
    expanded = program.assign("expanded", {program.scratch("sines", gaps): ca.sin(gaps), B: B + 1}, expand=True)
    program.routine(
        "step",
        [program.assign("all", {program.scratch(f"y{i}", value): value for i, value in enumerate(values)}), expanded],
    )
    return program


@needs_compiler
def test_compiled_code_gives_what_the_virtual_machine_gives():
    program = everything()
    (_, expected), (taken, found) = run(program, "vm"), run(program, "c")
    assert taken == "c"
    for name in program.slots:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-12, atol=1e-13, err_msg=name)
    code = Source(program, program.routines).whole()
    assert [code.count(call) for call in ("_packs(arg", "solve_in_packs(rr", "sparse_times_dense(w")] == [3, 2, 1]


@needs_compiler
def test_a_long_function_is_compiled_in_parts(monkeypatch):
    monkeypatch.setattr(straight_line, "_LONGEST", 25)
    program = Program()
    A = program.declare("A", "signal", np.random.default_rng(0).normal(size=(4, 4)))
    program.routine(
        "step",
        [
            program.assign(
                "invert",
                {program.scratch("square", A): A @ A, program.scratch("fifth", A): A @ A @ (A @ A) @ A},
                expand=True,
            )
        ],
    )
    source = Source(program, program.routines)
    assert "casadi_f0_9(" in source.whole()
    assert max(map(int, re.findall(r"spare\[(\d+)\]", source.whole()))) < source.work_size
    views = run(program, "c")[1]
    np.testing.assert_allclose(views["fifth"], np.linalg.matrix_power(views["square"], 2) @ views["A"])


def halve(views):
    views["x"][:] /= 2


@needs_compiler
def test_python_runs_between_compiled_pieces_also_inside_a_loop():
    program = Program()
    x, going = program.declare("x", "memory", 1.0), program.scratch("going")
    test, grow = program.assign("test", {going: x < 50}), program.assign("grow", {x: 6 * x})
    program.routine("mixed", [test, repeat(going, 9, grow, Host(halve, "it is Python"), test), grow])
    program.routine("bounded", [program.assign("on", {going: 1}), repeat(going, 2, repeat(going, 2, grow))])
    assert run(program, "c")[1]["x"] == 81 * 6**5


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false", "'unclosed"])
def test_without_a_working_compiler_auto_falls_back_and_c_says_why(compiler, monkeypatch, caplog):
    monkeypatch.setenv("CC", compiler)
    monkeypatch.delenv("FLOWSHEET_BACKEND")
    taken, views = run(scaling(), "auto")
    assert (taken, list(views["x"])) == ("vm", [2, 4])
    assert compiler in caplog.text
    with pytest.raises(ModelError, match=r"needs a working C compiler.*backend='vm'"):
        run(scaling(), "c")


def test_having_no_compiler_is_not_worth_a_warning(monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.delenv("FLOWSHEET_BACKEND")
    with caplog.at_level(logging.WARNING):
        assert run(scaling(), "auto")[0] == "vm"
    assert not caplog.records


@needs_compiler
@pytest.mark.parametrize("flag", ["-lno-such-library", "-ffast-math"])
def test_a_compiler_that_cannot_link_or_would_lose_nan_falls_back(flag, monkeypatch):
    monkeypatch.setenv("CC", f"cc {flag}")
    monkeypatch.delenv("FLOWSHEET_BACKEND")
    assert run(scaling(), "auto")[0] == "vm"


@needs_compiler
def test_the_key_is_content_and_flags_and_a_copy_generates_nothing(folder, monkeypatch):
    program = scaling()
    run(program, "c")
    first = len(list(folder.glob("*.bin")))
    assert list(run(scaling(3.0), "c")[1]["x"]) == [3, 6]
    second = len(list(folder.glob("*.bin")))
    assert first < second < 2 * first  # the kernels are shared
    with monkeypatch.context() as patch:
        patch.setenv("CC", "cc -DANOTHER_FLAG")
        run(scaling(), "c")
    assert len(list(folder.glob("*.bin"))) == second + first
    monkeypatch.setattr(building, "_libraries", {})
    monkeypatch.setattr(building, "_build", lambda *_: pytest.fail("compiled again"))
    run(scaling(), "c")
    monkeypatch.setattr(building, "_libraries", {})
    monkeypatch.setattr(building, "Source", None)
    assert list(run(pickle.loads(pickle.dumps(program)), "c")[1]["x"]) == [2, 4]


@needs_compiler
def test_damage_to_the_cache_reaches_neither_running_nor_new_code(folder, monkeypatch):
    program = scaling(5.0)
    data = program.start.copy()
    step = load(program, data, "c")[1]["step"]
    for entry in folder.glob("*.bin"):
        os.truncate(entry, entry.stat().st_size // 3)
    step()
    monkeypatch.setattr(building, "_libraries", {})
    assert list(run(program, "c")[1]["x"]) == list(data[:2]) == [5, 10]


@pytest.mark.parametrize("damage", [lambda _: b"", lambda old: old[:-1], lambda old: old[:-1] + b"?"])
def test_a_damaged_entry_is_rebuilt(folder, damage):
    cache.cached("key", lambda: b"content")
    (entry,) = folder.glob("*.bin")
    entry.write_bytes(damage(entry.read_bytes()))
    assert cache.cached("key", lambda: b"content") == cache.stored("key") == b"content"


def test_the_entries_used_longest_ago_go_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "LARGEST", 3500)
    for key in "abc":
        cache.cached(key, lambda: bytes(1000))
    (folder / "mine.bin").write_bytes(bytes(9000))
    for path in folder.iterdir():
        os.utime(path, (1, 1))
    cache.stored("a"), cache.stored("c")
    cache.cached("d", lambda: bytes(1000))
    assert [key for key in "abcd" if cache.stored(key)] == list("acd")
    assert (folder / "mine.bin").exists()


def test_a_cache_that_cannot_be_written_only_costs_time(folder, caplog):
    folder.write_text("a file is in the way")
    assert cache.cached("key", lambda: b"content") == b"content"
    assert "FLOWSHEET_CACHE" in caplog.text


WORKER = """
import sys, time
from flowsheet.codegen.cache import cached

def build():
    with open(sys.argv[1], "a") as log:
        log.write("built")
    time.sleep(0.3)
    return bytes(10**6)

assert cached("key", build) == bytes(10**6)
"""


def test_processes_that_start_together_build_once(folder, tmp_path):
    workers = [subprocess.Popen([sys.executable, "-c", WORKER, tmp_path / "log"], cwd=ROOT) for _ in range(3)]
    assert [worker.wait() for worker in workers] == [0, 0, 0]
    assert (tmp_path / "log").read_text() == "built"
