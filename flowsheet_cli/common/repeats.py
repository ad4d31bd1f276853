"""Drop warnings that say nothing new."""

import logging
import math
import re
from collections.abc import Hashable
from contextvars import ContextVar

_NUMBER = re.compile(r"(?<![\w\[])-?\d[\d.]*(e[+-]?\d+)?")  # but not the digits of a name, as in h1 or T[3]
_MOST_REMEMBERED = 1000
_innermost: ContextVar["Repeats"] = ContextVar("repeats")


class Repeats:
    """A context that logs only new troubles, so code may warn for as long as one lasts. It replaces any outer one.

    A trouble is known by its text. With `quiet`, times and amounts in the text do not count, and a trouble is over
    after so many samples without it. A warning's `extra` may name its `troubles` itself, or be an `all_clear`.
    """

    def __init__(self, quiet: int = 0) -> None:
        self._quiet, self._sample = quiet, 0
        self._last_heard: dict[Hashable, int] = {}  # the sample of each trouble, oldest first

    def __enter__(self) -> "Repeats":
        self._token = _innermost.set(self)
        logging.getLogger("flowsheet").addFilter(self)
        return self

    def __exit__(self, *_: object) -> None:
        logging.getLogger("flowsheet").removeFilter(self)
        _innermost.reset(self._token)

    def next_sample(self) -> None:
        self._sample += 1

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING or _innermost.get(None) is not self:
            return True
        text = _NUMBER.sub("#", record.getMessage()) if self._quiet else record.getMessage()
        troubles = getattr(record, "troubles", [text])
        news = any(self._sample - self._last_heard.get(trouble, -math.inf) > self._quiet for trouble in troubles)
        if news and hasattr(record, "all_clear"):
            self._last_heard.clear()  # or it would stay the last word after a relapse
        for trouble in troubles:
            self._last_heard.pop(trouble, None)
            self._last_heard[trouble] = self._sample
        while len(self._last_heard) > _MOST_REMEMBERED:
            del self._last_heard[next(iter(self._last_heard))]
        return news
