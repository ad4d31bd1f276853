"""Keep solvers' messages off the terminal."""

import sys
import threading
from typing import Any

_lock = threading.Lock()
_silenced: list[int] = []  # threads, once for each `quiet` that they are in


class _Filter:
    """A stream that drops what the silenced threads write."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() in _silenced else self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


class quiet:
    """A context that drops this thread's warnings from CasADi and its solvers, which go through `sys.stderr`.

    `contextlib.redirect_stderr` would lose the stream for good when two threads overlap.
    """

    def __enter__(self) -> None:
        with _lock:
            _silenced.append(threading.get_ident())
            if not isinstance(sys.stderr, _Filter):
                sys.stderr = _Filter(sys.stderr)

    def __exit__(self, *_: object) -> None:
        with _lock:
            _silenced.remove(threading.get_ident())
            if not _silenced and isinstance(sys.stderr, _Filter):
                sys.stderr = sys.stderr.stream
