"""The equation of state of Peng and Robinson (1976), with quadratic mixing and no volume shift.

With B = b p / RT, θ = a / (b R T) and the volume v in units of b:

    B = 1 / (v − 1) − θ / (v² + 2 v − 1)

Each phase is kept on its own side of the isotherm's loop. Where it has no root there, its volume stays at the edge of
that side. Its Gibbs energy is then above that of the real phase, so it never appears, and the two never become one.
"""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

import casadi as ca

from library.fluids.activity import IdealGas, Pairs
from library.fluids.components import Component
from library.fluids.limits import Plain, R, held_above

_OMEGA_A, _OMEGA_B = 0.4572355289213822, 0.07779607390388846
_CRITICAL_VOLUME = 3.951373035591441  # in units of b
_ROOT2 = sqrt(2)
_ROUNDED, _GAP = 0.02, 0.0005  # of ln θ: they keep the two edges smooth and apart at the critical point
_NEWTON_STEPS = 9


class _Phase(NamedTuple):
    B: Plain
    theta: Plain
    v: Plain
    sizes: Plain  # b_i / b
    attractions: Plain  # 2 Σ_j x_j a_ij / a

    @property
    def integral(self) -> Plain:
        return ca.log((self.v + 1 + _ROOT2) / (self.v + 1 - _ROOT2)) / (2 * _ROOT2)


class PengRobinson(IdealGas):
    """`pairs` has (kij,) by the places of two components."""

    follows_liquid = follows_vapour = True
    heat_scale = 1e4

    def __init__(self, components: Sequence[Component], pairs: Pairs) -> None:
        super().__init__(components)
        self._Tc, self._pc, self._omega = (
            ca.DM([one._need(name, "Peng-Robinson") for one in components])
            for name in ("critical_temperature", "critical_pressure", "acentric_factor")
        )
        self._b = _OMEGA_B * R * self._Tc / self._pc
        self._m = 0.37464 + 1.54226 * self._omega - 0.26992 * self._omega**2
        self._mixing = ca.DM.ones(len(components), len(components))
        for (i, j), (kij,) in pairs.items():
            self._mixing[i, j] = self._mixing[j, i] = 1 - kij

    def _attraction(self, T: Plain, x: ca.SX) -> Plain:
        """Σ_j x_j a_ij."""
        roots = R * self._Tc * ca.sqrt(_OMEGA_A / self._pc) * (1 + self._m * (1 - ca.sqrt(T / self._Tc)))
        return roots * (self._mixing @ (x * roots))

    def _phase(self, T: Plain, p: Plain, x: ca.SX, vapour: bool) -> _Phase:
        attraction, b = self._attraction(T, x), ca.dot(x, self._b)
        a = ca.fmax(ca.dot(x, attraction), 1e-12)
        B, theta = b * p / (R * T), a / (b * R * T)
        return _Phase(B, theta, _volume(B, theta, vapour), self._b / b, 2 * attraction / a)

    def log_fugacities(self, T: Plain, p: Plain, x: ca.SX, vapour: bool) -> Plain:
        """ln φ."""
        B, theta, v, sizes, attractions = phase = self._phase(_warm(T), p, x, vapour)
        return sizes * (B * v - 1) - ca.log(B * (v - 1)) - theta * (attractions - sizes) * phase.integral

    def log_ratios(self, T: Plain, p: Plain, x: ca.SX, y: ca.SX) -> Plain:
        return self.log_fugacities(T, p, x, False) - self.log_fugacities(T, p, y, True)

    def rough_log_ratios(self, T: Plain, p: Plain, x: ca.SX) -> Plain:
        """Wilson's."""
        return ca.log(self._pc / p) + 5.373 * (1 + self._omega) * (1 - self._Tc / _warm(T))

    def _departures(self, T: Plain, p: Plain, x: ca.SX, vapour: bool) -> tuple[Plain, Plain]:
        """The enthalpy and the entropy, less those of the ideal gas."""
        probe = ca.SX.sym("T")
        slope = ca.substitute(ca.jacobian(ca.dot(x, self._attraction(probe, x)), probe), probe, ca.SX(T))
        phase = self._phase(T, p, x, vapour)
        warming = slope / ca.dot(x, self._b) * phase.integral
        enthalpy = R * T * (phase.B * phase.v - 1 - phase.theta * phase.integral) + T * warming
        return enthalpy, R * ca.log(phase.B * (phase.v - 1)) + warming

    def enthalpy(self, T: Plain, p: Plain, x: ca.SX, vapour: bool) -> Plain:
        return self.gas_enthalpy(T, x) + self._departures(_warm(T), p, x, vapour)[0]

    def entropy(self, T: Plain, p: Plain, y: ca.SX) -> Plain:
        return super().entropy(T, p, y) + self._departures(_warm(T), p, y, True)[1]

    def volume(self, T: Plain, p: Plain, x: ca.SX, vapour: bool) -> Plain:
        return self._phase(_warm(T), p, x, vapour).v * ca.dot(x, self._b)

    def doubts(self, T: Plain, p: Plain, x: ca.SX, vapour: bool) -> dict[str, Plain]:
        B, theta, v, *_ = self._phase(_warm(T), p, x, vapour)
        miss, slope = _cubic(B, theta, v)
        message = (
            "The equation of state has no {} there. Near the critical point the two phases cannot be told apart, "
            "and above it a fluid denser than at that point counts as a liquid."
        ).format("vapour" if vapour else "liquid")
        return self.gas_doubts(T, x) | {message: ca.fabs(miss) < 1e-4 * v * ca.fabs(slope)}


def _warm(T: Plain) -> Plain:
    return held_above(T, 1.0, 1.0)


def _cubic(B: Plain, theta: Plain, v: Plain) -> tuple[Plain, Plain]:
    """The equation of state multiplied out, and its slope by v."""
    below, gap = v * (v + 2) - 1, B * (v - 1) - 1
    return gap * below + theta * (v - 1), B * below + 2 * gap * (v + 1) + theta


def _edge(theta: Plain, vapour: bool) -> Plain:
    """A volume between the spinodal, where the root's slope is infinite, and that of the saturated pure fluid.

    Where the isotherm has no loop, it is just beside the critical volume.
    """
    depth = ca.sqrt(held_above(ca.log(theta * _OMEGA_B / _OMEGA_A), 0.0, _ROUNDED) + _GAP)
    spread = 2.8 + 0.3 * depth if vapour else -2.65 + 0.1 * ca.fmin(depth, 2)
    return 1 + (_CRITICAL_VOLUME - 1) * ca.exp(depth * spread)


def _volume(B: Plain, theta: Plain, vapour: bool) -> Plain:
    """Newton's method from the outer side of the root, from where it cannot overshoot."""
    edge = _edge(theta, vapour)
    keep, v = (ca.fmax, ca.fmax(1 + 1 / B, edge)) if vapour else (ca.fmin, 1.0)
    for _ in range(_NEWTON_STEPS):
        miss, slope = _cubic(B, theta, v)
        v = keep(v - miss / ca.fmax(slope, 1e-9), edge)
    return v
