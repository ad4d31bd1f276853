"""Where the packages and the bundled cases are."""

import ast
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]

HOME = _PACKAGE.parent
# Each import name that can be shadowed, with a name that only our own package has in its `__init__.py`.
PACKAGES = {"flowsheet": "export_c", "library": "StirredReactor", "estimators": "ConstrainedEKF", "mpc": "LinearMPC"}
# A wheel has them inside this package; a checkout and an editable install, beside it.
EXAMPLES = _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else HOME / "examples"


def examples() -> dict[str, Path]:
    """The bundled cases by name. A file that starts with an underscore is a helper of theirs."""
    return {path.stem: path for path in sorted(EXAMPLES.glob("*.py")) if not path.name.startswith("_")}


def title_of(tree: ast.Module) -> str:
    """The first line of a case's docstring."""
    return (ast.get_docstring(tree) or "").partition("\n")[0].removesuffix(".")


def version() -> str:
    """The release. A checkout need not be installed, and its own project file is the newer word."""
    import tomllib
    from importlib import metadata

    if EXAMPLES.parent == HOME:
        return str(tomllib.loads((HOME / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"])
    return metadata.version("flowsheet")
