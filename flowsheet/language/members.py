"""What a block holds, by name."""

from collections.abc import Iterator
from typing import Any

from flowsheet.language.declarations import Declaration
from flowsheet.language.ports import Port


class Holder:
    """The base of Block, for the modules that Block is built on."""

    _label: str = ""


MEMBERS = (Declaration, Port, Holder)


def within(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The declarations, ports and blocks in an attribute, which may be a list or a dict of them."""
    if isinstance(value, MEMBERS):
        yield name, value
    elif isinstance(value, list | tuple | dict):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from within(f"{name}[{key}]", item)


def members(block: Holder) -> Iterator[tuple[str, Any]]:
    """A block's declarations, ports and blocks, in the order of declaration."""
    for name, value in vars(block).items():
        if not name.startswith("_"):
            yield from within(name, value)
