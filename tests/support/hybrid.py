"""Small models with events and dead times, whose runs are known in closed form."""

import numpy as np

from flowsheet import Block, Input, Parameter, Variable, delay, der, when


def block(equations, **members):
    """A block from its members and a function of the block that yields its equations."""
    return type("Plant", (Block,), members | {"equations": equations})()


class Ball(Block):
    bounce, height, speed = Parameter(0.8), Variable(1.0), Variable(0.0)

    def equations(self):
        yield der(self.height) == self.speed
        yield der(self.speed) == -9.81
        yield when(self.height <= 0).set(self.speed, -self.bounce * self.speed)


def landings(bounce, count):
    first = (2 / 9.81) ** 0.5
    return first * (2 * np.cumsum(bounce ** np.arange(count)) - 1)


class Room(Block):
    """It heats towards 30 and cools towards 10, each for 100 ln 1.5 once it is in its band."""

    power, T, on, starts = Input(20.0, min=0, max=40), Variable(20.0), Variable(1.0), Variable(0.0)
    lag = Parameter(100.0, min=1)

    def equations(self):
        yield self.lag * der(self.T) == 10 + self.power * self.on - self.T
        yield when(self.T > 22).set(self.on, 0)
        yield when(self.T < 18).set(self.on, 1).set(self.starts, self.starts + 1)


class Lagged(Block):
    """First order plus dead time."""

    gain, lag, dead = Parameter(2.0), Parameter(10.0, min=0.1), Parameter(7.3, min=0)
    u, y = Input(0.0, min=-2, max=2), Variable(0.0, nominal=2)

    def equations(self):
        yield self.lag * der(self.y) == self.gain * delay(self.u, self.dead) - self.y


class ReadLate(Block):
    """The same response, with the dead time after the lag."""

    gain, lag, dead = Parameter(2.0), Parameter(10.0, min=0.1), Parameter(7.3, min=0)
    u, x, y = Input(0.0, min=-2, max=2), Variable(0.0, nominal=2), Variable()

    def equations(self):
        yield self.lag * der(self.x) == self.gain * self.u - self.x
        yield self.y == delay(self.x, self.dead)


def step_response(t, gain=2.0, lag=10.0, dead=7.3):
    return gain * (1 - np.exp(-np.maximum(np.asarray(t) - dead, 0) / lag))


class Feedback(Block):
    """x' = -gain x(t - dead)."""

    gain, dead, x = Parameter(1.0), Parameter(1.0, min=0), Variable(1.0)

    def equations(self):
        yield der(self.x) == -self.gain * delay(self.x, self.dead)


def feedback_response(t):
    """By the method of steps, for a gain and a dead time of 1."""
    from math import factorial

    return sum((-1) ** k * np.maximum(np.asarray(t) - k + 1, 0) ** k / factorial(k) for k in range(1, 30)) + 1
