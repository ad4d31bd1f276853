"""What the predictive controllers share."""

from collections.abc import Sequence
from typing import Any, Required, TypedDict

from flowsheet.common.errors import ModelError
from flowsheet.model.calls import Point
from flowsheet.model.model import Model, system_of
from flowsheet.model.values import Values
from flowsheet.online.control_frame import read_rates
from flowsheet.online.controller import Controller
from flowsheet.online.limits import read_limits
from flowsheet.program.slots import Range
from mpc.condensing import Condenser
from mpc.economics import Formula
from mpc.plan import Plan
from mpc.plan_reader import PlanReader
from mpc.prediction import Prediction
from mpc.problem import Problem, block_lengths
from mpc.quadratic import Quadratic
from mpc.stability import needs_feedback
from mpc.weights import read_priorities, read_weights


class Options(TypedDict, total=False):
    """The keywords of `PredictiveController`, which every such controller passes on."""

    track: Values | None
    moves: Required[Values]
    limits: Values | None
    rates: Values | None
    zones: Values | None
    priorities: Values | None
    cost: Formula | None
    terminal_cost: Formula | None
    terminal_constraint: Formula | None
    horizon: int | None
    control_horizon: int | None
    blocks: Sequence[int] | None
    stabilize: bool | None
    qp: str
    backend: str


class PredictiveController(Controller):
    """The base of the controllers that plan over a horizon. `NMPC` documents the keywords."""

    _condensed = True
    _zone_range: Range

    def __init__(
        self,
        model: Model,
        dt: float,
        *,
        track: Values | None = None,
        moves: Values,
        limits: Values | None = None,
        rates: Values | None = None,
        zones: Values | None = None,
        priorities: Values | None = None,
        cost: Formula | None = None,
        terminal_cost: Formula | None = None,
        terminal_constraint: Formula | None = None,
        horizon: int | None = None,
        control_horizon: int | None = None,
        blocks: Sequence[int] | None = None,
        stabilize: bool | None = None,
        qp: str = "auto",
        backend: str = "auto",
    ) -> None:
        problem = Problem(
            system_of(model),
            dt,
            block_lengths(horizon, control_horizon, blocks),
            track=track,
            moves=moves,
            limits=limits,
            rates=rates,
            zones=zones,
            priorities=priorities,
            formulas=(cost, terminal_cost, terminal_constraint),
            condensed=self._condensed,
        )
        self._stabilize, self._qp, self._rated = stabilize, qp, tuple(problem.frame.rates)
        self._soft_range, self._zone_range = problem.soft_range, problem.zone_range
        self._weights, self._priorities = (
            (problem.track, problem.moves),
            (problem.priorities, problem.terminal_priorities),
        )
        shape = {
            "horizon": problem.horizon,
            "blocks": problem.blocks,
            "limited variables": problem.soft,
            "zones": problem.zoned,
            "rate-limited inputs": self._rated,
            "variables of the costs": problem.economics.names,
        }
        plan = Plan(problem)
        super().__init__(model, problem.frame, shape | self._write_routines(plan), backend, PlanReader(plan))

    def _write_routines(self, plan: Plan) -> dict[str, Any]:
        """Add "step" to the program, and return the algorithm's own options that a checkpoint must share."""
        raise NotImplementedError

    def _condense(self, problem: Problem, prediction: Prediction, point: Point) -> Quadratic:
        """The stages between a prediction and its QP's solution."""
        if self._stabilize not in (None, True, False):
            raise ModelError(f"stabilize must be True, False or None, got {self._stabilize!r}.")
        stabilize = needs_feedback(problem, point) if self._stabilize is None else self._stabilize
        return Quadratic(problem, Condenser(problem, prediction, stabilize), self._qp)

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
        writes += self._pair_tuning("zones", self._zone_range, read_limits(system, zones, "zones"))
        for symbol, weights in zip(self._weights, (track, moves), strict=True):
            writes += self._tuning(symbol.slot.name, symbol, read_weights(system, weights, symbol.slot.name))
        factors = read_priorities(system, priorities, self._priorities[1].slot.labels)
        for symbol, given in zip(self._priorities, factors, strict=True):
            writes += self._tuning("priorities", symbol, given)
        self._write(writes)
