"""Find a case file and load it."""

import os
from pathlib import Path

from flowsheet_cli.cases.case import Case
from flowsheet_cli.common.catalog import examples
from flowsheet_cli.common.shadowing import require_own_packages, warn_of_namesakes


def load_case(case: str | os.PathLike[str], *, parameters: str | os.PathLike[str] | None = None) -> Case:
    """Run a case file, given its path or the name of a bundled one.

    `parameters` is a saved fit. Its values and noise levels replace those of the plant, estimator and controller.
    """
    require_own_packages()
    from flowsheet_cli.cases.case_file import read_case

    path = find_case(os.fspath(case))
    warn_of_namesakes(path.parent)
    return read_case(path, parameters)


def find_case(name: str) -> Path:
    """The user's own file comes before a bundled case of the same name."""
    from flowsheet import DataError
    from flowsheet.common.names import nearest

    bundled, stem = examples(), name.removesuffix(".py")
    if os.path.isfile(f"{stem}.py"):
        return Path(f"{stem}.py").absolute()
    if stem in bundled:
        return bundled[stem]
    if os.path.exists(name):
        raise DataError(f"{name} is not a case. A case is a Python file, and comes before the log on the command line.")
    close = nearest(Path(stem).name, [*bundled, *(path.stem for path in Path().glob("*.py"))])
    hint = f"Did you mean {close[0]!r}? " if close else ""
    raise DataError(f"There is no file or bundled case {name!r}. {hint}`flowsheet list` names the bundled cases.")
