"""How well the data determine a fit: its covariance, and the parameters that are better left alone.

With J the weighted Jacobian and H = J'J, the covariance is the sandwich H⁻¹ J' Σ J H⁻¹. Σ is the covariance of all the
residuals, from an autoregressive model of each sensor's and the correlation between sensors.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from estimators.fitting.search import Search, Solution, loss_terms
from flowsheet.model.values import Array

_FLATTEST = 1e-4  # singular value below which a direction counts as unseen
_LOOSE = 0.5  # a standard error, relative to the parameter's size
_SIGNIFICANT = 3.84  # the 95 % point of chi-square with one degree of freedom


@dataclass(frozen=True)
class Uncertainty:
    covariance: Array  # of all unknowns; zero for those held
    degrees_of_freedom: float
    widening: float  # the largest factor by which the residuals' correlation widens a parameter's interval
    vague: NDArray[np.bool_]  # parameters that are loose but could not be held, and first states that are mostly guess


@dataclass(frozen=True)
class Held:
    """A parameter that stays at its first guess, and the unknowns that it cannot be told apart from."""

    index: int
    partners: tuple[int, ...]


def _weighted(search: Search, solution: Solution) -> tuple[list[Array], Array]:
    """The Jacobians of the readings, jumps and anchors by unknowns in their own sizes, and the readings' scores."""
    problem = search.problem
    misfit, sigma = problem.misfit(solution.values, True), solution.sigma[problem.sensor_of]
    _, psi, slope = loss_terms(search.loss, misfit.errors / sigma)
    readings, jumps = misfit.error_slopes / sigma[:, None], misfit.jump_slopes * search.tie(solution.sigma)
    parts = [readings, jumps, problem.anchors(solution.values)[1]]
    return [np.nan_to_num(part * _sizes(search, solution)) for part in parts], psi / max(slope.mean(), 0.1)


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
    """Put back, one by one, the parameters whose interval is wider than they are large, unless the fit suffers."""
    problem, held = search.problem, list[Held]()
    untried, may_restart = np.arange(len(solution.values)) < problem.fitted, True
    while True:
        jacobian = np.vstack(_weighted(search, solution)[0])
        spread = np.sqrt(np.diag(_inverse(jacobian, solution.free)))
        if not (loose := untried & (spread > _LOOSE)).any():
            return solution, held
        index = int(np.flatnonzero(loose & (spread >= spread[loose].max() / 3))[-1])
        values, free = solution.values.copy(), solution.free.copy()
        values[index], free[index] = problem.prior[index], False
        without = search.solve(values, free, warm=True)
        if without.merit > solution.merit + _SIGNIFICANT:  # its partners may have run away with it
            without = min(without, search.solve(problem.prior, free), key=lambda other: other.merit)
        if may_restart and without.merit < solution.merit - _SIGNIFICANT:  # so that was only a local minimum
            solution, may_restart = search.solve(without.values, solution.free, warm=True), False
            continue
        untried[index] = False
        if without.merit <= solution.merit + _SIGNIFICANT or _exact(search, without):
            narrowed = np.sqrt(np.diag(_inverse(jacobian, free)))
            partners = np.flatnonzero(free & (spread > 3 * narrowed) & (spread > 0.1))
            solution, held = without, [*held, Held(index, tuple(partners.tolist()))]


def _exact(search: Search, solution: Solution) -> bool:
    """Whether the residuals are rounding errors, whose likelihood means nothing."""
    return bool(np.isfinite(solution.merit) and (solution.sigma < 1e-6 * search.sizes).all())


def uncertainty(search: Search, solution: Solution) -> Uncertainty:
    """The covariance at a solution."""
    problem = search.problem
    (readings, jumps, anchors), scores = _weighted(search, solution)
    inverse = _inverse(np.vstack([readings, jumps, anchors]), solution.free)
    spare = len(scores) + len(jumps) - solution.free.sum()
    size = np.outer(_sizes(search, solution), _sizes(search, solution))
    influence, correction = readings @ inverse, len(scores) / spare
    white, coloured = (_spread(search, influence, scores, correlated) * correction for correlated in (False, True))
    # Directions that no reading sees have no influence either, yet they are the least certain of all.
    unseen = inverse @ (anchors.T @ anchors + _FLATTEST**2 * np.eye(len(inverse))) @ inverse
    white, coloured = white + unseen, coloured + unseen
    ratio = np.divide(np.diag(coloured), np.diag(white), out=np.ones(len(white)), where=np.diag(white) > 0)
    # Residuals that seem to cancel each other are not trusted to narrow an interval.
    lift = 1 / np.sqrt(np.clip(ratio, 1e-12, 1.0))
    inflation = float(ratio[: problem.fitted].max(initial=1.0))
    vague = solution.free & (np.diag(white) > _LOOSE**2)
    vague[problem.fitted :] = False
    vague[problem.anchored] = ((anchors @ inverse) * anchors).sum(axis=1) > _LOOSE**2
    covariance = coloured * np.outer(lift, lift) * size
    return Uncertainty(covariance, max(float(spare) / inflation, 1.0), inflation**0.5, vague)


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
