"""The flags of `flowsheet live` and `flowsheet serve`. Each imports its work only when it runs."""

from pathlib import Path
from typing import Annotated

from typer import Context, Option

from flowsheet_cli.options import CaseName, Parameters

Speed = Annotated[float, Option(metavar="FACTOR", help="How many times faster than real time the served plant runs.")]


def live(
    context: Context,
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
    from flowsheet_cli.live.cases import live_case

    link = {"certificate": certificate, "key": key, "trust": trust, "user": user, "insecure": insecure}
    options = {"write": write, "timeout": timeout, "duration": duration, "speed": speed}
    live_case([case, *context.args], parameters, endpoint, link, options, output)


def serve(
    case: CaseName,
    port: Annotated[int, Option(min=0, max=65535, metavar="N", help="0 takes any free one.")] = 4840,
    speed: Speed = 1.0,
    parameters: Parameters = None,
) -> None:
    """Offer a case's simulated plant as an OPC UA server on this machine."""
    from flowsheet_cli.live.cases import serve_case

    serve_case(case, parameters, port, speed)
