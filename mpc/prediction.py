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

from flowsheet.discrete.algebraic import right_hand_side
from flowsheet.discrete.exponential import doublings_for, exponential_integral
from flowsheet.discrete.scan import scan
from flowsheet.discrete.schemes import apply_matrices
from flowsheet.discrete.step import Step
from flowsheet.model.calls import Point
from flowsheet.runtime.program import Call
from mpc.problem import Problem, across

OUTPUTS = ("tracked", "limited", "economic")


@dataclass(frozen=True)
class Prediction:
    linearize: Call
    apply: Callable[[ca.MX, ca.MX, ca.MX], ca.MX]  # (factors, dx, du) -> dx, a column for each direction
    project: ca.Function  # (slopes, dx at the start, dx at the end, du) -> the three groups, for one direction


def along_guess(problem: Problem, step: Step) -> Prediction:
    """Multiple shooting: every interval is linearised at its own node. The caller declares and sets the trajectory."""
    slots = problem.program
    z, start, end, u, p, t = arguments = _interval_symbols(problem)
    reached, z, factors = step.linearize(start, z, u, p, t, problem.dt)
    *outputs, slopes = _read(problem, start, end, z, u, p, t)
    interval = ca.Function("shoot", arguments, [z, z, reached - end, ca.densify(factors), slopes, *outputs])
    starts, ends = _ends_of(slots["nodes"])
    columns = (starts, ends, slots["held"], slots["parameters"], problem.times())
    _, algebraics, *results = scan(interval, slots["algebraics"], *columns, count=problem.horizon)
    values = dict(zip(("gaps", "factors", "slopes", *OUTPUTS), results, strict=True))
    return _prediction(problem, {**values, "solved": algebraics[:, 0]}, step.apply)


def along_free_response(problem: Problem, step: Step) -> Prediction:
    """Equations 16 and 17 of Lee and Ricker: the nonlinear response to the last input, and one linearisation."""
    slots, frame, n = problem.program, problem.frame, len(problem.system.states)
    z, start, _, u, p, t = _interval_symbols(problem)
    end, solved = step.advance(start, z, u, p, t, problem.dt)
    values = [observer.values(*at)[0] for observer, at in _readings(problem, start, end, solved, u, p, t)]
    carried = ca.MX.sym("carried", n + z.numel())
    interval = ca.Function("drift", [start, z, u, p, t], [ca.vertcat(end, solved), end, *problem.grouped(*values)])
    parts = ca.vertsplit(carried, [0, n, carried.numel()])
    interval = ca.Function("free_response", [carried, u, p, t], interval.call([*parts, u, p, t], True, False))

    x, z, p = slots["state"], slots["algebraics"], slots["parameters"]
    held = frame.all_inputs(across(frame.previous, problem.horizon), slots["input_path"])
    _, ends, *outputs = scan(interval, ca.vertcat(x, z), held, p, problem.times(), count=problem.horizon)
    now = (x, z, slots["good_inputs"], p, slots["good_time"])
    _, z, factors = _frozen(problem, step, frame.start, *now)
    slopes = _read(problem, x, x, z, *now[2:])[-1]
    trajectory = {"nodes": ca.horzcat(x, ends), "held": held, "gaps": ca.DM.zeros(ends.shape), "solved": z}
    linear = {"factors": factors, "slopes": slopes, **dict(zip(OUTPUTS, outputs, strict=True))}
    return _prediction(problem, trajectory | linear, apply_matrices)


def about_point(problem: Problem, point: Point, step: Step | None) -> Prediction:
    """One linearisation, at a fixed point that need not be a steady state. Only a discrete model needs a `step`."""
    x, z, u = (ca.MX(ca.DM(part)) for part in (point.x, point.z, point.u))
    p, t, horizon = problem.program["parameters"], ca.MX(0), problem.horizon
    drift, z, factors = _frozen(problem, step, point, x, z, u, p, t)
    *outputs, slopes = _read(problem, x, x, z, u, p, t)
    constant = {"held": u, "gaps": drift, **dict(zip(OUTPUTS, outputs, strict=True))}
    values = {name: across(column, horizon) for name, column in constant.items()}
    values |= {"nodes": across(x, horizon + 1), "factors": factors, "slopes": slopes, "solved": z}
    return _prediction(problem, values, apply_matrices)


def _frozen(problem: Problem, step: Step | None, point: Point, *arguments: ca.MX) -> tuple[ca.MX, ca.MX, ca.MX]:
    """The model linearised at (x, z, u, p, t) and held for one interval: how far x drifts, z, and [A, B]."""
    system, dt = problem.system, problem.dt
    if step is not None and system.kind == "discrete":
        following, z, A, B = step.jacobians(*arguments, dt)
        return following - arguments[0], z, ca.veccat(A, B)
    jacobians = right_hand_side(system).jacobians
    rate, z, A, B = jacobians(*arguments)
    # A reactor far from its start is far stiffer than there, and a doubling costs little.
    doublings = 4 + doublings_for(jacobians(*point.parts)[2], dt, problem.state_sizes()) if system.states else 0
    transition, integral = exponential_integral(ca.densify(A), dt, doublings)
    return integral @ rate, z, ca.veccat(ca.densify(transition), ca.densify(integral @ B))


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


def _read(problem: Problem, *interval: ca.MX) -> list[ca.MX]:
    """An interval's three groups of outputs, and their slopes."""
    results = [observer.jacobians(*arguments) for observer, arguments in _readings(problem, *interval)]
    slopes = [ca.sparsity_cast(J, ca.Sparsity.dense(J.nnz(), 1)) for result in results for J in result[2:]]
    return [*problem.grouped(*(result[0] for result in results)), ca.vertcat(*slopes)]


def _projection(problem: Problem) -> ca.Function:
    system = problem.system
    start, end = ca.SX.sym("start", len(system.states)), ca.SX.sym("end", len(system.states))
    du, slopes, changes = ca.SX.sym("du", len(system.inputs)), [], []
    for observer, dx in zip(problem.observers, (end, start), strict=False):
        C, D = (ca.SX.sym("slope", observer.jacobians.sparsity_out(index)) for index in (2, 3))
        slopes += [*C.nonzeros(), *D.nonzeros()]
        changes.append(ca.densify(C @ dx + D @ du))
    return ca.Function("project", [ca.vertcat(ca.SX(0, 1), *slopes), start, end, du], problem.grouped(*changes))
