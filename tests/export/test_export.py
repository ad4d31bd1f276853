"""What an export holds, what it refuses, and what it leaves alone."""

import json
import re
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators import EKF, MHE
from flowsheet import Block, DataError, Input, Model, ModelError, Variable, der, export_c
from flowsheet.export import folder
from flowsheet.export.text import comment, identifiers
from flowsheet.online.status import Status
from mpc import NMPC
from support import needs, needs_compiler
from support.exported import STRICT, run, run_c, tanks

FILES = {"CMakeLists.txt", "Makefile", "README.md", "check.c", "example.c", folder.MANIFEST}
GOAL = {"track": {"lower": 1.0}, "moves": {"pump": 0.1}, "horizon": 3}


def lag(pole=-0.5, **names):
    return Model.from_matrices([[pole]], [[1.0]], **names)


def ekf(model=None, dt=5.0):
    return EKF(model or tanks(), dt, sensors={"lower": 0.1})


def contents(path):
    return {file.name: file.read_bytes() for file in path.iterdir() if file.is_file()}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    path = tmp_path_factory.mktemp("with a space")
    export_c(path, model=tanks(), estimator=ekf())
    return path, run("make", "all", "check", "example", "CFLAGS=-O2 -Werror", cwd=path)


@needs("cc", "make")
def test_make_builds_checks_and_runs_the_example(built):
    path, output = built
    assert set(contents(path)) == FILES | {"tanks.h", "tanks.c"}
    assert "tanks: passed" in output
    assert "sample 9: status 0" in output
    assert "double pump; /* [cm^3/s] */" in (path / "tanks.h").read_text()
    size = run_c(path, "tanks", "SHOW(sizeof t);")[0]
    assert f"{size:.0f} bytes" in (path / "README.md").read_text()


@needs("cc", "make", "nm")
def test_the_object_has_prefixed_symbols_no_mutable_data_and_needs_only_libm(built):
    symbols = [line.split()[-2:] for line in run("nm", "build/tanks.o", cwd=built[0]).splitlines()]
    assert {kind for kind, _ in symbols} <= set("TtrU")
    assert all(name.startswith("tanks_") for kind, name in symbols if kind == "T")
    allowed = {"sqrt", "log", "pow", "ceil", "memcpy", "memset", "memmove", "__stack_chk_fail", "_GLOBAL_OFFSET_TABLE_"}
    assert {name for kind, name in symbols if kind == "U"} <= allowed


@needs("cc", "make")
@pytest.mark.parametrize(("old", "new"), [("3.5714285", "3.5724285"), ("sqrt(a", "sqrt(-a")])
def test_the_check_fails_on_wrong_code_and_on_nan(built, old, new, tmp_path):
    for name, content in contents(built[0]).items():
        (tmp_path / name).write_bytes(content)
    code = (tmp_path / "tanks.c").read_text()
    spoilt = code.replace(old, new)
    assert spoilt != code
    (tmp_path / "tanks.c").write_text(spoilt)
    done = subprocess.run(["make", "check", "CFLAGS="], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode
    assert re.search(r"(?s)in Python.*FAILED", done.stdout)


@needs("cc", "make")
def test_fast_math_is_refused(built):
    done = subprocess.run(["cc", "-ffast-math", "-fsyntax-only", "tanks.c"], cwd=built[0], capture_output=True)
    assert b"relies on NaN" in done.stderr


@needs_compiler
@pytest.mark.parametrize("kind", ["ode", "dae"])
def test_the_model_matches_simulation_and_linearization(kind, tmp_path):
    model = tanks(kind)
    export_c(tmp_path, model=model, dt="0.1 min", name="m")
    found = run_c(
        tmp_path,
        "m",
        """t.model.inputs.pump = 12; t.model.parameters.k = 2.9;
        m_model_evaluate(&t); m_model_linearize(&t); m_model_linearize_step(&t);
        SHOW(t.model.variables.flow); SHOW(t.model.derivatives.upper);
        SHOW(t.model.A[0][1]); SHOW(t.model.A[1][0]); SHOW(t.model.B[1][1]); SHOW(t.model.step_A[1][0]);
        SHOW(m_step(&t)); SHOW(t.model.state.lower); SHOW(t.model.time);
        t.model.state.lower = -1; SHOW(m_step(&t)); SHOW(t.model.state.lower);""",
    )
    changed = model.with_values({"k": 2.9, "pump": 12})
    base, moved = (changed.simulate([0, 6], initial={"upper": level}, rtol=1e-11) for level in (8, 8.0001))
    linear, flow, slope = changed.linearize(), base["flow"][0], (moved["lower"][1] - base["lower"][1]) / 1e-4
    expected = [
        flow,
        (12 - flow) / 28,
        0,
        linear.A[1, 0],
        -1 / 28,
        slope,
        0,
        base["lower"][1],
        6,
        Status.MODEL_FAILED,
        -1,
    ]
    assert found == pytest.approx(expected, rel=1e-4)
    assert found[7] == pytest.approx(expected[7], rel=1e-6)


class Valve(Block):
    opening = Input(0.5)
    flow = Variable(1.0)

    def equations(self):
        yield self.flow**3 + self.flow == 20 * self.opening


@needs_compiler
def test_static_and_discrete_models_need_no_dt(tmp_path):
    export_c(tmp_path / "static", model=Valve().compile())
    statements = "t.model.inputs.opening = 1.5; valve_step(&t); SHOW(t.model.variables.flow);"
    assert run_c(tmp_path / "static", "valve", statements) == pytest.approx([3])
    export_c(tmp_path / "discrete", model=lag(0.5, dt=2.0, states=["x"], inputs=["u"]), name="d")
    statements = "t.model.inputs.u = 1; d_step(&t); d_step(&t); SHOW(t.model.state.x); SHOW(t.model.time);"
    assert run_c(tmp_path / "discrete", "d", statements) == [1.5, 4]


@needs_compiler
def test_a_controller_starts_from_its_memory_is_tuned_in_c_and_is_left_as_it_was(tmp_path):
    nmpc = NMPC(tanks(), 5.0, **GOAL, method="rti", qp="qpoases")
    nmpc.step({"upper": 7.0, "lower": 7.0}, {"lower": 9.0})
    nmpc.tune(moves={"pump": 2.0})
    nmpc.save(tmp_path / "before.json")
    export_c(tmp_path, controller=nmpc, name="c")
    nmpc.save(tmp_path / "after.json")
    assert (tmp_path / "before.json").read_text() == (tmp_path / "after.json").read_text()

    found = run_c(
        tmp_path,
        "c",
        """c_controller_prepare(&t); t.controller.state.upper = 7.5; c_controller_feedback(&t);
        SHOW(t.controller.move.pump);
        t.controller.track.lower = 0.2; t.controller.parameters.k = 3.5; c_step(&t); SHOW(t.controller.move.pump);
        t.controller.input_max.pump = 8; c_step(&t); SHOW(t.controller.move.pump);
        t.controller.state.upper = NAN; SHOW(c_step(&t));""",
    )
    state = {"upper": 7.5, "lower": 7.0}
    first = nmpc.step(state)["pump"]
    nmpc.tune(track={"lower": 0.2}, parameters={"k": 3.5})
    assert found == pytest.approx([first, nmpc.step(state)["pump"], 8, Status.BAD_STATE], abs=1e-8)


@needs_compiler
def test_estimated_parameters_and_disturbances_reach_the_controller(tmp_path):
    estimator, nmpc = ekf(tanks().augment(unknown=["k", "leak"])), NMPC(tanks(), 5.0, **GOAL)
    export_c(tmp_path, estimator=estimator, controller=nmpc, name="a")
    sample = "t.estimator.measurements.lower = 7; a_step(&t); SHOW(t.controller.move.pump);"
    first = nmpc.step(estimator.correct({"lower": 7}))
    estimate = estimator.step(first, {"lower": 7})
    expected = [first["pump"], nmpc.step(estimate)["pump"], estimate["flow"]]
    last = "a_estimator_evaluate(&t); SHOW(t.estimator.variables.flow);"
    assert run_c(tmp_path, "a", 2 * sample + last) == pytest.approx(expected, abs=1e-8)
    assert abs(estimate["k"] - 3.1) > 1e-3


@pytest.mark.slow
@needs("cc", "make", "cmake")
def test_two_exports_link_into_one_program(tmp_path):
    for name, pole in (("one", -1.0), ("two", -2.0)):
        export_c(tmp_path / name, model=lag(pole, states=["x"], inputs=["u"]), dt=1.0, name=name)
    (tmp_path / "both.c").write_text(
        '#include <stdio.h>\n#include "one.h"\n#include "two.h"\n'
        "int main(void) { static one_instance a; static two_instance b; one_init(&a); two_init(&b);"
        "a.model.state.x = b.model.state.x = 1; one_step(&a); two_step(&b);"
        'return printf("%.17g %.17g", a.model.state.x, b.model.state.x) < 0; }\n'
    )
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.16)\nproject(both C)\nadd_subdirectory(one)\nadd_subdirectory(two)\n"
        "add_executable(both both.c)\ntarget_link_libraries(both one::one two::two)\n"
    )
    for source, target in ((".", "out"), ("one", "alone")):
        run("cmake", "-S", source, "-B", target, cwd=tmp_path)
        run("cmake", "--build", target, cwd=tmp_path)
    assert [float(word) for word in run("out/both", cwd=tmp_path).split()] == pytest.approx(np.exp([-1, -2]))
    assert "100% tests passed" in run("ctest", cwd=tmp_path / "alone")


class Bare(Block):
    """Without parameters, so that the generated code handles empty matrices."""

    u = Input(1.0)
    x = Variable(1.0)

    def equations(self):
        yield der(self.x) == self.u - self.x**3


@needs_compiler
def test_empty_matrices_compile_without_a_warning(tmp_path):
    model, step = Bare().compile(), {"integrator": "rk4", "substeps": 1, "horizon": 2}
    nmpc = NMPC(model, 0.1, track={"x": 1}, moves={"u": 1}, **step)
    export_c(tmp_path, estimator=MHE(model, 0.1, sensors={"x": 0.1}, **step), controller=nmpc)
    assert not run("cc", *STRICT, "-fsyntax-only", "bare.c", cwd=tmp_path)


HOSTILE = '*/ int injected = 1; /* ??/\n#error injected\n\\\n"%n {{ 7 * 7 }} \x00 °C'


class Awkward(Block):
    double = Input(1.0, description=HOSTILE)
    θ = Variable(1.0, "degC", description="ends with \\")
    theta = Variable(2.0)
    NAN = Variable(3.0)
    c = Variable(0.0, size=["a b", "a_b", "*/"])

    def equations(self):
        yield self.θ == self.double
        yield self.theta == 2 * self.double
        yield self.NAN == 3 * self.double
        yield self.c == 4 * self.double


@needs_compiler
def test_names_and_descriptions_stay_text(tmp_path):
    export_c(tmp_path, model=type("x */ 1", (Awkward,), {})().compile())
    shown = "".join(f"SHOW(t.model.variables.{name});" for name in ("theta_2", "theta", "NAN_", "c_a_b", "c_a_b_2"))
    assert run_c(tmp_path, "x_1", f"t.model.inputs.double_ = 2; x_1_step(&t); {shown}") == [2, 4, 6, 8, 8]
    assert "injected" in (tmp_path / "x_1.h").read_text()
    assert "injected" not in run("cc", *STRICT, "-E", "x_1.c", "check.c", "example.c", cwd=tmp_path)
    if shutil.which("c++"):
        run("c++", "-Wall", "-Werror", "-fsyntax-only", "-x", "c++", "example.c", cwd=tmp_path)


@given(st.lists(st.text("a2_.[*/?\\\n θé中", max_size=4) | st.sampled_from(["int", "int_", "a_2"]), unique=True))
def test_any_names_give_distinct_identifiers_and_harmless_comments(names):
    words = identifiers(names)
    assert len(set(words)) == len(names)
    assert all(re.fullmatch(r"[A-Za-z]\w*", word, re.ASCII) and word != "int" for word in words)
    assert not re.search(r"\*/|/\*|\?\?|\\|[^ -~]", comment("".join(names)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"controller": NMPC(tanks(), 5.0, **GOAL, method="ipopt")}, "NMPC cannot be exported.*method='sqp'"),
        (lambda: {"estimator": MHE(tanks(), 5.0, sensors={"lower": 1}, horizon=2, method="ipopt")}, "method='sqp'"),
        (lambda: {"estimator": ekf(dt=1.0), "controller": NMPC(tanks(), 5.0, **GOAL)}, "same dt"),
        (
            lambda: {"estimator": EKF(lag(states=["x"]), 5, sensors={"x": 1}), "controller": NMPC(tanks(), 5, **GOAL)},
            "upper",
        ),
        (dict, "nothing to export"),
        (lambda: {"model": tanks()}, "Give dt"),
        (lambda: {"model": tanks(), "dt": -1}, "positive"),
        (lambda: {"estimator": ekf(), "dt": 1}, "has its own"),
        (lambda: {"model": Valve()}, "compile"),
        (lambda: {"controller": ekf()}, "got a EKF"),
        (lambda: {"model": lag(), "dt": 1, "name": "../a; rm"}, "'a_rm'"),
        (lambda: {"model": lag(), "dt": 1, "name": "check"}, "clash"),
    ],
)
def test_refusals_name_the_remedy_and_write_nothing(arguments, message, tmp_path):
    with pytest.raises(ModelError, match=message):
        export_c(tmp_path / "out", **arguments())
    assert not (tmp_path / "out").exists()


def test_an_export_needs_no_compiler_and_replaces_only_its_own_untouched_files(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    (tmp_path / "notes.txt").write_text("mine")
    export_c(tmp_path, model=lag(), dt=1.0, name="a")
    first = contents(tmp_path)
    export_c(tmp_path, model=lag(), dt=2.0, name="a")
    assert contents(tmp_path) != first
    export_c(tmp_path, model=lag(), dt=1.0, name="a")
    assert contents(tmp_path) == first

    with pytest.raises(DataError, match="holds the export 'a'"):
        export_c(tmp_path, model=lag(), dt=1.0, name="b")
    (tmp_path / "example.c").write_text("edited")
    with pytest.raises(DataError, match=r"'example\.c'.*edited"):
        export_c(tmp_path, model=lag(), dt=2.0, name="a")
    assert contents(tmp_path) == first | {"example.c": b"edited"}


@pytest.mark.parametrize("obstacle", ["file", "folder", "link", "manifest", "newer"])
def test_nothing_is_written_if_something_else_is_in_the_way(obstacle, tmp_path):
    newer = json.dumps({"format": "flowsheet export", "version": 2})
    {
        "file": lambda: (tmp_path / "Makefile").write_text("mine"),
        "folder": lambda: (tmp_path / "Makefile").mkdir(),
        "link": lambda: (tmp_path / "Makefile").symlink_to(tmp_path / "elsewhere"),
        "manifest": lambda: (tmp_path / folder.MANIFEST).write_text("{"),
        "newer": lambda: (tmp_path / folder.MANIFEST).write_text(newer),
    }[obstacle]()
    with pytest.raises(DataError):
        folder.write_files(tmp_path, "a", {"a.h": "header", "Makefile": "rules"})
    assert len(list(tmp_path.iterdir())) == 1


def test_an_interrupted_export_can_be_repeated(tmp_path, monkeypatch):
    folder.write_files(tmp_path, "a", {"a.h": "1", "a.c": "1"})
    write = folder.write_atomically
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(folder, "write_atomically", lambda path, text: write(path, text) if path.name == "a.h" else 1 / 0)
        folder.write_files(tmp_path, "a", {"a.h": "2", "a.c": "2"})
    folder.write_files(tmp_path, "a", {"a.h": "3", "a.c": "3"})
    assert (tmp_path / "a.c").read_text() == (tmp_path / "a.h").read_text() == "3"
