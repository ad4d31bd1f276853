"""Find out whether something else has taken one of our short import names."""

import logging
from importlib.util import find_spec
from pathlib import Path

from flowsheet_cli.common.catalog import HOME, PACKAGES
from flowsheet_cli.common.mistakes import CommandError


def require_own_packages() -> None:
    """Raise if importing one of the names would load a user's file or another distribution. Nothing is imported."""
    for name, signature in PACKAGES.items():
        spec, ours = find_spec(name), HOME / name / "__init__.py"
        if spec is None or spec.origin is None:
            raise CommandError(f"The package {name!r}, a part of flowsheet, is missing. Install flowsheet again.")
        if (found := Path(spec.origin).resolve()) != ours.resolve():
            raise CommandError(
                f"flowsheet's package {name!r} is shadowed by {found.parent if spec.parent else found}. "
                "Rename that if it is yours, or give flowsheet an environment of its own."
            )
        if signature.encode() not in ours.read_bytes():
            raise CommandError(
                f"flowsheet's package {name!r} is shadowed: another package has been installed over it in "
                f"{ours.parent}. Give flowsheet an environment of its own."
            )


def warn_of_namesakes(folder: Path) -> None:
    """The command looks in a case's folder last, but Python looks there first when it runs a script."""
    for name in PACKAGES:
        for path in (folder / f"{name}.py", folder / name / "__init__.py"):
            if path.is_file() and folder.resolve() != HOME:
                logging.getLogger("flowsheet").warning(
                    "%s has the name of flowsheet's package %r. This command passes over it, but it shadows the "
                    "package for any script in that folder. Rename it.",
                    path,
                    name,
                )
