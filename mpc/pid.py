"""PID control of single loops."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from flowsheet.common.errors import ModelError
from flowsheet.model.model import Model, system_of
from flowsheet.model.values import Values
from flowsheet.online.control_frame import ControlFrame
from flowsheet.online.controller import Controller
from flowsheet.online.guards import clip, finite
from mpc.feedback import status_of, without_windup, write_law
from mpc.weights import Setting, declare_settings, read_settings

_SETTINGS = {
    "gain": Setting("Move per unit of error", None, least=-np.inf),
    "integral_time": Setting("Integral times; infinite for none", np.inf, time=True, positive=True),
    "derivative_time": Setting("Derivative times", 0.0, time=True),
    "derivative_filter": Setting("The derivative time over that of its filter", 10.0, positive=True),
}


class PID(Controller):
    """One loop for each of `pairs`, which maps a measured variable to the input that controls it.

        u = gain (e + integral of e / integral_time - derivative_time dy/dt),   e = set point - y

    The gain is negative where the input lowers its variable. Each setting is one number, or a number for each measured
    variable. The derivative is filtered with the time constant derivative_time / derivative_filter. The integral stops
    at an input or rate limit. The first step, a return from manual operation and a new gain cause no bump.
    `step` reads only the measured variables from its state, and a loop whose reading is missing holds its move.
    """

    def __init__(
        self,
        model: Model,
        dt: float,
        *,
        pairs: Mapping[str, str],
        gain: Any,
        integral_time: Any = None,
        derivative_time: Any = None,
        derivative_filter: Any = None,
        limits: Values | None = None,
        rates: Values | None = None,
        backend: str = "auto",
    ) -> None:
        system = system_of(model)
        if not isinstance(pairs, Mapping) or not pairs or not all(isinstance(name, str) for name in pairs.values()):
            raise ModelError(f"pairs must map measured variables to inputs, as in {{'level': 'pump'}}; got {pairs!r}.")
        measured, moved = ([system.signal(name).name for name in names] for names in (pairs, pairs.values()))
        if len(set(moved)) < len(moved):
            raise ModelError("pairs: two loops cannot move the same input.")
        reads = [system.controlled.get(name, name) for name in measured]
        frame = ControlFrame(system, dt, manipulated=moved, tracked=measured, reads=reads, limits=limits, rates=rates)
        given = (gain, integral_time, derivative_time, derivative_filter)
        self._settings = declare_settings(frame, _SETTINGS, given)
        _write_step(frame, *self._settings)
        super().__init__(model, frame, {}, backend)

    def tune(
        self,
        *,
        gain: Any = None,
        integral_time: Any = None,
        derivative_time: Any = None,
        derivative_filter: Any = None,
        limits: Values | None = None,
        rates: Values | None = None,
    ) -> None:
        """Change numbers between steps. Only the names given change, and all or none of them."""
        writes = self._shared_tuning(limits, rates, None)
        given = (gain, integral_time, derivative_time, derivative_filter)
        found = read_settings(self._system, self.tracked, _SETTINGS, given)
        for symbol, (option, values) in zip(self._settings, found.items(), strict=True):
            writes += self._tuning(option, symbol, values)
        self._write(writes)


class _Memory(NamedTuple):
    """A row for each loop. The fields' names are stored in checkpoints."""

    running: ca.MX
    integral: ca.MX
    derivative: ca.MX
    last_reading: ca.MX
    last_error: ca.MX
    last_wanted: ca.MX
    last_move: ca.MX
    last_gain: ca.MX


def _write_step(frame: ControlFrame, gain: ca.MX, integral_time: ca.MX, derivative_time: ca.MX, ratio: ca.MX) -> None:
    old = _Memory(*(frame.program.declare(name, "memory", np.zeros(len(frame.tracked))) for name in _Memory._fields))
    reading, applied, dt = frame.state, frame.previous, frame.dt
    error, lag = frame.good_setpoints - reading, derivative_time / ratio
    slope = gain * derivative_time * (reading - old.last_reading)
    derivative = ca.if_else(old.running, (lag * old.derivative - slope) / (lag + dt), 0)
    # The integral takes up whatever would otherwise be a bump.
    bump = ca.if_else(applied != old.last_move, applied - old.last_wanted, 0) + (old.last_gain - gain) * old.last_error
    integral = ca.if_else(old.running, old.integral + bump, applied - gain * error)
    increment = gain * error * dt / integral_time
    asked = gain * error + integral + increment + derivative
    integral += without_windup(increment, asked - clip(asked, *frame.window()))
    wanted = gain * error + integral + derivative
    new = _Memory(1, integral, derivative, reading, error, wanted, clip(wanted, *frame.window()), gain)
    write_law(frame, wanted, status_of(frame, asked), {old: tuple(ca.if_else(finite(wanted), one, 0) for one in new)})
