"""Run the benchmarks, and print their tables in Markdown."""

import argparse
import os
import warnings
from importlib import import_module

PARTS = {
    "control": "control.steps",
    "estimation": "estimation.steps",
    "qp": "qp.solves",
    "setup": "control.set_up",
    "growth": "growth.sizes",
    "delay": "dead_time.lengths",
    "compiler": "compile_scaling.chains",
    "column": "column.trays",
    "log": "long_log.lengths",
    "live": "live_soak.samples",
    "command": "command.waits",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown part: {', '.join(unknown)}")
    # Before NumPy loads. The peers warn of their own versions.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", PYTHONWARNINGS="ignore")
    warnings.simplefilter("ignore")
    measuring = import_module("benchmarks.measuring")
    print(measuring.machine() + ("" if measuring.HAS_ACADOS else "; acados_template cannot be imported"))
    for part in parts:
        module, function = PARTS[part].split(".")
        getattr(import_module(f"benchmarks.{module}"), function)()


if __name__ == "__main__":
    main()
