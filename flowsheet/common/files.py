"""Atomic writes, and JSON documents that carry their format and version."""

import json
import os
import secrets
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from flowsheet.common.errors import DataError

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, content: str | bytes) -> Path:
    """Write a file so that a reader, or a crash, finds either the old content or all of the new."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(draft, "xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        with suppress(OSError):
            draft.unlink()
    return Path(path)


def write_document(path: PathLike, kind: str, version: int, content: Mapping[str, Any]) -> Path:
    """Store `content` as strict JSON, marked as version `version` of the format `kind`."""
    document = {"format": f"flowsheet {kind}", "version": version, **content}
    return write_atomically(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


def read_document(path: PathLike, kind: str, newest: int) -> dict[str, Any]:
    """Read what `write_document` stored, refusing other formats and versions above `newest`."""
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is damaged or is not a {kind} file: {error}.") from error
    if not isinstance(document, dict) or document.get("format") != f"flowsheet {kind}":
        raise DataError(f"{path} is not a flowsheet {kind} file.")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise DataError(f"{path} is damaged: its version is {version!r}.")
    if version > newest:
        raise DataError(
            f"{path} has {kind} format version {version}, and this release reads up to {newest}. Upgrade flowsheet."
        )
    return document
