"""One progress bar, on a terminal only, for work that turns out to be slow."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

_PATIENCE = 0.5  # seconds before the bar appears
_showing = threading.Lock()

Item = TypeVar("Item")


def tracked(items: Iterable[Item], total: int, description: str) -> Iterator[Item]:
    """Yield `items`. Of nested uses, the outermost has the bar."""
    if not (sys.stderr and sys.stderr.isatty() and _showing.acquire(blocking=False)):
        yield from items
        return
    try:
        remaining, deadline = iter(items), time.monotonic() + _PATIENCE
        for done, item in enumerate(remaining, 1):
            yield item
            if time.monotonic() > deadline:
                from rich.console import Console
                from rich.progress import Progress

                with Progress(console=Console(stderr=True), transient=True) as bar:
                    task = bar.add_task(description, total=total, completed=done)
                    for later in remaining:
                        yield later
                        bar.advance(task)
    finally:
        _showing.release()


def hide_progress() -> None:
    """For a worker process, which shares the terminal of the one that has the bar."""
    _showing.acquire(blocking=False)
