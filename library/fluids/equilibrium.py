"""Vapour-liquid equilibrium of a real fluid, as equations in CasADi's symbols.

A feed z splits into a liquid x and a share β of vapour y. With K = y / x,

    x = z / (1 + β (K − 1)),    g = ln(Σ y / Σ x)

and g is zero where both phases are present (Rachford and Rice, 1952). One unbounded unknown s covers all three cases:

    β = s held between 0 and 1,    g = s − β

so s is negative in a subcooled liquid and above 1 in a superheated vapour. The equations stay the same as a phase
appears or vanishes. Where K depends on the phases' compositions, ln K is unknown too.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import casadi as ca

from library.fluids.limits import Plain

_CORNER = 1e-5  # of β, over which a phase appears
_ABSENT = 1e-4  # a phase with a smaller share may be outside its range
_TETHER = 0.05  # of s − β
_COLDEST, _HOTTEST = 20.0, 2000.0  # K, between which a guess is sought
_HALVINGS = 30
_SUBSTITUTIONS = 6


class Thermodynamics(Protocol):
    """A fluid's properties per amount, in SI units. Its compositions name everything in it, and add up to 1."""

    follows_liquid: bool  # whether K depends on the liquid's composition
    follows_vapour: bool
    heat_scale: float  # a typical latent heat

    def log_ratios(self, T: Plain, p: Plain, x: ca.SX, y: ca.SX) -> Plain:
        """ln K."""

    def rough_log_ratios(self, T: Plain, p: Plain, x: ca.SX) -> Plain:
        """An estimate of ln K that rises with T, and falls with ln p at a slope of 1."""

    def enthalpy(self, T: Plain, p: Plain, x: ca.SX, vapour: bool) -> Plain: ...

    def volume(self, T: Plain, p: Plain, x: ca.SX, vapour: bool) -> Plain: ...

    def entropy(self, T: Plain, p: Plain, y: ca.SX) -> Plain:
        """That of the vapour, but for terms in the composition alone."""

    def doubts(self, T: Plain, p: Plain, x: ca.SX, vapour: bool) -> dict[str, Plain]:
        """The conditions under which a phase's properties hold, by the message for when they do not."""


class Split(NamedTuple):
    T: Plain
    p: Plain
    share: Plain  # β
    x: ca.SX
    y: ca.SX
    excess: Plain  # g


def split(T: Plain, p: Plain, z: ca.SX, share: Plain, log_ratios: Plain) -> Split:
    ratios = ca.exp(log_ratios)
    x = z / (1 - share + share * ratios)
    liquid, vapour = ca.fmax(ca.sum1(x), 1e-100), ca.fmax(ca.sum1(ratios * x), 1e-100)
    if ca.SX(share).is_zero():
        return Split(T, p, share, z, ratios * z / vapour, ca.log(vapour))
    return Split(T, p, share, x / liquid, ratios * x / vapour, ca.log(vapour / liquid))


def mixed(formula: Callable[..., Plain], state: Split) -> Plain:
    """A property of both phases together."""
    liquid, vapour = formula(state.T, state.p, state.x, False), formula(state.T, state.p, state.y, True)
    return (1 - state.share) * liquid + state.share * vapour


def doubts(fluid: Thermodynamics, state: Split, both: bool = False) -> dict[str, Plain]:
    """Those of each phase that is present, or of `both`."""
    found: dict[str, Plain] = {}
    for vapour, x, share in ((False, state.x, 1 - state.share), (True, state.y, state.share)):
        for message, holds in fluid.doubts(state.T, state.p, x, vapour).items():
            found[message] = ca.logic_and(found.get(message, 1), holds if both else ca.logic_or(share < _ABSENT, holds))
    return found


def instability(fluid: Thermodynamics, T: Plain, p: Plain, z: ca.SX, vapour: bool) -> Plain:
    """Positive if one phase of composition `z` would form the other: about the share by which `p` is off."""
    state = split(T, p, z, float(vapour), fluid.rough_log_ratios(T, p, z))
    for _ in range(_SUBSTITUTIONS if fluid.follows_liquid else 0):
        state = split(T, p, z, float(vapour), fluid.log_ratios(T, p, state.x, state.y))
    return -state.excess if vapour else state.excess


class Problem:
    """An equilibrium from z and two of T, p, h and β, which are `given` in the order of the arguments.

    Without β among them the unknowns end with s. A lone T or p is the bubble point.
    """

    def __init__(self, fluid: Thermodynamics, given: tuple[str, ...]) -> None:
        self._fluid, self._given = fluid, given
        self._saturated = "vapour_fraction" in given or len(given) == 1
        self._finds_ratios = fluid.follows_vapour or (fluid.follows_liquid and len(given) > 1)

    def state(self, unknown: ca.SX, z: ca.SX, *values: Plain) -> Split:
        return self._read(unknown, z, values)[0]

    def residual(self, unknown: ca.SX, z: ca.SX, *values: Plain) -> list[Plain]:
        state, extended, log_ratios = self._read(unknown, z, values)
        misses = [state.excess - (extended - state.share)]
        if self._given == ("pressure", "temperature"):  # or a pure fluid's residual would be flat while it boils
            misses[0] -= (1e-6 if z.numel() == 1 else 1e-9) * (state.share - 0.5)
        if "enthalpy" in self._given:
            wanted = values[self._given.index("enthalpy")]
            misses.append((mixed(self._fluid.enthalpy, state) - wanted) / self._fluid.heat_scale)
        if self._finds_ratios:
            misses.append(log_ratios - self._improved(state, z, extended - state.share))
        return misses

    def _improved(self, state: Split, z: ca.SX, beyond: Plain) -> Plain:
        """ln K of the phases. One that is absent is drawn towards its rough composition, the more the further `beyond`.

        At high pressure the first drop or bubble would otherwise merge with the phase that is there, in a jump, and
        would not part from it again when the stream comes back to saturation.
        """
        T, p, _, x, y, _ = state
        if self._fluid.follows_vapour and not self._saturated:
            rough = self._fluid.rough_log_ratios(T, p, z)
            hot, cold = (side**2 / (side**2 + _TETHER**2) for side in (ca.fmax(beyond, 0), ca.fmin(beyond, 0)))
            x, y = x + hot * (split(T, p, z, 1.0, rough).x - x), y + cold * (split(T, p, z, 0.0, rough).y - y)
        return self._fluid.log_ratios(T, p, x, y)

    def doubts(self, unknown: ca.SX, z: ca.SX, *values: Plain) -> dict[str, Plain]:
        state = self.state(unknown, z, *values)
        found = doubts(self._fluid, state, both=self._saturated)
        if self._fluid.follows_vapour and not self._saturated:
            for vapour, share in ((False, state.share), (True, 1 - state.share)):
                stable = ca.logic_or(share > _ABSENT, instability(self._fluid, state.T, state.p, z, vapour) < 0.01)
                found[f"A {'liquid' if vapour else 'vapour'} should have appeared, and was not found."] = stable
        if "temperature" in self._given and not self._saturated:
            pure = ca.mmax(z) > 1 - _ABSENT
            message = (
                "A pure fluid is at its boiling point, where temperature and pressure do not tell how much is vapour."
            )
            boiling = ca.fabs(instability(self._fluid, state.T, state.p, z, False)) < _ABSENT
            found[f"{message} State its enthalpy or its vapour_fraction."] = ca.logic_not(ca.logic_and(pure, boiling))
        return found

    def _read(self, unknown: ca.SX, z: ca.SX, values: tuple[Plain, ...]) -> tuple[Split, Plain, Plain]:
        given, rest = dict(zip(self._given, values, strict=True)), ca.vertsplit(unknown)
        T = given["temperature"] if "temperature" in given else rest.pop(0)
        p = given["pressure"] if "pressure" in given else ca.exp(rest.pop(0))
        extended = share = given.get("vapour_fraction", 0.0)
        if not self._saturated:
            extended = rest.pop(0)
            share = _ramp(extended) - _ramp(extended - 1)
            share = ca.if_else(extended > 1 + _CORNER, 1, share)
        log_ratios = ca.vcat(rest) if self._finds_ratios else self._fluid.log_ratios(T, p, z, z)
        return split(T, p, z, share, log_ratios), extended, log_ratios

    def guess(self, z: ca.SX, *values: Plain) -> list[Plain]:
        """By bisection, which cannot go astray, on ratios that successive substitution has improved."""
        fluid, given = self._fluid, dict(zip(self._given, values, strict=True))
        T, p = ca.SX.sym("T"), ca.SX.sym("p")
        stated = given.get("vapour_fraction", 0.0)

        def share_for(log_ratios: Plain) -> Plain:
            if self._saturated:
                return stated
            return _bisected(lambda share: -split(T, p, z, share, log_ratios).excess, 0.0, 1.0, 20)

        log_ratios = fluid.rough_log_ratios(T, p, z)
        for _ in range(_SUBSTITUTIONS if fluid.follows_liquid else 0):
            state = split(T, p, z, share_for(log_ratios), log_ratios)
            log_ratios = self._improved(state, z, state.excess)
        state = split(T, p, z, share_for(log_ratios), log_ratios)
        miss = mixed(fluid.enthalpy, state) - given["enthalpy"] if "enthalpy" in given else state.excess
        held = ca.symvar(ca.vertcat(z, *values))
        at = ca.Function("at", [T, p, *held], [miss, log_ratios, state.share], {"never_inline": True})
        T, p, found = given.get("temperature"), given.get("pressure"), []
        if T is None:
            T = ca.exp(_bisected(lambda log_T: at(ca.exp(log_T), p, *held)[0], ca.log(_COLDEST), ca.log(_HOTTEST)))
            found.append(T)
        if p is None:
            found.append(_bisected(lambda log_p: -at(T, ca.exp(log_p), *held)[0], -10.0, 18.0))
            p = ca.exp(found[-1])
        _, log_ratios, share = at(T, p, *held)
        state = split(T, p, z, share, log_ratios)
        if "enthalpy" in given:  # between close boiling points, the enthalpy tells the share better than T does
            liquid, vapour = fluid.enthalpy(T, p, state.x, False), fluid.enthalpy(T, p, state.y, True)
            lever = (given["enthalpy"] - liquid) / (vapour - liquid)
            share = ca.if_else(ca.fabs(state.excess) < 1e-3, ca.fmin(ca.fmax(lever, 0), 1), share)
        return [*found, *[share + state.excess] * (not self._saturated), *[log_ratios] * self._finds_ratios]


def _ramp(x: Plain) -> Plain:
    """max(x, 0), with a parabola for its corner."""
    inside = ca.fmin(ca.fmax(x, -_CORNER), _CORNER)
    return (inside + _CORNER) ** 2 / (4 * _CORNER) + ca.fmax(x - _CORNER, 0)


def _bisected(rising: Callable[[Plain], Plain], low: Plain, high: Plain, halvings: int = _HALVINGS) -> Plain:
    middle, step = (low + high) / 2, (high - low) / 2
    for _ in range(halvings):
        step = step / 2
        middle = middle + step * (1 - 2 * (rising(middle) > 0))
    return middle
