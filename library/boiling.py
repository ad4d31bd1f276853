"""The balances of a well-mixed liquid at its bubble point, which flashes, effects and stages share."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from flowsheet import Fluid, Outlet
from library.fluids.real import Phases
from library.laws import Equations, Term, leave


class Flow(NamedTuple):
    """A stream inside a block. A port serves as one too."""

    flow: Term
    composition: Term
    enthalpy: Term = None


def enrichment(composition: Term, entering: Sequence[Any], boiled: Flow | None = None) -> Term:
    """The holdup times the rate of the composition. The liquid that leaves does not change it."""
    gained = sum(one.flow * (one.composition - composition) for one in entering)
    return gained if boiled is None else gained - boiled.flow * (boiled.composition - composition)


def heat_needed(phases: Phases, composition: Term, entering: Sequence[Any], boiled: Flow | None = None) -> Term:
    """The heat that keeps the liquid of a real fluid at its bubble point, while the pressure stays.

    With h the liquid's enthalpy, which on the bubble line is a function of its composition x alone,

        holdup · Σ (∂h/∂x) der(x) = Σ F (h_F − h) − V (h_V − h) + heat
    """
    liquid = phases.liquid_enthalpy
    stored = (phases.enthalpy_slopes()[0] * enrichment(composition, entering, boiled)).sum()
    carried = sum(one.flow * (one.enthalpy - liquid) for one in entering)
    return stored - carried if boiled is None else stored - carried + boiled.flow * (boiled.enthalpy - liquid)


def saturated(outlet: Outlet, phases: Phases, composition: Term, *, vapour: bool = False) -> Equations:
    """All but the flow of an outlet by which one of the phases leaves."""
    yield outlet.composition == composition
    yield outlet.temperature == phases.temperature
    yield from leave(outlet, phases.pressure, phases.vapour_enthalpy if vapour else phases.liquid_enthalpy, int(vapour))


def overflow(fluid: Fluid, before: Term, after: Term) -> Term:
    """How much vapour of one composition the heat in an amount of another raises, on a fluid of constant properties."""
    return 1 if fluid.latent_heat is None else fluid.heat_of_boiling(before) / fluid.heat_of_boiling(after)
