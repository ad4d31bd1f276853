"""How well the data determine a fit: its covariance, and the unknowns that are better left alone.

With J the weighted Jacobian and H = J'J, the covariance is the sandwich H⁻¹ J' Σ J H⁻¹. Σ is the covariance of all the
residuals, from an autoregressive model of each sensor's and the correlation between sensors.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from estimators.fitting.search import Search, Solution, loss_terms
from flowsheet.model.values import Array

_FLATTEST = 1e-4  # singular value below which a direction counts as unseen
_SIGNIFICANT = 3.84  # the 95 % point of chi-square with one degree of freedom


@dataclass(frozen=True)
class Uncertainty:
    covariance: Array  # of all unknowns; zero for those held
    degrees_of_freedom: float
    widening: float  # the largest factor by which the residuals' correlation widens a parameter's interval


@dataclass(frozen=True)
class Held:
    """An unknown that stays at its first guess, and those that it cannot be told apart from."""

    index: int
    partners: tuple[int, ...]


def _weighted(search: Search, solution: Solution) -> tuple[Array, Array, Array]:
    """The Jacobians of readings and of jumps by unknowns in their own sizes, and the readings' scores."""
    problem = search.problem
    misfit, sigma = problem.misfit(solution.values, True), solution.sigma[problem.sensor_of]
    _, psi, slope = loss_terms(search.loss, misfit.errors / sigma)
    size = _sizes(search, solution)
    readings, jumps = misfit.error_slopes / sigma[:, None], misfit.jump_slopes * search.tie(solution.sigma)
    return np.nan_to_num(readings * size), np.nan_to_num(jumps * size), psi / max(slope.mean(), 0.1)


def _sizes(search: Search, solution: Solution) -> Array:
    return np.maximum(search.problem.scale, np.abs(solution.values))


def _inverse(jacobian: Array, free: NDArray[np.bool_]) -> Array:
    """(J'J)⁻¹ over the free columns; very large, but finite, in directions that J does not see."""
    inverse = np.zeros((len(free), len(free)))
    if free.any():
        padded = np.vstack([jacobian[:, free], _FLATTEST * np.eye(free.sum())])
        _, singular, directions = np.linalg.svd(padded, full_matrices=False)
        inverse[np.ix_(free, free)] = (directions.T / singular**2) @ directions
    return inverse


def hold_undetermined(search: Search, solution: Solution) -> tuple[Solution, list[Held]]:
    """Put back, one by one, the unknowns whose standard error exceeds their size, unless the fit then suffers."""
    problem, held = search.problem, list[Held]()
    is_parameter = np.arange(len(solution.values)) < problem.fitted
    untried = is_parameter.copy()
    for first in problem.first_states:
        untried[first] = True
    while True:
        jacobian = np.vstack(_weighted(search, solution)[:2])
        spread = np.sqrt(np.diag(_inverse(jacobian, solution.free)))
        loose = untried & (spread > 1)
        if not loose.any():
            return solution, held
        # A parameter is held before a start, whose guess is often poor, and a later name before an earlier one.
        loose &= is_parameter if (loose & is_parameter).any() else True
        index = int(np.flatnonzero(loose & (spread >= spread[loose].max() / 3))[-1])
        values, free, untried[index] = solution.values.copy(), solution.free.copy(), False
        values[index], free[index] = problem.prior[index], False
        narrowed = np.sqrt(np.diag(_inverse(jacobian, free)))
        without = search.solve(values, free, warm=True)
        if without.merit <= solution.merit + _SIGNIFICANT or _exact(search, without):
            partners = np.flatnonzero(free & (spread > 3 * narrowed) & (spread > 0.1))
            solution, held = without, [*held, Held(index, tuple(partners.tolist()))]


def _exact(search: Search, solution: Solution) -> bool:
    """Whether the residuals are rounding errors, whose likelihood means nothing."""
    return bool(np.isfinite(solution.merit) and (solution.sigma < 1e-6 * search.sizes).all())


def uncertainty(search: Search, solution: Solution) -> Uncertainty:
    """The covariance at a solution."""
    problem = search.problem
    readings, jumps, scores = _weighted(search, solution)
    inverse = _inverse(np.vstack([readings, jumps]), solution.free)
    spare = len(scores) + len(jumps) - solution.free.sum()
    size = np.outer(_sizes(search, solution), _sizes(search, solution))
    influence, correction = readings @ inverse, len(scores) / spare
    white, coloured = (_spread(search, influence, scores, correlated) * correction for correlated in (False, True))
    # Directions that no reading sees have no influence either, yet they are the least certain of all.
    unseen = _FLATTEST**2 * inverse @ inverse
    white, coloured = white + unseen, coloured + unseen
    ratio = np.divide(np.diag(coloured), np.diag(white), out=np.ones(len(white)), where=np.diag(white) > 0)
    # Residuals that seem to cancel each other are not trusted to narrow an interval.
    lift = 1 / np.sqrt(np.clip(ratio, 1e-12, 1.0))
    inflation = float(ratio[: problem.fitted].max(initial=1.0))
    return Uncertainty(coloured * np.outer(lift, lift) * size, max(float(spare) / inflation, 1.0), inflation**0.5)


def _spread(search: Search, influence: Array, scores: Array, correlated: bool) -> Array:
    """The covariance of influence' @ scores."""
    from scipy.signal import lfilter

    problem, total = search.problem, np.zeros((influence.shape[1],) * 2)
    for number in range(len(problem.experiments)):
        mine = problem.experiment_of == number
        _, rows = np.unique(problem.row_of[mine], return_inverse=True)
        shocks = np.zeros((len(problem.sensors), rows.max() + 1))
        effects = np.zeros((*shocks.shape, influence.shape[1]))
        for sensor in np.unique(problem.sensor_of[mine]):
            own = mine & (problem.sensor_of == sensor)
            series, places = scores[own], rows[own[mine]]
            polynomial = _autoregression(series) if correlated else np.ones(1)
            shock = lfilter(polynomial, 1.0, series)
            shock[: len(polynomial) - 1] = 0.0
            # A handful of readings says little of their noise, so then all that the sensor gave are used.
            pool = shock[len(polynomial) - 1 :] if len(series) >= 20 else scores[problem.sensor_of == sensor]
            shocks[sensor, places] = shock / (np.linalg.norm(shock) or 1.0)
            effect = lfilter([np.sqrt(np.mean(pool**2))], polynomial, influence[own][::-1], axis=0)[::-1]
            effects[sensor, places] = effect
        between = shocks @ shocks.T if shocks.shape[1] >= 20 else np.zeros((len(shocks), len(shocks)))
        np.fill_diagonal(between, 1.0)
        total += effects.reshape(-1, len(total)).T @ np.tensordot(between, effects, 1).reshape(-1, len(total))
    return total


def _autoregression(series: Array) -> Array:
    """The polynomial of an autoregressive model, by Burg's method, which always gives a stable one.

    Schwarz's criterion decides whether the series is correlated at all, and Akaike's, which reaches further, the order.
    """
    count = len(series)
    forward, backward = series[1:], series[:-1]
    polynomials, log_variances = [np.ones(1)], [0.0]
    for _ in range(min(count // 10, 40)):
        if not (energy := forward @ forward + backward @ backward):
            break
        reflection = np.clip(-2 * (forward @ backward) / energy, -1 + 1e-9, 1 - 1e-9)
        padded = np.append(polynomials[-1], 0.0)
        polynomials.append(padded + reflection * padded[::-1])
        log_variances.append(log_variances[-1] + float(np.log1p(-(reflection**2))))
        forward, backward = (forward + reflection * backward)[1:], (backward + reflection * forward)[:-1]
    deviance, orders = count * np.array(log_variances), np.arange(len(polynomials))
    if np.argmin(deviance + np.log(count) * orders) == 0:
        return polynomials[0]
    return polynomials[int(np.argmin(deviance + 2 * orders))]
