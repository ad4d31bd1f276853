"""Index reduction: differentiating the constraints on the states (Pantelides, 1988)."""

from flowsheet.compiler.balance import dependent_constraints
from flowsheet.compiler.graph import Partition
from flowsheet.compiler.problem import Equation, Problem, Quantity, sides_of


def reduce_index(problem: Problem) -> list[Equation]:
    """Add derivatives of equations until the highest derivatives can be solved for; return each equation's last form.

    The constraints themselves stay in the problem, so the solution cannot drift from them.
    """
    _offer_natural_states(problem)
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
            raise dependent_constraints(lost)
        problem.equations += derivatives.values()
        newest = [derivatives.get(equation, equation) for equation in newest]
    raise dependent_constraints(constraints)


def _offer_natural_states(problem: Problem) -> None:
    """In der(M * h) with h == cp * T, let T compete to be the state if it has a value and h has none."""

    def worth(quantity: Quantity) -> tuple[bool, bool, bool]:
        return not quantity.port, quantity.explicit, bool(quantity.signal.value)

    offers = []
    for equation in problem.equations:
        defined = problem.quantities.get(equation.left.element_hash())
        if defined is None or not defined.differentiated or defined.alone:
            continue
        others = [quantity for quantity in equation.unknowns if not quantity.differentiated]
        if len(others) != 1 or others[0].integral or worth(others[0]) <= worth(defined):
            continue
        if all(quantity.role != "input" for quantity in problem.quantities_in(equation.right)):
            offers.append(others[0])
    for quantity in offers:
        problem.derivative_of(quantity)
        quantity.differentiated = True
