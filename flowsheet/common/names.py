"""Errors for unknown names and options, with the nearest known ones."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches

from flowsheet.common.errors import FlowsheetError, ModelError

_LISTED = 8


class UnknownName(ModelError, KeyError):
    """For a mapping's missing name, so that `get` and `in` work on it."""

    __str__ = Exception.__str__  # KeyError would quote the message


def listing(names: Iterable[str]) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - _LISTED} more" if len(quoted) > _LISTED else ""
    return ", ".join(quoted[:_LISTED]) + more


def nearest(name: str, known: Collection[str]) -> list[str]:
    """The known names that a user who wrote `name` may have meant."""
    folded = {candidate.casefold(): candidate for candidate in known}
    wanted = name.casefold()
    parts = [key for key in folded if key.endswith(f".{wanted}") or key.startswith((f"{wanted}.", f"{wanted}["))]
    close = get_close_matches(wanted, folded, n=3)
    return [folded[key] for key in dict.fromkeys(parts[:3] + close)][:4]


def unknown(
    name: object, known: Collection[str], what: str = "name", error: type[FlowsheetError] = ModelError
) -> FlowsheetError:
    """The error to raise when `name` is not a known `what`."""
    if close := nearest(str(name), known):
        remedy = f"Did you mean {' or '.join(map(repr, close))}?"
    else:
        remedy = f"Choose from {listing(known)}." if known else "There are none."
    return error(f"Unknown {what} {name!r}. {remedy}")


def choose(option: str, value: str, choices: Collection[str]) -> str:
    """Return `value` if it is one of an option's choices."""
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"Unknown {option} {value!r}. Choose from {listing(choices)}.")
    return value
