"""A folder of compiled code, shared between processes.

An entry is written atomically and starts with a checksum of its key and content, so a damaged one is rebuilt before
anything runs it. The cache only ever saves time: if the folder cannot be used, things are built without it.
"""

import hashlib
import logging
import os
import re
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

from flowsheet.common.errors import DataError
from flowsheet.common.files import write_atomically

LARGEST = 256 * 2**20  # bytes; beyond this the entries used longest ago go

_VERSION = "flowsheet cache 1"
_ENTRY = re.compile(r"[0-9a-f]{64}\.bin|\.[0-9a-f]{64}\.bin\.\w+\.tmp")
_PATIENCE = 120  # seconds to wait for another process that builds the same entry


def cache_folder() -> Path:
    """FLOWSHEET_CACHE, or else the user's cache folder."""
    from platformdirs import user_cache_path

    chosen = os.environ.get("FLOWSHEET_CACHE")
    return Path(os.path.abspath(os.path.expanduser(chosen))) if chosen else user_cache_path("flowsheet")


def stored(description: str) -> bytes | None:
    """What was built for `description`, if it is there and whole."""
    return _read(_entry(description))


def store(description: str, content: bytes) -> None:
    """Keep `content`, which `description` must determine."""
    entry = _entry(description)
    try:
        write_atomically(entry, _checksum(entry, content) + content)
        _trim(entry)
    except (DataError, OSError) as error:
        _warn_once(entry.parent, str(error.__cause__ or error).partition(":")[0])


def cached(description: str, build: Callable[[], bytes]) -> bytes:
    """What is stored for `description`, or else what `build` gives. `build` must not call this function."""
    entry = _entry(description)
    if (content := _read(entry)) is not None:
        return content
    from filelock import FileLock

    with ExitStack() as stack:
        # The lock only keeps many workers from doing the same work. Keys share a few files, which can then stay.
        with suppress(OSError, NotImplementedError):
            entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            stack.enter_context(FileLock(entry.with_name(f"build-{entry.name[0]}.lock"), timeout=_PATIENCE))
        if (content := _read(entry)) is None:
            content = build()
            store(description, content)
    return content


def _entry(description: str) -> Path:
    key = hashlib.sha256(f"{_VERSION}\n{description}".encode(errors="replace")).hexdigest()
    return cache_folder() / f"{key}.bin"


def _checksum(entry: Path, content: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + content).digest()


def _read(entry: Path) -> bytes | None:
    try:
        stored = entry.read_bytes()
    except OSError:
        return None
    if stored[:32] != _checksum(entry, stored[32:]):
        return None
    with suppress(OSError):
        os.utime(entry)
    return stored[32:]


@cache
def _warn_once(folder: Path, reason: str) -> None:
    logging.getLogger("flowsheet").warning(
        "Compiled code cannot be kept in %s (%s). Set FLOWSHEET_CACHE to a folder that can be written.", folder, reason
    )


def _trim(newest: Path) -> None:
    """Only files of ours are counted or removed, since the folder may hold the user's own."""
    others = []
    for path in newest.parent.iterdir():
        with suppress(FileNotFoundError):
            if _ENTRY.fullmatch(path.name):
                status = path.stat()
                others.append((path == newest, status.st_mtime, status.st_size, path))
    total = 0
    for is_newest, _, size, path in sorted(others, reverse=True):
        total += size
        if total > LARGEST and not is_newest:
            path.unlink(missing_ok=True)
