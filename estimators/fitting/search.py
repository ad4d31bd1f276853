"""Minimise a fit's loss: bounded trust-region least squares, with each sensor's weight found along the way."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from estimators.fitting.shooting import Shooting
from flowsheet.compiler.system import column_of
from flowsheet.model.values import Array

LOSSES = ("squares", "huber", "cauchy")
_HUBER, _CAUCHY = 1.345, 2.385  # each is then 95 % efficient on Gaussian noise
_ROUNDS = 12
_TIES = (1.0, 30.0, 1000.0)  # the weight of a jump between segments, against that of a reading
_EVALUATIONS = 300


def loss_terms(loss: str, r: Array) -> tuple[Array, Array, Array]:
    """rho, psi = rho'/2 and psi' of residuals in standard deviations; rho is r² for small r."""
    if loss == "huber":
        psi = np.clip(r, -_HUBER, _HUBER)
        return psi * (2 * r - psi), psi, (psi == r).astype(float)
    if loss == "cauchy":
        ratio = (r / _CAUCHY) ** 2
        return _CAUCHY**2 * np.log1p(ratio), r / (1 + ratio), (1 - ratio) / (1 + ratio) ** 2
    return r * r, r, np.ones_like(r)


@dataclass(frozen=True)
class Solution:
    values: Array
    free: NDArray[np.bool_]
    sigma: Array  # of each sensor
    merit: float = np.inf  # -2 log likelihood, but for a constant
    converged: bool = False


class Search:
    """`stated` has the sensors' standard deviations, NaN where they are to be found."""

    def __init__(self, problem: Shooting, loss: str, stated: Array) -> None:
        self.problem, self.loss, self._stated = problem, loss, stated
        self.sizes = column_of([problem.simulator.system.signal(name) for name in problem.sensors], "nominal")

    def solve(self, values: Array, free: NDArray[np.bool_], *, warm: bool = False, rough: bool = False) -> Solution:
        """From `values`, moving those that are `free`. The merit is infinite if the model cannot be run from there."""
        problem = self.problem
        misfit = problem.misfit(values)
        if not misfit.finite:
            return Solution(values, free, self._stated)
        solution = Solution(values, free, self._sigma(misfit.errors))
        ties = _TIES if problem.segmented and not warm else _TIES[-1:]
        for number in range(len(ties) + (1 if rough else _ROUNDS)):
            solution = self._minimise(solution, ties[min(number, len(ties) - 1)], rough)
            misfit = problem.misfit(solution.values)
            before, solution = solution.sigma, replace(solution, sigma=self._sigma(misfit.errors))
            if number >= len(ties) - 1 and np.abs(solution.sigma / before - 1).max() < 0.01:
                break
        sigma = solution.sigma[problem.sensor_of]
        merit = loss_terms(self.loss, misfit.errors / sigma)[0].sum() + 2 * np.log(sigma).sum()
        others = np.append(self.tie(solution.sigma) * misfit.jumps, problem.anchors(solution.values)[0])
        return replace(solution, merit=merit + others @ others)

    def tie(self, sigma: Array, strength: float = _TIES[-1]) -> float:
        """The weight of a jump."""
        return float(strength / np.mean(sigma / self.sizes))

    def _sigma(self, errors: Array) -> Array:
        found = np.empty(len(self._stated))
        for sensor in range(len(found)):
            own = np.abs(errors[self.problem.sensor_of == sensor])
            found[sensor] = np.sqrt(np.mean(own**2)) if self.loss == "squares" else 1.4826 * np.median(own)
        return np.where(np.isnan(self._stated), np.maximum(found, 1e-8 * self.sizes), self._stated)

    def _minimise(self, start: Solution, strength: float, rough: bool) -> Solution:
        from scipy.optimize import least_squares

        problem, free = self.problem, start.free
        if not free.any():
            return replace(start, converged=True)
        scale, sigma = problem.scale[free], start.sigma[problem.sensor_of]
        tie = self.tie(start.sigma, strength)

        def unscaled(scaled: Array) -> Array:
            values = start.values.copy()
            values[free] = np.clip((scaled - shift) * scale, problem.lower[free], problem.upper[free])
            return values

        def residuals(scaled: Array) -> Array:
            misfit = problem.misfit(values := unscaled(scaled))
            r = misfit.errors / sigma
            readings = np.sign(r) * np.sqrt(loss_terms(self.loss, r)[0])
            return np.concatenate([readings, tie * misfit.jumps, problem.anchors(values)[0]])

        def jacobian(scaled: Array) -> Array:
            misfit = problem.misfit(values := unscaled(scaled), True)
            rho, psi, _ = loss_terms(self.loss, misfit.errors / sigma)
            weight = np.divide(np.abs(psi), np.sqrt(rho), out=np.ones_like(rho), where=rho > 0) / sigma
            slopes = np.vstack(
                [weight[:, None] * misfit.error_slopes, tie * misfit.jump_slopes, problem.anchors(values)[1]]
            )
            return np.clip(np.nan_to_num(slopes[:, free] * scale), -1e100, 1e100)

        # The solver takes the length of its start for its first trust radius, so the start is made to have length 1.
        first = np.full(len(scale), len(scale) ** -0.5)
        shift = first - start.values[free] / scale
        bounds = tuple(limit[free] / scale + shift for limit in (problem.lower, problem.upper))
        with np.errstate(all="ignore"):
            found = least_squares(
                residuals,
                np.clip(first, *bounds),
                jacobian,
                bounds,
                ftol=(1e-1 if rough else 1e-4) / len(sigma),
                xtol=1e-10,
                max_nfev=_EVALUATIONS // (5 if rough else 1),
            )
        return replace(start, values=unscaled(found.x), converged=found.status > 0)


def scattered_starts(problem: Shooting, count: int, seed: int) -> list[Array]:
    """The first guess, and a Latin hypercube of others: over a parameter's limits, or within a factor of 5 of it."""
    rng, fitted = np.random.default_rng(seed), problem.fitted
    shares = (rng.permuted(np.tile(np.arange(count - 1), (fitted, 1)), axis=1).T + 0.5) / max(count - 1, 1)
    guess, scale, lower, upper = (
        array[:fitted] for array in (problem.prior, problem.scale, problem.lower, problem.upper)
    )
    ends = np.where(guess == 0, [-scale, scale], np.sort([guess / 5, guess * 5], axis=0))
    bounded = np.isfinite(lower) & np.isfinite(upper)
    low, high = np.where(bounded, [lower, upper], np.clip(ends, lower, upper))
    with np.errstate(all="ignore"):
        others = np.where(low * high > 0, low * (high / low) ** shares, low + (high - low) * shares)
    return [problem.prior, *(np.append(other, problem.prior[fitted:]) for other in others)]
