"""The two filters whose covariance follows a differential equation, P' = F P + P F' + Q - P G P.

With F, Q and G held, its solution over any time is a map P -> Q + A (P^-1 + G)^-1 A', and two such maps make another.
So a very short time is doubled up to the whole, which is stable however stiff the model and however precise the
sensors, and keeps P positive semi-definite. F is held at the middle of each of a few pieces of the interval.
"""

import casadi as ca
import numpy as np

from estimators.algebra import add_diagonal, cholesky, keep_rows
from estimators.frame import Frame, Recursion
from estimators.gaussian import Correction, noise_on_states, predicted, whitener
from flowsheet.discrete.algebraic import right_hand_side
from flowsheet.online.guards import all_finite
from flowsheet.runtime.program import Operation, Repeat

_PIECES = 4
_SHORT = 1e-4  # the first time, against the fastest rate; its map has a relative error of the square of this
_MOST_DOUBLINGS = 80


def continuous(frame: Frame, *, riccati: bool) -> Recursion:
    """Row CtEKF with `riccati`, and otherwise row EKF, in which G is zero.

    G is H' R^-1 H for the sensors last read, spread over the time that follows, so that gaps are accounted for.
    """
    program, correction = frame.program, Correction(frame)
    update = correction.values()
    restart = {"pieces": _PIECES, "length": frame["length"] / _PIECES}
    finish = {"length": frame["length"] * _PIECES, "clock": frame["clock"] - frame["length"] * _PIECES}
    if riccati:
        weights = frame.declare("weights", "memory", np.zeros((frame.m, frame.m)), (), "R^-1 of the sensors last read")
        W = whitener(frame["sensor_covariance"], correction.innovation.used)
        del update["covariance"]
        update["weights"], finish["weights"] = weights + W.T @ W, ca.MX.zeros(weights.shape)
    begin = frame.scalars("cut", restart)
    advance: list[Operation] = [
        begin,
        Repeat("pieces", _PIECES, _piece(frame, riccati)),
        program.assign("join", finish),
    ]
    return Recursion(advance, [program.assign("update", update, expand=frame.small)])


def _piece(frame: Frame, riccati: bool) -> tuple[Operation, ...]:
    program = frame.program
    start = program.assign("start_piece", _short_map(frame, riccati), expand=frame.small_step)
    A, Q, G = frame["map_a"], frame["map_q"], frame["map_g"] if riccati else None
    inner = _conditioned(Q, G)
    doubled = {"doublings": frame["doublings"] - 1, "map_q": Q + A @ inner @ A.T, "map_a": A @ A}
    if G is not None:
        damped = A - inner @ (G @ A)
        doubled |= {"map_a": A @ damped, "map_g": G + A.T @ G @ damped}
    covariance = Q + A @ _conditioned(frame["covariance"], G) @ A.T
    values = predicted(frame, frame["piece_state"], frame["piece_algebraics"], covariance)
    values |= {"pieces": frame["pieces"] - 1, "clock": frame["clock"] + frame["length"]}
    double = program.assign("double", doubled, expand=frame.small)
    return start, Repeat("doublings", _MOST_DOUBLINGS, (double,)), program.assign("advance", values, expand=frame.small)


def _short_map(frame: Frame, riccati: bool) -> dict[str, ca.MX]:
    """The state at the end of the piece, the map over a short time, and how often that must be doubled."""
    x, _, u, p, t = arguments = frame.at(frame["state"], "clock")
    h, ones = frame["length"], ca.DM.ones(frame.n)
    following, z = frame.step.advance(*arguments, h)
    middle = [(x + following) / 2, z, u, p, t + h / 2]
    _, _, F, B = map(ca.densify, right_hand_side(frame.system).jacobians(*middle))
    Q = frame["process_covariance"]
    Q = (noise_on_states(frame, B[:, frame.noisy_inputs] * frame.dt) if frame.noisy_inputs else Q) / frame.dt

    size = ca.DM(frame.nominal)
    rate = ca.mmax(ca.fabs(F) @ size / size)
    if riccati:
        H = keep_rows(ca.diag(frame["weights"]) > 0, frame.observer.jacobians(*middle)[2])
        G = H.T @ frame["weights"] @ H / (_PIECES * h)
        rate += ca.sqrt(ca.mmax(ca.fabs(Q) @ (ca.fabs(G) @ size) / size))
    doublings = ca.fmin(ca.ceil(ca.log(ca.fmax(rate * h / _SHORT, 1)) / np.log(2)), _MOST_DOUBLINGS)
    short = h / 2**doublings
    half = add_diagonal(F * (short / 2), ones)
    values = {"map_a": add_diagonal(short * F @ half, ones), "map_q": short * half @ Q @ half.T}
    if riccati:
        values |= {"map_a": values["map_a"] - short**2 / 2 * Q @ G, "map_g": short * half.T @ G @ half}
    following = ca.if_else(all_finite(values["map_a"]), following, np.nan)
    return values | {"piece_state": following, "piece_algebraics": z, "doublings": doublings}


def _conditioned(P: ca.MX, G: ca.MX | None) -> ca.MX:
    """(P^-1 + G)^-1, also for a singular P."""
    if G is None:
        return P
    L = cholesky(P)[0]
    root = cholesky(add_diagonal(L.T @ G @ L, ca.DM.ones(P.size1())))[1] @ L.T
    return root.T @ root
