"""Values given on the command line."""

from flowsheet.common.options import positive
from flowsheet.model.values import number


def quantity(text: str, unit: str, flag: str) -> float:
    """A positive number in `unit`, from "60" or "1 min"."""
    return positive(flag, number(text, unit, flag))
