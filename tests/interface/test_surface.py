"""The public surface is a promise. released.txt has a line for each name, signature, status and flag of it.

A line there may gain an optional argument, and may not otherwise change or go. To add what is new, run
`PYTHONPATH=tests python tests/interface/test_surface.py`.
"""

import inspect
import runpy
import subprocess
import sys
from importlib import resources
from pathlib import Path

import pytest
import typer

import library.plants
from flowsheet.online.status import Status
from flowsheet_cli.app import app
from support.resuming import KINDS, fresh

HERE = Path(__file__).parent
REFERENCE, BLOCKS = (
    runpy.run_path(str(HERE.parents[1] / "docs" / f"generate_{name}.py")) for name in ("reference", "blocks")
)


def public_objects():
    for package in REFERENCE["PACKAGES"]:
        yield from ((f"{package}.{name}", value) for name, value in REFERENCE["exported"](package).items())
    yield from REFERENCE["results"]().items()


def python_names():
    heading = REFERENCE["heading"]
    for path, value in public_objects():
        yield heading(path, value, "." in path and path.rpartition(".")[2] not in REFERENCE["NOT_CONSTRUCTED"])
        if isinstance(value, type):
            yield from (heading(f"{path}.{name}", member) for name, (_, member) in REFERENCE["members"](value).items())


def library_names():
    for name in BLOCKS["BLOCKS"]:
        yield f"library.{name}({BLOCKS['options'](getattr(library, name))})"
        yield from (f"library.{name}.{label}" for label in BLOCKS["parts"](name))
    for name in library.plants.__all__:
        model = getattr(library.plants, name)().compile()
        for part in ("states", "inputs", "parameters"):
            names = dict.fromkeys(f"{one.partition('[')[0]} [{model.units[one]}]" for one in getattr(model, part))
            yield f"library.plants.{name} {part}: {', '.join(names)}"


def command_lines():
    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        for parameter in command.params:
            spellings = parameter.opts + parameter.secondary_opts
            yield " ".join(["$ flowsheet", *name.split(), *spellings, *["(required)"] * parameter.required])


def c_fields():
    """The slots that have a description are the fields of an export's header."""
    for kind in KINDS:
        slots = fresh(kind)._program.slots.values()
        yield from (f"C {kind}: {slot.name}" for slot in slots if slot.description and "ipopt" not in kind)


def surface():
    statuses = (f"status {status.name.lower()} = {status.value}" for status in Status)
    return sorted({*python_names(), *library_names(), *command_lines(), *c_fields(), *statuses})


def test_the_surface_is_the_released_one():
    released, present = set((HERE / "released.txt").read_text(encoding="utf-8").splitlines()), set(surface())
    assert sorted(released - present) == [], "these were released, and programs depend on them"
    assert sorted(present - released) == [], "these are new: keep them private, or add them to released.txt"


def test_every_public_name_has_a_docstring():
    named = dict(public_objects())
    named |= {name: getattr(module, name) for module in (library, library.plants) for name in module.__all__}
    routines = {
        f"{path}.{name}": getattr(kind, name)
        for path, kind in public_objects()
        if isinstance(kind, type)
        for name, (_, member) in REFERENCE["members"](kind).items()
        if inspect.isroutine(member) or isinstance(member, property)
    }
    assert [name for name, value in named.items() if not value.__doc__] == []
    assert [name for name, value in routines.items() if not inspect.getdoc(value)] == []


def test_the_reference_is_current():
    assert REFERENCE["PAGE"].read_text(encoding="utf-8") == REFERENCE["page"](), "run python docs/generate_reference.py"


@pytest.mark.parametrize("package", ["flowsheet", "library", "estimators", "mpc", "flowsheet_cli"])
def test_each_package_declares_its_types(package):
    assert resources.files(package).joinpath("py.typed").is_file()


def test_importing_leaves_the_heavy_packages_for_later():
    code = "import sys, flowsheet; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = subprocess.run(
        [sys.executable, "-c", code], cwd=HERE.parents[1], capture_output=True, text=True, check=True
    )
    heavy = {"pint", "pandas", "scipy", "sympy", "matplotlib", "jinja2", "rich", "dask", "asyncua"}
    assert heavy & set(loaded.stdout.split()) == set()


if __name__ == "__main__":
    (HERE / "released.txt").write_text("\n".join(surface()) + "\n", encoding="utf-8")
