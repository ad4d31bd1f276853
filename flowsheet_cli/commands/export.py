"""`flowsheet export`."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from flowsheet import export_c
from flowsheet.common.names import choose
from flowsheet.export.text import prefix
from flowsheet_cli.arguments.flags import names_in
from flowsheet_cli.cases.loading import load_case
from flowsheet_cli.output.terminal import say, stage

_PARTS = ("model", "estimator", "controller")


def export(
    name: str, parameters: Path | None, symbol: str | None, only: Sequence[str] | None, output: Path | None
) -> None:
    """Export every part that the case has, or `only` those."""
    wanted = [choose("part", part, _PARTS) for part in names_in(only)]
    stage(f"Building {name}")
    case = load_case(name, parameters=parameters)
    present = [part for part in _PARTS if getattr(case, part)]
    parts = {part: case._require(part, "export") for part in wanted or present or ["plant"]}
    timed = case.estimator or case.controller
    dt = None if "model" not in parts else timed.dt if timed and case.dt is None else case.dt
    symbol = prefix(symbol, case.name)
    stage("Writing C, and recording its self-check")
    folder = export_c(output or Path("build") / symbol, dt=dt, name=symbol, **parts)
    say(f"Exported the {', '.join(parts)} to {folder}. The interface is {symbol}.h. To build and test it:")
    say(f"  make -C {shlex.quote(str(folder))} check")
