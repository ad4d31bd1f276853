"""What the benchmarks share: fresh processes, memory, and tables."""

import os
import platform
import resource
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata, util
from multiprocessing import get_context
from pathlib import Path
from typing import Any

HAS_ACADOS = util.find_spec("acados_template") is not None


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """So that no cache in memory, and no earlier peak of memory, counts."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage also counts the parent's peak
        return next(int(line.split()[1]) for line in status.read_text().splitlines() if "VmHWM" in line) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def table(*headings: str) -> None:
    print()
    row(headings)
    print("|---" * len(headings) + "|")


def row(cells: Iterable[Any]) -> None:
    print("| " + " | ".join(short(cell) if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True)


def short(value: float) -> str:
    """Three significant digits, with no exponent."""
    return f"{float(f'{value:.3g}'):,.12g}"


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    processor = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.processor())
    installed = [name for name in ("casadi", "do-mpc", "filterpy") if util.find_spec(name.replace("-", "_"))]
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in installed)
    return f"{processor}, {os.cpu_count()} cores, one thread; Python {platform.python_version()}, {versions}"
