"""Choose how a program runs."""

import numpy as np
from numpy.typing import NDArray

from flowsheet.common.names import choose
from flowsheet.runtime.program import Program
from flowsheet.runtime.vm import Interpreter, Routine

BACKENDS = ("auto", "vm", "c")


def load(program: Program, data: NDArray[np.float64], backend: str) -> tuple[str, dict[str, Routine]]:
    """The backend taken ("vm" or "c"), and each routine as a function that works on `data` in place."""
    choose("backend", backend, BACKENDS)
    interpreter = Interpreter(program, data)
    return "vm", {name: interpreter.bind(operations) for name, operations in program.routines.items()}
