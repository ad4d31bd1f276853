"""The three ways to predict. Each gives a linear model about a trajectory."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from flowsheet.common.sizes import NUMBERS
from flowsheet.compiler.system import column_of
from flowsheet.discrete.algebraic import right_hand_side
from flowsheet.discrete.exponential import exponential_integral
from flowsheet.discrete.scan import scan
from flowsheet.discrete.schemes import apply_matrices
from flowsheet.discrete.step import Step
from flowsheet.model.calls import Point
from flowsheet.online.guards import all_finite, clip
from flowsheet.program.operations import Call
from flowsheet.program.slots import Assignments, Symbol
from mpc.plan import Plan
from mpc.problem import NEGLIGIBLE, Outputs, Problem, Trajectory, across


class Reference(NamedTuple):
    """The trajectory about which a prediction is linear, and what the model gives along it."""

    trajectory: Trajectory
    gaps: ca.MX  # by how much the model's step from each node misses the next
    outputs: Outputs
    algebraics: ca.MX  # at the present state
    inaccurate: ca.MX  # whether the model's step was, in any interval


class Prediction:
    """`linearize` sets `about`, `factors` and `slopes`. Then, for changes dx of the nodes and du of the inputs,

        dx_j+1 = apply(factors_j, dx_j, du_j) + gaps_j,   outputs_j + project(slopes_j, dx_j, dx_j+1, du_j)

    `factors` and `slopes` have a column for each interval, or one for all. `apply` takes a column for each direction,
    and `project` gives a row for each.
    """

    def __init__(
        self,
        problem: Problem,
        about: Reference,
        factors: ca.MX,
        slopes: ca.MX,
        apply: Callable[..., ca.MX],
        further: Assignments,
    ) -> None:
        program, self.apply, self.project = problem.program, apply, _projection(problem)
        self.factors, self.slopes = program.scratch("factors", factors), program.scratch("slopes", slopes)
        values = further | {self.factors: factors, self.slopes: slopes}
        given = isinstance(about.trajectory.nodes, Symbol)  # the guess, which has slots of its own
        self.about = Reference(
            about.trajectory if given else program.scratches("about", about.trajectory),
            program.scratch("gaps", about.gaps),
            program.scratches("about", about.outputs),
            program.scratch("solved", about.algebraics),
            program.scratch("inaccurate"),
        )
        values[self.about[given:]] = about[given:]
        self.linearize = program.assign("linearize", values)


def along_guess(plan: Plan, step: Step, guess: Trajectory) -> Prediction:
    """Multiple shooting: every interval is linearised at its own node of the `guess`."""
    problem = plan.problem
    z, start, end, u, p, t = arguments = _interval_symbols(problem)
    reached, z, inaccurate, factors = step.linearize(start, z, u, p, t, problem.dt)
    numbers = problem.horizon * factors.numel()
    NUMBERS.check(numbers, f"A horizon of {problem.horizon:,}", "numbers in memory", "Shorten it.")
    outputs, slopes = _read(problem, start, end, z, u, p, t)
    interval = ca.Function("shoot", arguments, [z, z, inaccurate, reached - end, ca.densify(factors), slopes, *outputs])
    columns = (*_ends_of(guess.nodes), guess.held, problem.frame.parameters, problem.times())
    _, algebraics, inaccurate, gaps, factors, slopes, *read = scan(
        interval, plan.algebraics, *columns, count=problem.horizon
    )
    about = Reference(guess, gaps, Outputs(*read), algebraics[:, 0], ca.mmax(inaccurate))
    return Prediction(problem, about, factors, slopes, step.apply, {})


def along_free_response(plan: Plan, step: Step) -> Prediction:
    """Equations 16 and 17 of Lee and Ricker: the nonlinear response to the last input, and one linearisation.

    With its input held a plant may leave the model's bounds, as a tank does that runs dry. That response says nothing
    about a plan that stays inside them, so the linear model's takes its place.
    """
    problem, frame, horizon = plan.problem, plan.problem.frame, plan.problem.horizon
    x, z, u, p, t = now = _present(plan)
    drift, z, factors, _ = _frozen(problem, step, *now)
    present, slopes = _read(problem, x, x, z, u, p, t)
    held = frame.all_inputs(across(frame.previous, horizon), frame.input_path)
    _, inaccurate, ends, *outputs = scan(
        _coasting(problem, step), ca.vertcat(x, z), held, p, problem.times(), count=horizon
    )
    low, high = (across(ca.MX(ca.DM(column_of(problem.system.states, side))), horizon) for side in ("min", "max"))
    stray = ca.fabs(ends - clip(ends, low, high)) > across(ca.MX(ca.DM(NEGLIGIBLE * problem.state_sizes())), horizon)
    inside = ca.logic_and(all_finite(ends, *outputs), ca.norm_1(stray) == 0)
    free = Reference(
        Trajectory(ca.horzcat(x, ends), held), ca.DM.zeros(ends.shape), Outputs(*outputs), z, ca.mmax(inaccurate)
    )
    about = _either(inside, free, _standing(problem, x, z, u, drift, present))
    return Prediction(problem, about, factors, slopes, apply_matrices, {})


def about_point(plan: Plan, point: Point, step: Step | None, anchored: bool) -> tuple[Prediction, list[Call]]:
    """One linearisation, at a fixed point that need not be a steady state. Only a model that jumps needs a `step`.

    If it is `anchored`, an operation follows that takes the drift and the outputs from the model at the present state.
    """
    problem = plan.problem
    x, z, u = (ca.MX(ca.DM(part)) for part in (point.x, point.z, point.u))
    p, t = problem.frame.parameters, ca.MX(0)
    drift, z, factors, integral = _frozen(problem, step, x, z, u, p, t)
    outputs, slopes = _read(problem, x, x, z, u, p, t)
    kept, about = problem.program.scratch("integral", integral), _standing(problem, x, z, u, drift, outputs)
    prediction = Prediction(problem, about, factors, slopes, apply_matrices, {kept: integral})
    if not anchored:
        return prediction, []
    return prediction, [problem.program.assign("anchor", {prediction.about: _anchored(plan, step, kept)})]


def _anchored(plan: Plan, step: Step | None, integral: ca.MX) -> Reference:
    problem = plan.problem
    x, _, u, p, t = now = _present(plan)
    if step is None:
        rate, z = right_hand_side(problem.system).values(*now)
        drift = integral @ rate
    else:
        following, z, _ = step.advance(*now, problem.dt)
        drift = following - x
    return _standing(problem, x, z, u, drift, _values(problem, x, x, z, u, p, t))


def _present(plan: Plan) -> list[ca.MX]:
    frame = plan.problem.frame
    return [plan.problem.state, plan.algebraics, frame.good_inputs, frame.parameters, frame.good_time]


def _standing(problem: Problem, x: ca.MX, z: ca.MX, u: ca.MX, drift: ca.MX, outputs: Outputs) -> Reference:
    """The trajectory that stays at one point."""
    held, gaps, *read = (across(column, problem.horizon) for column in (u, drift, *outputs))
    return Reference(Trajectory(across(x, problem.horizon + 1), held), gaps, Outputs(*read), z, ca.MX(0))


def _either(condition: ca.MX, first: ca.MX, second: ca.MX) -> ca.MX:
    """`ca.if_else`, also for named tuples."""
    if isinstance(first, tuple):
        return type(first)(*(_either(condition, *pair) for pair in zip(first, second, strict=True)))
    return ca.if_else(condition, first, second) if first.numel() else first


def _coasting(problem: Problem, step: Step) -> ca.Function:
    """One interval of the free response, which carries (x, z)."""
    z, x, _, u, p, t = _interval_symbols(problem)
    carried = ca.MX.sym("carried", x.numel() + z.numel())
    start, guess = ca.vertsplit(carried, [0, x.numel(), carried.numel()])
    end, z, inaccurate = step.advance(start, guess, u, p, t, problem.dt)
    results = [ca.vertcat(end, z), inaccurate, end, *_values(problem, start, end, z, u, p, t)]
    return ca.Function("free_response", [carried, u, p, t], results)


def _frozen(problem: Problem, step: Step | None, *arguments: ca.MX) -> list[ca.MX]:
    """The model linearised at (x, z, u, p, t) and held for one interval.

    It gives how far x drifts, z, [A, B], and for a continuous model the matrix that turns a rate into a drift.
    """
    system, dt = problem.system, problem.dt
    if step is not None and (system.kind == "discrete" or system.hybrid):
        following, z, _, A, B = step.jacobians(*arguments, dt)
        return [following - arguments[0], z, ca.veccat(A, B), ca.MX(0, 1)]
    rate, z, A, B = right_hand_side(system).jacobians(*arguments)
    transition, integral = exponential_integral(ca.densify(A), dt, problem.state_sizes())
    return [integral @ rate, z, ca.veccat(ca.densify(transition), ca.densify(integral @ B)), integral]


def _interval_symbols(problem: Problem) -> list[ca.MX]:
    """z, the states at an interval's start and end, u, p, t."""
    x, z, u, p, t = (problem.system.dynamics.size1_in(index) for index in range(5))
    return [ca.MX.sym(*pair) for pair in (("z", z), ("start", x), ("end", x), ("u", u), ("p", p), ("t", t))]


def _ends_of(nodes: ca.MX) -> tuple[ca.MX, ca.MX]:
    last = nodes.size2()
    return ca.horzsplit(nodes, [0, last - 1, last])[0], ca.horzsplit(nodes, [0, 1, last])[1]


def _readings(problem: Problem, start: ca.MX, end: ca.MX, z: ca.MX, u: ca.MX, p: ca.MX, t: ca.MX) -> list[tuple]:
    """Each observer with its arguments."""
    return list(zip(problem.observers, [(end, z, u, p, t + problem.dt), (start, z, u, p, t)], strict=False))


def _values(problem: Problem, *interval: ca.MX) -> Outputs:
    return problem.grouped(*(observer.values(*at)[0] for observer, at in _readings(problem, *interval)))


def _read(problem: Problem, *interval: ca.MX) -> tuple[Outputs, ca.MX]:
    """An interval's outputs, and their slopes."""
    results = [observer.jacobians(*arguments) for observer, arguments in _readings(problem, *interval)]
    slopes = [ca.sparsity_cast(J.T, ca.Sparsity.dense(J.nnz(), 1)) for result in results for J in result[2:]]
    return problem.grouped(*(result[0] for result in results)), ca.vertcat(*slopes)


def _projection(problem: Problem) -> Callable[..., Outputs]:
    patterns = [observer.jacobians.sparsity_out(index) for observer in problem.observers for index in (2, 3)]
    edges = np.cumsum([0, *(pattern.nnz() for pattern in patterns)]).tolist()

    def project(slopes: ca.MX, start: ca.MX, end: ca.MX, du: ca.MX) -> Outputs:
        # With the directions as rows, each slope costs one pass over a contiguous column.
        changes = [ca.MX(ca.DM.zeros(du.size2(), pattern.size1())) for pattern in patterns[::2]]
        parts = zip(ca.vertsplit(slopes, edges), patterns, (end, du, start, du), strict=False)
        for index, (entries, pattern, directions) in enumerate(parts):
            if pattern.nnz():
                changes[index // 2] = ca.mac(directions.T, ca.sparsity_cast(entries, pattern.T), changes[index // 2])
        return problem.grouped(*changes, split=ca.horzsplit, join=ca.horzcat)

    return project
