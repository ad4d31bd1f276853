"""The `flowsheet` command: case files, reports and the live runner."""

# Nothing heavy is imported here or by these modules, so that `flowsheet --help` is quick.
from flowsheet_cli.cases.case import Case
from flowsheet_cli.cases.loading import load_case
from flowsheet_cli.cases.study import Claim, Section
from flowsheet_cli.entry import main

__all__ = ["Case", "Claim", "Section", "load_case", "main"]
