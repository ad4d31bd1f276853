"""The error of one Runge-Kutta substep, from how far a polynomial through it is from solving the model.

With the substep's time as s from 0 to 1, and w(s) that polynomial,

    d(s) = h f(w(s)) - w'(s),     error = integral of exp(h J (1 - s)) d(s)

The defect d is zero at the end, and is evaluated at the other three points of Lobatto's rule. Unlike an embedded
formula, this sees a rate that depends on time alone. For rk4 the error is the integral of d. For an implicit method d
is fed back into the stage equations, which damp it as the model would.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from flowsheet.compiler.system import System

Array = NDArray[np.float64]

_POINTS = np.array([0, 0.5 - 5**0.5 / 10, 0.5 + 5**0.5 / 10])
_WEIGHTS = np.array([1, 5, 5]) / 12
_FAST = 3.0  # radians, or factors of e, in one substep
_DAMPED = 10.0  # twice the factors of e by which a swing must die in one interval


class Curve(NamedTuple):
    """The polynomial at each point, as a row of weights on every stage's change of x and then on h f at the end."""

    values: Array
    slopes: Array
    algebraics: Array  # weights on the stages' z
    feedback: Array  # from the defects to a further rate at each stage


def curve_of(tableau: Array) -> Curve:
    """Radau's collocation polynomial, or for rk4 Hermite's."""
    nodes, count, s = tableau.sum(axis=1), len(tableau), _POINTS[:, None]
    moments = np.array([_WEIGHTS * (1 - _POINTS) ** power for power in range(count)])
    feedback = np.zeros((count, _POINTS.size))
    if tableau[0].any():
        powers = np.arange(1, count + 1)
        basis = np.linalg.inv(nodes[:, None] ** powers) @ np.eye(count, count + 1)
        # Rates at all stages but the last match all moments but one. That one joins the moment before it, which is
        # of the right size in the stiff limit and errs on the safe side elsewhere.
        matched = np.array([tableau[-1, :-1] * (1 - nodes[:-1]) ** power for power in range(count - 1)])
        moments[-2] += moments[-1] * (4 - count)
        feedback[:-1] = np.linalg.solve(matched, moments[:-1])
        return Curve(s**powers @ basis, powers * s ** (powers - 1) @ basis, _lagrange(nodes, range(count)), feedback)
    powers, basis = np.arange(1, 4), np.zeros((3, count + 1))
    basis[:, [1, -2, -1]] = np.linalg.inv(np.array([[1 / 2, 0, 0], [1, 1, 1], [1, 2, 3]]))
    feedback[2] = _WEIGHTS / tableau[-1, 2]
    return Curve(s**powers @ basis, powers * s ** (powers - 1) @ basis, _lagrange(nodes, [0, 2, 4]), feedback)


def _lagrange(nodes: Array, used: Sequence[int]) -> Array:
    powers, weights = np.arange(len(used)), np.zeros((_POINTS.size, nodes.size))
    weights[:, used] = _POINTS[:, None] ** powers @ np.linalg.inv(nodes[used][:, None] ** powers)
    return weights


def defects(system: System, curve: Curve, stages: ca.SX, known: Sequence[ca.SX]) -> tuple[ca.SX, ca.SX]:
    """d, and the residual of the algebraic loops, with a column for each point. `known` is (x, u, p, t, h)."""
    x, u, p, t, h = known
    states, algebraics = ca.vertsplit(stages, [0, x.numel(), stages.size1()])
    last_rate = system.dynamics(states[:, -1], algebraics[:, -1], u, p, t + h)[0]
    changes = ca.horzcat(states - ca.repmat(x, 1, stages.size2()), h * last_rate)
    values, slopes = (changes @ _sparse(weights.T) for weights in (curve.values, curve.slopes))
    guesses = algebraics @ _sparse(curve.algebraics.T)
    found = [system.dynamics(x + values[:, k], guesses[:, k], u, p, t + s * h) for k, s in enumerate(_POINTS)]
    rates, loops = (ca.densify(ca.horzcat(*part)) for part in zip(*found, strict=True))
    return h * rates - slopes, loops


def explicit_error(defect: ca.SX) -> ca.SX:
    """The integral of d. That vanishes by chance at one rate of growth, where the integral of (1 - s) d stands in."""
    plain, weighted = (defect @ ca.DM(weights) for weights in (_WEIGHTS, _WEIGHTS * (1 - _POINTS) / 10))
    return ca.if_else(ca.fabs(plain) < ca.fabs(weighted), weighted, plain)


def explicit_probe_error(slopes: Sequence[ca.SX], probe: ca.SX) -> ca.SX:
    """The first term that rk4 leaves out of exp(h J) probe, from h J at its stages."""
    for slope in (*slopes, slopes[0]):
        probe = slope @ probe
    return probe / 120


def smothering(system: System) -> ca.Function:
    """(x, z, u, p, t, h, dt) -> whether a state, or a pair of them, grows or swings too fast for an implicit substep.

    Such a substep damps what the model would not, and its error estimate with it.
    """
    x, *_ = arguments = system.symbols()
    h, dt, J = ca.SX.sym("h"), ca.SX.sym("dt"), ca.jacobian(system.dynamics(*arguments)[0], x)
    own, products = ca.densify(ca.diag(J)), ca.tril(J * J.T, False)
    found = ca.mmax(own) * h > _FAST
    if products.nnz():
        first, second = (own[index] for index in products.sparsity().get_triplet())
        coupling = h * h * ca.vec(products.nz[:])
        grows = (_FAST - h * first) * (_FAST - h * second) < coupling
        swings = (coupling < -(_FAST**2)) * (dt * (first + second) > -_DAMPED)
        found = found + ca.sum1(grows + swings) > 0
    return ca.Function("smothers", [*arguments, h, dt], [found], {"cse": True})


def _sparse(weights: Array) -> ca.DM:
    return ca.sparsify(ca.DM(weights), 1e-14)
