"""One substep of each integrator, with what is needed to push a perturbation through it exactly."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from flowsheet.compiler.system import System, column_of
from flowsheet.discrete.defects import curve_of, defects, explicit_error, explicit_probe_error
from flowsheet.discrete.elimination import nonzeros
from flowsheet.discrete.exponential import exponential_integral
from flowsheet.discrete.newton import Root

# A residual, its Jacobian in the stages, and its Jacobian in (x, u).
_Linearized = tuple[ca.MX, ca.MX, ca.MX]

_ROOT6 = 6**0.5
# Butcher matrices whose last row is the weights, so that the last stage is the result.
TABLEAUS = {
    "rk4": np.array(
        [[0, 0, 0, 0, 0], [1 / 2, 0, 0, 0, 0], [0, 1 / 2, 0, 0, 0], [0, 0, 1, 0, 0], [1 / 6, 1 / 3, 1 / 3, 1 / 6, 0]]
    ),
    "radau3": np.array([[5 / 12, -1 / 12], [3 / 4, 1 / 4]]),
    "radau5": np.array(
        [
            [(88 - 7 * _ROOT6) / 360, (296 - 169 * _ROOT6) / 1800, (-2 + 3 * _ROOT6) / 225],
            [(296 + 169 * _ROOT6) / 1800, (88 + 7 * _ROOT6) / 360, (-2 - 3 * _ROOT6) / 225],
            [(16 - _ROOT6) / 36, (16 + _ROOT6) / 36, 1 / 9],
        ]
    ),
}


@dataclass(frozen=True)
class Scheme:
    """One substep of length h.

    linearize: (x, z, u, p, t, h, changes) -> (x, z, factors, changes, errors). A scheme that is `probed` carries two
               small changes of x, a probe and an earlier error, and others none. The errors are its own estimates, for
               x and then for any probe. An exact scheme has none.
    """

    linearize: ca.Function
    apply: Callable[[ca.MX, ca.MX, ca.MX], ca.MX]  # (factors, dx, du) -> dx, a column for each direction
    equations: ca.Function  # (stages, x, u, p, t, h) -> (residual, x); an explicit scheme has no stages
    stages: int  # each is a pair (x, z)
    work: int  # operations in `linearize`, roughly
    tangent_work: int  # operations for one direction in `apply`

    @property
    def probed(self) -> bool:
        return self.linearize.numel_in(6) > 0


@lru_cache(maxsize=16)
def runge_kutta(system: System, integrator: str, probed: bool) -> Scheme:
    """A method of `TABLEAUS`. With algebraic variables even rk4 has equations to solve."""
    tableau = TABLEAUS[integrator]
    if integrator == "rk4" and not system.algebraics:
        return _explicit_runge_kutta(system, tableau, probed)
    return _implicit(
        system, len(tableau), partial(_stage_equations, system, tableau), _forcing(system, tableau, probed)
    )


def _forcing(system: System, tableau: NDArray[np.float64], probed: bool) -> ca.Function:
    """(stages, x, u, p, t, h, probe, its stages) -> what the defects add to the stage equations, in each column."""
    x, z, u, p, t = system.symbols()
    curve, known = curve_of(tableau), [x, u, p, t, ca.SX.sym("h")]
    stages = ca.SX.sym("stages", x.numel() + z.numel(), len(tableau))
    probe, moved = ca.SX.sym("probe", x.numel(), int(probed)), ca.SX.sym("moved", stages.numel(), int(probed))
    defect, loops = defects(system, curve, stages, known)
    rows = ca.diag(_inverse_scale(system)) @ defect @ ca.DM((tableau @ curve.feedback).T)
    forcing = ca.vec(ca.densify(ca.vertcat(rows, -loops @ ca.sparsify(ca.DM(curve.feedback.T)))))
    along = ca.jtimes(forcing, ca.veccat(x, stages), ca.vertcat(probe, moved)) if probed else ca.SX(forcing.numel(), 0)
    outputs = [ca.densify(ca.horzcat(forcing, along))]
    return ca.Function("forcing", [ca.vec(stages), *known, probe, moved], outputs, {"cse": True})


def _stage_equations(system: System, tableau: NDArray[np.float64], stages: ca.MX, *known: ca.MX) -> _Linearized:
    """X_i = x + h sum_j a_ij f(X_j, Z_j) and 0 = g(X_i, Z_i), for each column (X_i, Z_i) of `stages`."""
    x, u, p, t, h = known
    field, n = _field(system), x.numel()
    scaling = ca.diag(_inverse_scale(system))
    own = ca.horzcat(scaling, ca.DM(n, len(system.algebraics)))
    fields = [field(stage, u, p, t + h * row.sum()) for stage, row in zip(ca.horzsplit(stages), tableau, strict=True)]
    residuals, by_stage, by_known = [], [], []
    for i, row in enumerate(tableau):
        weighted = [
            [-(h * weight) * part if weight else ca.MX(*part.shape) for part in each[:3]]
            for weight, each in zip(row, fields, strict=True)
        ]
        _, _, _, loop, loop_by_stage, loop_by_input = fields[i]
        residuals += [scaling @ (stages[:n, i] - x) + sum(part[0] for part in weighted), loop]
        by_stage.append([part[1] + own if j == i else part[1] for j, part in enumerate(weighted)])
        by_stage.append([loop_by_stage if j == i else ca.MX(*loop_by_stage.shape) for j in range(len(row))])
        by_known += [[-scaling, sum(part[2] for part in weighted)], [ca.MX(loop.numel(), n), loop_by_input]]
    return ca.vertcat(*residuals), _blocks(by_stage), _blocks(by_known)


def _field(system: System) -> ca.Function:
    """(stage, u, p, t) -> the scaled f and its Jacobians in the stage and in u, then the same of g."""
    x, z, u, p, t = system.symbols()
    stage, (rate, loop) = ca.vertcat(x, z), system.dynamics(x, z, u, p, t)
    parts = [[part, ca.jacobian(part, stage), ca.jacobian(part, u)] for part in (rate * _inverse_scale(system), loop)]
    return ca.Function("field", [stage, u, p, t], [*parts[0], *parts[1]], {"cse": True})


def _blocks(rows: list[list[ca.MX]]) -> ca.MX:
    return ca.vertcat(*(ca.horzcat(*row) for row in rows if row[0].size1()))


def difference_equation(system: System) -> Scheme:
    """One sample of a discrete model."""
    x, z, u, p, t, _ = arguments = [*system.symbols(), ca.SX.sym("h")]
    if system.algebraics:
        following, solved = system.symbols()[:2]
        rhs, algebraic = system.dynamics(x, solved, u, p, t)
        residual = ca.vertcat((following - rhs) * _inverse_scale(system), algebraic)
        stage = ca.vertcat(following, solved)
        parts = [residual, ca.jacobian(residual, stage), ca.jacobian(residual, ca.vertcat(x, u))]
        return _implicit(system, 1, ca.Function("sample", [stage, x, *arguments[2:]], parts), None)
    return _explicit_map(arguments, system.dynamics(x, z, u, p, t)[0])


def constant(system: System) -> Scheme:
    """States that do not move, such as the unknowns of a steady-state model."""
    arguments = [*system.symbols(), ca.SX.sym("h")]
    return _explicit_map(arguments, arguments[0])


def _explicit_map(arguments: list[ca.SX], following: ca.SX) -> Scheme:
    x, _, u, *_ = arguments
    factors, dx, du = _Factors(), ca.SX.sym("dx", x.numel()), ca.SX.sym("du", u.numel())
    tangent = factors.keep(ca.jacobian(following, ca.vertcat(x, u))) @ ca.vertcat(dx, du)
    nothing = ca.SX(x.numel(), 0)
    return _explicit([*arguments, nothing], following, factors, [dx, du], tangent, [nothing, nothing])


def state_matrix(system: System) -> ca.Function | None:
    """p -> A, if der(x) = A(p) x + b(u, p), which `exact` solves."""
    x, _, u, p, t = arguments = system.symbols()
    rate = system.dynamics(*arguments)[0]
    matrix = ca.jacobian(rate, x)
    if system.algebraics or ca.depends_on(rate, t):
        return None
    # By the symbols and not by the derivatives, which are zero for a switch.
    if {symbol.name() for symbol in ca.symvar(matrix)} - {symbol.name() for symbol in ca.symvar(p)}:
        return None
    function = ca.Function("state_matrix", [p], [matrix])
    offset = ca.Function("offset", [x, u, p], [rate - matrix @ x, rate])
    inputs, parameters = column_of(system.inputs), column_of(system.parameters)
    far = 1e3 * column_of(system.states, "nominal")
    (low, size), (high, _) = offset(-far, inputs, parameters), offset(far, inputs, parameters)
    return function if np.all(np.abs((high - low).full()) <= 1e-12 * np.abs(size.full())) else None


def exact(system: System, matrix: ca.Function) -> Scheme:
    """The closed-form step of a linear model with its inputs held."""
    symbols = system.symbols()
    rate = system.dynamics(*symbols)[0]
    field = ca.Function("field", symbols, [rate, ca.jacobian(rate, symbols[2])])
    x, z, u, p, t, h = arguments = [*field.mx_in(), ca.MX.sym("h")]
    transition, integral = exponential_integral(matrix(p), h, column_of(system.states, "nominal"))
    offset, gain = field(ca.DM.zeros(x.shape), ca.MX(0, 1), u, p, t)
    following = ca.densify(transition @ x + integral @ offset)
    factors = ca.vec(ca.densify(ca.horzcat(transition, integral @ gain)))
    nothing = ca.MX.sym("probe", x.numel(), 0)
    return Scheme(
        ca.Function("substep", [*arguments, nothing], [following, z, factors, nothing, nothing]),
        apply_matrices,
        ca.Function("equations", [ca.MX.sym("stages", 0), x, u, p, t, h], [ca.MX(0, 1), following]),
        stages=0,
        work=4 * x.numel() ** 2 * (1 + u.numel()),
        tangent_work=2 * factors.numel(),
    )


def apply_matrices(factors: ca.MX, dx: ca.MX, du: ca.MX) -> ca.MX:
    """`apply`, where the factors are the dense matrices [A, B]."""
    return ca.reshape(factors, dx.size1(), dx.size1() + du.size1()) @ ca.vertcat(dx, du)


class _Factors:
    """Collects what `linearize` computes and `apply` reads. Constant entries are built into `apply`."""

    def __init__(self) -> None:
        self.values, self.symbols = ca.SX(0, 1), ca.SX(0, 1)

    def keep(self, matrix: ca.SX) -> ca.SX:
        entries = matrix.nonzeros()
        varying = [index for index, entry in enumerate(entries) if not ca.SX(entry).is_constant()]
        symbols, kept = ca.SX.sym("factor", len(varying)), ca.SX(matrix)
        if varying:
            self.values = ca.vertcat(self.values, ca.vec(matrix.nz[varying]))
            self.symbols = ca.vertcat(self.symbols, symbols)
            kept.nz[varying] = symbols
        return kept


def _inverse_scale(system: System) -> ca.DM:
    return ca.DM(1 / column_of(system.states, "nominal"))


def _explicit_runge_kutta(system: System, tableau: NDArray[np.float64], probed: bool) -> Scheme:
    x, z, u, p, t, h = arguments = [*system.symbols(), ca.SX.sym("h")]
    rate = system.dynamics(x, z, u, p, t)[0]
    field = ca.Function("field", [x, u, p, t], [rate, ca.jacobian(rate, ca.vertcat(x, u))])
    factors, dx, du = _Factors(), ca.SX.sym("dx", x.numel()), ca.SX.sym("du", u.numel())
    kept_h = factors.keep(h)
    rates: list[ca.SX] = []
    tangents: list[ca.SX] = []

    def combine(start: ca.SX, length: ca.SX, row: NDArray[np.float64], slopes: list[ca.SX]) -> ca.SX:
        return sum(((length * weight) * slope for weight, slope in zip(row, slopes, strict=False) if weight), start)

    slopes = []
    for row in tableau[:-1]:
        rate, jacobian = field(combine(x, h, row, rates), u, p, t + h * row.sum())
        tangents.append(factors.keep(jacobian) @ ca.vertcat(combine(dx, kept_h, row, tangents), du))
        rates.append(rate)
        slopes.append(h * jacobian[:, : x.numel()])
    stages = ca.horzcat(*(combine(x, h, row, rates) for row in tableau))
    following, tangent = stages[:, -1], combine(dx, kept_h, tableau[-1], tangents)
    changes = ca.SX.sym("changes", x.numel(), 2 * probed)
    errors, moved = explicit_error(defects(system, curve_of(tableau), stages, [x, u, p, t, h])[0]), changes
    if probed:
        errors = ca.horzcat(errors, explicit_probe_error(slopes, changes[:, 0]))
        moved = ca.Function("tangent", [factors.symbols, dx, du], [tangent])(
            factors.values, changes, ca.DM.zeros(du.shape)
        )
    return _explicit([*arguments, changes], following, factors, [dx, du], tangent, [moved, errors])


def _explicit(
    arguments: list[ca.SX],
    following: ca.SX,
    factors: _Factors,
    directions: list[ca.SX],
    result: ca.SX,
    checks: list[ca.SX],
) -> Scheme:
    x, z, *held, _ = arguments
    following = ca.densify(following)
    outputs = [following, z, factors.values, *map(ca.densify, checks)]
    linearize = ca.Function("substep", arguments, outputs, {"cse": True})
    tangent = ca.Function("tangent", [factors.symbols, *directions], [ca.densify(result)], {"cse": True})
    return Scheme(
        linearize,
        _mapped(tangent),
        ca.Function("equations", [ca.SX.sym("stages", 0), x, *held], [ca.SX(0, 1), following]),
        stages=0,
        work=linearize.n_instructions(),
        tangent_work=tangent.n_instructions(),
    )


def _implicit(
    system: System, count: int, linearized: Callable[..., _Linearized], forcing: ca.Function | None
) -> Scheme:
    """`linearized` is a function of (stages, x, u, p, t, h), with a column (X, Z) for each of `count` stages."""
    sizes = [symbol.numel() for symbol in system.symbols()]
    x, z, u, *rest = arguments = [ca.MX.sym(name, size) for name, size in zip("xzupth", [*sizes, 1], strict=True)]
    n, width, known = x.numel(), x.numel() + z.numel(), ca.vertcat(x, u, *rest)
    unknowns = ca.MX.sym("stages", count * width)
    residual, by_stage, by_known = linearized(ca.reshape(unknowns, width, count), x, u, *rest)
    root = Root(
        ca.Function("stages", [unknowns, known], [residual, by_stage]),
        np.tile(column_of((*system.states, *system.algebraics), "nominal"), count),
        ([True] * n + [False] * z.numel()) * count,
    )
    coupling = root.simplified(ca.Function("coupling", [unknowns, known], [nonzeros(by_known)]))
    solved, factors = root.solve(ca.repmat(ca.vertcat(x, z), count), known)
    split, last = factors.numel(), unknowns.numel() - width
    stored = ca.vertcat(factors, coupling(solved, known))

    changes = ca.MX.sym("changes", n, 2 * forcing.size2_in(6) if forcing else 0)
    checks = [changes, changes]
    if forcing:
        moved = ca.MX(count * width, 0)
        if changes.numel():  # they enter the rows of the states in every stage, as x does
            entering = ca.vertcat(ca.diag(_inverse_scale(system)) @ changes, ca.MX.zeros(z.numel(), 2))
            moved = root.linear.solve(factors, ca.repmat(entering, count))
        of_probe = [part[:, 0] if changes.numel() else part for part in (changes, moved)]
        errors = root.linear.solve(factors, forcing(solved, x, u, *rest, *of_probe))
        checks = [part[last : last + n, :] for part in (moved, errors)]

    def apply(stored: ca.MX, dx: ca.MX, du: ca.MX) -> ca.MX:
        own, outer = ca.vertsplit(stored, [0, split, stored.numel()])
        pushed = ca.sparsity_cast(outer, by_known.sparsity()) @ ca.vertcat(dx, du)
        return -root.linear.solve(own, pushed)[last : last + n, :]

    one = [ca.MX.sym("factors", stored.numel()), ca.MX.sym("dx", n), ca.MX.sym("du", u.numel())]
    return Scheme(
        ca.Function("substep", [*arguments, changes], [*ca.vertsplit(solved[last:], [0, n, width]), stored, *checks]),
        _mapped(ca.Function("tangent", one, [apply(*one)]).expand()) if root.linear.unrolled else apply,
        ca.Function("equations", [unknowns, x, u, *rest], [ca.densify(residual), unknowns[last : last + n]]),
        stages=count,
        work=4 * (4 * count * system.dynamics.n_instructions() + 2 * root.linear.work + 10 * unknowns.numel()),
        tangent_work=3 * stored.numel(),
    )


def _mapped(tangent: ca.Function) -> Callable[[ca.MX, ca.MX, ca.MX], ca.MX]:
    """Loop over the directions, without a copy of the factors for each."""

    def apply(factors: ca.MX, dx: ca.MX, du: ca.MX) -> ca.MX:
        if dx.size2() <= 1:
            return tangent(factors, dx, du) if dx.size2() else dx
        return tangent.map(dx.size2(), [True, False, False], [False])(factors, dx, du)

    return apply
