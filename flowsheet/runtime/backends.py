"""Choose how a program runs."""

import logging
import os

import numpy as np
from numpy.typing import NDArray

from flowsheet.common.errors import ModelError
from flowsheet.common.names import choose
from flowsheet.program.program import Program
from flowsheet.runtime.vm import Interpreter, Routine

BACKENDS = ("auto", "vm", "c")


def load(program: Program, data: NDArray[np.float64], backend: str) -> tuple[str, dict[str, Routine]]:
    """The backend taken ("vm" or "c"), and each routine as a function that works on `data` in place.

    "auto" is what FLOWSHEET_BACKEND says, or else "c" if that can be built.
    """
    if choose("backend", backend, BACKENDS) == "auto":
        backend = choose("FLOWSHEET_BACKEND", os.environ.get("FLOWSHEET_BACKEND") or "auto", BACKENDS)
    if backend != "vm":
        from flowsheet.codegen.toolchain import NoCompiler
        from flowsheet.runtime.compiled import compile_routines

        try:
            return "c", compile_routines(program, data)
        except ModelError as error:
            if backend == "c":
                raise ModelError(
                    f"backend='c' needs a working C compiler, but {error}. Install gcc or clang, or use backend='vm'."
                ) from error
            level = logging.INFO if isinstance(error, NoCompiler) else logging.WARNING
            logging.getLogger("flowsheet").log(level, "Running without compiled code, which is slower: %s.", error)
    interpreter = Interpreter(program, data)
    return "vm", {name: interpreter.bind(operations) for name, operations in program.routines.items()}
