"""`flowsheet live` and `flowsheet serve`: from a case and flags to a live run or a server."""

import asyncio
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flowsheet.common.errors import ModelError
from flowsheet.loop.loop import Loop
from flowsheet_cli.cases.case import Case
from flowsheet_cli.cases.loading import load_case
from flowsheet_cli.live.driver import Driver
from flowsheet_cli.live.folder import LOG
from flowsheet_cli.live.opcua import OpcUa
from flowsheet_cli.live.runner import run_live
from flowsheet_cli.live.server import PlantServer, usual_nodes
from flowsheet_cli.output.terminal import say


def live_case(
    arguments: list[str],
    parameters: Path | None,
    endpoint: str | None,
    link: Mapping[str, Any],
    options: Mapping[str, Any],
    output: Path | None,
) -> None:
    if len(arguments) > 1 or "://" in arguments[0]:  # the usual complaint would repeat an address and its password
        raise ModelError("`flowsheet live` takes one case. Give the server as --endpoint opc.tcp://HOST:PORT.")
    case = load_case(arguments[0], parameters=parameters)
    loop = _loop(case, "live")
    driver = _driver(case, loop, endpoint, link)
    folder = output or Path("results", f"{case.name}-live")
    say(f"{'Writing to the plant' if options['write'] else 'Advising only'}. The log is {folder / LOG}. Ctrl+C stops.")
    aims = {name: case.scenario[name] for name in ("setpoints", "preview") if name in case.scenario}
    run_live(loop, driver, path=folder, **aims, **options, report=say)


def serve_case(name: str, parameters: Path | None, port: int, speed: float) -> None:
    case = load_case(name, parameters=parameters)
    loop = _loop(case, "serve")
    server = PlantServer(loop, case.scenario, case.nodes or usual_nodes(loop, case.scenario), speed)

    def announce(endpoint: str) -> None:
        for tag, node in server.nodes.texts.items():
            say(f"{tag}: {node}")
        pace = f" --speed {speed:g}" * (speed != 1)
        say(f"Serving at {endpoint}. Ctrl+C stops. Try: flowsheet live {name} --endpoint {endpoint}{pace}")

    with server.clock.stopped_by_signals():
        asyncio.run(server.run(port, announce))


def _loop(case: Case, command: str) -> Loop:
    if case.estimator is None:
        case._require("controller", command)
    return case.loop()


def _driver(case: Case, loop: Loop, endpoint: str | None, link: Mapping[str, Any]) -> Driver:
    if endpoint is None:
        if case.driver is None:
            raise ModelError("Name the server with --endpoint opc.tcp://HOST:PORT, or give the case a `driver`.")
        if flags := [f"--{flag}" for flag, value in link.items() if value]:
            raise ModelError(f"{flags[0]} goes with --endpoint. It would have no effect on the case's own driver.")
        return case.driver
    return OpcUa(endpoint, case.nodes or usual_nodes(loop, case.scenario), **link)
