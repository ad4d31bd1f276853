"""The whole problem as one sparse nonlinear program, for IPOPT. An implicit integrator's stages become collocation."""

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from flowsheet.compiler.system import column_of
from flowsheet.discrete.step import Step
from flowsheet.runtime.ipopt import nonlinear_program
from flowsheet.runtime.program import Operation
from mpc.plan import candidate, solver_outcome
from mpc.problem import Problem, across

_TYPICAL_COST = 1e-4  # of the problem's cost size: errors of 1 %
_SLACK_SIZE = 1e-4  # of a soft row's size, so that IPOPT does not scale the cost down for the penalty's sake


class _Transcription:
    """Collects scaled variables and rows. Their guesses and limits are expressions of the program's slots."""

    def __init__(self) -> None:
        self.symbols: list[ca.MX] = []
        self.rows: list[ca.MX] = []
        self.parts: dict[str, list[ca.MX]] = {p: [] for p in ("guess", "lower", "upper", "row_lower", "row_upper")}

    def variable(self, guess: ca.MX, size: ArrayLike, lower: object = -np.inf, upper: object = np.inf) -> ca.MX:
        """A matrix like `guess`, whose rows have these typical sizes."""
        scale = _sizes(size, guess)
        self.symbols.append(ca.MX.sym("variable", *guess.shape))
        for part, value in (("guess", guess), ("lower", lower), ("upper", upper)):
            self.parts[part].append(ca.MX(value) / scale)
        return self.symbols[-1] * scale

    def row(self, value: ca.MX, size: ArrayLike, lower: object = 0.0, upper: object = 0.0) -> None:
        scale = _sizes(size, value)
        self.rows.append(value / scale)
        for part, limit in (("row_lower", lower), ("row_upper", upper)):
            self.parts[part].append(ca.MX(limit) / scale)


def _sizes(size: ArrayLike, like: ca.MX) -> ca.DM:
    return ca.DM(np.broadcast_to(np.reshape(size, (-1, 1)), like.shape).copy()) if like.numel() else ca.DM(*like.shape)


def solve_with_ipopt(problem: Problem, step: Step, iterations: int, convergence: float) -> list[Operation]:
    """From the guess to a candidate plan."""
    slots, frame, nlp = problem.program, problem.frame, _Transcription()
    moved = nlp.variable(slots["held"][frame.moved, problem.starts], problem.input_sizes(), *problem.input_range())
    if problem.rated and len(problem.blocks) > 1:
        nlp.row(
            problem.changes(moved)[problem.rated, 1:], problem.input_sizes()[problem.rated], *problem.change_range()
        )
    inputs = frame.all_inputs(moved[:, problem.block_of], slots["input_path"])
    nodes = _trajectory(problem, step, nlp, inputs)
    (tracked, limited, economic), z = _outputs(problem, nlp, nodes, inputs)
    targets = slots["setpoint_path"]
    if problem.zoned:
        low, high = (across(slots[edge], problem.horizon) for edge in ("zone_min", "zone_max"))
        middle = ca.fmin(ca.fmax(across(ca.DM(frame.start_of(problem.zoned)), problem.horizon), low), high)
        targets = ca.vertcat(targets, nlp.variable(middle, frame.nominal(problem.zoned), low, high))
    cost = problem.cost(tracked, economic, moved, targets) + _penalty(problem, nlp, limited, economic)
    cost /= _TYPICAL_COST * problem.cost_size() / problem.horizon

    variables, rows = ca.veccat(*nlp.symbols), ca.veccat(*nlp.rows)
    data = [symbol for symbol in ca.symvar(ca.vertcat(cost, rows)) if symbol.name() in slots.slots]
    function = ca.Function("plan", [variables, ca.veccat(*data)], [cost, rows]).expand()
    solve = nonlinear_program(slots, "nlp", function, iterations=iterations, tolerance=1e-3 * convergence)
    posed = {f"nlp_{part}": ca.veccat(*values) for part, values in nlp.parts.items()}
    results = ca.Function("results", [variables, ca.veccat(*data)], [nodes, inputs, tracked, limited, economic, z])
    nodes, inputs, *outputs, z = results(slots["nlp_solution"], slots["nlp_data"])
    values = {**candidate(problem, nodes, inputs, outputs), "solved": z, "outcome": solver_outcome(slots["nlp_status"])}
    return [slots.assign("pose", {**posed, "nlp_data": ca.veccat(*data)}), solve, slots.assign("unpack", values)]


def _trajectory(problem: Problem, step: Step, nlp: _Transcription, inputs: ca.MX) -> ca.MX:
    """The nodes, tied together by the integrator's equations."""
    slots, horizon, sizes = problem.program, problem.horizon, problem.state_sizes()
    guess = slots["nodes"][:, 1:]
    nodes = ca.horzcat(slots["state"], nlp.variable(guess, sizes))
    stage_sizes = step.stages(sizes, column_of(problem.system.algebraics, "nominal"))
    point = ca.vertcat(guess, across(slots["algebraics"], horizon))
    stages = nlp.variable(ca.repmat(point, stage_sizes.size // max(point.size1(), 1), 1), stage_sizes)
    arguments = (stages, nodes[:, :-1], inputs, slots["parameters"], problem.times(), problem.dt)
    residuals, reached = step.equations.map(horizon)(*arguments)
    nlp.row(residuals, 1.0)
    nlp.row(reached - nodes[:, 1:], sizes)
    return nodes


def _outputs(problem: Problem, nlp: _Transcription, nodes: ca.MX, inputs: ca.MX) -> tuple[list[ca.MX], ca.MX]:
    """The three groups, and z at the first reading. Each reading has algebraic variables of its own."""
    system, slots, horizon, values, solved = problem.system, problem.program, problem.horizon, [], []
    readings = [(problem.at_end, nodes[:, 1:], problem.dt), (problem.frame.held(problem.immediate), nodes[:, :-1], 0)]
    for names, x, delay in readings:
        if names:
            z = nlp.variable(across(slots["algebraics"], horizon), column_of(system.algebraics, "nominal"))
            arguments = (x, z, inputs, slots["parameters"], problem.times() + delay)
            nlp.row(system.dynamics.map(horizon)(*arguments)[1], 1.0)
            values.append(system.reader(names).map(horizon)(*arguments))
            solved.append(z[:, 0])
    return problem.grouped(*values), solved[0]


def _penalty(problem: Problem, nlp: _Transcription, limited: ca.MX, economic: ca.MX) -> ca.MX:
    """Hold the soft rows to their limits, give or take slacks, and return the price of those."""
    sizes = problem.soft_sizes
    if not sizes.size:
        return ca.MX(0)
    slacks = nlp.variable(ca.MX(ca.DM.zeros(sizes.size, 2)), _SLACK_SIZE * sizes, lower=0.0)
    nlp.row(problem.soft_values(limited, economic) + slacks[:, 0] - slacks[:, 1], sizes, *problem.soft_limits())
    return ca.dot(problem.penalties(), ca.sum2(slacks))
