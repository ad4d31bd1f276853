"""Run a program as compiled C. Operations that need Python run between the compiled pieces."""

import ctypes
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from flowsheet.codegen.building import load_library
from flowsheet.codegen.toolchain import find_compiler
from flowsheet.program.operations import Host, Operation, Repeat, Solve, walk
from flowsheet.program.program import Program
from flowsheet.runtime.vm import Interpreter, Routine, in_order, repeat


def compile_routines(program: Program, data: NDArray[np.float64]) -> dict[str, Routine]:
    """Each routine as a function that works on `data` in place. Raises CompilerError if no compiler works."""
    compiler = find_compiler()
    pieces = {tuple(map(id, piece)): piece for operations in program.routines.values() for piece in _pieces(operations)}
    names = {key: f"piece{number}" for number, key in enumerate(pieces)}
    library, work_size = load_library(compiler, program, {names[key]: piece for key, piece in pieces.items()})
    # These pointers keep their arrays alive. With no `argtypes`, ctypes passes them on with the least work.
    pointers = [array.ctypes.data_as(ctypes.c_void_p) for array in (data, np.zeros(work_size))]
    interpreter = Interpreter(program, data)

    def bind(operations: Sequence[Operation]) -> Routine:
        parts: list[Routine] = []
        for in_python, group in groupby(operations, _needs_python):
            if in_python:
                parts += map(bind_in_python, group)
            else:
                function = library[names[tuple(map(id, group))]]
                function.restype = None
                parts.append(partial(function, *pointers))
        return in_order(parts)

    def bind_in_python(operation: Operation) -> Routine:
        if isinstance(operation, Repeat):
            return partial(repeat, data[program.slots[operation.flag].span], operation.limit, bind(operation.body))
        return interpreter.bind([operation])

    return {name: bind(operations) for name, operations in program.routines.items()}


def _needs_python(operation: Operation) -> bool:
    return any(
        isinstance(part, Host) or (isinstance(part, Solve) and part.solver != "auto") for part in walk([operation])
    )


def _pieces(operations: Sequence[Operation]) -> Iterator[tuple[Operation, ...]]:
    """The longest runs of operations that C can do alone."""
    for in_python, group in groupby(operations, _needs_python):
        run = tuple(group)
        if not in_python:
            yield run
        for operation in run:
            if in_python and isinstance(operation, Repeat):
                yield from _pieces(operation.body)
