"""The three ways to predict. Each leaves a linear model about a trajectory in the same slots:

    nodes, held:  the states at the samples, and the inputs over the intervals
    gaps:         by how much the model's step from each node misses the next
    factors:      what `apply` needs for A dx + B du
    tracked, limited, economic, slopes:  the outputs on the trajectory, and what `project` needs for their changes

`factors` and `slopes` have a column for each interval, or one for all.
"""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from flowsheet.common.sizes import NUMBERS
from flowsheet.compiler.system import column_of
from flowsheet.discrete.algebraic import right_hand_side
from flowsheet.discrete.exponential import doublings_for, exponential_integral
from flowsheet.discrete.scan import scan
from flowsheet.discrete.schemes import apply_matrices
from flowsheet.discrete.step import Step
from flowsheet.model.calls import Point
from flowsheet.online.guards import all_finite, clip
from flowsheet.runtime.program import Call
from mpc.problem import NEGLIGIBLE, Problem, across

OUTPUTS = ("tracked", "limited", "economic")


@dataclass(frozen=True)
class Prediction:
    linearize: Call
    apply: Callable[[ca.MX, ca.MX, ca.MX], ca.MX]  # (factors, dx, du) -> dx, a column for each direction
    # (slopes, dx at the start, dx at the end, du) -> the three groups, with a row for each direction
    project: Callable[..., list[ca.MX]]


def along_guess(problem: Problem, step: Step) -> Prediction:
    """Multiple shooting: every interval is linearised at its own node. The caller declares and sets the trajectory."""
    slots = problem.program
    z, start, end, u, p, t = arguments = _interval_symbols(problem)
    reached, z, factors = step.linearize(start, z, u, p, t, problem.dt)
    numbers = problem.horizon * factors.numel()
    NUMBERS.check(numbers, f"A horizon of {problem.horizon:,}", "numbers in memory", "Shorten it.")
    *outputs, slopes = _read(problem, start, end, z, u, p, t)
    interval = ca.Function("shoot", arguments, [z, z, reached - end, ca.densify(factors), slopes, *outputs])
    starts, ends = _ends_of(slots["nodes"])
    columns = (starts, ends, slots["held"], slots["parameters"], problem.times())
    _, algebraics, *results = scan(interval, slots["algebraics"], *columns, count=problem.horizon)
    values = dict(zip(("gaps", "factors", "slopes", *OUTPUTS), results, strict=True))
    return _prediction(problem, {**values, "solved": algebraics[:, 0]}, step.apply)


def along_free_response(problem: Problem, step: Step) -> Prediction:
    """Equations 16 and 17 of Lee and Ricker: the nonlinear response to the last input, and one linearisation.

    With its input held a plant may leave the model's bounds, as a tank does that runs dry. That response says nothing
    about a plan that stays inside them, so the linear model's takes its place.
    """
    slots, frame, horizon = problem.program, problem.frame, problem.horizon
    x, z, u, p, t = now = _present(problem)
    drift, z, factors, _ = _frozen(problem, step, frame.start, *now)
    *present, slopes = _read(problem, x, x, z, u, p, t)
    held = frame.all_inputs(across(frame.previous, horizon), slots["input_path"])
    _, ends, *outputs = scan(_coasting(problem, step), ca.vertcat(x, z), held, p, problem.times(), count=horizon)
    low, high = (across(ca.MX(ca.DM(column_of(problem.system.states, side))), horizon) for side in ("min", "max"))
    stray = ca.fabs(ends - clip(ends, low, high)) > across(ca.MX(ca.DM(NEGLIGIBLE * problem.state_sizes())), horizon)
    inside = ca.logic_and(all_finite(ends, *outputs), ca.norm_1(stray) == 0)
    free = {"nodes": ca.horzcat(x, ends), "held": held, "gaps": ca.DM.zeros(ends.shape), "solved": z}
    free |= dict(zip(OUTPUTS, outputs, strict=True))
    linear = _standing(problem, x, z, u, drift, present)
    values = {name: ca.if_else(inside, free[name], linear[name]) if free[name].numel() else free[name] for name in free}
    return _prediction(problem, {**values, "factors": factors, "slopes": slopes}, apply_matrices)


def about_point(problem: Problem, point: Point, step: Step | None) -> Prediction:
    """One linearisation, at a fixed point that need not be a steady state. Only a discrete model needs a `step`."""
    x, z, u = (ca.MX(ca.DM(part)) for part in (point.x, point.z, point.u))
    p, t = problem.program["parameters"], ca.MX(0)
    drift, z, factors, integral = _frozen(problem, step, point, x, z, u, p, t)
    *outputs, slopes = _read(problem, x, x, z, u, p, t)
    values = {"factors": factors, "slopes": slopes, "integral": integral}
    return _prediction(problem, values | _standing(problem, x, z, u, drift, outputs), apply_matrices)


def anchor(problem: Problem, step: Step | None) -> Call:
    """After `about_point`: keep its slopes, but take the drift and the outputs from the model at the present state."""
    x, _, u, p, t = now = _present(problem)
    if step is None:
        rate, z = right_hand_side(problem.system).values(*now)
        drift = problem.program["integral"] @ rate
    else:
        following, z = step.advance(*now, problem.dt)
        drift = following - x
    return problem.program.assign("anchor", _standing(problem, x, z, u, drift, _values(problem, x, x, z, u, p, t)))


def _present(problem: Problem) -> list[ca.MX]:
    return [problem.program[name] for name in ("state", "algebraics", "good_inputs", "parameters", "good_time")]


def _standing(problem: Problem, x: ca.MX, z: ca.MX, u: ca.MX, drift: ca.MX, outputs: list[ca.MX]) -> dict[str, ca.MX]:
    """The trajectory that stays at one point."""
    constant = {"held": u, "gaps": drift, **dict(zip(OUTPUTS, outputs, strict=True))}
    values = {name: across(column, problem.horizon) for name, column in constant.items()}
    return values | {"nodes": across(x, problem.horizon + 1), "solved": z}


def _coasting(problem: Problem, step: Step) -> ca.Function:
    """One interval of the free response, which carries (x, z)."""
    z, x, _, u, p, t = _interval_symbols(problem)
    carried = ca.MX.sym("carried", x.numel() + z.numel())
    start, guess = ca.vertsplit(carried, [0, x.numel(), carried.numel()])
    end, z = step.advance(start, guess, u, p, t, problem.dt)
    results = [ca.vertcat(end, z), end, *_values(problem, start, end, z, u, p, t)]
    return ca.Function("free_response", [carried, u, p, t], results)


def _frozen(problem: Problem, step: Step | None, point: Point, *arguments: ca.MX) -> list[ca.MX]:
    """The model linearised at (x, z, u, p, t) and held for one interval.

    It gives how far x drifts, z, [A, B], and for a continuous model the matrix that turns a rate into a drift.
    """
    system, dt = problem.system, problem.dt
    if step is not None and system.kind == "discrete":
        following, z, A, B = step.jacobians(*arguments, dt)
        return [following - arguments[0], z, ca.veccat(A, B), ca.MX(0, 1)]
    jacobians = right_hand_side(system).jacobians
    rate, z, A, B = jacobians(*arguments)
    # A reactor far from its start is far stiffer than there, and a doubling costs little.
    doublings = 4 + doublings_for(jacobians(*point.parts)[2], dt, problem.state_sizes()) if system.states else 0
    transition, integral = exponential_integral(ca.densify(A), dt, doublings)
    return [integral @ rate, z, ca.veccat(ca.densify(transition), ca.densify(integral @ B)), integral]


def _prediction(problem: Problem, values: dict[str, ca.MX], apply: Callable[..., ca.MX]) -> Prediction:
    return Prediction(problem.program.assign("linearize", values), apply, _projection(problem))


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


def _values(problem: Problem, *interval: ca.MX) -> list[ca.MX]:
    """An interval's three groups of outputs."""
    return problem.grouped(*(observer.values(*at)[0] for observer, at in _readings(problem, *interval)))


def _read(problem: Problem, *interval: ca.MX) -> list[ca.MX]:
    """An interval's three groups of outputs, and their slopes."""
    results = [observer.jacobians(*arguments) for observer, arguments in _readings(problem, *interval)]
    slopes = [ca.sparsity_cast(J.T, ca.Sparsity.dense(J.nnz(), 1)) for result in results for J in result[2:]]
    return [*problem.grouped(*(result[0] for result in results)), ca.vertcat(*slopes)]


def _projection(problem: Problem) -> Callable[..., list[ca.MX]]:
    patterns = [observer.jacobians.sparsity_out(index) for observer in problem.observers for index in (2, 3)]
    edges = np.cumsum([0, *(pattern.nnz() for pattern in patterns)]).tolist()

    def project(slopes: ca.MX, start: ca.MX, end: ca.MX, du: ca.MX) -> list[ca.MX]:
        # With the directions as rows, each slope costs one pass over a contiguous column.
        changes = [ca.MX(ca.DM.zeros(du.size2(), pattern.size1())) for pattern in patterns[::2]]
        parts = zip(ca.vertsplit(slopes, edges), patterns, (end, du, start, du), strict=False)
        for index, (entries, pattern, directions) in enumerate(parts):
            if pattern.nnz():
                changes[index // 2] = ca.mac(directions.T, ca.sparsity_cast(entries, pattern.T), changes[index // 2])
        return problem.grouped(*changes, split=ca.horzsplit, join=ca.horzcat)

    return project
