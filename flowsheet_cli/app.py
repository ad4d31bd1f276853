"""The commands and their flags. Each imports its work only when it runs."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from flowsheet_cli.arguments.options import (
    CaseName,
    Columns,
    Inputs,
    Output,
    Overwrite,
    Parameters,
    Speed,
    Validation,
    ValidationColumns,
    with_reading_flags,
)

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
app.info.context_settings = {"help_option_names": ["-h", "--help"], "max_content_width": 120}


def _print_version(asked: bool) -> None:
    if asked:
        from flowsheet_cli.common.catalog import version

        print(f"flowsheet {version()}")
        raise typer.Exit


@app.callback()
def _before_each(
    context: typer.Context,
    version: Annotated[bool, Option("--version", callback=_print_version, help="Print the version.")] = False,
    traceback: Annotated[bool, Option("--traceback", help="Show where an error arose.")] = False,
) -> None:
    """Simulate, fit, estimate, control and export process models. Start with `flowsheet run evaporator`."""
    from flowsheet_cli.common.shadowing import require_own_packages
    from flowsheet_cli.output.terminal import reporting_warnings

    require_own_packages()
    context.with_resource(reporting_warnings())


@app.command("list")
def list_cases() -> None:
    """Name the bundled cases."""
    from flowsheet_cli.commands.listing import list_cases

    list_cases()


@app.command()
def new(
    name: Annotated[Path, Argument(metavar="NAME", help="The file to write; .py is added.")],
    source: Annotated[str | None, Option("--from", metavar="CASE", help="Copy this bundled case instead.")] = None,
) -> None:
    """Write a commented starter case."""
    from flowsheet_cli.commands.new import new

    new(name, source)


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


@app.command()
@with_reading_flags
def estimate(
    case: CaseName,
    log: Annotated[Path, Argument(metavar="LOG", help="A CSV, text or .xlsx file; a.csv+b.csv joins two.")],
    parameters: Parameters = None,
    ahead: Annotated[str | None, Option(metavar="TIME", help="How far to predict, to test the estimates.")] = None,
    columns: Columns = None,
    inputs: Inputs = None,
    validation: Validation = None,
    validation_columns: ValidationColumns = None,
    output: Output = None,
    overwrite: Overwrite = False,
    **reading: Any,
) -> None:
    """Run a case's estimator through a log."""
    from flowsheet_cli.arguments.logs import LogFlags
    from flowsheet_cli.commands.estimate import estimate

    flags = LogFlags(columns, inputs, validation, validation_columns, reading)
    estimate(case, log, parameters, ahead, flags, output, overwrite)


@app.command()
@with_reading_flags
def fit(
    case: CaseName,
    logs: Annotated[
        list[Path], Argument(metavar="LOG", help="CSV, text or .xlsx files, an experiment each; a.csv+b.csv joins two.")
    ],
    parameters: Parameters = None,
    free: Annotated[list[str] | None, Option(metavar="NAME", help="A parameter to fit.")] = None,
    sensors: Annotated[list[str] | None, Option(metavar="NAME", help="A measured variable to follow.")] = None,
    process_noise: Annotated[
        list[str] | None, Option(metavar="NAME", help="A state or input whose noise to fit.")
    ] = None,
    loss: Annotated[str | None, Option(metavar="NAME", help="squares; or against outliers, huber or cauchy.")] = None,
    segments: Annotated[int | None, Option(min=1, metavar="N", help="Cut each log up, for an unstable plant.")] = None,
    starts: Annotated[int | None, Option(min=1, metavar="N", help="Try so many first guesses.")] = None,
    columns: Columns = None,
    inputs: Inputs = None,
    validation: Validation = None,
    validation_columns: ValidationColumns = None,
    output: Output = None,
    overwrite: Overwrite = False,
    **reading: Any,
) -> None:
    """Fit a case's model to one or several logs."""
    from flowsheet_cli.arguments.flags import names_in
    from flowsheet_cli.arguments.logs import LogFlags
    from flowsheet_cli.commands.fit import fit

    names = {"parameters": names_in(free), "sensors": names_in(sensors), "process_noise": names_in(process_noise)}
    changes = {**names, "loss": loss, "segments": segments, "starts": starts}
    flags = LogFlags(columns, inputs, validation, validation_columns, reading)
    fit(case, logs, parameters, changes, flags, output, overwrite)


@app.command()
def export(
    case: CaseName,
    parameters: Parameters = None,
    name: Annotated[
        str | None, Option("--name", metavar="PREFIX", help="Starts each C symbol. By default the case's.")
    ] = None,
    only: Annotated[list[str] | None, Option(metavar="PART", help="model, estimator or controller.")] = None,
    output: Annotated[Path | None, Option("--output", "-o", metavar="FOLDER", help="By default build/NAME.")] = None,
) -> None:
    """Write a case's model, estimator and controller as C."""
    from flowsheet_cli.commands.export import export

    export(case, parameters, name, only, output)


@app.command(context_settings={"allow_extra_args": True})
def live(
    context: typer.Context,
    case: CaseName,
    endpoint: Annotated[str | None, Option(metavar="URL", help="The server: opc.tcp://HOST:PORT.")] = None,
    write: Annotated[bool, Option("--write", help="Write the moves and a heartbeat. Without it, only advise.")] = False,
    timeout: Annotated[
        str | None, Option(metavar="TIME", help="Stop writing after so long without good data. By default 5 samples.")
    ] = None,
    duration: Annotated[str | None, Option(metavar="TIME", help="End after so long: 600, '2 h'.")] = None,
    speed: Speed = 1.0,
    parameters: Parameters = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FOLDER", help="To log and resume in. By default results/NAME-live."),
    ] = None,
    certificate: Annotated[Path | None, Option(metavar="FILE", help="Your certificate, to sign and encrypt.")] = None,
    key: Annotated[Path | None, Option(metavar="FILE", help="Its private key.")] = None,
    trust: Annotated[Path | None, Option(metavar="FILE", help="The server's certificate. No other is taken.")] = None,
    user: Annotated[str | None, Option(metavar="NAME", help="Log in, with the password in FLOWSHEET_PASSWORD.")] = None,
    insecure: Annotated[bool, Option("--insecure", help="Allow an unencrypted link to another machine.")] = False,
) -> None:
    """Run a case's estimator and controller beside a real plant."""
    from flowsheet_cli.commands.live import live_case

    link = {"certificate": certificate, "key": key, "trust": trust, "user": user, "insecure": insecure}
    options = {"write": write, "timeout": timeout, "duration": duration, "speed": speed}
    live_case([case, *context.args], parameters, endpoint, link, options, output)


@app.command()
def serve(
    case: CaseName,
    port: Annotated[int, Option(min=0, max=65535, metavar="N", help="0 takes any free one.")] = 4840,
    speed: Speed = 1.0,
    parameters: Parameters = None,
) -> None:
    """Offer a case's simulated plant as an OPC UA server on this machine."""
    from flowsheet_cli.commands.live import serve_case

    serve_case(case, parameters, port, speed)
