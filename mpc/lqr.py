"""The discrete linear-quadratic regulator."""

import casadi as ca
import numpy as np

from flowsheet.common.errors import FlowsheetError, ModelError
from flowsheet.compiler.system import column_of, names_of
from flowsheet.discrete.algebraic import observe, right_hand_side
from flowsheet.discrete.choice import samples_in
from flowsheet.model.calls import Point
from flowsheet.model.initial import starting_point
from flowsheet.model.linear import held_over, linearize, point_from
from flowsheet.model.model import Model, system_of
from flowsheet.model.values import Array, Values
from flowsheet.online.control_frame import ControlFrame
from flowsheet.online.controller import Controller
from mpc.feedback import is_augmented, point_option, require_plain, status_of
from mpc.riccati import regulator_gain
from mpc.weights import read_weights


class LQR(Controller):
    """The optimal linear feedback for the model linearised at `point`, by default its start.

        u = u* - gain (x - x*, last inputs - u*, drift, errors)

    The cost is that of the predictive controllers over an endless horizon: `track` weighs squared errors, and `moves`
    squared changes of the inputs it names. A weight may be zero. For the textbook weight on an input itself, name the
    input in `track`. Set points, measured disturbances and estimated ones are fed forward, as in LinearMPC.
    `limits` and `rates`, for manipulated inputs only, clip the move.
    """

    def __init__(
        self,
        model: Model,
        dt: float,
        *,
        track: Values,
        moves: Values,
        limits: Values | None = None,
        rates: Values | None = None,
        point: Values | None = None,
        backend: str = "auto",
    ) -> None:
        require_plain(system := system_of(model), "LQR")
        errors, changes = read_weights(system, track, "track"), read_weights(system, moves, "moves")
        frame = ControlFrame(system, dt, manipulated=list(changes), tracked=list(errors), limits=limits, rates=rates)
        if not errors:
            raise ModelError("The controller has nothing to aim for. Name a variable in `track`.")
        at, program = point_from(system, point), frame.program
        self._design = design = _Design(frame, at)
        weights = np.array([*errors.values(), *changes.values()])
        frame.parameters.slot.view(program.start)[:] = at.p
        self._weights = program.declare("weights", "tuning", weights)
        self._gain = program.declare("gain", "tuning", design.gain(weights, at.p))
        wanted = ca.if_else(frame.usable, design.law(frame, self._gain), np.nan)
        program.routine("step", [frame.screen, frame.close(wanted, status_of(frame, wanted))])
        super().__init__(model, frame, point_option(at), backend)

    @property
    def gain(self) -> Array:
        """K in u = -K x + ..., with a row for each manipulated input and a column for each state, in their units."""
        return self._view(self._gain).reshape(len(self.manipulated), -1)[:, : len(self._reads)].copy()

    def tune(
        self,
        *,
        parameters: Values | None = None,
        track: Values | None = None,
        moves: Values | None = None,
        limits: Values | None = None,
        rates: Values | None = None,
    ) -> None:
        """Change numbers between steps, and find the gain anew. Only the names given change, and all or none."""
        before, weights = self._data.copy(), self._view(self._weights).copy()
        for what, given, names, first in (
            ("track", track, self.tracked, 0),
            ("moves", moves, self.manipulated, len(self.tracked)),
        ):
            for name, weight in read_weights(self._system, given, what).items():
                self._require(what, [name], names)
                weights[first + names.index(name)] = weight
        self._write(self._shared_tuning(limits, rates, parameters))
        try:
            self._view(self._gain)[:] = self._design.gain(weights, self._view(self._parameters).copy())
        except FlowsheetError:
            self._data[:] = before
            raise
        self._view(self._weights)[:] = weights


class _Design:
    """The regulator's state is (x, the last move, the disturbances, the right-hand side, the errors), the first three
    as deviations from the point and the last two at the point. Those two follow the parameters and the set points.
    """

    def __init__(self, frame: ControlFrame, point: Point) -> None:
        self._system, self._dt, self._held = frame.system, frame.dt, frame.held(frame.tracked)
        self._order, self._m = frame.moved + frame.unmoved, len(frame.moved)
        self._x, self._z, self._u = point.x, point.z, point.u
        x, u = column_of(frame.system.states, "nominal"), column_of(frame.system.inputs, "nominal")[self._order]
        rate = x if frame.system.kind == "discrete" else x / frame.dt
        self._sizes = np.concatenate([x, u, rate, frame.nominal(frame.tracked)])

    def law(self, frame: ControlFrame, gain: ca.MX) -> ca.MX:
        """The move. With an augmented model the point's slopes are kept, but the present state takes its place."""
        system = self._system
        now = (frame.state, frame.good_inputs, frame.good_time)
        x, u, t = now if is_augmented(system) else (ca.DM(self._x), ca.DM(self._u), 0.0)
        arguments = (x, self._z, u, frame.parameters, t)
        drift = right_hand_side(system).values(*arguments)[0] - (x if system.kind == "discrete" else 0)
        errors = observe(system, self._held).values(*arguments)[0] - frame.good_setpoints
        return u[frame.moved, 0] - gain @ ca.vertcat(now[0] - x, (now[1] - u)[self._order, 0], drift, errors)

    def gain(self, weights: Array, parameters: Array) -> Array:
        """For the weights of the errors, then of the moves."""
        n, m, size = len(self._x), self._m, self._sizes
        A, B, errors = self._matrices(parameters)
        inputs = size[n : n + m]
        A, B, errors = A * size / size[:, None], B * inputs / size[:, None], errors * size
        last = np.eye(len(A))[n : n + m]
        Q, R = errors.T @ (weights[:-m, None] * errors), np.diag(weights[-m:] * inputs**2)
        moving = np.arange(len(A)) < n + m
        # A little weight on the end of the horizon selects the solution that is stable.
        terminal = Q + 1e-9 * np.diag(moving * max(Q.max(), R.max()))
        gain = regulator_gain(A, B, Q + last.T @ R @ last, R, -last.T @ R, terminal)
        if gain is None or np.abs(np.linalg.eigvals((A - B @ gain)[: n + m, : n + m])).max() > 1 + 1e-6:
            raise ModelError(
                "No single stabilising gain exists for these weights. Check that the manipulated inputs can move every "
                "unstable mode at this point, and give each a weight in `moves` if several have the same effect."
            )
        return gain * inputs[:, None] / size

    def _matrices(self, parameters: Array) -> tuple[Array, Array, Array]:
        """The regulator's A and B, and the errors as a matrix."""
        system, n, m, outputs = self._system, len(self._x), self._m, len(self._held)
        given = dict(zip(names_of(system.states + system.algebraics), [*self._x, *self._z], strict=True))
        linear = linearize(system, starting_point(system, given, self._u, parameters), self._held)
        forcing = np.hstack([linear.B[:, self._order], np.eye(n), np.zeros((n, outputs))])
        A = np.eye(n + forcing.shape[1])
        samples = samples_in(system, self._dt) if system.kind == "discrete" else 0
        A[:n] = np.hstack(held_over(linear.A, forcing, self._dt, samples))
        B = A[:, n : n + m].copy()
        A[:, n : n + m] = 0
        return A, B, np.hstack([linear.C, linear.D[:, self._order], np.zeros((outputs, n)), np.eye(outputs)])
