"""Sample times that do not drift, and an orderly end on a signal."""

import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_NAP_SECONDS = 0.1  # how soon a signal is noticed


def _steady() -> float:
    """Seconds that no one can set. Linux's monotonic clock would stop while the machine sleeps."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic()


class Clock:
    """Counts samples of `period` seconds. Each is due at a multiple of it, however long the ones before took."""

    def __init__(self, period: float) -> None:
        self.period, self.stopped = period, False
        self.start(0, None)

    def start(self, sample: float, date: float | None) -> None:
        """Count on from a `sample` that was due at `date`, in POSIX seconds, or else is due now."""
        since = 0.0 if date is None else time.time() - date
        if since < -self.period:
            logging.getLogger("flowsheet").warning("The clock was set back, so the time since the last run is unknown.")
        self._origin = _steady() - max(since, 0.0) - sample * self.period

    def now(self) -> float:
        """In samples."""
        return (_steady() - self._origin) / self.period

    def date_of(self, sample: int) -> float:
        return time.time() - (self.now() - sample) * self.period

    def wait(self, sample: int) -> int:
        """Sleep until `sample`, and return it. If that is long past, take the nearest one still to be had."""
        while not self.stopped:
            now = self.now()
            sample = max(sample, round(now))
            if (seconds := (sample - now) * self.period) <= 0:
                break
            time.sleep(min(seconds, _NAP_SECONDS))
        return sample

    @contextmanager
    def stopped_by_signals(self) -> Iterator[None]:
        """SIGINT and SIGTERM set `stopped`. A second one has its usual effect, in case a driver hangs."""
        main = threading.current_thread() is threading.main_thread()
        usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if main}

        def restore() -> None:
            for number, handler in usual.items():
                signal.signal(number, handler or signal.SIG_DFL)

        def stop(*_: object) -> None:
            self.stopped = True
            restore()

        for number in usual:
            signal.signal(number, stop)
        try:
            yield
        finally:
            restore()
