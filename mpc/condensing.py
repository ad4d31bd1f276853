"""Eliminate the states from a prediction: how the outputs answer to each block's inputs.

On an unstable plant those answers grow along the horizon until rounding swamps the early moves. There the plan is
written as corrections to a stabilising feedback, du = K dx + w at each block's start (Rossiter, Kouvaritakis and
Rice, 1998). The problem and its solution are the same, but the answers to w die out.
"""

from itertools import pairwise

import casadi as ca
import numpy as np

from flowsheet.discrete.scan import scan
from mpc.prediction import Prediction
from mpc.problem import Outputs, Problem, Trajectory

_LARGEST_EXPANDED = 10  # states
_MOST_WIDTHS = 4  # a block has no effect before it starts, so early intervals carry fewer directions


class Condenser:
    """Passes along the horizon. Each is linear in the number of states, for a sparse model without feedback.

    After `linearize`, `respond` sets the `responses`: a row for each correction, and a column for each output of each
    interval. They do not depend on the present state.
    """

    def __init__(self, problem: Problem, prediction: Prediction, stabilize: bool) -> None:
        self._problem, self.prediction = problem, prediction
        self._n, self._m = len(problem.system.states), len(problem.frame.moved)
        self.stabilize = stabilize and self._n > 0
        self.width = self._m * len(problem.blocks)
        self._fresh = ca.MX(ca.DM([float(k in problem.starts) for k in range(problem.horizon)]).T)
        self.linearize = [prediction.linearize]
        if self.stabilize:
            gains = self._riccati()
            self._gains = problem.program.scratch("gains", gains)
            self.linearize.append(problem.program.assign("gains", {self._gains: gains}))
        self._single = self._interval(1, forced=True)
        tracked, limited, economic, *moved = responses = self._responses()
        self.responses = problem.program.scratches("response", Outputs(tracked, limited, economic))
        self._moved = [problem.program.scratch("response_inputs", one) for one in moved]
        self.respond = problem.program.assign("respond", {(*self.responses, *self._moved): responses})

    def sweep(self, corrections: ca.MX) -> tuple[Trajectory, Outputs]:
        """What follows from the present state and each block's `corrections`."""
        problem, frame, about = self._problem, self._problem.frame, self.prediction.about
        nodes, held = about.trajectory
        first, disturbed = problem.state - nodes[:, 0], frame.input_path - held[frame.unmoved, :]
        pushes = frame.all_inputs(corrections[:, problem.block_of], disturbed)
        columns = [*self._model(0, problem.horizon), pushes, about.gaps]
        _, *changes, dx, du = scan(self._single, self._carried(first), *columns, count=problem.horizon)
        outputs = Outputs(*(output + change for output, change in zip(about.outputs, changes, strict=True)))
        return Trajectory(nodes + ca.horzcat(first, dx), held + du), outputs

    def _responses(self) -> tuple[ca.MX, ...]:
        """Those of each group of outputs, and of the inputs if there is feedback."""
        problem, pieces = self._problem, []
        blocks = len(problem.blocks)
        edges = sorted({round(blocks * share) for share in np.linspace(0, 1, _MOST_WIDTHS + 1)})
        carried = ca.MX(self._n + self._m * self.stabilize, 0)
        for before, reached in pairwise(edges):
            first, last = problem.starts[before], [*problem.starts, problem.horizon][reached]
            carried = ca.horzcat(carried, ca.DM.zeros(carried.size1(), self._m * (reached - before)))
            columns = [*self._model(first, last), ca.MX(ca.DM(problem.block_of[first:last]).T)]
            carried, *responses = scan(self._interval(self._m * reached), carried, *columns, count=last - first)
            pieces.append(responses)
        return tuple(ca.horzcat(*parts) for parts in zip(*pieces, strict=True))

    def input_response(self) -> ca.MX | ca.DM:
        """As the other responses, with a column for each manipulated input of each block."""
        if not self.stabilize:
            return ca.DM.eye(self.width)
        intervals = ca.horzsplit(self._moved[0], self._m)
        return ca.horzcat(*(intervals[start] for start in self._problem.starts))

    def _carried(self, dx: ca.MX) -> ca.MX:
        """With feedback, a block's inputs are found at its start and carried through it."""
        return ca.vertcat(dx, ca.DM.zeros(self._m)) if self.stabilize else dx

    def _model(self, first: int, last: int) -> list[ca.MX]:
        """The columns that describe these intervals."""
        feedback = [self._gains, self._fresh] if self.stabilize else []
        columns = [self.prediction.factors, self.prediction.slopes, *feedback]
        return [ca.horzsplit(c, [0, first, last, c.size2()])[1] if c.size2() > 1 else c for c in columns]

    def _interval(self, width: int, *, forced: bool = False) -> ca.Function:
        """One interval for `width` directions: unit corrections, or if `forced` the given inputs and gap."""
        frame, n, m = self._problem.frame, self._n, self._m
        carried = ca.MX.sym("carried", n + m * self.stabilize, width)
        factors, slopes, *feedback = model = [ca.MX.sym("model", c.size1()) for c in self._model(0, 1)]
        if forced:
            du, gap = given = [ca.MX.sym("du", len(frame.system.inputs)), ca.MX.sym("gap", n)]
        else:
            given = [ca.MX.sym("block")]
            owner = np.full((len(frame.system.inputs), width), -1.0)
            owner[np.tile(frame.moved, width // m), np.arange(width)] = np.arange(width) // m
            du = ca.DM(owner) == given[0]
        start = carried
        if self.stabilize:
            (start, before), (gain, fresh) = ca.vertsplit(carried, [0, n, n + m]), feedback
            moved = (1 - fresh) * before + fresh * (ca.reshape(gain, m, n) @ start + du[frame.moved, :])
            du = frame.all_inputs(moved, du[frame.unmoved, :])
        end = self.prediction.apply(factors, start, du) if n else start
        end = end + gap if forced else end
        outputs = self.prediction.project(slopes, start, end, du)
        if forced:
            results = [*(part.T for part in outputs), end, du]
        else:
            results = [_padded(part, self.width) for part in (*outputs, *([moved.T] if self.stabilize else []))]
        following = ca.vertcat(end, moved) if self.stabilize else end
        name = "sweep_interval" if forced else f"respond_interval_{width}"
        function = ca.Function(name, [carried, *model, *given], [ca.densify(part) for part in (following, *results)])
        return function.expand() if forced and n <= _LARGEST_EXPANDED else function

    def _riccati(self) -> ca.MX:
        """The gains for unit weights on the scaled states and inputs, with the inputs held in blocks."""
        problem, frame, n, m = self._problem, self._problem.frame, self._n, self._m
        factors = self.prediction.factors
        value, own, fresh = ca.MX.sym("value", n + m, n + m), ca.MX.sym("own", factors.size1()), ca.MX.sym("fresh")
        seeds = np.eye(n + m)
        du = frame.all_inputs(ca.DM(seeds[n:]), ca.DM.zeros(len(frame.unmoved), n + m))
        transition = ca.vertcat(self.prediction.apply(own, ca.MX(ca.DM(seeds[:n])), ca.MX(du)), ca.DM(seeds[n:]))
        weights = ca.diag(ca.DM(np.concatenate([problem.state_sizes(), problem.input_sizes()]) ** -2))
        total = transition.T @ ((value + weights) @ transition)
        total = (total + total.T) / 2
        curvature = ca.SX.sym("curvature", m, m)
        gain = -ca.Function("invert", [curvature], [ca.inv(curvature)])(total[n:, n:]) @ total[n:, :n]
        closed = ca.horzcat(ca.vertcat(ca.DM(np.eye(n)), gain), ca.DM.zeros(n + m, m))
        earlier = fresh * (closed.T @ total @ closed) + (1 - fresh) * total
        interval = ca.Function("riccati", [value, own, fresh], [earlier, ca.vec(gain)])
        start, horizon = ca.MX(ca.DM.zeros(value.shape)), problem.horizon
        gains = scan(interval, start, _reversed(factors), _reversed(self._fresh), count=horizon)[1]
        return _reversed(gains)


def _padded(matrix: ca.MX, rows: int) -> ca.MX:
    """With rows of zeros below, by plain copies."""
    if not matrix.numel():
        return ca.MX(rows, 0)
    zeros = ca.DM.zeros(rows - matrix.size1())
    return ca.reshape(ca.vertcat(*(part for column in ca.horzsplit(matrix) for part in (column, zeros))), rows, -1)


def _reversed(columns: ca.MX) -> ca.MX:
    return ca.horzcat(*ca.horzsplit(columns)[::-1])
