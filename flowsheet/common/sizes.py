"""Limits on size, so that a slip of a few zeros is refused and does not hang. docs/limits.md states them."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

from flowsheet.common.errors import ModelError

Item = TypeVar("Item")


@dataclass(frozen=True)
class Limit:
    most: int

    def check(self, size: float, what: str, counted: str, remedy: str) -> None:
        """Refuse if `what` needs a `size` beyond the limit. `counted` is the size's unit."""
        if size > self.most:
            raise self._refusal(f"{size:,.0f}" if size < 1e15 else "over 1e15", what, counted, remedy)

    def listed(self, items: Iterable[Item], what: str, counted: str, remedy: str) -> list[Item]:
        """The items as a list, unless they are too many or without end."""
        taken = list(islice(items, self.most + 1))
        if len(taken) > self.most:
            raise self._refusal(f"over {self.most:,}", what, counted, remedy)
        return taken

    def _refusal(self, size: str, what: str, counted: str, remedy: str) -> ModelError:
        return ModelError(f"{what} needs {size} {counted}, and the limit is {self.most:,}. {remedy}")


# By what one item costs. A slip gives a power of ten, so these stop just short of one.
PARTS = Limit(900_000)  # a millisecond or more; library/checks.py repeats it
ENTRIES = Limit(9_000_000)  # tens of microseconds, and kilobytes
STEPS = Limit(90_000_000)  # microseconds

LOOP_SAMPLES = Limit(10_000_000)
IPOPT = Limit(30_000_000)  # operations; building takes over a kilobyte for each
HISTORY = Limit(50_000_000)  # numbers kept for late values
NUMBERS = Limit(2_000_000_000)  # in dense arrays: 16 GB, and building takes several copies

SHORTEN_RUN = "Shorten the run, or check the unit of its times."


def check_run(samples: float, columns: int = 0) -> None:
    """Refuse to simulate so many samples, with so many numbers kept of each."""
    STEPS.check(samples, "The run", "samples of the model", SHORTEN_RUN)
    NUMBERS.check(samples * columns, "The run", "numbers in memory", SHORTEN_RUN)
