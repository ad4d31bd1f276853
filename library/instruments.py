"""Sensors and local controllers. They have no ports: tie their signals to other variables."""

from typing import Any

from flowsheet import (
    Block,
    ModelError,
    Parameter,
    Variable,
    assume,
    clip,
    delay,
    der,
    guess,
    maximum,
    minimum,
    smooth_step,
    time,
    when,
    where,
)
from library.laws import Equations

_AT_REST = 1e-4  # share of its slip jump within which a stem has caught up with its signal
_CORNER = 1e-9  # of the travel
_LEAST_FRICTION = 1e-6  # of the travel; keeps the solver's error from turning a stem that has none


class Lag(Block):
    """A first-order lag of unit gain, such as a thermowell or an actuator. `unit` is that of its signal."""

    time_constant = Parameter(1.0, "s", min=0, description="Time to 63 % of a step")

    def __init__(self, *, unit: str = "", **values: Any) -> None:
        self.signal = Parameter(0.0, unit, description="What is lagged")
        self.output = Variable(0.0, unit, description="Lagged signal")
        super().__init__(**values)

    def equations(self) -> Equations:
        yield self.time_constant * der(self.output) == self.signal - self.output


class Delay(Block):
    """A dead time: the output is what the signal was `delay` ago. `unit` is that of the signal.

    Before the start, the signal had its first value.
    """

    delay = Parameter(1.0, "s", min=0, description="Dead time")

    def __init__(self, *, unit: str = "", **values: Any) -> None:
        self.signal = Parameter(0.0, unit, description="What is delayed")
        self.output = Variable(0.0, unit, description="Delayed signal")
        super().__init__(**values)

    def equations(self) -> Equations:
        yield self.output == delay(self.signal, self.delay)


class PI(Block):
    """A continuous PI controller: output = bias + gain · (setpoint − measurement + integral).

    `unit` is that of the measurement and `output_unit` that of the output. Give `low` or `high` to limit the output.
    The integral then follows the limited output (external reset), so it cannot wind up.
    """

    integral_time = Parameter(1.0, "s", min=0, description="Reset time")

    def __init__(self, *, unit: str = "", output_unit: str = "", **values: Any) -> None:
        self.measurement = Parameter(0.0, unit, description="Controlled variable")
        self.setpoint = Parameter(0.0, unit, description="Set point")
        gain_unit = f"({output_unit})/({unit})" if unit and output_unit else ""
        self.gain = Parameter(1.0, gain_unit, description="Output per error; negative if a high measurement raises it")
        self.bias = Parameter(0.0, output_unit, description="Output at zero error and zero integral")
        if "low" in values:
            self.low = Parameter(0.0, output_unit, description="Least output")
        if "high" in values:
            self.high = Parameter(0.0, output_unit, description="Greatest output")
        self.integral = Variable(0.0, description="Integral of the error over the reset time")
        self.output = Variable(0.0, output_unit, description="Manipulated variable")
        super().__init__(**values)

    def equations(self) -> Equations:
        error = self.setpoint - self.measurement
        wanted = limited = self.bias + self.gain * (error + self.integral)
        if hasattr(self, "low"):
            limited = maximum(limited, self.low)
        if hasattr(self, "high"):
            limited = minimum(limited, self.high)
        yield self.output == limited
        # The excess is divided by the gain in a way that stays finite when a gain of zero switches the loop off.
        excess = (wanted - limited) * self.gain / (self.gain**2 + 1e-60)
        yield self.integral_time * der(self.integral) == error - excess


class Relay(Block):
    """A switch with hysteresis: it turns on when the signal passes `on_at`, and off when it passes `off_at`.

    With `on_at` below `off_at` a low signal turns it on, as for a heater; otherwise a high one does. Between the two it
    stays as it is, and it starts there as `on` says. `unit` is that of the signal and `output_unit` that of the output.
    """

    on = Variable(0.0, "1", min=0, max=1, description="1 while it is on, and 0 while it is off")

    def __init__(self, *, unit: str = "", output_unit: str = "", **values: Any) -> None:
        self.signal = Parameter(0.0, unit, description="What is watched")
        self.on_at = Parameter(1.0, unit, description="Signal at which it turns on")
        self.off_at = Parameter(0.0, unit, description="Signal at which it turns off")
        self.on_value = Parameter(1.0, output_unit, description="Output while it is on")
        self.off_value = Parameter(0.0, output_unit, description="Output while it is off")
        self.output = Variable(0.0, output_unit, description="Manipulated variable")
        on_at, off_at = values.get("on_at"), values.get("off_at")
        if isinstance(on_at, int | float | str) and isinstance(off_at, int | float | str) and on_at == off_at:
            raise ModelError(
                f"A Relay's on_at and off_at are both {on_at!r}. Set them apart: their order tells which way it acts. "
                "For a switch with no hysteresis, use where."
            )
        super().__init__(**values)

    def equations(self) -> Equations:
        sense = where(self.on_at > self.off_at, 1, -1)
        yield when(sense * (self.signal - self.on_at) > 0).set(self.on, 1)
        yield when(sense * (self.signal - self.off_at) < 0).set(self.on, 0)
        yield self.output == where(self.on > 0.5, self.on_value, self.off_value)


class Positioner(Block):
    """A valve's stem with dead band and stiction. Tie a `Valve`'s `opening` to its `position`.

    This is the two-parameter model of Choudhury, Thornhill and Shah (2005), with S as `band` and J as `jump`. A stem
    at rest breaks free when the signal has turned back by S, or gone on by J. It then follows (S − J) / 2 behind the
    signal, until that stops or turns. So J = 0 is a pure dead band, J = S leaves no offset, and J > S overshoots.
    A signal at or beyond 0 or 1 drives the stem to that end.

    Their model is sampled. Here the free stem lags by `time_constant`, and is at rest once it has less than J / 10,000
    to go. A signal that moves less than that in one time constant is thus followed in jumps. The stem starts at rest,
    by default at the signal.
    """

    signal = Parameter(0.0, "1", description="Position asked for")
    band = Parameter(0.0, "1", min=0, max=1, description="S: dead band plus stick band, as a share of the travel")
    jump = Parameter(0.0, "1", min=0, max=1, description="J: slip jump, as a share of the travel")
    time_constant = Parameter(1.0, "s", min=0, description="Lag of the stem while it is free")
    position = Variable(0.0, "1", min=0, max=1, nominal=1, description="Stem position")
    direction = Variable(0.0, "1", min=-1, max=1, description="1 if free to open, −1 if free to close, 0 if stuck")

    def equations(self) -> Equations:
        signal, direction = self.signal, self.direction
        static, sliding = maximum((self.band + self.jump) / 2, _LEAST_FRICTION), (self.band - self.jump) / 2
        between = (signal > 0) & (signal < 1)
        target = clip(signal - where(between, direction * sliding, 0), 0, 1)
        to_go = direction * (target - self.position)
        guess(self.position, clip(signal, 0, 1))
        # It never moves back. A dead band comes to rest on that corner, which is therefore rounded.
        yield self.time_constant * der(self.position) == direction * to_go * smooth_step(to_go, _CORNER)
        opens = (between & (signal - self.position > static)) | (signal >= 1)
        closes = (between & (self.position - signal > static)) | (signal <= 0)
        yield when(opens & (direction < 0.5)).set(direction, 1)
        yield when(closes & (direction > -0.5)).set(direction, -1)
        # With no jump a stem at rest is on the verge of moving, so rounding would stick and free it without end.
        rests = (abs(direction) > 0.5) & (to_go < _AT_REST * self.jump) & (self.jump > 0)
        yield when(rests & ~opens & ~closes).set(direction, 0)


class Analyser(Block):
    """An instrument that takes a sample every `period`, reports it `delay` later, and holds it until the next report.

    The first sample is taken at the start, and is shown at once. The delay may be longer than the period. It adds no
    noise. `unit` is that of the signal.
    """

    period = Parameter(60.0, "s", min=0, description="Time between samples")
    delay = Parameter(0.0, "s", min=0, description="Time from a sample to its report")
    due = Variable(0.0, "s", description="Time of the next sample")
    taken = Variable(0.0, "s", description="Time of the latest sample")

    def __init__(self, *, unit: str = "", **values: Any) -> None:
        self.signal = Parameter(0.0, unit, description="What is analysed")
        self.sample = Variable(0.0, unit, description="Signal at the latest sample")
        self.output = Variable(0.0, unit, description="Latest report")
        if isinstance(period := values.get("period"), int | float) and period <= 0:
            raise ModelError(f"An Analyser's period must be above 0, not {period!r}. A Delay reads without a pause.")
        super().__init__(**values)

    def equations(self) -> Equations:
        assume(self.period > 0, "The Analyser's period is 0, so it has stopped taking samples.")
        # Through the instant of a sample the signal is read, so a steady state and the past of a run have it too.
        sampling = (time <= self.taken) | (time >= self.due)
        # Counting from when it was due keeps rounding from adding up, but a run may start at any time.
        since = where(abs(time - self.due) < 1e-6 * self.period, self.due, time)
        yield when(sampling).set(self.sample, self.signal).set(self.taken, time).set(self.due, since + self.period)
        yield self.output == delay(where(sampling, self.signal, self.sample), self.delay)
