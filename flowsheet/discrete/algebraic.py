"""Any variable, or the right-hand side, as a function of the state alone: the algebraic loops are solved on the way."""

from collections.abc import Sequence

import casadi as ca

from flowsheet.compiler.system import System, column_of
from flowsheet.discrete.elimination import LinearSolver
from flowsheet.discrete.newton import Root

_FEW_DIRECTIONS = 20


class Observer:
    """Reads `function`, an SX function of (x, z, u, p, t), where z is only a guess. A failed solve gives NaN.

    values:     (x, z, u, p, t) -> (y, z)
    jacobians:  (x, z, u, p, t) -> (y, z, dy/dx, dy/du), total derivatives, sparse where the model is

    Without algebraic loops both are SX functions, and can be differentiated and expanded.
    """

    def __init__(self, system: System, function: ca.Function) -> None:
        x, z, u, p, t = symbols = system.symbols()
        y = ca.densify(function.call(symbols)[0])
        if not system.algebraics:
            self.values = ca.Function("observe", symbols, [y, z])
            outputs = [y, z, ca.jacobian(y, x), ca.jacobian(y, u)]
            self.jacobians = ca.Function("observe_jacobians", symbols, outputs, {"cse": True})
            return

        residual, free = system.dynamics(*symbols)[1], ca.vertcat(x, u)
        equations = ca.Function("loops", [z, ca.vertcat(x, u, p, t)], [residual, ca.jacobian(residual, z)])
        root = Root(equations, column_of(system.algebraics, "nominal"), [False] * z.numel())
        # A large model is read through a few sensors, so it is cheaper to solve for each of those than for each state.
        backwards = free.numel() > _FEW_DIRECTIONS and y.numel() < free.numel()
        forcing = ca.jacobian(residual, free)
        partials = [y, ca.jacobian(y, free), ca.jacobian(y, z), forcing if backwards else ca.densify(forcing)]
        differentiate = ca.Function("partials", symbols, partials, {"cse": True})

        read = ca.Function("read", symbols, [y])
        x, guess, u, p, t = arguments = read.mx_in()
        known = ca.vertcat(x, u, p, t)
        z, factors = root.solve(guess, known)
        self.values = ca.Function("observe", arguments, [read(x, z, u, p, t), z])
        y, direct, through, forcing = differentiate(x, z, u, p, t)
        if backwards:
            slopes = equations(z, known)[1].T
            linear = LinearSolver(slopes.sparsity(), [False] * z.numel())
            total = direct - linear.solve(linear.factor(slopes), ca.densify(through.T)).T @ forcing
        else:
            total = direct - through @ root.linear.solve(factors, forcing)
        by_state, by_input = ca.horzsplit(total, [0, x.numel(), x.numel() + u.numel()])
        self.jacobians = ca.Function("observe_jacobians", arguments, [y, z, by_state, by_input])


def observe(system: System, names: Sequence[str], what: str = "variable") -> Observer:
    """An observer of the named variables."""
    return Observer(system, system.reader(names, what))


def right_hand_side(system: System) -> Observer:
    """An observer of der(x), or of the next x in a discrete model."""
    return Observer(system, system.dynamics)
