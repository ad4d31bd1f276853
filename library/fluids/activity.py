"""An ideal gas over a liquid that is ideal, or follows NRTL (Renon and Prausnitz, 1968). There is no Poynting factor.

K = γ p_sat / p,    h_liquid = Σ x (h_gas − latent heat) + h_excess,    v_liquid = Σ x v
"""

from collections.abc import Mapping, Sequence
from math import inf

import casadi as ca

from library.fluids.components import Component
from library.fluids.limits import Plain, R, held_above, within

Pairs = Mapping[tuple[int, int], tuple[float, ...]]

_TRACE = 0.02  # a compound with a smaller share of a phase may be outside its own range


class IdealGas:
    """What does not depend on the liquid."""

    heat_scale = 3e4

    def __init__(self, components: Sequence[Component]) -> None:
        self.components = components

    def gas_enthalpy(self, T: Plain, x: ca.SX) -> Plain:
        return ca.dot(x, ca.vcat([one._gas(T)[0] for one in self.components]))

    def entropy(self, T: Plain, p: Plain, y: ca.SX) -> Plain:
        return ca.dot(y, ca.vcat([one._gas(T)[1] for one in self.components])) - R * ca.log(p)

    def gas_doubts(self, T: Plain, x: ca.SX) -> dict[str, Plain]:
        ranges = {at: (form.low, form.high) for at, one in enumerate(self.components) if (form := one.heat_capacity)}
        return self._outside("the heat capacity of", T, x, ranges)

    def _outside(self, what: str, T: Plain, x: ca.SX, ranges: Mapping[int, tuple[float, float]]) -> dict[str, Plain]:
        return {
            f"This is outside the range of {what} {self.components[at].name!r}, {low:.0f} to {high:.0f} K.": (
                ca.logic_or(x[at] < _TRACE, within(T, low, high))
            )
            for at, (low, high) in ranges.items()
            if high < inf
        }


class Activity(IdealGas):
    """`pairs` has (b12, b21, alpha) by the places of two components, with tau12 = b12 / T."""

    follows_vapour = False

    def __init__(self, components: Sequence[Component], pairs: Pairs) -> None:
        super().__init__(components)
        size = len(components)
        self._b, self._alpha = ca.DM(size, size), ca.DM(size, size)
        for (i, j), (forward, backward, alpha) in pairs.items():
            self._b[i, j], self._b[j, i], self._alpha[i, j], self._alpha[j, i] = forward, backward, alpha, alpha
        self.follows_liquid = not self._b.is_zero()

    def _local(self, T: Plain, x: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
        """tau, G, Σ_k x_k G_ki, and the local mean of tau, whose sum over x is the excess Gibbs energy over RT."""
        tau = ca.densify(ca.SX(self._b)) / held_above(T, 20.0, 20.0)
        G = ca.exp(-ca.densify(self._alpha) * tau)
        weights = ca.fmax(G.T @ x, 1e-12)
        return tau, G, weights, (tau * G).T @ x / weights

    def log_activities(self, T: Plain, x: ca.SX) -> Plain:
        """ln γ."""
        if not self.follows_liquid:
            return ca.SX.zeros(x.numel())
        tau, G, weights, mean = self._local(T, x)
        return mean + (G * (tau - ca.repmat(mean.T, x.numel(), 1))) @ (x / weights)

    def log_ratios(self, T: Plain, p: Plain, x: ca.SX, y: ca.SX) -> Plain:
        return self.log_activities(T, x) + ca.vcat([one._log_pressure(T) for one in self.components]) - ca.log(p)

    def rough_log_ratios(self, T: Plain, p: Plain, x: ca.SX) -> Plain:
        return self.log_ratios(T, p, x, x)

    def enthalpy(self, T: Plain, p: Plain, x: ca.SX, vapour: bool) -> Plain:
        if vapour:
            return self.gas_enthalpy(T, x)
        latent = ca.dot(x, ca.vcat([one._latent_heat(T) for one in self.components]))
        probe = ca.SX.sym("T")
        excess = -R * probe**2 * ca.jacobian(ca.dot(x, self._local(probe, x)[3]), probe) if self.follows_liquid else 0
        return self.gas_enthalpy(T, x) - latent + ca.substitute(ca.SX(excess), probe, ca.SX(T))

    def volume(self, T: Plain, p: Plain, x: ca.SX, vapour: bool) -> Plain:
        return R * T / p if vapour else ca.dot(x, ca.SX(ca.vcat([one._liquid_volume(T) for one in self.components])))

    def doubts(self, T: Plain, p: Plain, x: ca.SX, vapour: bool) -> dict[str, Plain]:
        if vapour:
            return self.gas_doubts(T, x) | self._dense(T, p, x)
        ranges = {at: one.temperatures for at, one in enumerate(self.components) if one.temperatures}
        return self._outside("liquid", T, x, ranges) | self._splitting(T, x)

    def _dense(self, T: Plain, p: Plain, y: ca.SX) -> dict[str, Plain]:
        points = [(one.critical_temperature, one.critical_pressure) for one in self.components]
        if not all(all(point) for point in points):
            return {}
        temperature, pressure = (ca.dot(y, ca.DM(side)) for side in zip(*points, strict=True))
        # The second virial coefficient of Abbott, for a simple fluid.
        departure = (0.083 - 0.422 * (temperature / T) ** 1.6) * p / pressure * temperature / T
        message = 'The vapour is more than 15 % from an ideal gas, which this model takes it for. Use "peng-robinson".'
        return {message: ca.fabs(departure) < 0.15}

    def _splitting(self, T: Plain, x: ca.SX) -> dict[str, Plain]:
        """In a stable liquid, each species' activity rises with its amount."""
        if not self.follows_liquid:
            return {}
        amounts = ca.SX.sym("amounts", x.numel())
        slopes = ca.diag(ca.jacobian(self.log_activities(T, amounts / ca.sum1(amounts)), amounts))
        rise = 1 - x + x * ca.substitute(slopes, amounts, x)
        return {"The liquid would split into two liquids, and only one is modelled.": ca.mmin(rise) > -1e-6}
