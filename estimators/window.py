"""The memory of a moving horizon, and the Kalman filter and smoother that solve its linearised problem."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from estimators.algebra import add_diagonal, any_of, covariance_from, keep_rows
from estimators.bounds import Bounds
from estimators.frame import Frame
from estimators.gaussian import Transition, Values, conditioned, factor_for_bounds
from estimators.smoother import backward_gain
from flowsheet.compiler.system import column_of
from flowsheet.online.guards import all_finite
from flowsheet.program.operations import Operation


class Nodes(NamedTuple):
    """What is known at each time of the window, as a column for each. The newest is the last."""

    state: ca.MX  # the last solution, and the next point of linearisation
    algebraics: ca.MX
    time: ca.MX
    inputs: ca.MX  # as the sensors saw them
    readings: ca.MX  # NaN where there is none
    length: ca.MX  # of the interval that follows; zero before the first sample, and after the newest
    held: ca.MX  # the inputs over that interval


class Pass(NamedTuple):
    """The linearised problem's solution: state[j] = free[j] + J[j] (state[j+1] - free[j+1]) + noise of `spread`[j]."""

    free: ca.MX
    gains: ca.MX
    spreads: ca.MX
    noises: ca.MX  # the process noise of each interval
    algebraics: ca.MX
    covariance: ca.MX  # at the newest node
    inaccurate: ca.MX  # whether the model's step was, in any interval


class Solution(NamedTuple):
    """Operations that move the nodes' states to the solution, and set the outcome, a status."""

    operations: Sequence[Operation]
    covariance: ca.MX  # at the newest node, once they have run
    inaccurate: ca.MX
    first: Values  # what they need set beforehand


class Window:
    """Its memory is the `matrix` of `nodes`; and `mean` and `covariance`, what earlier samples say of the oldest."""

    def __init__(self, frame: Frame, bounds: Bounds, horizon: int) -> None:
        self._frame, self.count = frame, horizon + 1
        inputs, prior = column_of(frame.system.inputs), frame.prior
        start = Nodes(bounds.start, prior.algebraics, [0.0], inputs, np.full(frame.m, np.nan), [0.0], inputs)
        self._edges = np.cumsum([0, *map(len, start)]).tolist()
        columns = np.tile(np.concatenate(start)[:, None], self.count)
        self.matrix = frame.declare("nodes", "memory", columns, (), "the window")
        self.mean = frame.declare("arrival_state", "memory", prior.state, (), "the arrival cost's centre")
        self.covariance = frame.declare("arrival_covariance", "memory", prior.covariance, (), "its inverse weight")
        self.nodes = self.split(self.matrix)
        self._tuning = [frame.parameters, frame.sensor_covariance, frame.process_covariance]
        self._forward, self._backward = self._forward_stage(), self._backward_stage()

    def split(self, matrix: ca.MX) -> Nodes:
        return Nodes(*(matrix[low:high, :] for low, high in zip(self._edges, self._edges[1:], strict=False)))

    def replaced(self, **parts: ca.MX) -> ca.MX:
        """The window with some of its rows set anew."""
        result = ca.MX(self.matrix)
        for name, value in parts.items():
            place = Nodes._fields.index(name)
            if value.numel():
                result[self._edges[place] : self._edges[place + 1], :] = value
        return result

    def arguments(self, node: Nodes) -> list[ca.MX]:
        """(x, z, u, p, t) for reading variables at one node."""
        return [node.state, node.algebraics, node.inputs, self._frame.parameters, node.time]

    def shifted(self) -> Values:
        """Add a node for the present state, `length` after the newest one, and fold the oldest into the arrival cost.

        The fold is one step of the Kalman filter, linearised at the window's own estimate of that node.
        """
        frame = self._frame
        start, length, inputs = frame.clock, frame.length, frame.held_inputs
        last = self.split(self.matrix[:, -1])._replace(time=start, length=length, held=inputs)
        missing = np.full(frame.m, np.nan)
        new = Nodes(frame.state, frame.algebraics, start + length, inputs, missing, 0, inputs)
        mean, covariance, *_ = self._forward(self.mean, self.covariance, self.matrix[:, 0], *self._tuning)
        good = all_finite(mean, covariance)
        return {
            self.matrix: ca.horzcat(self.matrix[:, 1:-1], ca.vertcat(*last), ca.vertcat(*new)),
            self.mean: ca.if_else(good, mean, self.nodes.state[:, 1]),
            self.covariance: ca.if_else(good, covariance, self.covariance),
        }

    def repeats(self, used: ca.MX) -> ca.MX:
        """Whether the newest node has a reading already from one of the `used` sensors."""
        return any_of(used * (ca.fabs(self.nodes.readings[:, -1]) < np.inf))

    def with_readings(self, used: ca.MX, state: ca.MX) -> ca.MX:
        frame, last = self._frame, self.split(self.matrix[:, -1])
        readings = ca.if_else(used, frame.readings, last.readings)
        last = last._replace(state=state, time=frame.time, inputs=frame.held_inputs, readings=readings)
        return ca.horzcat(self.matrix[:, :-1], ca.vertcat(*last))

    def solve(self) -> Pass:
        """Filter forwards and smooth backwards, along the present trajectory."""
        n, count = self._frame.n, self.count
        forward = self._forward.mapaccum("filter", count, 2, {"base": -1})
        means, covariances, filtered, spreads, crosses, noises, z, inaccurate = forward(
            self.mean, self.covariance, self.matrix, *self._tuning
        )
        # The newest node's interval has no length, so its gain is never used.
        gains, spreads_given_next = self._gain_stage().map(count - 1)(
            *(part[:, : n * (count - 1)] for part in (spreads, crosses, covariances))
        )
        backward = self._backward.mapaccum("smoother", count - 1, 1, {"base": -1})
        earlier = backward(
            filtered[:, -1], *(_reversed(part, count - 1) for part in (filtered[:, :-1], means[:, :-1], gains))
        )
        free, last = ca.horzcat(_reversed(earlier, count - 1), filtered[:, -1]), spreads[:, -n:]
        return Pass(free, gains, ca.horzcat(spreads_given_next, last), noises[:, :-n], z, last, ca.mmax(inaccurate))

    def factor(self, gains: ca.MX, spreads: ca.MX) -> ca.MX:
        """T, by which the trajectory is free + T s at an added cost of s' s. It comes as one n-row block a node."""
        frame, n, count = self._frame, self._frame.n, self.count
        later, J, spread = ca.MX.sym("later", n, n * count), ca.MX.sym("J", n, n), ca.MX.sym("spread", n, n)
        place = ca.MX.sym("place", 1, count)
        own = ca.reshape(ca.vec(factor_for_bounds(frame, spread)) @ place, n, n * count)
        stage = ca.Function("factor_stage", [later, J, spread, place], [J @ later + own])
        gains = ca.horzcat(gains, ca.MX.zeros(n, n))
        blocks = stage.mapaccum("factors", count, 1, {"base": -1})(
            ca.MX.zeros(later.shape), _reversed(gains, count), _reversed(spreads, count), np.eye(count).reshape(1, -1)
        )
        return _reversed(blocks, count)

    def _forward_stage(self) -> ca.Function:
        """One node: correct (mean, P), then predict. Also the corrected pair, A P, the noise, z and `inaccurate`."""
        frame, n = self._frame, self._frame.n
        mean, P, column = ca.MX.sym("mean", n), ca.MX.sym("P", n, n), ca.MX.sym("node", self._edges[-1])
        node = self.split(column)
        expected, z, H, _ = frame.observer.jacobians(*self.arguments(node))
        used = ca.fabs(node.readings) < np.inf
        K, spread = conditioned(frame, P, ca.densify(H), used)
        filtered = mean + K @ keep_rows(used, node.readings - expected - H @ (mean - node.state))

        moves = node.length > 0
        model = Transition(frame, [node.state, z, node.held, frame.parameters, node.time], node.length)
        both = model.apply(ca.horzcat(filtered - node.state, spread))
        following = ca.if_else(moves, model.reached.state + both[:, 0], filtered)
        cross, noise = ca.if_else(moves, both[:, 1:], spread), ca.if_else(moves, model.noise(), 0)
        covariance = covariance_from(ca.if_else(moves, model.apply(both[:, 1:].T), spread) + noise)
        outputs = [following, covariance, filtered, spread, cross, noise, z, moves * model.reached.inaccurate]
        return _function("forward_stage", [mean, P, column, *self._tuning], outputs, frame.small_step)

    def _gain_stage(self) -> ca.Function:
        P, cross, following = symbols = [ca.MX.sym(name, self._frame.n, self._frame.n) for name in ("P", "AP", "M")]
        J, explained = backward_gain(cross, following)
        # The difference is only exact to the rounding of P, and must not be left below zero by it.
        spread = add_diagonal(P - explained, 1e-13 * ca.diag(P))
        return _function("gain_stage", symbols, [J, spread], self._frame.small)

    def _backward_stage(self) -> ca.Function:
        n = self._frame.n
        later, filtered, mean = (ca.MX.sym(name, n) for name in ("later", "filtered", "mean"))
        J = ca.MX.sym("J", n, n)
        outputs = [filtered + J @ (later - mean)]
        return _function("backward_stage", [later, filtered, mean, J], outputs, self._frame.small)


def _function(name: str, inputs: list[ca.MX], outputs: list[ca.MX], expand: bool) -> ca.Function:
    function = ca.Function(name, inputs, [ca.densify(output) for output in outputs])
    return function.expand(name, {"cse": True}) if expand else function


def _reversed(matrix: ca.MX, count: int) -> ca.MX:
    """The `count` blocks of columns in the opposite order."""
    return ca.horzcat(*ca.horzsplit_n(matrix, count)[::-1])
