"""Index reduction: Pantelides (1988) to differentiate constraints, Mattsson and Söderlind (1993) to choose states."""

from dataclasses import dataclass
from itertools import groupby
from zlib import crc32

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from flowsheet.common.errors import ModelError
from flowsheet.common.names import listing
from flowsheet.compiler.balance import equation_lines
from flowsheet.compiler.expressions import column
from flowsheet.compiler.graph import Part, Partition, connected_parts
from flowsheet.compiler.intervals import Ranges
from flowsheet.compiler.problem import Equation, Problem, Quantity, sides_of, symbols_of
from flowsheet.compiler.slopes import Slopes
from flowsheet.compiler.text import expression_text

_MOST_NOTES = 3
_SINGULAR = 1e-10
_LARGEST_DETERMINANT = 4


@dataclass(frozen=True)
class Reduction:
    """The chosen states, and in words where that choice stops being valid."""

    states: list[Quantity]
    limits: list[str]


def reduce_index(problem: Problem) -> Reduction:
    """Add the derivatives of the constraints, keep the constraints so that nothing drifts, and choose the states."""
    _offer_natural_states(problem)
    equations = [equation for equation in _differentiate_constraints(problem) if equation.integral]
    candidates = [quantity for quantity in problem.unknowns if quantity.integral and not quantity.derivative]
    dummies: set[Quantity] = set()
    limits: list[str] = []
    while equations:
        chosen = _choose_dummies(problem, equations, candidates, limits)
        dummies.update(chosen)
        equations = [item.integral for item in equations if item.integral and item.integral.integral]
        candidates = [item.integral for item in chosen if item.integral and item.integral.integral]
    states = [quantity for quantity in problem.unknowns if quantity.derivative and quantity.derivative not in dummies]
    return Reduction(states, limits[:_MOST_NOTES])


def _offer_natural_states(problem: Problem) -> None:
    """In der(M * h) with h == cp * T, let T compete to be the state if it has a value and h has none."""

    def worth(quantity: Quantity) -> tuple[bool, bool, bool]:
        return not quantity.port, quantity.explicit, bool(quantity.signal.value)

    offers = {}
    for equation in problem.equations:
        defined = problem.quantities.get(equation.left.element_hash())
        if defined is None or not defined.differentiated or defined.alone:
            continue
        others = [quantity for quantity in equation.unknowns if not quantity.differentiated]
        if len(others) != 1 or others[0].integral or worth(others[0]) <= worth(defined):
            continue
        if all(quantity.role != "input" for quantity in problem.quantities_in(equation.right)):
            offers[defined] = others[0]
    for quantity in offers.values():
        problem.derivative_of(quantity)
        quantity.differentiated = True


def _differentiate_constraints(problem: Problem) -> list[Equation]:
    """Differentiate until the highest derivatives can be solved for, and return each equation's last form."""
    newest = list(problem.equations)
    for _ in range(len(newest) + 1):
        highest = [quantity for quantity in problem.unknowns if not quantity.derivative]
        constraints = Partition(newest, highest).overdetermined.equations
        if not constraints:
            return newest
        sides = problem.differentiate(sides_of(constraints))
        derivatives = dict(zip(constraints, problem.equate(sides, [item.origin for item in constraints]), strict=True))
        for constraint, derivative in derivatives.items():
            derivative.integral = constraint
        if lost := [item for item, derivative in derivatives.items() if not derivative.unknowns]:
            raise _dependent(lost)
        problem.equations += derivatives.values()
        newest = [derivatives.get(equation, equation) for equation in newest]
    raise _dependent(constraints)


def _choose_dummies(
    problem: Problem, equations: list[Equation], candidates: list[Quantity], limits: list[str]
) -> list[Quantity]:
    """For each differentiated equation, one derivative that it determines, whose variable is then no state."""
    slopes = Slopes([equation.residual for equation in equations])
    start = {key: quantity.signal.value for key, quantity in problem.quantities.items()}
    # Guesses of zero often make the constraints singular just there.
    nearby = {key: _nearby(quantity) for key, quantity in problem.quantities.items()}
    points = [dict(zip(equations, slopes.at(point), strict=True)) for point in (start, nearby)]
    dummies = []
    for part in connected_parts(equations, candidates):
        part.unknowns.sort(key=lambda quantity: (_claim(quantity), quantity.name), reverse=True)
        part.equations.sort(key=Equation.sort_key)
        keys = [quantity.symbol.element_hash() for quantity in part.unknowns]
        matrices = [
            np.array([[rows[item].get(key, 0.0) for key in keys] for item in part.equations]) for rows in points
        ]
        choices = [_pivots(matrix, part.unknowns) for matrix in matrices]
        # A state that the user named is not given up merely because some guess is zero.
        chosen = max(filter(None, choices), key=lambda choice: sorted(map(_claim, choice)), default=None)
        if chosen is None:
            raise _dependent(part.equations)
        if len(chosen) < len(keys) and not np.allclose(matrices[0], matrices[1], atol=0) and not problem.discrete:
            limits += _limit(problem, Part(part.equations, chosen))
        dummies += chosen
    return dummies


def _nearby(quantity: Quantity) -> float:
    signal = quantity.signal
    if quantity.role == "parameter":
        return signal.value
    step = (0.01 + 0.01 * crc32(signal.name.encode()) / 2**32) * (abs(signal.value) or signal.nominal or 1.0)
    return signal.value + step if signal.value + step <= signal.max else signal.value - step


def _claim(derivative: Quantity) -> tuple[bool, ...]:
    """A sort key that puts first the derivatives whose variables have the best claim to be states."""
    variable = derivative.integral or derivative
    strengths = variable.differentiated, variable.explicit, variable.alone, bool(variable.signal.value)
    return variable.integral is not None, variable.port, *(not strength for strength in strengths)


def _pivots(matrix: NDArray[np.float64], columns: list[Quantity]) -> list[Quantity] | None:
    """One column for each row, by Gaussian elimination: weakest claims first, then largest pivots."""
    if not matrix.size or not np.isfinite(matrix).all():
        return None
    matrix, noise = matrix.copy(), np.abs(matrix)
    chosen = []
    for _, group in groupby(range(len(columns)), key=lambda place: _claim(columns[place])):
        places = list(group)
        span = slice(places[0], places[-1] + 1)
        while (sizes := np.abs(matrix[:, span])).any():
            relative = sizes / np.maximum(sizes.max(axis=1, keepdims=True), np.finfo(float).tiny)
            # Slopes that differ by a unit or a constant are equally good, but each row gets its largest.
            place, row = np.unravel_index(np.argmax(relative.T >= 1 - 1e-9), relative.T.shape)
            place += span.start
            chosen.append(columns[place])
            rows = np.flatnonzero(matrix[:, place])
            update = np.outer(matrix[rows, place] / matrix[row, place], matrix[row])
            noise[rows] += np.abs(update)
            remainder = matrix[rows] - update
            matrix[rows] = np.where(np.abs(remainder) > _SINGULAR * noise[rows], remainder, 0.0)
    return chosen if len(chosen) == len(matrix) else None


def _limit(problem: Problem, part: Part) -> list[str]:
    """Where the constraints can no longer be solved for the variables that are not states."""
    names = listing(sorted(quantity.base.name for quantity in part.unknowns))
    where = "where the constraints can no longer be solved for them"
    if len(part.equations) <= _LARGEST_DETERMINANT:
        residuals = column([equation.residual for equation in part.equations])
        determinant = ca.det(ca.densify(ca.jacobian(residuals, symbols_of(part.unknowns))))
        if Ranges(problem.quantities).least(determinant) > 0:
            return []
        where = f"where {expression_text(determinant)} reaches zero"
    origin = part.equations[0].origin
    return [
        f"The states were chosen once, for the declared start, and {names} follow from them by the constraint at "
        f"{origin.file}:{origin.line}. That ends {where}. To pass that point, write the model in other coordinates."
    ]


def _dependent(equations: list[Equation]) -> ModelError:
    written = []
    for equation in equations:
        while equation.integral:
            equation = equation.integral
        written.append(equation)
    lines = ["These constraints on the states are not independent, or cannot be differentiated:"]
    return ModelError("\n".join([*lines, *equation_lines(written), "Remove one, or replace it by a smooth equation."]))
