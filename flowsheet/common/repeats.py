"""Drop warnings that say nothing new."""

import logging
import math
import re
from collections.abc import Hashable
from contextvars import ContextVar

_NUMBER = re.compile(r"(?<![\w\[])-?\d[\d.]*(e[+-]?\d+)?")  # but not the digits of a name, as in h1 or T[3]
_MOST_REMEMBERED = 1000
_following: ContextVar["Repeats"] = ContextVar("repeats")  # one that follows troubles from sample to sample


class Repeats:
    """A context that logs only new troubles, so code may warn for as long as one lasts.

    A trouble is known by its text. With `quiet`, times and amounts in the text do not count, and a trouble is over
    after so many samples without it. A warning's `extra` may name its `troubles` itself, or be an `all_clear`.
    """

    def __init__(self, quiet: int = 0) -> None:
        self._quiet, self._sample = quiet, 0
        self._last_heard: dict[Hashable, int] = {}  # the sample of each trouble, oldest first

    def __enter__(self) -> "Repeats":
        self._token = _following.set(self) if self._quiet else None
        logging.getLogger("flowsheet").addFilter(self)
        return self

    def __exit__(self, *_: object) -> None:
        logging.getLogger("flowsheet").removeFilter(self)
        if self._token:
            _following.reset(self._token)

    def next_sample(self) -> None:
        self._sample += 1

    def filter(self, record: logging.LogRecord) -> bool:
        # An outer one lets a live run say again what came back.
        if record.levelno < logging.WARNING or _following.get(self) is not self:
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
