"""CasADi's generated C, taken apart into definitions and made fit for a library with no globals and no warnings.

Comments and strings are dropped on the way, so no name of a user's reaches the code.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.resources import files
from typing import Literal, NamedTuple

import casadi as ca

from flowsheet.codegen.straight_line import StraightLine, parse_straight_line
from flowsheet.common.errors import ModelError
from flowsheet.common.quiet import quiet

_PARAMETERS = "const double **arg, double **res, int *iw, double *w, double *spare"
_MAY_BE_UNUSED = "  (void)arg, (void)res, (void)iw, (void)w, (void)spare;\n"
_WORDS = {
    "casadi_real_min": "2.2250738585072014e-308",
    "casadi_real": "double",
    "casadi_int": "int",
    "casadi_inf": "HUGE_VAL",
    "casadi_nan": "NAN",
}
_WORD = re.compile("|".join(rf"{word}\b" for word in _WORDS))
_NAME = re.compile(r"casadi_\w+|CASADI_CAST")
_GENERATED = re.compile(r"casadi_f\d+")
_HEAD = re.compile(r"^(?:static )?(?:inline )?(?:const )?(?:void|double|int)[ *]+(casadi_\w+)([(\[])", re.MULTILINE)
_PRODUCT = re.compile(r"casadi_mtimes\(" + r"([^,;]+), (casadi_s\d+), " * 3 + r"w, 0\);")
_SOLVE = re.compile(r"casadi_qr_solve\((\w+, (?:[2-9]|\d\d+)), 0, (casadi_s\d+), ([^;]*), qr_w\);")
_BRACE = re.compile(r"[{}]")


@dataclass(frozen=True)
class Definition:
    """A function or table. A helper is static; the text of the other kinds has no storage class yet."""

    name: str
    kind: Literal["helper", "straight", "loops"]
    text: str
    spare: int = 0  # doubles that stand in for null arguments

    @cached_property
    def needs(self) -> list[str]:
        return [name for name in names_in(self.text) if name != self.name]


Definitions = Mapping[str, Definition]


class Sizes(NamedTuple):
    """The lengths of the arrays that a generated function takes."""

    arguments: int
    results: int
    integers: int
    work: int


def names_in(text: str) -> list[str]:
    """The definitions that a piece of C may refer to."""
    return sorted(set(_NAME.findall(text)))


def c_file(name: str) -> str:
    """One of the hand-written C files."""
    folder = files("flowsheet.solvers") if name == "qp.c" else files("flowsheet.codegen") / "c"
    return (folder / name).read_text(encoding="utf-8")


def prototype(name: str) -> str:
    """The head of a generated function."""
    return f"int {name}({_PARAMETERS})"


def translate(functions: Sequence[ca.Function]) -> tuple[list[str], Definitions, list[Sizes]]:
    """The C name of each function, every definition that they need (callees first), and each function's sizes."""
    source = _generate(functions)
    found = {
        name: Definition(name, "helper", text if text.startswith(("static", "#")) else f"static {text}")
        for name, text in (*_split(source), *_split(c_file("helpers.h")))
    }
    rewriter = _Rewriter(found)
    for name in [name for name in found if _GENERATED.fullmatch(name)]:
        rewriter.add(name, found[name].text.partition("\n")[2].removesuffix("}"))

    names = [rewriter.same[name] for name in re.findall(r"int entry\d+\(.*\s*return (casadi_f\d+)\(", source)]
    works = re.findall(r"int entry\d+_work\(.*" + r"\s*if .* = (\d+);" * 4, source)
    definitions = {definition.name: definition for definition in reachable(names, found)}
    return names, definitions, [Sizes(*map(int, work)) for work in works]


def reachable(names: Iterable[str], definitions: Definitions, *, helpers_only: bool = False) -> list[Definition]:
    """The named definitions and what they need, callees first."""
    ordered: dict[str, Definition] = {}

    def visit(name: str) -> None:
        if name in definitions and name not in ordered and not (helpers_only and definitions[name].kind != "helper"):
            for need in definitions[name].needs:
                visit(need)
            ordered[name] = definitions[name]

    for name in names:
        visit(name)
    return list(ordered.values())


def _generate(functions: Sequence[ca.Function]) -> str:
    generator = ca.CodeGenerator("unit", {"casadi_int": "int", "verbose": False})
    try:
        with quiet():
            for index, function in enumerate(functions):
                generator.add(_entry(f"entry{index}", function))
    except RuntimeError as error:
        raise ModelError(f"CasADi cannot write {function.name()!r} as C") from error
    source = generator.dump()
    if refusal := re.search(r"^\s*#error (.*)", source, re.MULTILINE):
        raise ModelError(f"CasADi cannot write this as C: {refusal[1]}")
    return _WORD.sub(lambda match: _WORDS[match[0]], re.sub(r"(?s)/\*.*?\*/", "", source))


def _entry(name: str, function: ca.Function) -> ca.Function:
    """The function under another name, since those of different functions may clash."""
    if function.is_a("SXFunction"):
        arguments = function.sx_in()
        return ca.Function(name, arguments, function.call(arguments))
    arguments = function.mx_in()
    return ca.Function(name, arguments, function.call(arguments, function.is_a("MXFunction"), False))


def _split(source: str) -> Iterator[tuple[str, str]]:
    """The name and text of each function, table and function-like macro."""
    for macro in re.finditer(r"^#define (casadi_\w+|CASADI_CAST)\(.*", source, re.MULTILINE):
        yield macro[1], macro[0]
    for head in _HEAD.finditer(source):
        depth = 0
        for brace in _BRACE.finditer(source, head.end()):
            depth += 1 if brace[0] == "{" else -1
            if not depth:
                yield head[1], source[head.start() : brace.end()] + (";" if head[2] == "[" else "")
                break


class _Rewriter:
    """Replaces generated functions in `definitions`, given callees first.

    CasADi writes a function once for each time that it was built, so equal bodies are merged: `same` has the one kept.
    """

    def __init__(self, definitions: dict[str, Definition]) -> None:
        self.same: dict[str, str] = {}
        self._definitions = definitions
        self._by_body: dict[str, str] = {}
        self._straight: dict[str, StraightLine] = {}

    def add(self, name: str, body: str) -> None:
        body = _GENERATED.sub(lambda match: self.same[match[0]], body)
        self.same[name] = self._by_body.setdefault(body, name)
        if self.same[name] != name:
            return
        if code := parse_straight_line(body):
            self._straight[name] = code
            self._define_in_parts(name, code.scalar(), code.spare)
        else:
            self._define(name, "loops", *self._with_sparse_kernels(self._in_packs(name, body) or _tidied(body)))

    def _with_sparse_kernels(self, body: str) -> tuple[str, int]:
        """Put in our helpers that work on several dense columns at once. Also gives the `spare` that they need."""

        def product(call: re.Match[str]) -> str:
            x, pattern, y, y_pattern, z, z_pattern = call.groups()
            if not (self._shape(y_pattern)[2] and self._shape(z_pattern)[2]):
                return call[0]
            return f"casadi_sparse_times_dense({x}, {pattern}, {y}, {self._shape(y_pattern)[1]}, {z});"

        spare = max((8 * self._shape(call[2])[0] for call in _SOLVE.finditer(body)), default=0)
        return _SOLVE.sub(r"casadi_solve_in_packs(\1, \2, \3, spare);", _PRODUCT.sub(product, body)), spare

    def _shape(self, pattern: str) -> tuple[int, int, bool]:
        """The rows and columns in a table of sparsity, and whether it is dense."""
        entries = self._definitions[pattern].text.partition("{")[2].rstrip("};").split(",")
        rows, columns = int(entries[0]), int(entries[1])
        return rows, columns, len(entries) == 3 + columns + rows * columns

    def _define_in_parts(self, name: str, bodies: list[str], spare: int) -> None:
        names = [f"{name}_{number}" for number in range(len(bodies))] if len(bodies) > 1 else [name]
        for part, body in zip(names, bodies, strict=True):
            self._define(part, "straight", body, spare)
        if len(bodies) > 1:
            calls = "".join(f"  {part}(arg, res, iw, w, spare);\n" for part in names)
            self._define(name, "straight", f"{calls}  return 0;\n")

    def _in_packs(self, name: str, body: str) -> str | None:
        """Loops over different numbers of columns share one function."""
        callees = _GENERATED.findall(body)
        code = self._straight.get(callees[0]) if len(callees) == 1 else None
        if not code or not (packed := code.packed(body)):
            return None
        shared = self._by_body.setdefault(packed[0], f"{name}_packs")
        self._define(shared, "straight", packed[0], code.spare)
        return f"  int columns = {packed[1]};\n  return {shared}(arg, res, &columns, w, spare);\n"

    def _define(self, name: str, kind: Literal["straight", "loops"], body: str, spare: int = 0) -> None:
        self._definitions[name] = Definition(name, kind, f"{prototype(name)}\n{{\n{_MAY_BE_UNUSED}{body}}}", spare)


def _tidied(body: str) -> str:
    """Pass `spare` on in place of CasADi's `mem`, and mend what compilers would warn about."""
    body = body.replace("casadi_copy(0, 0, 0+ i*0);", "")  # repeats an empty matrix, with an integer for a pointer
    body = re.sub(r"(casadi_f\d+\([^()]*, )\w+\)", r"\1spare)", body)
    # Some locals are set and never read.
    declared = "".join(re.findall(r"(?m)^  (?:const )?(?:double|int)\b(.*;)$", body))
    unread = "".join(f"  (void){local};\n" for local in re.findall(r"[ *](w_\w+|w\d+|wr\d+)[,;]", declared))
    return re.sub(r"  return 0;\n\Z", f"{unread}  return 0;\n", body)
