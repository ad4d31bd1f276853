"""Keep solvers' messages off the terminal."""

import io
from contextlib import AbstractContextManager, redirect_stderr


def quiet() -> AbstractContextManager[object]:
    """Drop the warnings of CasADi and its SUNDIALS solvers, which it writes to Python's `sys.stderr`."""
    return redirect_stderr(io.StringIO())
