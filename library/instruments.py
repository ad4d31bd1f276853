"""Sensors and local controllers. They have no ports: tie their signals to other variables."""

from typing import Any

from flowsheet import Block, Parameter, Variable, der, maximum, minimum
from library.laws import Equations


class Lag(Block):
    """A first-order lag of unit gain, such as a thermowell or an actuator. `unit` is that of its signal."""

    time_constant = Parameter(1.0, "s", min=0, description="Time to 63 % of a step")

    def __init__(self, *, unit: str = "", **values: Any) -> None:
        self.signal = Parameter(0.0, unit, description="What is lagged")
        self.output = Variable(0.0, unit, description="Lagged signal")
        super().__init__(**values)

    def equations(self) -> Equations:
        yield self.time_constant * der(self.output) == self.signal - self.output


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
