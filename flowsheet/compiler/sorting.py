"""Putting the equations in an order of evaluation, each solved for its unknown where that is possible."""

from collections.abc import Collection

from flowsheet.compiler.balance import singular
from flowsheet.compiler.elimination import solve_linear_loop
from flowsheet.compiler.graph import Part, Partition
from flowsheet.compiler.intervals import Ranges
from flowsheet.compiler.isolation import isolate, linear_form
from flowsheet.compiler.problem import Assignment, Equation, Problem, Quantity
from flowsheet.compiler.tearing import Torn, tear


def sort_equations(problem: Problem, states: Collection[Quantity]) -> list[Torn]:
    """The blocks in order. One that is solved in closed form has no tears."""
    known = set(states)
    partition = Partition(problem.equations, [quantity for quantity in problem.unknowns if quantity not in known])
    if not partition.balanced:
        raise singular(Part(partition.overdetermined.equations, partition.underdetermined.unknowns))
    ranges = Ranges(problem.quantities)
    blocks = []
    for part in partition.blocks():
        block = _solve_single(part, ranges) if len(part.unknowns) == 1 else _solve_loop(part, ranges)
        for assignment in block.assignments:
            ranges.define(assignment.unknown, assignment.value)
        blocks.append(block)
    return blocks


def _solve_single(part: Part, ranges: Ranges) -> Torn:
    (equation,), (unknown,) = part
    if unknown.iterated and len(equation.unknowns) > 1:
        return Torn([unknown], [], [equation])
    if solution := isolate(equation, unknown, ranges):
        return Torn(assignments=[Assignment(unknown, solution.value, equation)])
    if linear_form(equation.residual, {unknown.symbol.element_hash()}):  # linear, so its coefficient is zero
        raise singular(part)
    return Torn([unknown], [], [equation])


def _solve_loop(loop: Part, ranges: Ranges) -> Torn:
    # Sorting by name makes every later choice independent of the order of declaration.
    loop.unknowns.sort(key=Quantity.familiarity, reverse=True)
    loop.equations.sort(key=Equation.sort_key)
    asked = any(quantity.iterated for quantity in loop.unknowns)
    if not asked and (assignments := solve_linear_loop(loop, ranges)) is not None:
        return Torn(assignments=assignments)
    return tear(loop, ranges)
