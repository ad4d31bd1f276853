"""The two filters whose covariance follows a differential equation, P' = F P + P F' + Q - P G P.

With F, Q and G held, its solution over any time is a map P -> Q + A (P^-1 + G)^-1 A', and two such maps make another.
So a very short time is doubled up to the whole, which is stable however stiff the model and however precise the
sensors, and keeps P positive semi-definite. F is held at the middle of each of a few pieces of the interval.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from estimators.algebra import add_diagonal, cholesky, keep_rows
from estimators.frame import Frame, Recursion
from estimators.gaussian import Correction, Reached, Transition, noise_on_states, predicted, whitener
from flowsheet.discrete.algebraic import right_hand_side
from flowsheet.online.guards import all_finite
from flowsheet.program.operations import Operation, repeat
from flowsheet.program.slots import Symbol

_PIECES = 4
_SHORT = 1e-4  # the first time, against the fastest rate; its map has a relative error of the square of this
_MOST_DOUBLINGS = 80


class _Map(NamedTuple):
    """P -> Q + A (P^-1 + G)^-1 A'. G is empty where it is zero."""

    A: ca.MX
    Q: ca.MX
    G: ca.MX

    def __call__(self, P: ca.MX) -> ca.MX:
        return self.Q + self.A @ _conditioned(P, self.G) @ self.A.T

    def twice(self) -> "_Map":
        A, Q, G = self
        inner = _conditioned(Q, G)
        damped = A - inner @ (G @ A) if G.numel() else A
        return _Map(A @ damped, Q + A @ inner @ A.T, G + A.T @ G @ damped if G.numel() else G)


class _Start(NamedTuple):
    """Of a piece: the model at its end, the map over a short time, and how often that must be doubled."""

    reached: Reached
    short: _Map
    doublings: ca.MX


def continuous(frame: Frame, *, riccati: bool) -> Recursion:
    """Row CtEKF with `riccati`, and otherwise row EKF, in which G is zero.

    G is H' R^-1 H for the sensors last read, spread over the time that follows, so that gaps are accounted for.
    """
    program, correction, pieces, weights = frame.program, Correction(frame), frame.program.scratch("pieces"), None
    update = correction.values()
    finish = {frame.length: frame.length * _PIECES, frame.clock: frame.clock - frame.length * _PIECES}
    if riccati:
        weights = frame.declare("weights", "memory", np.zeros((frame.m, frame.m)), (), "R^-1 of the sensors last read")
        W = whitener(frame.sensor_covariance, correction.innovation.used)
        del update[frame.covariance]
        update[weights], finish[weights] = weights + W.T @ W, 0
    begin = frame.scalars("cut", {pieces: _PIECES, frame.length: frame.length / _PIECES})
    advance: list[Operation] = [
        begin,
        repeat(pieces, _PIECES, *_piece(frame, pieces, weights)),
        program.assign("join", finish),
    ]
    return Recursion(advance, [program.assign("update", update, expand=frame.small)])


def _piece(frame: Frame, pieces: Symbol, weights: ca.MX | None) -> tuple[Operation, ...]:
    assign, start = frame.program.assign, _start(frame, weights)
    piece = frame.program.scratches("piece", start)
    doubled = {piece.short: piece.short.twice(), piece.doublings: piece.doublings - 1}
    covariance: ca.MX = frame.covariance
    if frame.system.hybrid:  # F knows nothing of jumps, so the step carries the covariance
        covariance = Transition(frame, frame.at(frame.state, frame.clock), frame.length).propagate(covariance)
    values = predicted(frame, piece.reached, piece.short(covariance))
    return (
        assign("start_piece", {piece: start}, expand=frame.small_step),
        repeat(piece.doublings, _MOST_DOUBLINGS, assign("double", doubled, expand=frame.small)),
        assign("advance", values | {pieces: pieces - 1, frame.clock: frame.clock + frame.length}, expand=frame.small),
    )


def _start(frame: Frame, weights: ca.MX | None) -> _Start:
    x, _, u, p, t = arguments = frame.at(frame.state, frame.clock)
    h, ones = frame.length, ca.DM.ones(frame.n)
    following, z, inaccurate = frame.step.advance(*arguments, h)
    middle = [(x + following) / 2, z, u, p, t + h / 2]
    _, _, F, B = map(ca.densify, right_hand_side(frame.system).jacobians(*middle))
    F = 0 * F if frame.system.hybrid else F
    Q: ca.MX = frame.process_covariance
    Q = (noise_on_states(frame, B[:, frame.noisy_inputs] * frame.dt) if frame.noisy_inputs else Q) / frame.dt

    size = ca.DM(frame.nominal)
    rate = ca.mmax(ca.fabs(F) @ size / size)
    if weights is not None:
        H = keep_rows(ca.diag(weights) > 0, frame.observer.jacobians(*middle)[2])
        G = H.T @ weights @ H / (_PIECES * h)
        rate += ca.sqrt(ca.mmax(ca.fabs(Q) @ (ca.fabs(G) @ size) / size))
    doublings = ca.fmin(ca.ceil(ca.log(ca.fmax(rate * h / _SHORT, 1)) / np.log(2)), _MOST_DOUBLINGS)
    short = h / 2**doublings
    half = add_diagonal(F * (short / 2), ones)
    found = _Map(add_diagonal(short * F @ half, ones), short * half @ Q @ half.T, ca.MX(0, 1))
    if weights is not None:
        found = found._replace(A=found.A - short**2 / 2 * Q @ G, G=short * half.T @ G @ half)
    return _Start(Reached(ca.if_else(all_finite(found.A), following, np.nan), z, inaccurate), found, doublings)


def _conditioned(P: ca.MX, G: ca.MX) -> ca.MX:
    """(P^-1 + G)^-1, also for a singular P."""
    if not G.numel():
        return P
    L = cholesky(P)[0]
    root = cholesky(add_diagonal(L.T @ G @ L, ca.DM.ones(P.size1())))[1] @ L.T
    return root.T @ root
