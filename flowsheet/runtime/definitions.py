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

from flowsheet.common.errors import ModelError
from flowsheet.common.quiet import quiet
from flowsheet.runtime.straight_line import StraightLine, parse_straight_line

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
    return (files("flowsheet.runtime") / "c" / name).read_text(encoding="utf-8")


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
    # CasADi writes a function once for each time that it was built, so equal bodies are merged.
    bodies: dict[str, str] = {}
    same: dict[str, str] = {}
    straight: dict[str, StraightLine] = {}
    for name in [name for name in found if _GENERATED.fullmatch(name)]:
        body = found[name].text.partition("\n")[2].removesuffix("}")
        body = _GENERATED.sub(lambda match: same[match[0]], body)
        same[name] = bodies.setdefault(body, name)
        if same[name] == name:
            found[name] = _rewrite(name, body, straight)

    names = [same[name] for name in re.findall(r"int entry\d+\(.*\s*return (casadi_f\d+)\(", source)]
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
        raise ModelError(f"CasADi cannot write {function.name()!r} as C. Use backend='vm'.") from error
    source = generator.dump()
    if refusal := re.search(r"^\s*#error (.*)", source, re.MULTILINE):
        raise ModelError(f"CasADi cannot write this as C ({refusal[1]}). Use backend='vm'.")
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


def _rewrite(name: str, body: str, straight: dict[str, StraightLine]) -> Definition:
    """`straight` collects the straight-line functions, for the loops over them that come later."""
    head = f"{prototype(name)}\n{{\n{_MAY_BE_UNUSED}"
    if code := parse_straight_line(body):
        straight[name] = code
        return Definition(name, "straight", f"{head}{code.scalar()}}}", code.spare)
    callees = _GENERATED.findall(body)
    if len(callees) == 1 and callees[0] in straight and (packed := straight[callees[0]].packed(body)):
        return Definition(name, "straight", f"{head}{packed}}}", straight[callees[0]].spare)
    body = re.sub(r"(casadi_f\d+\([^()]*, )\w+\)", r"\1spare)", body)
    # CasADi sets some locals that it never reads.
    declared = "".join(re.findall(r"(?m)^  (?:const )?(?:double|int)\b(.*;)$", body))
    unread = "".join(f"  (void){local};\n" for local in re.findall(r"[ *](w_\w+|w\d+|wr\d+)[,;]", declared))
    return Definition(name, "loops", head + re.sub(r"  return 0;\n\Z", f"{unread}  return 0;\n", body) + "}")
