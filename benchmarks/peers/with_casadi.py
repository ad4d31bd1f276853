"""Multiple shooting written by hand with CasADi's Opti and IPOPT."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from benchmarks.problems import Problem

QUIET = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}


def rk4(problem: Problem, substeps: int = 1) -> ca.Function:
    start, u = problem.field.sx_in()
    x, h = start, problem.dt / substeps
    for _ in range(substeps):
        k1 = problem.field(x, u)
        k2 = problem.field(x + h / 2 * k1, u)
        k3 = problem.field(x + h / 2 * k2, u)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + problem.field(x + h * k3, u))
    return ca.Function("rk4", [start, u], [x])


def controller(problem: Problem) -> Callable[..., np.ndarray]:
    n, m, N, dt = len(problem.states), len(problem.moves), problem.horizon, problem.dt
    opti, advance = ca.Opti(), rk4(problem)
    X, U = opti.variable(n, N), opti.variable(m, N)
    start, last, target = opti.parameter(n), opti.parameter(m), opti.parameter(len(problem.track))
    q, s = ca.DM(list(problem.track.values())), ca.DM(list(problem.moves.values()))
    (u_low, u_high), x_high = problem.bounds(problem.moves), problem.bounds(problem.states)[1]
    cost, x, previous = 0, start, last
    for k in range(N):
        following, u = X[:, k], U[:, k]
        if problem.integrator == "rk4":
            opti.subject_to(following == advance(x, u))
        else:
            inner = opti.variable(n)
            opti.set_initial(inner, problem.start)
            first, second = problem.field(inner, u), problem.field(following, u)
            opti.subject_to(inner == x + dt * (5 * first - second) / 12)
            opti.subject_to(following == x + dt * (3 * first + second) / 4)
        opti.subject_to(opti.bounded(u_low, u, u_high))
        for row in np.flatnonzero(np.isfinite(x_high)):
            opti.subject_to(following[int(row)] <= x_high[row])
        cost += ca.dot(q, (following[problem.tracked] - target) ** 2) + ca.dot(s, (u - previous) ** 2)
        x, previous = following, u
    opti.minimize(cost)
    opti.set_initial(X, np.tile(problem.start[:, None], N))
    opti.set_initial(U, np.tile(np.array(problem.first_inputs)[:, None], N))
    opti.solver("ipopt", {**QUIET, "expand": True, "detect_simple_bounds": True})
    solve = opti.to_function("solve", [start, last, target, opti.x], [U[:, 0], opti.x])
    guess = opti.value(opti.x, opti.initial())

    def step(x: np.ndarray, u: np.ndarray, r: np.ndarray) -> np.ndarray:
        nonlocal guess
        move, guess = solve(x, u, r, guess)
        return move.full()

    return step
