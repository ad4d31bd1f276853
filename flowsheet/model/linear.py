"""Linear models: from a system at a point, and as a system."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from flowsheet.common.errors import ModelError, SolverError
from flowsheet.common.keywords import check_class
from flowsheet.common.names import listing
from flowsheet.common.signal import Signal
from flowsheet.common.units import conversion
from flowsheet.compiler.hybrid import Parts
from flowsheet.compiler.system import System, column_of, functions_of, names_of
from flowsheet.compiler.taps import Opening
from flowsheet.model.calls import Point, jacobian
from flowsheet.model.delayed import Delayed
from flowsheet.model.diagnosis import undefined_at
from flowsheet.model.gain import steady_gain
from flowsheet.model.initial import starting_point
from flowsheet.model.values import Array, Values, number, scalar_names, vector


@check_class
@dataclass(frozen=True, eq=False)
class Linearization:
    """x' = A x + B u and y = C x + D u, in deviations from a point and in the model's units.

    With a `dt`, x' is the next state. `states`, `inputs` and `outputs` name the rows and columns. Each dead time adds
    states: 8 of Padé's approximation, which `discretize` replaces by the signal's past samples.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    dt: float | None = None
    time_unit: str = "s"
    # Sampling keeps the gain, but its rounding blurs which poles integrate.
    _sampled_from: "Linearization | None" = field(default=None, init=False, repr=False)
    _delayed: Delayed | None = field(default=None, init=False, repr=False)  # what A approximates

    @property
    def poles(self) -> np.ndarray:
        """The eigenvalues of A."""
        return np.linalg.eigvals(self.A)

    @property
    def gain(self) -> Array:
        """The steady-state gain from the inputs to the outputs.

        An entry that integrates is infinite, with the sign of the drift. If all do, that is a ModelError.
        """
        exact = self._sampled_from or self
        return steady_gain(exact.A, exact.B, exact.C, exact.D, bool(exact.dt))

    def discretize(self, dt: Any) -> "Linearization":
        """The exact model from sample to sample, with the inputs held for `dt`."""
        if self.dt:
            raise ModelError(f"The model is discrete already, with dt = {self.dt:g}.")
        dt = _interval(dt, self.time_unit)
        if self._delayed:
            sampled = _linearization(*self._delayed.sampled(dt), self.inputs, self.outputs, dt, self.time_unit)
        else:
            A, B = held_over(self.A, self.B, dt)
            sampled = replace(self, A=A, B=B, dt=dt)
        object.__setattr__(sampled, "_sampled_from", self)
        return sampled


def held_over(A: Array, B: Array, dt: float, samples: int = 0) -> list[Array]:
    """A and B over `dt` with the inputs held. For a discrete model that is so many `samples`."""
    from scipy.linalg import expm

    both = np.eye(sum(B.shape)) * bool(samples)
    both[: len(A)] = np.hstack([A, B])
    whole = np.linalg.matrix_power(both, samples) if samples else expm(dt * both)
    return np.hsplit(whole[: len(A)], [len(A)])


def _interval(dt: Any, unit: str) -> float:
    if (value := number(dt, unit, "dt")) <= 0:
        raise ModelError(f"dt must be positive; got {value:g}.")
    return value


def point_from(system: System, values: Values | None) -> Point:
    """The point that a mapping of states, inputs and parameters describes; declared values fill it up."""
    u, p = (vector(system, group, values, "point", others=True) for group in (system.inputs, system.parameters))
    return starting_point(system, values, u, p)


def linearize(system: System, point: Point, outputs: str | Sequence[str] | None = None) -> Linearization:
    """The exact Jacobians, where every dead time counts as none."""
    names = _outputs(system, outputs)
    matrix = _slopes(system, point, names, system.reader(names))
    return _linearization(
        matrix, names_of(system.states), names_of(system.inputs), names, system.sample_time, system.time_unit
    )


def linearize_with_delays(system: System, point: Point, outputs: str | Sequence[str] | None = None) -> Linearization:
    """See `Model.linearize`."""
    if not system.hybrid or not system.delays:
        return linearize(system, point, outputs)
    names, opening = _outputs(system, outputs), Opening(system)
    taps = [delay.tap for delay in system.delays]
    values = opening.add("inputs", [system.algebraics[tap] for tap in taps])
    opened = opening.system(ca.vertsplit(values), opening.parts)
    assert opened.hybrid
    arguments, labels = opened.symbols(), tuple(delay.origin.text for delay in system.delays)
    rows = ca.vertcat(opened.reader(names)(*arguments), opened.hybrid.at(arguments).sources)
    at = Point(point.x, np.delete(point.z, taps), np.append(point.u, point.z[taps]), point.p, point.t[0])
    matrix = _slopes(opened, at, (*names, *labels), ca.Function("rows", arguments, [rows]))
    times = Parts(*point.evaluate(system.hybrid.function)).times
    delayed = Delayed(matrix, names_of(system.states), labels, times)
    linear = _linearization(*delayed.approximated()[:2], names_of(system.inputs), names, None, system.time_unit)
    object.__setattr__(linear, "_delayed", delayed)
    return linear


def _outputs(system: System, outputs: str | Sequence[str] | None) -> tuple[str, ...]:
    given = set(names_of(system.inputs + system.parameters))
    default = names_of(system.states) or [name for name in system.positions if name not in given]
    return tuple(scalar_names(system, default if outputs is None else outputs, "outputs"))


def _linearization(matrix: Array, states: tuple[str, ...], *others: Any) -> Linearization:
    n = len(states)
    return Linearization(matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:], states, *others)


def _slopes(system: System, point: Point, names: Sequence[str], outputs: ca.Function) -> Array:
    """Of the rates and `outputs` by (x, u), with z eliminated by the implicit function theorem."""
    x, z, u, _, _ = arguments = system.symbols()
    rhs, residual = system.dynamics(*arguments)
    rows, known = ca.vertcat(rhs, outputs(*arguments)), ca.vertcat(x, u)
    parts = [jacobian(top, bottom) for top in (rows, residual) for bottom in (known, z)]
    direct, through, loop_known, loop = ca.Function("slopes", arguments, parts)(*point.parts)
    matrix = direct.full().reshape(direct.shape)
    if system.algebraics:
        matrix = matrix - through.sparse() @ _solved(system, loop, loop_known)
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        label = [*(f"the balance of {state!r}" for state in names_of(system.states)), *map(repr, names)][row]
        raise SolverError(
            undefined_at(system, point)
            or f"The slope of {label} by {(system.states + system.inputs)[column].name!r} is not finite at this point, "
            "as that of sqrt(h) at h = 0. Linearise at another point, or use smooth_sqrt."
        )
    return matrix


def _solved(system: System, loop: ca.DM, right: ca.DM) -> Array:
    from scipy.sparse.linalg import splu

    try:
        return splu(loop.sparse()).solve(right.full().reshape(right.shape))
    except RuntimeError:
        names = listing(names_of(system.algebraics))
        raise SolverError(f"The algebraic loop for {names} is singular at this point. Choose another.") from None


def scaled(system: System, linear: Linearization) -> tuple[Array, Array, Array]:
    """(A, B, C) for variables divided by their nominal values; A less the identity if discrete."""
    x, u = column_of(system.states, "nominal"), column_of(system.inputs, "nominal")
    y = column_of([system.signal(name) for name in linear.outputs], "nominal")
    A = linear.A - (np.eye(len(x)) if linear.dt else 0.0)
    return A * x / x[:, None], linear.B * u / x[:, None], linear.C * x / y[:, None]


def matrix_of(value: Any, name: str, rows: int | None, columns: int | None) -> Array:
    """A finite matrix of the given shape, where None is any size. A flat list fills whichever way fits."""
    try:
        matrix = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be a matrix of numbers; got {value!r}.") from None
    if matrix.ndim < 2:
        matrix = matrix.reshape((-1, 1) if rows == matrix.size else (1, -1))
    if matrix.ndim != 2 or rows not in (None, len(matrix)) or columns not in (None, matrix.shape[1]):
        wanted = " and ".join(f"{n} {word}" for n, word in ((rows, "rows"), (columns, "columns")) if n is not None)
        raise ModelError(f"{name} has shape {matrix.shape}, but must be a matrix with {wanted or 'two dimensions'}.")
    if not np.isfinite(matrix).all():
        raise ModelError(f"{name} has entries that are not finite.")
    return matrix


def square_matrix_of(value: Any, name: str) -> Array:
    matrix = matrix_of(value, name, None, None)
    return matrix_of(matrix, name, len(matrix), len(matrix))


def system_from_matrices(matrices: Sequence[Any], names: Sequence[Any], dt: Any, time_unit: str) -> System:
    """See `Model.from_matrices`."""
    A = square_matrix_of(matrices[0], "A")
    B = np.zeros((len(A), 0)) if matrices[1] is None else matrix_of(matrices[1], "B", len(A), None)
    C = np.zeros((0, len(A))) if matrices[2] is None else matrix_of(matrices[2], "C", None, len(A))
    shape = (len(C), B.shape[1])
    no_feedthrough = matrices[3] is None or (np.isscalar(matrices[3]) and matrices[3] == 0)
    D = np.zeros(shape) if no_feedthrough else matrix_of(matrices[3], "D", *shape)
    states = _signals(names[0], "states", "x", len(A))
    inputs = _signals(names[1], "inputs", "u", B.shape[1])
    variables = states + inputs + _signals(names[2], "outputs", "y", len(C))
    if repeated := [name for name, count in Counter(names_of(variables)).items() if count > 1]:
        raise ModelError(f"Every state, input and output needs a name of its own; {listing(repeated)} is used twice.")
    conversion(time_unit, "s")  # refuses what is not a unit of time
    sample_time = None if dt is None else _interval(dt, time_unit)
    x, _, u, _, _ = arguments = [
        ca.SX.sym(n, size) for n, size in zip("xzupt", (len(A), 0, len(inputs), 0, 1), strict=True)
    ]
    rows = ca.sparsify(ca.DM(np.block([[A, B], [C, D]]))) @ ca.vertcat(x, u)
    rhs, y = ca.vertsplit(rows, [0, len(A), rows.numel()])
    return System(
        "Linear", "continuous" if dt is None else "discrete", time_unit, sample_time, states, (), inputs, (), variables,
        *functions_of(arguments, rhs, ca.SX(0, 1), ca.vertcat(x, u, y)),
    )  # fmt: skip


def _signals(names: Any, what: str, letter: str, count: int) -> tuple[Signal, ...]:
    if names is None:
        names = [f"{letter}[{index}]" for index in range(count)]
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != count or not all(isinstance(name, str) and name for name in names):
        raise ModelError(f"{what} must be {count} names, to fit the matrices; got {names!r}.")
    return tuple(Signal(name, nominal=1.0) for name in names)
