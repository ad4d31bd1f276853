"""Events and switches within a step.

A substep stops just short of the next switch, by Newton's method on its argument. The state then hops across at its
present rate, and the events that are due fire. A change dx of the state moves that moment by dt, so

    dx after = R dx + (R f before + R_t - f after) dt,     dt = -(a_x dx + a_u du) / a'

where R is the Jacobian of what the events set, and a is the switch's argument.
"""

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from flowsheet.common.signal import Signal
from flowsheet.compiler.switches import Mask, switches_of
from flowsheet.compiler.system import System, functions_of
from flowsheet.discrete.algebraic import Observer
from flowsheet.discrete.elimination import nonzeros

_ROUNDS = 3  # of events that set each other off, whose timing counts in the sensitivities
_NEAR = 1e-9  # of the interval
_FARTHEST = 1e-5  # likewise, for an argument that moves so slowly that rounding hides its crossing


def located(system: System) -> Mask:
    """The switches on time and those of events; with events or dead times, the comparisons on the states too."""
    switches = switches_of(system)
    on_states = (switches.jumps | switches.stairs) & ~switches.timed & bool(system.hybrid)
    return switches.triggers | switches.clocked | on_states


class Meeting(NamedTuple):
    x: ca.MX
    z: ca.MX
    hop: ca.MX  # the time that has passed
    room: ca.MX  # the time that the next substep may take; zero after a jump, which calls for another look
    doubted: ca.MX
    factors: ca.MX


class Jumps:
    """`meet` is a function (x, z, u, p, t, the time left, dt) -> Meeting, whose factors `apply` takes."""

    def __init__(self, system: System) -> None:
        self._n, self._m, rows = len(system.states), len(system.inputs), np.flatnonzero(located(system)).tolist()
        x, z, u, p, t = arguments = system.symbols()
        sides, values, sizes = (part[rows, 0] for part in switches_of(system).function.call(arguments))
        self._watch = ca.Function("watch", arguments, [sides, values], {"cse": True})
        self._stairs = ca.DM(switches_of(system).stairs[rows].astype(float))
        # Time is taken as one more input, since an observer has the slopes by those.
        timed = [x, z, ca.vertcat(u, t), p, ca.SX.sym("unused")]
        rates, residuals = system.dynamics(*arguments)
        dynamics, outputs = functions_of(timed, rates, residuals, ca.SX(0, 1))
        clocked = replace(system, inputs=(*system.inputs, Signal("time")), dynamics=dynamics, outputs=outputs)
        due, following, doubts = _consequences(system, arguments)

        def observer(*results: ca.SX) -> Observer:
            return Observer(clocked, ca.Function("observed", timed, [ca.vertcat(*results)]))

        self._state = observer(rates, sides, sizes, due, doubts).values
        self._arguments = observer(values).jacobians
        self._firing = observer(following).jacobians if system.events else None
        self._patterns: list[ca.Sparsity] = []
        self.meet = self._meeting([ca.MX.sym("part", part.numel()) for part in (*arguments, t, t)])

    def crossing(self, substep: list[ca.SX], x: ca.SX, z: ca.SX) -> ca.SX:
        """The share of a `substep`, (x, z, u, p, t, h), at which it first passes a switch on its way; or infinity."""
        start, guess, u, p, t, h = substep
        sides, values = self._watch(start, guess, u, p, t)
        found = [ca.SX(np.inf)]
        for share in (1, 0.77, 0.5, 0.21):  # a switch on time may come and go
            later = self._watch(x + (1 - share) * (start - x), z + (1 - share) * (guess - z), u, p, t + share * h)
            estimate = ca.if_else(self._stairs, 0.5, ca.fmin(ca.fabs(values / (values - later[1])), 1))
            found.append(ca.if_else((later[0] != sides) * (ca.fabs(later[1]) < np.inf), share * estimate, np.inf))
        return ca.mmin(ca.vertcat(*found))

    def apply(self, factors: ca.MX, dx: ca.MX, du: ca.MX) -> ca.MX:
        edges = np.cumsum([0, *(pattern.nnz() for pattern in self._patterns)]).tolist()
        lead, kick, *resets = map(ca.sparsity_cast, ca.vertsplit(factors, edges), self._patterns)
        delay = lead @ ca.vertcat(dx, du)
        for reset in resets:
            dx = reset @ ca.vertcat(dx, du)
        return ca.densify(dx + kick @ delay)

    def _meeting(self, given: list[ca.MX]) -> ca.Function:
        (x, z, u, p, t, left, dt), n, count = given, self._n, self._stairs.numel()

        def state(x: ca.MX, z: ca.MX, t: ca.MX) -> list[ca.MX]:
            values, z = self._state(x, z, ca.vertcat(u, t), p, 0)
            return [z, *ca.vertsplit(values, np.cumsum([0, n, count, count, 1, 1]).tolist())]

        z, rates, sides, sizes, due, doubted = state(x, z, t)
        values, _, by_state, by_input = self._arguments(x, z, ca.vertcat(u, t), p, 0)
        speeds = ca.densify(by_state @ rates + by_input[:, -1])
        distances = (self._stairs * (ca.floor(values) + (speeds > 0)) - values) / speeds
        distances = ca.if_else(distances >= 0, distances, np.inf)
        distance = ca.mmin(ca.vertcat(distances, np.inf))
        first = (distances == distance) * (distance < np.inf)
        blurred = ca.mmax(ca.vertcat(ca.if_else(first, 1e-14 * sizes / ca.fabs(speeds), 0), 0))
        near = ca.fmax(_NEAR * dt, ca.fmin(blurred, _FARTHEST * dt)) + 2e-15 * ca.fabs(t)
        hops = (distance <= 3 * near) * (1 - due) * (left > 0)
        hop = ca.if_else(hops, ca.fmin(distance + near, left), 0)

        x, t, carried, resets = x + ca.if_else(hops, hop * rates, 0), t + hop, rates, []
        z, _, hopped, *_ = state(x, z, t)
        crossed = first * (hopped != sides)
        weights = ca.if_else(crossed, -1 / (speeds * ca.sum1(crossed)), 0)
        for _ in range(_ROUNDS if self._firing else 0):
            x, z, reset, by_given = self._firing(x, z, ca.vertcat(u, t), p, 0)  # type: ignore[misc]
            carried = reset @ carried + by_given[:, -1]
            resets.append(ca.horzcat(reset, by_given[:, : self._m]))
        z, rates, *_ = state(x, z, t)
        lead = weights.T @ ca.horzcat(by_state, by_input[:, : self._m])
        matrices = [lead, ca.if_else(ca.sum1(crossed) > 0, ca.densify(carried - rates), 0), *resets]
        self._patterns = [matrix.sparsity() for matrix in matrices]
        room = ca.if_else(ca.logic_or(hops, due), 0, distance - near + (left <= 0) * near * 4)
        results = Meeting(x, z, hop, room, doubted, ca.vertcat(*map(nonzeros, matrices)))
        return ca.Function("meet", given, [ca.densify(result) for result in results])


def _consequences(system: System, arguments: list[ca.SX]) -> tuple[ca.SX, ca.SX, ca.SX]:
    """Whether any latch is out of date; the states after one round of events; and whether the form is in doubt."""
    x = arguments[0]
    if not system.hybrid:
        return ca.SX(0), x, ca.SX(0)
    parts, first = system.hybrid.at(arguments), x.numel() - len(system.events)
    doubted = ca.sum1(ca.vertcat(parts.doubts, 0)) > 0
    if not system.events:
        return ca.SX(0), x, doubted
    true, latched = parts.conditions != 0, x[first:] > 0.5
    following = system.hybrid.fired(x, true * (1 - latched), parts.values)
    return ca.sum1(true != latched) > 0, ca.vertcat(following[:first], true), doubted
