import casadi as ca
import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator
from scipy.special import erf

import flowsheet as fs
from flowsheet import Flowsheet, ModelError, Table, Variable
from support.blocks import block_of, right_sides

VECTOR = np.array([0.3, 0.5, 0.9])
MATRIX = np.array([[1.0, 2.0, 3.0], [0.0, -1.0, 4.0]])


def evaluate(formula, x, **options):
    return right_sides(block_of(lambda b: [b.y == formula(b.x)], x=Variable(x), y=Variable()), **options)


def evaluate_tie(formula, x):
    plant = Flowsheet()
    plant.x = Variable(x)
    plant.y = formula(plant.x)
    return right_sides(plant)


UFUNCS = """sqrt exp log log10 log2 log1p expm1 exp2 sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arctanh abs
fabs sign square reciprocal cbrt floor ceil negative positive deg2rad sum mean prod max min diff"""


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", UFUNCS.split())
def test_numpy_functions_give_what_they_give_on_numbers(name):
    function = getattr(np, name)
    assert evaluate(function, VECTOR) == pytest.approx(function(VECTOR))
    assert evaluate_tie(function, VECTOR) == pytest.approx(function(VECTOR))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "formula",
    [
        lambda x: (2 - x) / (1 + x) ** 1.5 * 3**x - 1 / x,
        lambda x: np.float64(2) * x + VECTOR / x - x ** np.array([1, 2, 3]),
        lambda x: (x - 1) % 0.4,
        lambda x: x[1:] - x[:-1],
        lambda x: x[::-1] * x[-1] + x[[2, 0, 1]].sum(),
        lambda x: MATRIX @ x,
        lambda x: x @ MATRIX.T,
        lambda x: np.dot(x, x) + sum(x) + len(x),
        lambda x: np.array([x[0], 2 * x[1]]) * x[2],
        lambda x: np.sqrt(np.array([x[0], x[1]])),
        lambda x: np.concatenate([[1.0], x, x[:1]]),
        lambda x: np.where((x > 0.4) & ~(x >= 0.9) | (x < 0), x, -x),
        lambda x: np.where(VECTOR[::-1] < x, 1.0, 0.0),
        lambda x: np.clip(x, 0.4, 0.6) + np.maximum(x, 0.5) + np.minimum(0.4, x) + np.clip(x, None, 0.4),
        lambda x: np.arctan2(x, 2) + np.hypot(x, 1) + np.arccosh(1 + x) + np.power(x, 3),
        lambda x: np.interp(x, [0.4, 0.6, 0.8], [1, 5, 2]),
        lambda x: np.polyval([2, -1, 3], x),
    ],
)
def test_operators_agree_with_numpy(formula):
    assert evaluate(formula, VECTOR) == pytest.approx(formula(VECTOR))


def test_functions_take_numbers_and_casadi_symbols():
    assert fs.sqrt(4) == 2.0
    assert fs.erf(VECTOR) == pytest.approx(erf(VECTOR))
    assert fs.clip(3, 0, 1) == 1.0
    x = ca.SX.sym("x")
    assert float(ca.Function("f", [x], [fs.smooth_max(x, 0, 2.0)])(0)) == 1.0


def test_labelled_vectors():
    def equations(b):
        yield b.y == b.c["B"] + b.c[["C", "A"]][0] + b.c[1:]["C"] + len(b.c.labels)

    block = block_of(equations, c=Variable({"A": 1, "B": 20, "C": 300}), y=Variable())
    assert right_sides(block) == [623]


def test_a_vector_of_known_size_can_be_taken_apart_before_compiling():
    plant = Flowsheet()
    plant.x = Variable([1, 2], size=["A", "B"])
    first, second = plant.x
    plant.y = first - second
    assert (len(plant.x), plant.x.labels) == (2, ("A", "B"))
    assert right_sides(plant) == [-1]


def test_a_tie_of_thousands_of_terms_does_not_overflow_the_stack():
    assert evaluate_tie(lambda x: sum(x for _ in range(3000)), 2.0) == [6000]


@pytest.mark.parametrize(
    ("smooth", "sharp"),
    [
        (lambda x: fs.smooth_abs(x, 1e-3), abs),
        (lambda x: fs.smooth_sqrt(x, 1e-3), lambda x: np.sign(x) * abs(x) ** 0.5),
        (lambda x: fs.smooth_max(x, 0, 1e-3), lambda x: max(x, 0)),
        (lambda x: fs.smooth_min(0, x, 1e-3), lambda x: min(x, 0)),
        (lambda x: fs.smooth_clip(x, 0, 1, 1e-3), lambda x: np.clip(x, 0, 1)),
        (lambda x: fs.smooth_step(x, 1e-3), lambda x: float(x > 0)),
    ],
)
def test_smooth_functions_follow_the_sharp_ones_and_keep_finite_derivatives(smooth, sharp):
    for x in (-2.0, 0.5, 3.0):
        assert evaluate(smooth, x) == pytest.approx([sharp(x)], abs=2e-6)
    assert np.isfinite(evaluate(smooth, 0.0, by="x")).all()


def test_smooth_sqrt_lets_nothing_out_of_an_empty_tank():
    assert fs.smooth_sqrt(0.0, 0.01) == 0
    assert evaluate(lambda x: fs.smooth_sqrt(x, 0.01), 0.0, by="x")[0] == pytest.approx(10)
    assert fs.smooth_sqrt(0.1, 0.01) == pytest.approx(0.1**0.5, rel=0.0025)


def test_the_branch_not_taken_leaves_no_nan():
    def formula(x):
        return fs.where(x > 0, fs.sqrt(x), 0)

    assert evaluate(formula, -1.0) == [0]
    assert list(evaluate(formula, -1.0, by="x")) == [0, 0]


def test_tables_interpolate_and_hold_their_ends():
    x, y = [0.0, 1.0, 3.0, 4.0], [0.0, 2.0, 2.5, 7.0]
    points = np.linspace(-1, 5, 25)
    assert evaluate(Table(x, y), points) == pytest.approx(np.interp(points, x, y))
    assert Table(x[::-1], y[::-1])(points) == pytest.approx(np.interp(points, x, y))
    assert evaluate(Table(x, y, method="cubic"), points) == pytest.approx(PchipInterpolator(x, y)(points.clip(0, 4)))
    assert evaluate(Table(x, y), 1.0, by="x")[0] == pytest.approx((2 + 0.25) / 2)
    assert evaluate(Table(x, y, method="cubic"), 1.0, by="x")[0] == pytest.approx(PchipInterpolator(x, y)(1.0, 1))


def test_a_table_converts_its_argument_and_gives_its_unit():
    table = Table([0, 1], [0, 10], units=("m", "L"))
    level = Variable(50, "cm")
    assert right_sides(block_of(lambda b: [b.v == table(b.h)], h=level, v=Variable(0, "L"))) == pytest.approx([5])
    assert table(0.5) == 5
    with pytest.raises(ModelError, match="Units clash"):
        right_sides(block_of(lambda b: [b.v == table(b.h)], h=level, v=Variable(0, "m^3")))


@pytest.mark.parametrize(
    ("x", "y", "options", "text"),
    [
        ([0, 1], [1], {}, "one length"),
        ([0, 1, 1], [1, 2, 3], {}, "no repeats"),
        ([0, 1], [1, np.nan], {}, "finite"),
        ([0, 1], [1, 2], {"method": "spline"}, "cubic"),
        ([0, 1], [1, 2], {"units": "m"}, "pair"),
    ],
)
def test_bad_tables(x, y, options, text):
    with pytest.raises(ModelError, match=text):
        Table(x, y, **options)
