"""Compile a program's C, or take it from the cache, and load it."""

import ctypes
import hashlib
import json
import os
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

import casadi as ca

from flowsheet.codegen.cache import cache_folder, cached, store, stored
from flowsheet.codegen.definitions import c_file
from flowsheet.codegen.source import Source
from flowsheet.codegen.toolchain import Compiler, CompilerError
from flowsheet.program.operations import Call, Operation, walk
from flowsheet.program.program import Program

_UNIT_LENGTH = 60_000  # characters, or about half a second of compiling
_LOOP_FLAGS = ("-O2", "-ftree-vectorize", "-ffp-contract=fast")
# On straight-line code -O2 takes longer and gains nothing.
_STRAIGHT_FLAGS = ("-O1",)
_MOST_WORKERS = 8

_Unit = tuple[tuple[str, ...], str]  # flags and text

_libraries: dict[tuple[str, str], ctypes.CDLL] = {}  # by compiler and digest


def load_library(
    compiler: Compiler, program: Program, pieces: dict[str, tuple[Operation, ...]]
) -> tuple[ctypes.CDLL, int]:
    """The loaded code, and the size of its work array."""
    recipe = "" if program.compiled else compiler.identity + _recipe(program, pieces)
    if recipe and (known := stored(recipe)) is not None:
        program.compiled = tuple(json.loads(known))
    if program.compiled:
        digest, work_size = program.compiled
        key = (compiler.identity, digest)
        if key not in _libraries and (content := stored("\n".join(key))) is not None:
            _libraries[key] = _load(content)
        if key in _libraries:
            return _libraries[key], work_size
    source = Source(program, pieces)
    units = [(_STRAIGHT_FLAGS if straight else _LOOP_FLAGS, text) for straight, text in source.units(_UNIT_LENGTH)]
    units += [(_LOOP_FLAGS, c_file(name)) for name in source.kernels]
    digest = hashlib.sha256(f"{c_file('kernels.h')}{units}".encode()).hexdigest()
    key = (compiler.identity, digest)
    content = cached("\n".join(key), partial(_build, compiler, units))
    if key not in _libraries:
        _libraries[key] = _load(content)
    program.compiled = (digest, source.work_size)
    if recipe:
        store(recipe, json.dumps(program.compiled).encode())
    return _libraries[key], source.work_size


def _recipe(program: Program, pieces: dict[str, tuple[Operation, ...]]) -> str:
    """All that decides a program's C, which is far quicker to write down than that C."""
    functions = ca.StringSerializer()
    functions.pack([one.function for piece in pieces.values() for one in walk(piece) if isinstance(one, Call)])
    places = [(slot.name, slot.offset, slot.size) for slot in program.slots.values()]
    return f"{_generator()}\n{places}\n{pieces}\n{functions.encode()}"


@cache
def _generator() -> str:
    """A digest of the code that writes the C."""
    package = Path(__file__).parents[1]
    paths = [path for part in ("codegen", "solvers") for path in sorted((package / part).rglob("*.*"))]
    texts = [path.read_bytes() for path in paths if path.suffix in (".py", ".c", ".h")]
    return ca.CasadiMeta.version() + hashlib.sha256(b"".join(texts)).hexdigest()


def _build(compiler: Compiler, units: Sequence[_Unit]) -> bytes:
    try:
        with tempfile.TemporaryDirectory(prefix="flowsheet-") as name:
            folder = Path(name)
            (folder / "kernels.h").write_text(c_file("kernels.h"), encoding="utf-8")
            longest_first = sorted(units, key=lambda unit: -len(unit[1]))
            with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_WORKERS)) as pool:
                objects = list(pool.map(partial(_compile, compiler, folder), range(len(units)), longest_first))
            compiler.run(["-shared", *objects, "-lm", "-o", "library.so"], folder)
            return (folder / "library.so").read_bytes()
    except OSError as error:
        raise CompilerError(f"the build failed: {error}") from error


def _compile(compiler: Compiler, folder: Path, number: int, unit: _Unit) -> str:
    """The object file's name. Objects are kept too, as programs share the kernels and often more."""
    (flags, text), target = unit, folder / f"{number}.o"
    description = f"{compiler.identity}\n{c_file('kernels.h')}\n{flags}\n{text}"
    if (content := stored(description)) is None:
        (folder / f"{number}.c").write_text(text, encoding="utf-8")
        compiler.run([*flags, "-c", f"{number}.c", "-o", target.name], folder)
        store(description, target.read_bytes())
    else:
        target.write_bytes(content)
    return target.name


def _load(content: bytes) -> ctypes.CDLL:
    """Load a private copy, so that nothing done to the cache later can reach this process."""
    failures = []
    for parent in (None, cache_folder()):  # the temporary folder may be mounted without the right to execute
        try:
            with tempfile.TemporaryDirectory(prefix="flowsheet-", dir=parent, ignore_cleanup_errors=True) as folder:
                path = Path(folder) / "flowsheet.so"
                path.write_bytes(content)
                return ctypes.CDLL(str(path))
        except OSError as error:
            failures.append(error)
    raise CompilerError(f"its code cannot be loaded: {failures[0]}")
