"""The `flowsheet` command: case files, reports and the live runner."""

# Nothing heavy is imported here or by these modules, so that `flowsheet --help` is quick.
from flowsheet_cli.case import Case
from flowsheet_cli.entry import main
from flowsheet_cli.loading import load_case
from flowsheet_cli.study import Claim, Section

__all__ = ["Case", "Claim", "Section", "load_case", "main"]
