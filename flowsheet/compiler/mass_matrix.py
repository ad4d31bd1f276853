"""Derivatives that occur only in combinations, as on either side of a capacitor: a singular mass matrix.

Counting unknowns cannot see that. So each combination gets a variable of its own, which is the expression substitution
of Tan, Nedialkov and Pryce (2017).
"""

from dataclasses import replace
from random import Random

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from flowsheet.common.signal import Signal
from flowsheet.common.units import difference_unit
from flowsheet.compiler.expressions import ZERO, column, scalars, substitute
from flowsheet.compiler.graph import Part, connected_parts
from flowsheet.compiler.problem import Problem, Quantity, sides_of, symbols_of
from flowsheet.compiler.text import expression_text

Matrix = NDArray[np.float64]

_CANCELLED = 1e-11
_LARGEST = 2000  # derivatives in one part


def name_combinations(problem: Problem) -> bool:
    """Rewrite the equations in the combinations, and say whether there were any."""
    highest = [quantity for quantity in problem.unknowns if quantity.integral and not quantity.derivative]
    parts = [part for part in connected_parts(problem.equations, highest) if 1 < len(part.unknowns) <= _LARGEST]
    return any([_rewrite(problem, part) for part in parts if len(part.equations) > 1 and not problem.discrete])  # noqa: C419


def _rewrite(problem: Problem, part: Part) -> bool:
    part.unknowns.sort(key=lambda quantity: (quantity.integral or quantity).familiarity())
    mass = ca.jacobian(column([equation.residual for equation in part.equations]), symbols_of(part.unknowns))
    present = problem.quantities_in(mass)
    evaluate = ca.Function("mass", [symbols_of(present)], [mass])
    point = [_generic(quantity, 0) for quantity in present]
    rows, pivots, weights = _echelon(evaluate(point).full())
    if not 0 < len(rows) < ca.sprank(mass.sparsity()):
        return False

    def matters(quantity: Quantity) -> bool:
        moved = [_generic(one, 1) if one is quantity else value for one, value in zip(present, point, strict=True)]
        other = evaluate(moved).full()[rows]
        return not np.allclose(np.linalg.solve(other[:, pivots], other), weights, rtol=1e-9, atol=0)

    varying = [quantity for quantity in present if matters(quantity)]
    if any(quantity in part.unknowns for quantity in varying):
        return False
    factors = ca.SX(ca.sparsify(ca.DM(weights)))
    if varying:
        idle = [(q.symbol, ca.SX(value)) for q, value in zip(present, point, strict=True) if q not in varying]
        general = ca.substitute(mass[rows, :], *(column([pair[side] for pair in idle]) for side in (0, 1)))
        factors = ca.project(ca.solve(general[:, pivots], general), factors.sparsity())
        factors[:, pivots] = ca.SX.eye(len(pivots))
    is_integrable = all(quantity.role == "parameter" for quantity in varying)
    rates = dict.fromkeys(part.unknowns, ZERO)
    for row, pivot in enumerate(pivots):
        members = [part.unknowns[place] for place in np.flatnonzero(weights[row])]
        shares = [factors[row, int(place)] for place in np.flatnonzero(weights[row])]
        leader, origin = part.unknowns[pivot], part.equations[rows[row]].origin
        if len(members) == 1:
            rates[leader] = leader.symbol
            continue
        terms = [member.integral or member for member in members] if is_integrable else members
        total = ca.dot(column(shares), symbols_of(terms))
        new = _declared(problem, total, terms, terms[members.index(leader)])
        rates[leader] = new.symbol
        if is_integrable:
            new.differentiated = new.alone = True
            drift = ca.dot(column(problem.differentiate(shares)), symbols_of(terms))
            rates[leader] = problem.derivative_of(new).symbol - drift
        problem.equations += problem.equate([new.symbol, total], [origin])
    if is_integrable:
        _forget(problem, [quantity for quantity, rate in rates.items() if rate is not quantity.symbol])
    sides = substitute(sides_of(part.equations), scalars(symbols_of(rates)), list(rates.values()))
    rewritten = dict(zip(part.equations, problem.equate(sides, [one.origin for one in part.equations]), strict=True))
    problem.equations = [rewritten.get(equation, equation) for equation in problem.equations]
    return True


def _generic(quantity: Quantity, draw: int) -> float:
    """A value near the declared one, at which nothing cancels by chance."""
    signal = quantity.signal
    step = Random(f"{signal.name}{draw}").uniform(0.01, 0.1) * (abs(signal.value) or signal.nominal or 1.0)
    return signal.value + step if signal.value + step <= signal.max else signal.value - step


def _echelon(matrix: Matrix) -> tuple[list[int], list[int], Matrix]:
    """Independent rows, a column for each, and the reduced row echelon form, in which what cancels is exactly zero."""
    rows, pivots, noise = list[int](), list[int](), np.abs(matrix)
    for place in range(matrix.shape[1] if np.isfinite(matrix).all() else 0):
        sizes = np.abs(matrix[:, place]) / (np.abs(matrix).max(axis=1) + 1e-300)
        sizes[rows] = 0
        if sizes.any():
            rows.append(row := int(sizes.argmax()))
            pivots.append(place)
            noise[row], matrix[row] = noise[row] / abs(matrix[row, place]), matrix[row] / matrix[row, place]
            others = [other for other in np.flatnonzero(matrix[:, place]) if other != row]
            update = np.outer(matrix[others, place], matrix[row])
            noise[others] += np.abs(update)
            matrix[others] = np.where(np.abs(left := matrix[others] - update) > _CANCELLED * noise[others], left, 0.0)
    return rows, pivots, matrix[rows]


def _declared(problem: Problem, total: ca.SX, terms: list[Quantity], leader: Quantity) -> Quantity:
    """A new unknown for `total`, which starts where its terms do."""
    present = problem.quantities_in(total)
    value = float(ca.Function("start", [symbols_of(present)], [total])([one.signal.value for one in present]))
    signal = Signal(expression_text(total), difference_unit(leader.signal.unit), value)
    size = max(abs(value), leader.signal.nominal or abs(leader.signal.value))
    new = Quantity(ca.SX.sym(signal.name), replace(signal, nominal=size), "unknown", leader.block)
    new.explicit = any(term.explicit for term in terms)
    problem.quantities[new.symbol.element_hash()] = new
    problem.unknowns.append(new)
    problem.declared.append(new)
    return new


def _forget(problem: Problem, derivatives: list[Quantity]) -> None:
    for derivative in derivatives:
        problem.unknowns.remove(derivative)
        (derivative.integral or derivative).derivative = None
