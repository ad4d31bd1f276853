"""The matrix exponential as a CasADi expression, by a Taylor series and as many doublings as the matrix needs."""

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from flowsheet.discrete.looping import unless_done, until_done

_TERMS = 8
_SMALL = 1 / 16  # the norm at which those terms are exact to rounding
_MOST_DOUBLINGS = 128
_LARGEST_EXPANDED = 6  # rows


def exponential_integral(matrix: ca.MX, dt: ca.MX | float, scale: NDArray[np.float64]) -> list[ca.MX]:
    """exp(A dt), and the integral of exp(A s) from 0 to dt, which turns a held input's B into the discrete one.

    `scale` has the rows' typical sizes. Poor ones only cost doublings.
    """
    size = matrix.size1()
    if not size:
        return [ca.MX(0, 0), ca.MX(0, 0)]
    A, interval, identity = ca.MX.sym("A", matrix.sparsity()), ca.MX.sym("dt"), ca.DM(np.eye(size))
    norm = ca.mmax(ca.densify(ca.fabs(A * interval) @ ca.DM(scale)) / ca.DM(scale))
    doublings = ca.ceil(ca.log(ca.fmax(norm / _SMALL, 1)) / np.log(2))
    h = ca.if_else(doublings <= _MOST_DOUBLINGS, interval / 2**doublings, np.nan)
    small, series = A * h, ca.MX(identity)
    for order in range(_TERMS, 1, -1):
        series = identity + small @ series / order
    first = [ca.vertcat(doublings < 1, doublings), ca.densify(small @ series), ca.densify(series * h)]
    begin = _simplified(ca.Function("series", [A, interval], first))
    _, change, integral = unless_done(until_done(_doubling(size), _MOST_DOUBLINGS), begin.call([A, interval]))
    whole = ca.Function("exponential", [A, interval], [identity + change, integral], {"never_inline": True})
    return whole.call([matrix, ca.MX(dt)])


def _doubling(size: int) -> ca.Function:
    """Doubling exp(A h) - I, and not exp(A h), keeps the digits of the slow modes."""
    count, change, integral = ca.MX.sym("count", 2), ca.MX.sym("change", size, size), ca.MX.sym("integral", size, size)
    doubled = [ca.vertcat(count[1] < 2, count[1] - 1), 2 * change + change @ change, 2 * integral + change @ integral]
    return _simplified(ca.Function("double", [count, change, integral], doubled))


def _simplified(function: ca.Function) -> ca.Function:
    return function.expand(function.name(), {"cse": True}) if function.size1_out(1) <= _LARGEST_EXPANDED else function
