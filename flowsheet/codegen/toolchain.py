"""Find the C compiler, and run it."""

import os
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from flowsheet.common.errors import ModelError

# Never -ffast-math: NaN marks a missing value.
_FLAGS = ("-std=gnu99", "-fPIC", "-fno-math-errno", "-pipe", "-w")
_THIS_PROCESSOR = (("-march=native",), ("-mcpu=native",), ())
_PROBE_SECONDS = 60


class CompilerError(ModelError):
    """C code cannot be built. The message is a clause, to be put in a sentence."""


class NoCompiler(CompilerError):
    """None is installed and none was asked for, which is no fault."""


@dataclass(frozen=True)
class Compiler:
    """A gcc or clang. `identity` changes with its command, its flags, its version and the processor's features."""

    command: tuple[str, ...]
    identity: str

    def run(self, arguments: Sequence[str], folder: Path) -> None:
        _output([*self.command, *arguments], folder)


def find_compiler() -> Compiler:
    """The compiler that CC names, or else the first of cc, gcc and clang that works."""
    return _find(os.environ.get("CC", "").strip(), os.environ.get("PATH", os.defpath))


@cache
def _find(chosen: str, path: str) -> Compiler:
    try:
        candidates = [shlex.split(chosen, posix=os.name == "posix")] if chosen else [["cc"], ["gcc"], ["clang"]]
    except ValueError as error:
        raise CompilerError(f"CC={chosen!r} is not a command: {error}") from error
    failure = (
        CompilerError(f"CC={chosen!r} was not found") if chosen else NoCompiler("cc, gcc and clang are not on PATH")
    )
    for name, *options in candidates:
        if program := shutil.which(name, path=path):
            for processor in _THIS_PROCESSOR:
                command = (os.path.abspath(program), *_FLAGS, *processor, *options)
                try:
                    macros = _output([*command, "-dM", "-E", "-x", "c", os.devnull], timeout=_PROBE_SECONDS)
                except CompilerError as error:
                    failure = error
                else:
                    return Compiler(command, "\n".join([*command, *sorted(macros.splitlines())]))
    raise failure


def _output(command: Sequence[str], folder: Path | None = None, timeout: float | None = None) -> str:
    try:
        done = subprocess.run(
            command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", timeout=timeout
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise CompilerError(f"{command[0]} cannot be run: {error}") from error
    if done.returncode:
        raise CompilerError(f"{command[0]} failed: {done.stderr.strip()[:600] or f'exit status {done.returncode}'}")
    return done.stdout
