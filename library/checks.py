"""Checks of options and fluids that several blocks share."""

from collections.abc import Collection
from numbers import Integral

from flowsheet import Block, Fluid, ModelError


def count(option: str, value: int, least: int = 1) -> int:
    """Return `value` if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ModelError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def require_basis(block: Block, fluid: Fluid, bases: Collection[str]) -> None:
    """Refuse a fluid whose flow is counted in a way that the block's balances are not written for."""
    if fluid.basis not in bases:
        wanted = " or ".join(f"basis={basis!r}" for basis in bases)
        raise ModelError(
            f"{type(block).__name__} needs a Fluid with {wanted}, and its fluid has basis={fluid.basis!r}."
        )


def require_property(block: Block, fluid: Fluid, name: str, purpose: str) -> None:
    """Refuse a fluid that lacks the property `name`."""
    if not getattr(fluid, name):
        raise ModelError(f"{type(block).__name__} needs the fluid's {name} {purpose}. Give Fluid({name}=...).")
