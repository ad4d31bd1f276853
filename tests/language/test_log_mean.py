import math

import casadi as ca
import pytest

from flowsheet import log_mean


@pytest.mark.parametrize("gap", [1e-13, 1e-6, 0.0201, 0.0203, 0.5, 1e6])
def test_the_log_mean_is_exact_on_both_sides_of_its_series(gap):
    exact = 3 * gap / math.log1p(gap)
    assert log_mean(3 * (1 + gap), 3) == pytest.approx(exact, rel=1e-13)
    assert log_mean(-3, -3 * (1 + gap)) == pytest.approx(-exact, rel=1e-13)


@pytest.mark.parametrize(
    ("ends", "value", "slopes"),
    [((2, 2), 2, [0.5, 0.5]), ((0, 0), 0, [0.5, 0.5]), ((1, -1), 0, [0, 0]), ((1, 0), 0, [0, 2**20 / math.log(2**20)])],
)
def test_its_slopes_are_finite_where_the_quotient_has_none(ends, value, slopes):
    x = ca.SX.sym("x", 2)
    mean = log_mean(x[0], x[1])
    found = ca.Function("f", [x], [ca.vertcat(mean, ca.gradient(mean, x))])(ends)
    assert found.full().ravel() == pytest.approx([value, *slopes], rel=1e-5)
