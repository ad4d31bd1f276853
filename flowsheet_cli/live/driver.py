"""The connection to a plant, and the patience with which it is kept up."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from contextlib import suppress
from types import MappingProxyType
from typing import Any

from flowsheet.common.errors import DataError, FlowsheetError, ModelError
from flowsheet_cli.live.security import without_secrets
from flowsheet_cli.live.tags import Tags

_log = logging.getLogger("flowsheet")
_WRITING = "Cannot write to the plant"


class Driver(ABC):
    """A connection to a plant. Subclass it with `read`, and with `write` if it is to control.

    Any exception counts as a lost connection: `close` is called, and `connect` again later. Give your own calls a time
    limit, since the loop waits for them. `units` names the plant's unit wherever that is not the model's.
    """

    units: Mapping[str, str] = MappingProxyType({})
    _host = ""  # tells a rehearsal's checkpoint from the real plant's
    _whole: Collection[str] = ()  # manipulated inputs that take only whole numbers

    def connect(self) -> None:  # noqa: B027
        """Open the connection."""

    @abstractmethod
    def read(self) -> Mapping[str, Any]:
        """The sensors and the inputs as they are applied now, by the model's names.

        A value is a number, or None if it is bad. A sensor may give `(value, datetime when it was sampled)`. Optional
        names are "<tracked name>.setpoint", "live.enable" (false for manual) and "live.time" (the plant's clock).
        """

    def write(self, values: Mapping[str, float]) -> None:
        """Apply the moves, or, in a call of its own, the counter "live.heartbeat"."""
        raise NotImplementedError(f"{type(self).__name__} has no write method")

    def close(self) -> None:  # noqa: B027
        """Release the connection, which may be broken or half open."""

    def _prepare(self, tags: Tags, write: bool) -> None:
        """Refuse what can be seen to be wrong before connecting."""
        tags.check(self.units, "the driver's units")
        if write and type(self).write is Driver.write:
            raise ModelError(f"{type(self).__name__} has no write method, so it can only advise.")


class Link:
    """Turns a driver's exceptions into warnings, and reconnects after 1, 2, 4... samples, up to `longest_pause`.

    Until the first good read, a FlowsheetError is a mistake in the set-up and ends the run.
    """

    def __init__(self, driver: Driver, longest_pause: float) -> None:
        self._driver, self._longest_pause = driver, max(math.floor(longest_pause), 1)
        self._connected, self._pause, self._retry_at = False, 1, -math.inf
        self.has_read = False
        self.problem = ""  # the last one
        self._trouble: tuple[str, type] | None = None  # its kind, since a driver's wording may vary

    def connect(self, sample: float) -> None:
        if not self._connected and sample >= self._retry_at:
            try:
                self._driver.connect()
                self._connected = True
            except Exception as error:
                self._lose(sample, "Cannot connect to the plant", error)

    def read(self, sample: int) -> dict[str, Any] | None:
        self.connect(sample)
        if not self._connected:
            self._warn()  # a pause between attempts is no end of the trouble
            return None
        try:
            values = dict(self._driver.read())
        except Exception as error:
            self._lose(sample, "Cannot read the plant", error)
            return None
        if self._trouble and self._trouble[0] != _WRITING:
            _log.warning("The plant can be read again.", extra={"all_clear": True})
            self._trouble = None
        self.has_read, self._pause = True, 1
        return values

    def write(self, sample: int, *batches: Mapping[str, float]) -> int:
        """Write each batch in turn until one fails, and count those that went through."""
        for done, values in enumerate(batches):
            try:
                if values:
                    self._driver.write(values)
            except DataError as error:  # a refusal: the connection is sound
                self._report(_WRITING, error)
                return done
            except Exception as error:
                self._lose(sample, _WRITING, error)
                return done
        return len(batches)

    def close(self) -> None:
        self._connected = False
        with suppress(Exception):
            self._driver.close()

    def _lose(self, sample: float, what: str, error: Exception) -> None:
        self.close()
        if isinstance(error, FlowsheetError) and not self.has_read:
            raise type(error)(without_secrets(str(error))) from None
        self._retry_at, self._pause = sample + self._pause, min(2 * self._pause, self._longest_pause)
        self._report(what, error)

    def _report(self, what: str, error: Exception) -> None:
        cause = str(error) if isinstance(error, FlowsheetError) else f"{type(error).__name__}: {error}"
        self.problem = without_secrets(f"{what}: {cause}").rstrip(".: ") + "."
        self._trouble = (what, type(error))
        self._warn()

    def _warn(self) -> None:
        _log.warning("%s Trying again.", self.problem, extra={"troubles": [self._trouble]})
