"""`flowsheet list`."""

import ast

from flowsheet_cli.common.catalog import examples, title_of
from flowsheet_cli.output.grids import Grid
from flowsheet_cli.output.terminal import say, show


def list_cases() -> None:
    """The cases are only parsed, never run."""
    rows = [[name, title_of(ast.parse(path.read_bytes(), str(path)))] for name, path in examples().items()]
    show(Grid("", ["case", "what it is"], rows))
    say("Run one with `flowsheet run CASE`, or copy it with `flowsheet new NAME --from CASE`.")
