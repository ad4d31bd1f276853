"""PID control of single loops."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from flowsheet.common.errors import ModelError
from flowsheet.model.model import Model, system_of
from flowsheet.model.values import Values
from flowsheet.online.control_frame import ControlFrame
from flowsheet.online.controller import Controller
from flowsheet.online.guards import clip, finite
from mpc.feedback import status_of, without_windup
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
        declare_settings(frame, _SETTINGS, given)
        _write_step(frame)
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
        for slot, values in read_settings(self._system, self.tracked, _SETTINGS, given).items():
            writes += self._tuning(slot, slot, values)
        self._write(writes)


def _write_step(frame: ControlFrame) -> None:
    slots, dt, zeros = frame.program, frame.dt, np.zeros(len(frame.tracked))
    names = ("running", "integral", "derivative", "last_reading", "last_error", "last_wanted", "last_move")
    running, integral, derivative, last_reading, last_error, last_wanted, last_move = (
        slots.declare(name, "memory", zeros) for name in names
    )
    last_gain = slots.declare("last_gain", "memory", zeros)
    reading, gain, applied = slots["state"], slots["gain"], frame.previous
    error, lag = slots["good_setpoints"] - reading, slots["derivative_time"] / slots["derivative_filter"]
    slope = gain * slots["derivative_time"] * (reading - last_reading)
    derivative = ca.if_else(running, (lag * derivative - slope) / (lag + dt), 0)
    # The integral takes up whatever would otherwise be a bump.
    integral += ca.if_else(applied != last_move, applied - last_wanted, 0) + (last_gain - gain) * last_error
    integral = ca.if_else(running, integral, applied - gain * error)
    increment = gain * error * dt / slots["integral_time"]
    asked = gain * error + integral + increment + derivative
    integral += without_windup(increment, asked - clip(asked, *frame.window()))
    wanted = gain * error + integral + derivative
    good = finite(wanted)
    values = {"integral": integral, "derivative": derivative, "last_reading": reading, "last_error": error}
    values |= {"last_wanted": wanted, "last_move": clip(wanted, *frame.window()), "last_gain": gain}
    kept = {name: ca.if_else(good, value, 0) for name, value in values.items()}
    control = slots.assign("control", {**kept, "running": good, "wanted": wanted, "verdict": status_of(frame, asked)})
    slots.routine("step", [frame.screen, control, frame.close(slots["wanted"], slots["verdict"])])
