"""Write an export's files without ever replacing anybody else's work."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path

from flowsheet.common.errors import DataError
from flowsheet.common.files import read_document, write_atomically, write_document
from flowsheet.common.names import listing

MANIFEST = ".flowsheet-export.json"

_VERSION = 1


def write_files(folder: Path, name: str, files: Mapping[str, str]) -> None:
    """Write all of `files`, or none if one would replace a file that an export did not leave just as it is."""
    if folder.exists() and not folder.is_dir():
        raise DataError(f"{folder} is a file. An export needs a folder.")
    new = {file: _checksum(text.encode()) for file, text in files.items()}
    ours = _written_before(folder, name)
    present = {file: _present(folder / file) for file in files if os.path.lexists(folder / file)}
    if foreign := [file for file, found in present.items() if found not in (new[file], *ours.get(file, ()))]:
        raise DataError(
            f"Nothing was exported, so as not to overwrite {listing(foreign)} in {folder}, which flowsheet did not "
            "write or which has been edited since. Move or delete what is named here, or export to another folder."
        )

    def record(checksums: Mapping[str, list[str]]) -> None:
        write_document(folder / MANIFEST, "export", _VERSION, {"name": name, "files": checksums})

    # Both versions are on record meanwhile, so that an interrupted export can be repeated.
    record({file: [checksum, present.get(file, checksum)] for file, checksum in new.items()})
    for file, text in files.items():
        if present.get(file) != new[file]:
            write_atomically(folder / file, text)
    record({file: [checksum] for file, checksum in new.items()})


def _written_before(folder: Path, name: str) -> dict[str, list[str]]:
    if not os.path.lexists(folder / MANIFEST):
        return {}
    document = read_document(folder / MANIFEST, "export", _VERSION)
    files = document.get("files")
    if not isinstance(files, dict) or not all(isinstance(checksums, list) for checksums in files.values()):
        raise DataError(f"{folder / MANIFEST} is damaged. Delete the export, or export to another folder.")
    if document.get("name") != name:
        raise DataError(f"{folder} holds the export {document.get('name')!r}. Export {name!r} to another folder.")
    return files


def _present(path: Path) -> str:
    try:
        return _checksum(path.read_bytes()) if path.is_file() and not path.is_symlink() else ""
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error


def _checksum(content: bytes) -> str:
    # Version control may change the ends of lines, which is no edit.
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()
