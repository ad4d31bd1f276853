"""Types, constants and small relations that several blocks share."""

from collections.abc import Iterator, Sequence
from math import inf
from typing import Any, TypeAlias

from flowsheet import Block, Fluid, Inlet, Outlet, Parameter, assume, constant, maximum, sqrt

Equations = Iterator[Any]
Term: TypeAlias = Any  # a number or an expression, or a vector of them; flowsheet keeps their classes private
Quantity: TypeAlias = Any  # a number, a text such as "3 bar" or a pint quantity, which reads back as a number

GRAVITY = constant(9.81, "m/s^2")
BAR = constant(1e5, "Pa")
ATMOSPHERE = 101325.0  # Pa
LAMINAR = 1e-6  # pressure drop, in bar, below which flow is proportional to it
TRICKLE = 1e-18  # weighs every stream a little, so that a mixture is defined when nothing flows
TYPICAL_FRACTION = 0.1  # the size of a species that is absent at the start


def root(x: Term, linear_below: float) -> Term:
    """The signed square root, exact down to `linear_below` and linear from there through zero."""
    return x / sqrt(maximum(abs(x), linear_below))


def fluid_of(block: Any) -> Any:
    """The fluid of a block's main stream. For use while the model compiles."""
    return (block.outlet if "outlet" in vars(block) else block.inlet).fluid


def on_real_fluid(block: Block) -> bool:
    """the fluid is a Mixture, a Solution or Steam"""
    return fluid_of(block).real


def on_plain_fluid(block: Block) -> bool:
    """the fluid has constant properties; a real one brings its own"""
    return not fluid_of(block).real


def whole(block: Block) -> float:
    """The most that an entry of a composition can be."""
    return 1.0 if fluid_of(block).fractional else inf


def offer(block: Block, **declarations: Any) -> None:
    """Declare what only some fluids use, unless a subclass has taken the name for something of its own."""
    for name, declaration in declarations.items():
        if name not in vars(block) and not hasattr(type(block), name):
            setattr(block, name, declaration)


def following(inlet: Inlet | None) -> Parameter:
    """A block's pressure, which is that of its first inlet unless the user holds it."""
    default = ATMOSPHERE if inlet is None else inlet.pressure
    description = "Absolute pressure; by default that of the first inlet"
    return Parameter(default, "Pa", min=0, description=description, only_if=on_real_fluid)


def pass_on(source: Inlet | Outlet, outlet: Outlet) -> Equations:
    """The outlet has all that `source` has, but for its flow."""
    yield outlet.composition == source.composition
    yield outlet.temperature == source.temperature
    if outlet.fluid.real:
        yield from leave(outlet, source.pressure, source.enthalpy, source.vapour_fraction)


def leave(outlet: Outlet, pressure: Term, enthalpy: Term, vapour_fraction: Term) -> Equations:
    """What an outlet has only on a real fluid."""
    yield outlet.pressure == pressure
    yield outlet.enthalpy == enthalpy
    yield outlet.vapour_fraction == vapour_fraction


def fed(inlets: Sequence[Inlet], name: str) -> Term:
    """For a start: the mean of one of the inlets' variables. Until then a flow may be negative."""
    weights = [maximum(inlet.flow, TRICKLE) for inlet in inlets]
    return sum(weight * getattr(inlet, name) for weight, inlet in zip(weights, inlets, strict=True)) / sum(weights)


def admit(inlets: Sequence[Inlet], pressure: Term) -> None:
    """A liquid may enter at any pressure, as if it were pumped. A vapour cannot."""
    for inlet in (inlet for inlet in inlets if inlet.fluid.real):
        assume(
            (inlet.vapour_fraction < 0.01) | (inlet.pressure >= 0.98 * pressure) | (inlet.flow <= 1e-9),
            "A vapour enters against a higher pressure than its own. It needs a Compressor.",
        )


def equilibrium(fluid: Fluid, liquid: Term, volatility: Term) -> Term:
    """The vapour over `liquid` at constant relative volatilities. What the fluid does not list has volatility 1."""
    return volatility * liquid / (1 + ((volatility - 1) * liquid * fluid.fraction_factors(liquid)).sum())
