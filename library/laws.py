"""Constants and small relations that several blocks share."""

from collections.abc import Iterator
from typing import Any

from flowsheet import Block, Fluid, Inlet, Outlet, constant, maximum, sqrt
from library.checks import require_basis

Equations = Iterator[Any]

GRAVITY = constant(9.81, "m/s^2")
BAR = constant(1e5, "Pa")
LAMINAR = 1e-6  # pressure drop, in bar, below which flow is proportional to it


def root(x: Any, linear_below: float) -> Any:
    """The signed square root, exact down to `linear_below` and linear from there through zero."""
    return x / sqrt(maximum(abs(x), linear_below))


def pass_on(source: Any, outlet: Outlet | Inlet) -> Equations:
    """The outlet has the composition and temperature of `source`, a port or a vessel."""
    yield outlet.composition == source.composition
    yield outlet.temperature == source.temperature


def density(fluid: Fluid) -> Any:
    """The fluid's density, or that of water if it states none."""
    return constant(fluid.density or 1000.0, "kg/m^3")


def holdup_of(block: Block, fluid: Fluid, volume: Any) -> Any:
    """The contents of `volume`, counted as the fluid's flow is."""
    require_basis(block, fluid, ["volume", "mass"])
    return volume if fluid.basis == "volume" else density(fluid) * volume


def equilibrium(fluid: Fluid, liquid: Any, volatility: Any) -> Any:
    """The vapour over `liquid` at constant relative volatilities. What the fluid does not list has volatility 1."""
    enrichment = ((volatility - 1) * liquid).sum()
    if fluid.basis == "volume":
        enrichment = enrichment / maximum(liquid.sum(), 1e-12)
    return volatility * liquid / (1 + enrichment)
