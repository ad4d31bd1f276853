"""The check that every unknown has an equation of its own, and the error that says where one does not."""

from collections import Counter
from collections.abc import Sequence

from flowsheet.common.errors import ModelError
from flowsheet.common.names import listing
from flowsheet.compiler.graph import Part, Partition
from flowsheet.compiler.problem import Equation, Problem, Quantity
from flowsheet.compiler.text import block_text, count_text, located_text

_SHOWN = 3


class Singular(ModelError):
    """The equations are as many as the unknowns, and yet do not determine them."""


def check_balance(problem: Problem, name: str) -> None:
    """Raise unless equations and unknowns pair off. A variable and its derivatives count as one unknown."""
    unknowns = [quantity for quantity in problem.unknowns if quantity.integral is None]
    partition = Partition(problem.equations, unknowns, lambda quantity: quantity.base)
    if partition.balanced:
        return
    surplus = len(problem.equations) - len(unknowns)
    if surplus:
        count = count_text(abs(surplus), "equation")
        lines = [f"{name} has {count} too {'many' if surplus > 0 else 'few'}."]
    else:
        lines = [f"{name} has as many equations as unknowns, but too many in one place and too few in another."]
    if partition.overdetermined.equations:
        lines += _too_many(partition.overdetermined)
    if partition.underdetermined.unknowns:
        lines += _too_few(partition.underdetermined, problem.equations)
    raise ModelError("\n".join(lines))


def singular(part: Part) -> ModelError:
    """The error for equations that match their unknowns in number and still do not determine them."""
    names = listing(quantity.name for quantity in sorted(part.unknowns, key=Quantity.familiarity))
    lines = [f"These equations do not determine {names}, because terms cancel or one follows from the others:"]
    remedy = "Replace one by an independent equation, such as a reference pressure, or check their parameters' values."
    return Singular("\n".join([*lines, *equation_lines(part.equations), remedy]))


def dependent_constraints(equations: Sequence[Equation]) -> ModelError:
    """The error for constraints, or their derivatives, that index reduction cannot use."""
    written = []
    for equation in equations:
        while equation.integral:
            equation = equation.integral
        written.append(equation)
    lines = ["These constraints on the states are not independent, or cannot be differentiated:"]
    return Singular("\n".join([*lines, *equation_lines(written), "Remove one, or replace it by a smooth equation."]))


def equation_lines(equations: Sequence[Equation]) -> list[str]:
    """The first few equations with their origins, indented for a message."""
    lines = [f"    {located_text(item.left, item.right, item.origin)}" for item in equations[:_SHOWN]]
    return lines + ([f"    and {len(equations) - _SHOWN} more"] if len(equations) > _SHOWN else [])


def _too_many(part: Part) -> list[str]:
    spare = _likely_unmatched(part).equations
    lines = ["Most likely too many:", *equation_lines(spare)]
    fixed = dict.fromkeys(quantity.base for equation in spare for quantity in equation.unknowns)
    if not fixed:
        return [*lines, "It repeats other equations, or holds only parameters and inputs. Remove or replace it."]
    left_over = set(spare)
    rivals = [item for item in part.equations if item not in left_over and any(q.base in fixed for q in item.unknowns)]
    return [
        *lines,
        f"Other equations already determine {listing(quantity.name for quantity in fixed)}:",
        *equation_lines(rivals),
        "Remove one of these equations, or make one of their parameters or inputs a Variable.",
    ]


def _too_few(part: Part, equations: Sequence[Equation]) -> list[str]:
    missing = sorted(_likely_unmatched(part).unknowns, key=Quantity.familiarity)
    first = missing[0]
    names = listing(quantity.name for quantity in missing)
    lines = [f"Most likely without an equation: {names}."]
    if uses := [item for item in equations if any(quantity.base is first for quantity in item.unknowns)]:
        lines += [f"{first.name!r}, of {block_text(first.block)}, appears in:", *equation_lines(uses)]
    else:
        lines.append(f"{first.name!r}, of {block_text(first.block)}, appears in no equation.")
    remedy = "connect its port" if first.port else "make it a Parameter or an Input"
    lines.append(f"Add an equation for it, or {remedy}.")
    if others := sorted(set(part.unknowns) - set(missing), key=lambda q: (q.block != first.block, q.familiarity())):
        lines.append(f"An equation for one of these could do instead: {listing(q.name for q in others)}.")
    return lines


def _likely_unmatched(part: Part) -> Part:
    """What is left over when each equation gets the unknown that it was most plausibly written for."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    if not part.equations or not part.unknowns:
        return part
    places = {quantity: place for place, quantity in enumerate(part.unknowns)}
    costs: dict[tuple[int, int], int] = {}
    # Ties go to the equation that comes first in its block, since a surplus one tends to be added last.
    earlier: Counter[str] = Counter()
    for row, equation in sorted(enumerate(part.equations), key=lambda pair: pair[1].origin.line):
        for quantity in equation.unknowns:
            if quantity.base in places:
                cost = 100 * _implausibility(equation, quantity) + min(earlier[equation.origin.block], 99)
                entry = row, places[quantity.base]
                costs[entry] = min(cost, costs.get(entry, cost))
        earlier[equation.origin.block] += 1
    matrix = csr_array((list(costs.values()), tuple(zip(*costs, strict=True))), (len(part.equations), len(places)))
    matrix.indices, matrix.indptr = matrix.indices.astype("int32"), matrix.indptr.astype("int32")  # for SciPy 1.13
    rows, columns = (set(indices.tolist()) for indices in min_weight_full_bipartite_matching(matrix))
    return Part(
        [equation for row, equation in enumerate(part.equations) if row not in rows],
        [quantity for place, quantity in enumerate(part.unknowns) if place not in columns],
    )


def _implausibility(equation: Equation, quantity: Quantity) -> int:
    if quantity.integral or equation.origin.text:  # a balance, or a connection, which is right by construction
        return 1
    if equation.left.element_hash() == quantity.symbol.element_hash():
        return 3
    return 5 if quantity.block == equation.origin.block else 7
