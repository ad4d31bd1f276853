"""The problem that every predictive controller solves at a sample.

    min  sum_{j=1..N} [ sum_i track_i (y_ij - r_ij)^2 + cost_j + penalties ] + sum_{j=0..N-1} sum_i moves_i du_ij^2

The inputs are constant over each block of samples. Interval j ends at x_j, and its outputs are read there, with its
inputs still held. A limited variable that an input moves at once is read at the interval's start as well.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from flowsheet.common.errors import ModelError
from flowsheet.common.options import count, positive
from flowsheet.common.sizes import ENTRIES, NUMBERS
from flowsheet.compiler.system import System, column_of, names_of
from flowsheet.discrete.algebraic import Observer, observe
from flowsheet.discrete.sampling import sampled
from flowsheet.model.domain import extended
from flowsheet.model.values import Values, number
from flowsheet.online.control_frame import ControlFrame
from flowsheet.online.guards import clip
from flowsheet.online.limits import read_limits
from flowsheet.program.slots import Symbol
from mpc.economics import Economics, Formula
from mpc.past import whole_state
from mpc.pricing import Pricing
from mpc.weights import TERMINAL, read_priorities, read_weights

# At first, missing a limit by its nominal size costs this many times as much as missing every set point by theirs.
PENALTY = 100.0
# A smaller violation, relative to the limit, is put down to rounding and to the integrator.
NEGLIGIBLE = 1e-5
_SMALLEST = 1e-2  # of a nominal size, below which a value is no measure of itself


class Trajectory(NamedTuple):
    nodes: ca.MX  # the states at the samples
    held: ca.MX  # all inputs, over the intervals


class Outputs(NamedTuple):
    """What is read in each interval, as a column for each."""

    tracked: ca.MX  # those with set points, then those with zones
    limited: ca.MX  # the problem's `soft`, then its `immediate` again for the interval's start
    economic: ca.MX  # the variables of the user's formulas


def block_lengths(horizon: int | None, control_horizon: int | None, blocks: Sequence[int] | None) -> list[int]:
    """For how many samples each planned move is held."""
    refusal = "The horizon", "samples", "Shorten it."
    if blocks is None:
        horizon = 20 if horizon is None else count("horizon", horizon)
        ENTRIES.check(horizon, *refusal)
        free = horizon if control_horizon is None else count("control_horizon", control_horizon)
        if free > horizon:
            raise ModelError(f"control_horizon = {free} is longer than the horizon of {horizon}.")
        return [1] * (free - 1) + [horizon - free + 1]
    if control_horizon is not None:
        raise ModelError("Give either `control_horizon` or `blocks`, not both.")
    if isinstance(blocks, str) or not hasattr(blocks, "__len__") or not len(blocks):
        raise ModelError(f"blocks must list for how many samples each move is held, as in [1, 2, 4]; got {blocks!r}.")
    lengths = [count("Each of blocks", length) for length in ENTRIES.listed(blocks, *refusal)]
    ENTRIES.check(sum(lengths), *refusal)
    if horizon is not None and sum(lengths) != count("horizon", horizon):
        raise ModelError(f"The blocks add up to {sum(lengths)} samples, and the horizon is {horizon}. Make them equal.")
    return lengths


def across(column: ca.MX, columns: int) -> ca.MX:
    """A column repeated side by side."""
    return ca.repmat(column, 1, columns)


def evident(values: ca.MX, nominal: np.ndarray) -> ca.MX:
    """Each row's size, as its own values show it."""
    return ca.fmax(ca.fabs(values) @ ca.DM.ones(values.size2()) / values.size2(), ca.DM(_SMALLEST * nominal))


class Problem:
    """Declares the tuning, and gives the cost and the limits as expressions."""

    def __init__(
        self,
        system: System,
        dt: float,
        blocks: list[int],
        *,
        track: Values | None,
        moves: Values,
        zones: Values | None,
        limits: Values | None,
        rates: Values | None,
        priorities: Values | None,
        formulas: Sequence[Formula | None],
        condensed: bool = True,
    ) -> None:
        self.model, dt = extended(system), positive("dt", number(dt, system.time_unit, "dt"))
        form = sampled(self.model, dt)
        system = form.system
        weights, self._zones = read_weights(system, track, "track"), read_limits(system, zones, "zones")
        move_weights = read_weights(system, moves, "moves")
        for name in self._zones.keys() - weights.keys():
            raise ModelError(f"zones: {name!r} needs a weight in `track`, for its distance from the zone.")
        aimed = [name for name in weights if name not in self._zones]
        self.system, self.blocks, self.horizon = system, blocks, sum(blocks)
        outputs = len(weights) + len(read_limits(system, limits, "limits").keys() - move_weights.keys())
        self._check_size(len(move_weights) * len(blocks) if condensed else 0, outputs)
        self.starts = list(accumulate(blocks[:-1], initial=0))
        self.block_of = np.repeat(np.arange(len(blocks)), blocks).tolist()
        self.frame = frame = ControlFrame(
            system,
            dt,
            manipulated=list(move_weights),
            tracked=aimed,
            reads=names_of(self.model.states),
            limits=limits,
            rates=rates,
            preview=self.horizon,
        )
        self.program, self.dt = frame.program, frame.dt
        self.state, self.catch_up = whole_state(frame, self.model, form)
        self.economics = Economics(system, aimed, *formulas)
        self.tracked, self.zoned = [*aimed, *self._zones], list(self._zones)
        self.soft = [name for name in frame.limits if name not in frame.manipulated]
        if not (self.tracked or self.soft or self.economics.names):
            raise ModelError("The controller has nothing to aim for. Name a variable in `track`, or give a `cost`.")
        self.immediate = self._moved_at_once(self.soft)
        self.limited = self.soft + self.immediate
        self.rated = [frame.manipulated.index(name) for name in frame.rates]
        self.soft_range = frame.declare_limits("limit", {name: frame.limits[name] for name in self.soft}, "soft limits")
        self.zone_range = frame.declare_limits("zone", self._zones, "edges of the zones")
        weights = {name: weights[name] for name in self.tracked}
        self.track = self._weights("track", weights, "Weights of the squared errors")
        self.moves = self._weights("moves", move_weights, "Weights of the squared moves")
        rows = [f"{TERMINAL}[{row}]" for row in range(self.economics.lower.size)]
        given, terminal = read_priorities(system, priorities, rows)
        self.priorities = self._weights("priorities", self._factors(given), "Factors on the limits' penalties")
        terminal, description = dict.fromkeys(rows, 1.0) | terminal, "Factors on the terminal constraint's penalties"
        self.terminal_priorities = self._weights("terminal_priorities", terminal, description)
        self.pricing = Pricing(self.program)

    @cached_property
    def at_end(self) -> list[str]:
        """The variables read at an interval's end."""
        return self.frame.held([*self.tracked, *self.soft, *self.economics.names])

    @cached_property
    def observers(self) -> list[Observer]:
        """For an interval's end and, if anything is read there, its start."""
        groups = [self.at_end, self.frame.held(self.immediate)]
        return [observe(self.system, names) for names in groups if names]

    def grouped(
        self, at_end: ca.MX, at_start: ca.MX | None = None, *, split: Any = ca.vertsplit, join: Any = ca.vertcat
    ) -> Outputs:
        """The three groups, from what the observers read."""
        edges = np.cumsum([0, len(self.tracked), len(self.soft), len(self.economics.names)]).tolist()
        tracked, soft, economic = split(at_end, edges)
        return Outputs(tracked, soft if at_start is None else join(soft, at_start), economic)

    def times(self) -> ca.MX:
        """When each interval starts, as a row."""
        return self.frame.good_time + ca.DM(self.dt * np.arange(self.horizon)).T

    def targets(self, tracked: ca.MX) -> ca.MX:
        """What the tracked outputs aim for: the set points, and the nearest point of each zone."""
        if not self.zoned:
            return self.frame.setpoint_path
        low, high = (across(edge, self.horizon) for edge in self.zone_range)
        return ca.vertcat(self.frame.setpoint_path, clip(tracked[len(self.frame.tracked) :, :], low, high))

    def changes(self, inputs: ca.MX) -> ca.MX:
        """The moves, from the manipulated inputs of each block."""
        return inputs - ca.horzcat(
            self.frame.previous, inputs[:, :-1] if inputs.size2() > 1 else ca.MX(inputs.size1(), 0)
        )

    def economic_arguments(self, economic: ca.MX) -> list[ca.MX]:
        """For a function of the `economics`, mapped over the horizon."""
        return [economic, self.frame.setpoint_path, ca.MX(ca.DM(np.arange(self.horizon) == self.horizon - 1).T)]

    def cost(self, tracked: ca.MX, economic: ca.MX, inputs: ca.MX, targets: ca.MX | None = None) -> ca.MX:
        """The cost without the penalties, for the outputs and each block's manipulated inputs."""
        errors, changes = tracked - (self.targets(tracked) if targets is None else targets), self.changes(inputs)
        total = ca.dot(errors, errors * across(self.track, self.horizon))
        total += ca.dot(changes, changes * across(self.moves, len(self.blocks)))
        if self.economics.has_cost:
            total += ca.sum2(self.economics.cost.map(self.horizon)(*self.economic_arguments(economic)))
        return total

    def terminal(self, economic: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The terminal constraint's rows, and their Jacobian."""
        return self.economics.constraint(economic[:, -1], self.frame.setpoint_path[:, -1])

    def soft_values(self, limited: ca.MX, economic: ca.MX) -> ca.MX:
        """The soft rows: the limited outputs of each interval in turn, then the terminal constraint."""
        return ca.vertcat(ca.vec(limited), self.terminal(economic)[0] if self.economics.lower.size else ca.MX(0, 1))

    def soft_limits(self) -> tuple[ca.MX, ca.MX]:
        lower = self.economics.lower
        return self._by_row(self.soft_range.low, lower), self._by_row(self.soft_range.high, 0 * (lower < 0))

    def excess(self, values: ca.MX) -> ca.MX:
        """How far each soft row is above its upper limit, or (negative) below its lower one."""
        return values - clip(values, *self.soft_limits())

    @cached_property
    def soft_sizes(self) -> np.ndarray:
        """The typical size of each soft row."""
        economics, frame = self.economics, self.frame
        slopes = economics.constraint(frame.start_of(economics.names), frame.start_of(frame.tracked))[1]
        # A quadratic constraint is flat at its centre, so it is also tried a nominal size away.
        away = economics.constraint(frame.start_of(economics.names) + economics.nominal, frame.start_of(frame.tracked))
        sizes = np.fmax(*(np.abs(part.full().reshape(part.shape)) @ economics.nominal for part in (slopes, away[1])))
        terminal = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
        return np.concatenate([np.tile(frame.nominal(self.limited), self.horizon), terminal])

    def cost_size(self) -> ca.MX:
        """The cost of being a nominal size off in everything, or further off if a set point is further away."""
        frame, economics = self.frame, self.economics
        start, nominal = across(ca.DM(frame.start_of(self.tracked)), self.horizon), ca.DM(frame.nominal(self.tracked))
        distance = ca.fabs(self.targets(start) - start) @ ca.DM.ones(self.horizon) / self.horizon
        size = ca.dot(self.track, nominal * (nominal + distance))
        size += ca.dot(self.moves, ca.DM(frame.nominal(frame.manipulated) ** 2))
        if economics.has_cost:
            gradient, root = economics.quadratic(frame.start_of(economics.names), frame.start_of(frame.tracked), 1)
            sizes = [ca.dot(ca.fabs(gradient), economics.nominal), ca.sumsqr(root @ ca.diag(economics.nominal))]
            size += float(np.nan_to_num([float(part) for part in sizes], posinf=0).sum())
        return self.horizon * ca.if_else(size > 0, size, 1)

    def penalties(self) -> ca.MX:
        """The price of a unit of violation, for each soft row, at the `pricing`'s present level."""
        priorities = self._by_row(self.priorities, self.terminal_priorities)
        return self.pricing.level * self.cost_size() * priorities * ca.DM(PENALTY / self.soft_sizes)

    def noticeable(self, excess: ca.MX) -> ca.MX:
        """Whether each soft row's `excess` counts as a violation."""
        low, high = self.soft_limits()
        sizes = self.soft_sizes.copy()
        sizes[len(self.limited) * self.horizon :] /= _SMALLEST  # the terminal rows' limits are all zero
        return ca.fabs(excess) > NEGLIGIBLE * evident(ca.if_else(excess > 0, high, low), sizes)

    def input_range(self) -> tuple[ca.MX, ca.MX]:
        """The limits of each block's manipulated inputs. The first block's include the rate limits."""
        later = [across(limit, len(self.blocks) - 1) for limit in self.frame.input_range]
        low, high = (ca.horzcat(first, rest) for first, rest in zip(self.frame.window(), later, strict=True))
        return low, high

    def change_range(self) -> tuple[ca.MX, ca.MX]:
        """The limits of the later blocks' moves, for the inputs that have rate limits."""
        low, high = (across(self.dt * rate[self.rated, 0], len(self.blocks) - 1) for rate in self.frame.rate_range)
        return low, high

    def input_sizes(self) -> np.ndarray:
        """What counts as a large move of each manipulated input."""
        low, high = (limit.slot.view(self.program.start) for limit in self.frame.input_range)
        span = high - low
        nominal = self.frame.nominal(self.frame.manipulated)
        return np.where(span > 0, np.minimum(span, nominal), nominal)

    def state_sizes(self) -> np.ndarray:
        return column_of(self.system.states, "nominal")

    def _check_size(self, moves: int, outputs: int) -> None:
        """Count the plan and, for the `moves` of a condensed problem, the outputs' responses and the Hessian."""
        numbers = self.horizon * (len(self.system.states) + len(self.system.inputs))
        if moves:
            numbers += self.horizon * max(outputs, 1) * moves + (moves + self.horizon * len(self._zones)) ** 2
        remedy = "Shorten it, or plan fewer moves with `control_horizon` or `blocks`."
        NUMBERS.check(numbers, f"A horizon of {self.horizon:,}", "numbers in memory", remedy)

    def _by_row(self, by_name: ca.MX, terminal: ca.MX | np.ndarray) -> ca.MX:
        rows = by_name[[self.soft.index(name) for name in self.limited], 0]
        return ca.vertcat(ca.vec(across(rows, self.horizon)), terminal)

    def _moved_at_once(self, names: list[str]) -> list[str]:
        """Those that depend on a manipulated input directly, or through an algebraic loop."""
        if not names or not self.system.states:
            return []
        frame, held = self.frame, self.frame.held(names)
        arguments = self.system.symbols()
        values = self.system.reader(held)(*arguments)
        direct = np.array(ca.which_depends(values, arguments[2][frame.moved, 0], 1, True))
        if self.system.algebraics:
            slopes = observe(self.system, held).jacobians(*frame.start.parts)[3].full()[:, frame.moved]
            direct |= (np.abs(slopes) @ frame.nominal(frame.manipulated)) > 1e-12 * frame.nominal(held)
        return [name for name, moved in zip(names, direct, strict=True) if moved]

    def _weights(self, slot: str, weights: dict[str, float], description: str) -> Symbol:
        return self.frame.declare(
            slot, "tuning", list(weights), list(weights.values()), description, [""] * len(weights)
        )

    def _factors(self, given: dict[str, float]) -> dict[str, float]:
        for name in given.keys() - set(self.soft):
            raise ModelError(f"priorities: {name!r} has no soft limit. Give it one in `limits`.")
        return {name: given.get(name, 1.0) for name in self.soft}
