"""Dense linear algebra on CasADi expressions. It needs no pivoting and no scaling, and its C code stays short."""

from functools import cache

import casadi as ca

_LARGEST_UNROLLED = 8
_ROUNDING = 2.2e-16


def any_of(flags: ca.MX) -> ca.MX:
    return ca.densify(ca.sum1(flags) > 0)


def scale_rows(weights: ca.MX, matrix: ca.MX) -> ca.MX:
    return ca.repmat(weights, 1, matrix.size2()) * matrix


def keep_rows(flags: ca.MX, matrix: ca.MX) -> ca.MX:
    """Zero the rows whose flag is zero, also where they hold NaN."""
    return ca.if_else(ca.repmat(flags, 1, matrix.size2()), ca.densify(matrix), 0)


def add_diagonal(matrix: ca.MX, values: ca.MX) -> ca.MX:
    result, size = ca.densify(matrix) + 0, matrix.size1()
    result.nz[0 : size * size : size + 1] = diagonal(matrix) + values
    return result


def diagonal(matrix: ca.MX) -> ca.MX:
    size = matrix.size1()
    return ca.vec(ca.densify(matrix).nz[0 : size * size : size + 1])


def covariance_from(matrix: ca.MX) -> ca.MX:
    """Make a computed covariance symmetric, and lift its diagonal by enough to outweigh the rounding in it."""
    symmetric = (matrix + matrix.T) * 0.5
    variances = diagonal(symmetric)
    return add_diagonal(symmetric, ca.fabs(variances) * (1 + 2 * matrix.size1() * _ROUNDING) - variances)


def cholesky(matrix: ca.MX) -> tuple[ca.MX, ca.MX]:
    """The lower triangle L with L L' = `matrix`, and its inverse.

    The matrix may be singular. Where a variable follows from those before it, L has a zero column and the inverse a
    zero row, and so inverse' inverse is a generalised inverse of the matrix.
    """
    return _by_halves(ca.densify(matrix), diagonal(matrix) * (matrix.size1() * _ROUNDING))


def _by_halves(matrix: ca.MX, floors: ca.MX) -> tuple[ca.MX, ca.MX]:
    size = matrix.size1()
    if size <= _LARGEST_UNROLLED:
        return _unrolled(size)(matrix, floors)
    half = _LARGEST_UNROLLED * -(-size // (2 * _LARGEST_UNROLLED))
    first, first_inverse = _by_halves(matrix[:half, :half], floors[:half])
    below = matrix[half:, :half] @ first_inverse.T
    second, second_inverse = _by_halves(matrix[half:, half:] - below @ below.T, floors[half:])
    corner = ca.MX.zeros(size - half, half)

    def join(top: ca.MX, left: ca.MX, right: ca.MX) -> ca.MX:
        return ca.horzcat(ca.horzcat(top.T, left.T).T, ca.horzcat(corner, right.T).T)

    return join(first, below, second), join(first_inverse, -second_inverse @ (below @ first_inverse), second_inverse)


@cache
def _unrolled(size: int) -> ca.Function:
    matrix, floors = ca.SX.sym("matrix", size, size), ca.SX.sym("floors", size)
    factor, inverse = ca.SX.zeros(size, size), ca.SX.zeros(size, size)
    for j in range(size):
        column = matrix[j:, j] - factor[j:, :j] @ factor[j, :j].T
        reciprocal = ca.if_else(column[0] > floors[j], 1 / ca.sqrt(column[0]), 0)
        factor[j:, j] = column * reciprocal
        inverse[j, :] = (ca.SX.eye(size)[j, :] - factor[j, :j] @ inverse[:j, :]) * reciprocal
    return ca.Function(f"cholesky{size}", [matrix, floors], [factor, ca.densify(inverse)])
