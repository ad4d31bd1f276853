"""A live run's folder: one checkpoint for everything, and a log that agrees with it.

The checkpoint is replaced first, and carries its sample's row. So a row that a crash kept from the log is added at the
next start, and the log is never ahead of the memory.
"""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from flowsheet.common.errors import DataError
from flowsheet.common.files import PathLike
from flowsheet.online.checkpoint import read_sealed, write_sealed
from flowsheet.records.appender import Appender

CHECKPOINT, LOG = "checkpoint.json", "log.csv"
_KIND = "live checkpoint"

Row = dict[str, float | str]


@contextmanager
def claimed(path: PathLike) -> Iterator[Path]:
    """The folder, for this process alone. The system frees the lock however the process ends."""
    folder = Path(path)
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(folder / ".lock", timeout=0))
            for draft in folder.glob(f".{CHECKPOINT}.*.tmp"):
                draft.unlink()
        except Timeout:
            raise DataError(f"Another live run is using {folder}. Stop it, or choose another folder.") from None
        except OSError as error:
            raise DataError(f"Cannot write in {folder}: {error.strerror}.") from error
        yield folder


def last_checkpoint(folder: Path) -> dict[str, Any] | None:
    return read_sealed(folder / CHECKPOINT, _KIND) if (folder / CHECKPOINT).exists() else None


class Keeper:
    """Stores each sample. `last` is the checkpoint that the run resumes from, if any."""

    def __init__(
        self, folder: Path, units: Mapping[str, str], time_unit: str, last: Mapping[str, Any] | None, now: datetime
    ) -> None:
        self._checkpoint = folder / CHECKPOINT
        start = datetime.fromisoformat(last["start"]) if last else now
        self.log = Appender(folder / LOG, units, time_unit=time_unit, start=start)
        self.start = self.log.start or start
        if last and (self.log.last_time is None or self.log.last_time < last["time"]):
            self.log.append(last["time"], {name: value for name, value in last["row"].items() if name in units})

    def keep(self, time: float, date: float, row: Row, memory: Mapping[str, Any]) -> None:
        content = {"start": self.start.isoformat(), "time": time, "date": date, "row": row, **memory}
        write_sealed(self._checkpoint, _KIND, content)
        self.log.append(time, row)

    def close(self) -> None:
        self.log.close()
