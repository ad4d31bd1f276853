"""The choice of states after index reduction, by dummy derivatives (Mattsson and Söderlind, 1993).

The choice is made once. It holds for as long as the constraints can be solved for the variables that are not states.
"""

from collections.abc import Mapping
from itertools import groupby
from math import hypot, isfinite, nan
from zlib import crc32

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from flowsheet.common.names import listing
from flowsheet.compiler.balance import dependent_constraints
from flowsheet.compiler.expressions import column
from flowsheet.compiler.graph import Part, connected_parts
from flowsheet.compiler.intervals import Ranges
from flowsheet.compiler.problem import Equation, Problem, Quantity, symbols_of
from flowsheet.compiler.slopes import Slopes, Values
from flowsheet.compiler.text import expression_text

Matrix = NDArray[np.float64]
Rank = tuple[bool, ...]

_MOST_NOTES = 3
_SINGULAR = 1e-10
_FAINT = 0.05  # a slope this far below the others of its constraint is too near the end of a choice
_LARGEST_DETERMINANT = 4


def choose_states(problem: Problem, newest: list[Equation]) -> tuple[list[Quantity], list[str]]:
    """The states, given each equation's last form; and in words, where that choice stops being valid."""
    equations = [equation for equation in newest if equation.integral]
    candidates = [quantity for quantity in problem.unknowns if quantity.integral and not quantity.derivative]
    points = _points(problem, newest) if equations else []
    dummies: set[Quantity] = set()
    limits: list[str] = []
    while equations:
        slopes = Slopes([equation.residual for equation in equations])
        rows = [dict(zip(equations, slopes.at(point), strict=True)) for point in points]
        chosen = []
        for part in connected_parts(equations, candidates):
            picked, may_end = _choose_dummies(part, rows)
            chosen += picked
            if may_end and not problem.discrete:
                if len(limits) < _MOST_NOTES:
                    limits += [note for note in _limit(problem, Part(part.equations, picked)) if note not in limits]
                if dummies:  # past the first level: index 3 or more
                    _guard(part, picked)
        dummies.update(chosen)
        equations = [item.integral for item in equations if item.integral and item.integral.integral]
        candidates = [item.integral for item in chosen if item.integral and item.integral.integral]
    return [
        quantity for quantity in problem.unknowns if quantity.derivative and quantity.derivative not in dummies
    ], limits


def _points(problem: Problem, newest: list[Equation]) -> list[Values]:
    """Where to judge the constraints: the start; near it, since zero guesses are often singular; and ahead of it."""
    start = {key: quantity.signal.value for key, quantity in problem.quantities.items()}
    nearby = {key: _nearby(quantity) for key, quantity in problem.quantities.items()}
    return [start, nearby, start | _release(problem, newest, start)]


def _nearby(quantity: Quantity) -> float:
    signal = quantity.signal
    if quantity.role == "parameter":
        return signal.value
    step = (0.01 + 0.01 * crc32(signal.name.encode()) / 2**32) * (abs(signal.value) or signal.nominal or 1.0)
    return signal.value + step if signal.value + step <= signal.max else signal.value - step


def _release(problem: Problem, newest: list[Equation], start: Values) -> Values:
    """Where constrained masses at rest are heading: a pendulum's states must suit the bottom of its swing."""
    positions = {q for item in newest if item.order == 2 for q in item.unknowns if q.integral and q.integral.integral}
    if not positions or problem.discrete:
        return {}
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import lsqr

    def residuals(equations: list[Equation]) -> Matrix:
        arguments = [symbols_of(problem.quantities.values())]
        function = ca.Function("residuals", arguments, [column([equation.residual for equation in equations])])
        return np.array(function(list(start.values())).nonzeros())

    if residuals([item.integral for item in newest if item.integral and item.order == 1]).any():
        return {}  # some velocity is not zero
    places = {q.symbol.element_hash(): place for place, q in enumerate(problem.unknowns) if not q.derivative}
    slopes = enumerate(Slopes([equation.residual for equation in newest]).at(start))
    entries = {(row, places[key]): slope for row, by_key in slopes for key, slope in by_key.items() if key in places}
    matrix = csr_array(
        (list(entries.values()), tuple(zip(*entries, strict=True))), (len(newest), len(problem.unknowns))
    )
    with np.errstate(all="ignore"):
        highest = lsqr(matrix, -residuals(newest), atol=1e-12, btol=1e-12)[0]
    pulls = {q.base: float(highest[places[q.symbol.element_hash()]]) for q in positions if not q.derivative}
    if not isfinite(pull := hypot(*pulls.values())) or not pull:
        return {}
    reach = hypot(*(quantity.signal.value for quantity in pulls)) / pull
    return {quantity.symbol.element_hash(): quantity.signal.value + reach * rate for quantity, rate in pulls.items()}


def _choose_dummies(part: Part, rows: list[dict[Equation, Values]]) -> tuple[list[Quantity], bool]:
    """For each differentiated equation, one derivative that it determines; and whether that choice may end."""
    part.equations.sort(key=Equation.sort_key)
    part.unknowns.sort(key=lambda quantity: quantity.name, reverse=True)
    keys = [quantity.symbol.element_hash() for quantity in part.unknowns]
    start, nearby, ahead = (
        np.array([[at[item].get(key, 0.0) for key in keys] for item in part.equations]) for at in rows
    )
    steady = np.isclose(start, nearby, atol=0).all(axis=0)  # a constant slope never nears zero
    ranks = {
        place: (
            *_weakness(quantity),
            bool(steady[place] and not (quantity.integral or quantity).signal.value),
            bool(steady[place]),
        )
        for place, quantity in enumerate(part.unknowns)
    }
    choices = [_pivots(start, ranks), _pivots(nearby, ranks)]
    if not np.array_equal(start, ahead) and (choice := _pivots(ahead, ranks)):
        clear = np.where(np.abs(start) > _FAINT * np.abs(start).max(axis=1, keepdims=True), start, 0.0)
        choices.insert(0, _pivots(clear, {place: ranks[place] for place in choice}))
    # A state that the user named is not given up merely because some guess is zero.
    chosen = max(filter(None, choices), key=lambda places: sorted(ranks[place][:-2] for place in places), default=None)
    if chosen is None:
        raise dependent_constraints(part.equations)
    return [part.unknowns[place] for place in chosen], len(chosen) < len(keys) and not steady[chosen].all()


def _weakness(derivative: Quantity) -> Rank:
    """A sort key that puts last the derivatives whose variables have the weakest claim to be states."""
    variable = derivative.integral or derivative
    strengths = variable.differentiated, variable.explicit, variable.alone
    return variable.integral is not None, variable.port, *(not strength for strength in strengths)


def _pivots(matrix: Matrix, ranks: Mapping[int, Rank]) -> list[int] | None:
    """One of the ranked columns for each row, by Gaussian elimination: highest rank first, then largest pivot."""
    if not np.isfinite(matrix).all():
        return None
    matrix, noise = matrix.copy(), np.abs(matrix)
    chosen = []
    for _, group in groupby(sorted(ranks, key=ranks.__getitem__, reverse=True), key=ranks.__getitem__):
        places = list(group)
        for row in np.flatnonzero(matrix[:, places].any(axis=1)):
            if not (sizes := np.abs(matrix[row, places])).any():
                continue
            place = places[np.argmax(sizes >= (1 - 1e-9) * sizes.max())]
            chosen.append(place)
            rows = np.flatnonzero(matrix[:, place])
            update = np.outer(matrix[rows, place] / matrix[row, place], matrix[row])
            noise[rows] += np.abs(update)
            remainder = matrix[rows] - update
            matrix[rows] = np.where(np.abs(remainder) > _SINGULAR * noise[rows], remainder, 0.0)
    return chosen if len(chosen) == len(matrix) else None


def _guard(part: Part, chosen: list[Quantity]) -> None:
    """Make the constraints undefined near the end of the choice, where a solver would bounce onto a false branch."""
    if len(chosen) > _LARGEST_DETERMINANT:
        return
    residuals = column([equation.residual for equation in part.equations])
    used, offered = (ca.densify(ca.jacobian(residuals, symbols_of(group))) for group in (chosen, part.unknowns))
    # By the Cauchy-Binet formula, the right side sums the left over every possible choice.
    ended = ca.det(used) ** 2 < _FAINT ** (2 * len(chosen)) * ca.det(offered @ offered.T)
    part.equations[0].right += ca.SX.binary(ca.OP_IF_ELSE_ZERO, ended, ca.SX(nan))


def _limit(problem: Problem, part: Part) -> list[str]:
    """Where the constraints can no longer be solved for the variables that are not states."""
    where = "where it can no longer be solved for that"
    if len(part.equations) <= _LARGEST_DETERMINANT:
        residuals = column([equation.residual for equation in part.equations])
        determinant = ca.det(ca.densify(ca.jacobian(residuals, symbols_of(part.unknowns))))
        if Ranges(problem.quantities).least(determinant) > 0:
            return []
        where = f"where {expression_text(determinant)} nears zero"
    constraint = max(part.equations, key=lambda equation: equation.order)
    chosen = set(part.unknowns)
    names = listing(sorted({quantity.base.name for quantity in constraint.unknowns if quantity in chosen}))
    return [
        f"The states are chosen once, for the declared start, and the constraint at {constraint.origin.place} "
        f"then gives {names}. That choice ends {where}. Only simulate() goes further. "
        "For anything else, give starts to other variables when you create the block, which makes them the states, or "
        "write the model in other coordinates."
    ]
