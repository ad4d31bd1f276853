"""Guess whether a plant is unstable enough, anywhere near its start, to need stabilised predictions."""

import numpy as np

from flowsheet.compiler.system import column_of
from flowsheet.discrete.algebraic import right_hand_side
from flowsheet.model.calls import Point
from mpc.problem import Problem

_GROWTH = 100.0  # over the horizon; the Hessian's condition grows with its square
_LARGEST_PROBED = 60  # states; larger models are judged at the point alone


def needs_feedback(problem: Problem, point: Point) -> bool:
    """Whether a perturbation grows too fast at `point`, or with any one state a tenth of its size away."""
    system, size = problem.system, problem.state_sizes()
    if not size.size:
        return False
    jacobians = right_hand_side(system).jacobians
    low, high = (column_of(system.states, bound) for bound in ("min", "max"))
    offsets = [0 * size, *(np.vstack([np.diag(size), -np.diag(size)]) / 10 if size.size <= _LARGEST_PROBED else [])]
    for offset in offsets:
        matrix = jacobians(np.clip(point.x + offset, low, high), *point.parts[1:])[2].full()
        if np.isfinite(matrix).all():
            poles = np.linalg.eigvals(matrix)
            if system.kind == "discrete":
                rate = np.log(np.abs(poles).max() + 1e-300) / (system.sample_time or problem.dt)
            else:
                rate = poles.real.max()
            if rate * problem.dt * problem.horizon > np.log(_GROWTH):
                return True
    return False
