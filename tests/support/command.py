"""Run the `flowsheet` command in this process."""

import contextlib
import io
from dataclasses import dataclass

from flowsheet_cli import main


@dataclass
class Outcome:
    code: int
    out: str
    err: str


def flowsheet(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main([str(argument) for argument in arguments])
    return Outcome(code, out.getvalue(), err.getvalue())
