"""The whole problem as a nonlinear program, for IPOPT."""

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from flowsheet.compiler.system import column_of
from flowsheet.program.operations import SOLVED
from flowsheet.program.slots import Assignments
from flowsheet.solvers.ipopt import NLP, Stepping
from flowsheet.solvers.transcription import Horizon
from mpc.guess import Guess
from mpc.plan import Plan, Solver, solver_outcome
from mpc.problem import Outputs, Problem, Trajectory, across

_TYPICAL_COST = 1e-4  # of the problem's cost size: errors of 1 %
_SLACK_SIZE = 1e-4  # of a soft row's size, so that IPOPT does not scale the cost down for the penalty's sake


class _Collector:
    """Collects scaled variables and rows. Their guesses and limits are expressions of the program's slots."""

    def __init__(self) -> None:
        self.symbols: list[ca.MX] = []
        self.rows: list[ca.MX] = []
        self.ranges: list[list[ca.MX]] = []  # for each symbol: its guess, and its lower and upper limit
        self.row_ranges: list[list[ca.MX]] = []

    def variable(self, guess: ca.MX, size: ArrayLike, lower: object = -np.inf, upper: object = np.inf) -> ca.MX:
        """A matrix like `guess`, whose rows have these typical sizes."""
        scale = _sizes(size, guess)
        self.symbols.append(ca.MX.sym("variable", *guess.shape))
        self.ranges.append([ca.MX(value) / scale for value in (guess, lower, upper)])
        return self.symbols[-1] * scale

    def row(self, value: ca.MX, size: ArrayLike, lower: object = 0.0, upper: object = 0.0) -> None:
        scale = _sizes(size, value)
        self.rows.append(value / scale)
        self.row_ranges.append([ca.MX(limit) / scale for limit in (lower, upper)])

    def posed(self, nlp: NLP) -> Assignments:
        ranges, row_ranges = (
            tuple(ca.veccat(*part) for part in zip(*one, strict=True)) for one in (self.ranges, self.row_ranges)
        )
        return {(nlp.guess, nlp.lower, nlp.upper): ranges, (nlp.row_lower, nlp.row_upper): row_ranges}


def _sizes(size: ArrayLike, like: ca.MX) -> ca.DM:
    return ca.DM(np.broadcast_to(np.reshape(size, (-1, 1)), like.shape).copy()) if like.numel() else ca.DM(*like.shape)


def solve_with_ipopt(plan: Plan, guess: Guess, step: Stepping, iterations: int, convergence: float) -> Solver:
    """From the guess to a candidate plan."""
    problem, frame, program, nlp = plan.problem, plan.problem.frame, plan.problem.program, _Collector()
    moved = nlp.variable(
        guess.trajectory.held[frame.moved, problem.starts], problem.input_sizes(), *problem.input_range()
    )
    if problem.rated and len(problem.blocks) > 1:
        nlp.row(
            problem.changes(moved)[problem.rated, 1:], problem.input_sizes()[problem.rated], *problem.change_range()
        )
    inputs = frame.all_inputs(moved[:, problem.block_of], frame.input_path)
    ends, reached = (
        nlp.variable(guess.trajectory.nodes[:, 1:], problem.state_sizes()),
        ca.MX.sym("reached", problem.state.numel(), problem.horizon),
    )
    nodes = ca.horzcat(problem.state, ends)
    nlp.row(reached - ends, problem.state_sizes())
    (tracked, limited, economic), z = _outputs(plan, nlp, nodes, inputs)
    targets = frame.setpoint_path
    if problem.zoned:
        low, high = (across(edge, problem.horizon) for edge in problem.zone_range)
        middle = ca.fmin(ca.fmax(across(ca.DM(frame.start_of(problem.zoned)), problem.horizon), low), high)
        targets = ca.vertcat(targets, nlp.variable(middle, frame.nominal(problem.zoned), low, high))
    cost = problem.cost(tracked, economic, moved, targets) + _penalty(problem, nlp, limited, economic)
    cost /= _TYPICAL_COST * problem.pricing.level * problem.cost_size() / problem.horizon

    variables, rows = ca.veccat(*nlp.symbols), ca.veccat(*nlp.rows)
    z_guess, p, dt = (across(ca.MX(part), problem.horizon) for part in (plan.algebraics, frame.parameters, problem.dt))
    intervals = [nodes[:, :-1], z_guess, inputs, p, problem.times(), dt, ends]
    used = ca.symvar(ca.veccat(cost, rows, *intervals))
    data = ca.veccat(*(symbol for symbol in used if symbol.name() in program.slots))
    horizon = Horizon(
        ca.Function("intervals", [variables, data], intervals).expand(),
        ca.Function("plan", [variables, data, reached], [cost, rows]).expand(),
    )
    ipopt = NLP(program, horizon, step, iterations=iterations, tolerance=1e-3 * convergence)
    pose = program.pose("pose", nlp.posed(ipopt) | {ipopt.data: data})
    results = ca.Function("results", [variables, data], [nodes, inputs, tracked, limited, economic, z])
    nodes, inputs, *outputs, z = results(ipopt.solution, ipopt.data)
    solved, candidate = program.scratch("solved", z), plan.proposal(Trajectory(nodes, inputs), Outputs(*outputs))
    unpack = program.assign(
        "unpack", {plan.candidate: candidate, plan.outcome: solver_outcome(ipopt.status), solved: z}
    )
    again = (pose, ipopt.solve)
    found, broken = (ipopt.solution, ipopt.status, ipopt.inaccurate), problem.noticeable(candidate.excess)
    repricing = problem.pricing.settle(again, found, broken, ipopt.status == SOLVED)
    return Solver([*guess.start(), *again, *repricing, unpack], solved, ipopt.inaccurate)


def _outputs(plan: Plan, nlp: _Collector, nodes: ca.MX, inputs: ca.MX) -> tuple[Outputs, ca.MX]:
    """The three groups, and z at the first reading. Each reading has algebraic variables of its own."""
    problem, values, solved = plan.problem, [], []
    system, frame, horizon = problem.system, problem.frame, problem.horizon
    readings = [(problem.at_end, nodes[:, 1:], problem.dt), (problem.frame.held(problem.immediate), nodes[:, :-1], 0)]
    for names, x, delay in readings:
        if names:
            z = nlp.variable(across(plan.algebraics, horizon), column_of(system.algebraics, "nominal"))
            arguments = (x, z, inputs, frame.parameters, problem.times() + delay)
            nlp.row(system.dynamics.map(horizon)(*arguments)[1], 1.0)
            values.append(system.reader(names).map(horizon)(*arguments))
            solved.append(z[:, 0])
    return problem.grouped(*values), solved[0]


def _penalty(problem: Problem, nlp: _Collector, limited: ca.MX, economic: ca.MX) -> ca.MX:
    """Hold the soft rows to their limits, give or take slacks, and return the price of those."""
    sizes = problem.soft_sizes
    if not sizes.size:
        return ca.MX(0)
    slacks = nlp.variable(ca.MX(ca.DM.zeros(sizes.size, 2)), _SLACK_SIZE * sizes, lower=0.0)
    nlp.row(problem.soft_values(limited, economic) + slacks[:, 0] - slacks[:, 1], sizes, *problem.soft_limits())
    return ca.dot(problem.penalties(), ca.sum2(slacks))
