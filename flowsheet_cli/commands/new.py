"""`flowsheet new`."""

import re
import shlex
import sys
from importlib.resources import files
from pathlib import Path

from flowsheet import DataError
from flowsheet.common.names import unknown
from flowsheet_cli.common.catalog import EXAMPLES, PACKAGES, examples
from flowsheet_cli.output.terminal import say


def new(name: Path, source: str | None) -> None:
    """Write the starter or a bundled case, with the helpers that it imports. No file is ever replaced."""
    if name.name in ("", ".."):
        raise DataError(f"{name} is a folder. Give the case a name, as in `flowsheet new tanks`.")
    path = name if name.suffix == ".py" else name.with_name(f"{name.name}.py")
    if path.stem in {*PACKAGES, "flowsheet_cli", *sys.stdlib_module_names}:
        raise DataError(f"{path.name} would shadow the Python package {path.stem!r}. Choose another name.")
    if source is not None and source not in examples():
        raise unknown(source, examples(), "bundled case")
    content = (examples()[source] if source else files("flowsheet_cli") / "templates" / "starter.py").read_bytes()
    helpers = {path.with_name(name): text for name, text in _helpers(content).items()}
    wanted = {path: content} | {file: text for file, text in helpers.items() if not _holds(file, text)}
    for file in wanted:
        if file.exists() or file.is_symlink():
            raise DataError(f"{file} exists, and is left as it is. Choose another name or folder.")
    path.parent.mkdir(parents=True, exist_ok=True)
    for file, text in wanted.items():
        with file.open("xb") as stream:
            stream.write(text)
    say(f"Wrote {', '.join(map(str, wanted))}. To run it:\n  flowsheet run {shlex.quote(str(path))}")


def _helpers(content: bytes) -> dict[str, bytes]:
    found: dict[str, bytes] = {}
    pending = [content]
    while pending:
        for module in re.findall(rb"^\s*(?:from|import) (_\w+)", pending.pop(), re.MULTILINE):
            if (file := EXAMPLES / f"{module.decode()}.py").is_file() and file.name not in found:
                pending.append(found.setdefault(file.name, file.read_bytes()))
    return found


def _holds(file: Path, content: bytes) -> bool:
    return file.is_file() and file.read_bytes() == content
