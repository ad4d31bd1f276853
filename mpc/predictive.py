"""What the predictive controllers share."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from flowsheet.common.errors import ModelError
from flowsheet.model.calls import Point
from flowsheet.model.model import Model
from flowsheet.model.values import Values
from flowsheet.online.control_frame import read_rates
from flowsheet.online.controller import Controller
from flowsheet.online.limits import read_limits
from flowsheet.runtime.program import Operation, Repeat
from mpc.condensing import Condenser
from mpc.plan import PlanReader, conclude
from mpc.prediction import Prediction
from mpc.problem import Problem
from mpc.quadratic import Quadratic
from mpc.stability import needs_feedback
from mpc.weights import read_weights


def condense(
    problem: Problem, prediction: Prediction, point: Point, stabilize: bool | None, qp: str
) -> tuple[Condenser, Quadratic]:
    """The stages between a prediction and its QP's solution."""
    if stabilize not in (None, True, False):
        raise ModelError(f"stabilize must be True, False or None, got {stabilize!r}.")
    condenser = Condenser(problem, prediction, needs_feedback(problem, point) if stabilize is None else stabilize)
    return condenser, Quadratic(problem, condenser, qp)


def whole_step(
    problem: Problem, solve: Sequence[Operation], memory: Callable[[], Mapping[str, Any]]
) -> list[Operation]:
    """`solve` between the guards. `memory` gives the values that slots take for the next sample."""
    closing = conclude(problem)
    remember = problem.program.assign("remember", memory())
    return [problem.frame.screen, Repeat("usable", 1, tuple(solve)), *closing, remember]


class PredictiveController(Controller):
    """The base of the controllers that plan over a horizon."""

    def __init__(self, model: Model, problem: Problem, options: Mapping[str, Any], backend: str) -> None:
        self._rated = tuple(problem.frame.rates)
        shape = {
            "blocks": problem.blocks,
            "limited variables": problem.soft,
            "zones": problem.zoned,
            "rate-limited inputs": self._rated,
            "variables of the costs": problem.economics.names,
        }
        shape = {"horizon": problem.horizon, **shape, **options}
        super().__init__(model, problem.frame, shape, backend, PlanReader(problem))

    def tune(
        self,
        *,
        parameters: Values | None = None,
        track: Values | None = None,
        moves: Values | None = None,
        limits: Values | None = None,
        rates: Values | None = None,
        zones: Values | None = None,
        priorities: Values | None = None,
    ) -> None:
        """Change numbers between steps, with no rebuild. Only the names given change, and all or none of them."""
        system = self._system
        remedy = "Name it in `rates` when the controller is built, if need be with None."
        self._require("rates", read_rates(system, rates), self._rated, remedy)
        writes = self._shared_tuning(limits, rates, parameters)
        writes += self._pair_tuning("zones", "zone", read_limits(system, zones, "zones"))
        for slot, weights in (("track", track), ("moves", moves), ("priorities", priorities)):
            writes += self._tuning(slot, slot, read_weights(system, weights, slot))
        self._write(writes)
