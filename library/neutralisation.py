"""A stirred tank of acids and bases in water."""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from math import log
from typing import Any

import casadi as ca

from flowsheet import Correlation, ModelError, Parameter, Variable, asinh, concatenate, constant, exp, log10, sqrt
from library.checks import one_of
from library.fluids.limits import Plain
from library.laws import Equations, Quantity
from library.reactions import Reaction
from library.reactors import StirredReactor
from library.vessel import Vessel

_MOLAR = constant(1000.0, "mol/m^3")
_HALVINGS, _NEWTON_STEPS = 14, 3  # from anywhere between pH −3 and 17


class PHTank(StirredReactor):
    """A stirred reactor for acids, bases and buffers in water, whose pH is defined on both sides of 7.

    The fluid's species "base" is the excess of strong base over strong acid: negative in an acid stream, and
    conserved on mixing. `acids` and `bases` give the pKa of each weak one by its species, or a list for several
    protons: `acids={"carbonate": [6.35, 10.33]}, bases={"ammonia": 9.25}`. Such a species counts all its forms
    together, so sodium bicarbonate is as much "base" as "carbonate". The solution is ideal and at equilibrium.
    """

    composition = Variable(0.0, Vessel.outlet.composition, description="Composition of the contents")
    ion_product = Parameter(1e-8, "mol^2/m^6", min=0, description="Ion product of water")
    hydroxide = Variable(1e-4, "mol/m^3", description="Concentration of hydroxide")
    pH = Variable(7.0, "1", description="pH")

    def __init__(
        self,
        *,
        reactions: Sequence[Reaction] = (),
        inlets: int = 1,
        acids: Mapping[str, Quantity] | None = None,
        bases: Mapping[str, Quantity] | None = None,
        **values: Any,
    ) -> None:
        self._weak: dict[str, tuple[int, int]] = {}  # its protons, and its charge when it holds them all
        constants = {}
        for given, is_base in ((acids or {}, False), (bases or {}, True)):
            if not isinstance(given, Mapping) or not self._weak.keys().isdisjoint(given) or "base" in given:
                raise ModelError(
                    f"acids and bases give each weak species its pKa once, as in {{'acetate': 4.76}}: {given!r}."
                )
            for name, pKa in given.items():
                protons = len(pKa) if isinstance(pKa, list | tuple) else 1
                self._weak[name] = (protons, protons * is_base)
                constants[name] = Parameter(pKa, "1", description="pKa of a weak acid, or of a weak base's acid")
        if constants:
            self.pKa = constants
        super().__init__(reactions=reactions, inlets=inlets, **values)

    def equations(self) -> Equations:
        species = self.outlet.fluid.species
        if "base" not in species:
            raise ModelError('A PHTank needs the species "base" in its fluid: the excess of strong base over acid.')
        weak = [one_of("weak acid or base", name, species) for name in self._weak]
        concentrations, neutral = self._concentrations("mol", ["base", *weak]), sqrt(self.ion_product)
        if weak:
            constants = concatenate([self.pKa[name] for name in weak])
            pH = _buffered(tuple(self._weak.values()))(concentrations, constants, self.ion_product)
            alkalinity = log(10) * (pH + log10(neutral / _MOLAR))
        else:
            # The root of OH − Kw/OH = base, written so that it loses no digits in strong acid.
            alkalinity = asinh(concentrations["base"] / (2 * neutral))
        yield self.hydroxide == neutral * exp(alkalinity)
        yield self.pH == alkalinity / log(10) - log10(neutral / _MOLAR)
        yield from super().equations()


@cache
def _buffered(weak: tuple[tuple[int, int], ...]) -> Correlation:
    return Correlation(partial(_pH, weak), units=["mol/L", "1", "mol^2/L^2"], result="1")


def _pH(weak: Sequence[tuple[int, int]], concentrations: ca.SX, constants: ca.SX, ion_product: Plain) -> Plain:
    """Where the charges balance. They fall with the pH, so bisection finds that from anywhere, as a titration needs."""
    pH = ca.SX.sym("pH")
    (charge, *totals), pKa = ca.vertsplit(concentrations), iter(ca.vertsplit(constants))
    charge += 10**-pH - ion_product * 10**pH
    for total, (protons, full) in zip(totals, weak, strict=True):
        forms = [1]
        for _ in range(protons):
            forms.append(forms[-1] * 10 ** (pH - next(pKa)))
        charge += total * sum((full - lost) * form for lost, form in enumerate(forms)) / sum(forms)
    newton = pH - charge / ca.fmin(ca.jacobian(charge, pH), -1e-12)
    found, step = ca.SX(7.0), 10.0
    for _ in range(_HALVINGS):
        step /= 2
        found += step * (2 * (ca.substitute(charge, pH, found) > 0) - 1)
    low, high = found - 2 * step, found + 2 * step
    for _ in range(_NEWTON_STEPS):
        found = ca.fmin(ca.fmax(ca.substitute(newton, pH, found), low), high)
    return found
