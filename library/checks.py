"""Checks of options and fluids that several blocks share."""

from collections.abc import Collection
from difflib import get_close_matches
from inspect import isfunction
from numbers import Integral

from flowsheet import Block, Correlation, Fluid, ModelError
from library.laws import Quantity

_MOST_PARTS = 900_000  # as in docs/limits.md


def check_keywords(kind: type) -> None:
    """Give a class that is neither a block nor a fluid their errors for misspelt keywords.

    flowsheet checks the methods of its classes' subclasses, so the methods pass through one.
    """
    methods = {name: member for name, member in vars(kind).items() if isfunction(member)}
    through = type(kind.__name__, (Correlation,), {**methods, "__module__": kind.__module__})
    for name in methods:
        setattr(kind, name, vars(through)[name])


def count(option: str, value: int, least: int = 1) -> int:
    """Return `value` if it is a whole number of at least `least`, and within the limit on a block's parts."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ModelError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    if value > _MOST_PARTS:
        raise ModelError(f"{option} is {value:,}, and the limit is {_MOST_PARTS:,}. Use fewer.")
    return int(value)


def number(option: str, value: Quantity, unit: str) -> float:
    """A number, a text such as "3 bar" or a pint quantity, in `unit`."""
    try:
        return float(Correlation(lambda x: x, units=[unit], result=unit)(value))
    except (ModelError, TypeError) as error:
        raise ModelError(f"{option} must be a number in {unit}, or a text with its unit, not {value!r}.") from error


def one_of(option: str, value: str, known: Collection[str]) -> str:
    """Return `value` if it is among the `known`, or else name the nearest."""
    if isinstance(value, str) and value in known:
        return value
    folded = {name.casefold(): name for name in known}
    if close := get_close_matches(str(value).casefold(), folded, n=4):
        remedy = f"Did you mean {' or '.join(repr(folded[name]) for name in close)}?"
    else:
        remedy = f"Choose from {', '.join(map(repr, known))}." if 0 < len(known) <= 12 else "Nothing is like it."
    raise ModelError(f"Unknown {option} {value!r}. {remedy}")


def require_heat_capacity(block: Block, fluid: Fluid, purpose: str) -> None:
    """Refuse a fluid that has no temperature."""
    if not fluid.thermal:
        kind = type(block).__name__
        raise ModelError(f"{kind} needs the fluid's heat_capacity {purpose}. Give Fluid(heat_capacity=...).")


def require_real(block: Block, fluid: Fluid, needs: str) -> None:
    """Refuse a fluid of constant properties."""
    if not fluid.real:
        raise ModelError(
            f"{type(block).__name__} needs the fluid's {needs}, and a Fluid of constant properties has none. "
            "Use a Mixture, a Solution or Steam."
        )
