"""Run an estimator and a controller beside a real plant."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flowsheet_cli.live.driver import Driver
    from flowsheet_cli.live.opcua import OpcUa
    from flowsheet_cli.live.runner import run_live

__all__ = ["Driver", "OpcUa", "run_live"]

_HOMES = {"Driver": "driver", "OpcUa": "opcua", "run_live": "runner"}


def __getattr__(name: str) -> Any:
    # On use, because `flowsheet --help` passes through this package.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
