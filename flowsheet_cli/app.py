"""The commands and their flags. Each imports its work only when it runs."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from flowsheet_cli.options import CaseName, Output, Overwrite, Parameters

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
app.info.context_settings = {"help_option_names": ["-h", "--help"]}


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"flowsheet {version('flowsheet')}")
        raise typer.Exit


@app.callback()
def _before_each(
    context: typer.Context,
    version: Annotated[bool, Option("--version", callback=_print_version, help="Print the version.")] = False,
    traceback: Annotated[bool, Option("--traceback", help="Show where an error arose.")] = False,
) -> None:
    """Simulate, fit, estimate, control and export process models. Start with `flowsheet run evaporator`."""
    from flowsheet_cli.shadowing import require_own_packages
    from flowsheet_cli.terminal import reporting_warnings

    require_own_packages()
    context.with_resource(reporting_warnings())


@app.command("list")
def list_cases() -> None:
    """Name the bundled cases."""
    from flowsheet_cli.commands.listing import list_cases

    list_cases()


@app.command()
def check(
    case: CaseName,
    parameters: Parameters = None,
    drawing: Annotated[Path | None, Option(metavar="FILE", help="Also write the flowsheet to this SVG file.")] = None,
    full: Annotated[bool, Option("--full", help="Print every line of a large model.")] = False,
) -> None:
    """Compile a case, and print its flowsheet and equations."""
    from flowsheet_cli.commands.check import check

    check(case, parameters, drawing, full)


@app.command()
def run(
    case: CaseName,
    parameters: Parameters = None,
    duration: Annotated[str | None, Option(metavar="TIME", help="In place of the scenario's: 600, '2 h'.")] = None,
    seed: Annotated[int | None, Option(min=0, metavar="N", help="In place of the scenario's.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run ensembles on this Dask scheduler.")] = None,
    output: Output = None,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a case's scenario, or run its study."""
    from flowsheet_cli.commands.run import run

    run(case, parameters, {"duration": duration, "seed": seed}, scheduler, output, overwrite)
