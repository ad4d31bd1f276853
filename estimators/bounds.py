"""Limits on an estimate: the model's own bounds, and the user's on any variable."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Unpack

import casadi as ca
import numpy as np

from estimators.algebra import any_of, keep_rows
from estimators.filter import Filter, Options
from estimators.frame import Frame
from flowsheet.common.errors import ModelError
from flowsheet.common.names import choose, listing
from flowsheet.compiler.system import System, column_of, names_of
from flowsheet.discrete.algebraic import Observer, observe
from flowsheet.model.model import Model
from flowsheet.model.values import Array, Values, role
from flowsheet.online.guards import clip
from flowsheet.online.limits import Limits, read_limits
from flowsheet.online.noise import Noise
from flowsheet.program.operations import Call
from flowsheet.program.quadratic import QP
from flowsheet.program.slots import Range
from flowsheet.solvers.qp import QP_SOLVERS

_SLACK = 1e-7  # of a variable's nominal size, before its limit counts as violated
_REACH = 1e9  # standard deviations that the estimate may move to meet the limit of a computed variable


class Bounded(Filter):
    """An estimator that keeps within limits."""

    def __init__(
        self,
        model: Model,
        dt: Any,
        *,
        limits: Mapping[str, Any] | None = None,
        qp: str = "auto",
        **options: Unpack[Options],
    ) -> None:
        self._given_limits, self._qp = limits, choose("qp", qp, QP_SOLVERS)
        super().__init__(model, dt, **options)
        del self._given_limits

    def tune(
        self,
        *,
        parameters: Values | None = None,
        sensors: Noise | None = None,
        process_noise: Noise | None = None,
        limits: Mapping[str, Any] | None = None,
    ) -> None:
        """Change parameter values, noise levels or limits from the next step on. What is not named stays."""
        names, (lower, upper) = self._range.low.slot.labels, (self._view(side).copy() for side in self._range)
        for name, pair in _within_bounds(self._system, limits).items():
            if name not in names:
                raise ModelError(
                    f"limits: {name!r} had none at construction. Name it there, as (None, None) if need be."
                )
            lower[names.index(name)], upper[names.index(name)] = pair
        super().tune(parameters=parameters, sensors=sensors, process_noise=process_noise)
        self._retune({self._range.low: lower, self._range.high: upper})

    def _bounds(self, frame: Frame) -> "Bounds":
        bounds = Bounds(frame, _within_bounds(frame.system, self._given_limits))
        self._limited, self._range = bounds.computed, Range(bounds.lower, bounds.upper)
        return bounds

    def _settings(self) -> dict[str, Any]:
        return {"limited variables": self._limited}


class Bounds:
    """The tuning slots `lower` and `upper`: the states, and then the limited computed variables."""

    def __init__(self, frame: Frame, given: Limits) -> None:
        system, self._frame = frame.system, frame
        limits = {signal.name: (signal.min, signal.max) for signal in system.states} | _declared(system) | given
        signals = [system.signal(name) for name in limits]
        low, high = np.array(list(limits.values())).T
        self.lower = frame.declare("limit_min", "tuning", low, signals, "the least that the estimate may be")
        self.upper = frame.declare("limit_max", "tuning", high, signals, "the most that the estimate may be")
        self.size, self.computed = len(signals), names_of(signals[frame.n :])
        self.nominal = column_of(signals, "nominal")
        self.start: Array = np.clip(frame.prior.state, low[: frame.n], high[: frame.n])
        frame.state.slot.view(frame.program.start)[:] = self.start

    @cached_property
    def observer(self) -> Observer:
        return observe(self._frame.system, self.computed)

    def clip(self, states: ca.MX) -> ca.MX:
        """Each column within the states' limits."""
        n, count = self._frame.n, states.size2()
        return clip(states, ca.repmat(self.lower[:n], 1, count), ca.repmat(self.upper[:n], 1, count))

    def linearized(self, arguments: list[ca.MX], mean: ca.MX, factor: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The limited quantities as values + rows @ s, where the state is mean + factor @ s."""
        if not self.computed:
            return mean, factor
        values, _, slopes, _ = self.observer.jacobians(*arguments)
        slopes = keep_rows(ca.sum2(ca.fabs(ca.densify(slopes))) < np.inf, slopes)
        values = ca.vertcat(mean, values + slopes @ (mean - arguments[0]))
        return values, ca.horzcat(factor.T, (slopes @ factor).T).T

    def violated(self, values: ca.MX) -> ca.MX:
        """Whether any column of limited quantities is outside its limits."""
        slack = ca.DM(_SLACK * self.nominal * (np.arange(self.size) >= self._frame.n))
        lower, upper = (ca.repmat(side, 1, values.size2()) for side in (self.lower - slack, self.upper + slack))
        return any_of(ca.vec(ca.logic_or(values < lower, values > upper)))

    def violated_at(self, arguments: list[ca.MX]) -> ca.MX:
        return self.violated(ca.vertcat(arguments[0], self.observer.values(*arguments)[0]))

    def nearest(self, values: ca.MX, rows: ca.MX, solver: str) -> tuple[Call, QP]:
        """What poses a QP, and that QP: the shortest s that brings values + rows @ s within the limits.

        `values` has a column for each time, and NaN where a limit does not apply. The limits of computed variables
        are soft, since the inputs may put them out of the states' reach.
        """
        count, size = values.size2(), rows.size2()
        applies, values = ca.vec(ca.fabs(values) < np.inf), ca.vec(values)
        spread = ca.sqrt(ca.sum2(rows * rows))
        hard = ca.DM(np.tile(np.arange(self.size) < self._frame.n, count).astype(float))
        qp = QP(self._frame.program, "bounds", size, values.numel(), solver)
        problem = {
            qp.hessian: ca.densify(ca.MX.eye(size)),
            qp.rows: rows,
            qp.row_lower: ca.if_else(applies, ca.repmat(self.lower, count) - values, -np.inf),
            qp.row_upper: ca.if_else(applies, ca.repmat(self.upper, count) - values, np.inf),
            qp.penalty: ca.if_else(hard, np.inf, ca.if_else(spread > 0, _REACH / spread, 1)),
        }
        return self._frame.program.pose("pose", problem), qp


def _within_bounds(system: System, limits: Mapping[str, Any] | None) -> Limits:
    """The user's limits, narrowed to the model's own."""
    result = {}
    for name, (low, high) in read_limits(system, limits, "limits").items():
        signal = system.signal(name)
        if signal.name in names_of(system.inputs + system.parameters):
            raise ModelError(
                f"limits: {name!r} is {role(system, name)}, so it is not estimated. "
                f"To estimate it, use model.augment(unknown=[{listing([name])}])."
            )
        if low > signal.max or high < signal.min:
            raise ModelError(f"limits[{name!r}] lies outside the model's bounds, {signal.min:g} to {signal.max:g}.")
        result[name] = (max(low, signal.min), min(high, signal.max))
    return result


def _declared(system: System) -> Limits:
    """The bounds of computed variables, but for those that repeat another's or that no state affects."""
    x, z, *_ = arguments = system.symbols()
    expressions = ca.cse(system.outputs(*arguments))
    moved = ca.which_depends(expressions, ca.vertcat(x, z), 1, True)
    seen: dict[int, tuple[float, float]] = {}
    result, states = {}, set(names_of(system.states))
    for signal in sorted(system.variables, key=lambda signal: signal.name not in states):
        place = system.positions[signal.name]
        key = expressions[place].element_hash()
        low, high = seen.get(key, (-np.inf, np.inf))
        if moved[place] and (signal.min > low or signal.max < high):
            seen[key] = (max(low, signal.min), min(high, signal.max))
            result[signal.name] = (signal.min, signal.max)
    return result
