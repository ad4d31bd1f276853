"""The Rauch-Tung-Striebel smoother."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import casadi as ca
import numpy as np

from estimators.algebra import cholesky, covariance_from
from estimators.filter import Filter, Options
from estimators.frame import Frame, Recursion
from estimators.gaussian import Correction, Transition, predicted
from flowsheet.model.model import Model
from flowsheet.model.values import Array
from flowsheet.online.guards import all_finite
from flowsheet.online.rows import Rows, record_of
from flowsheet.records.record import Record


class Smoother:
    """The extended Rauch-Tung-Striebel smoother: each row's estimate from the whole record, later rows too.

        J = P A' (A P A' + Q)^-1,   x = x + J (x_next - f(x)),   P = P + J (P_next - A P A' - Q) J'

    It takes the keywords of `EKF`, whose pass it follows backwards.
    """

    def __init__(self, model: Model, dt: Any, **options: Unpack[Options]) -> None:
        self._forward = _Forward(model, dt, **options)

    def run(self, record: Record, *, columns: Mapping[str, str] | None = None, variables: Sequence[str] = ()) -> Record:
        """As `EKF.run`, with smoothed estimates. The innovations and the status are those of the forward pass."""
        forward = self._forward
        layout, slot, rows = forward._layout, forward.link.slot, Rows(forward, record, columns)
        width, link = layout.span.stop - layout.span.start, slot.offset - layout.span.start
        passed = rows.pieces(slice(layout.span.start, slot.span.stop))
        blocks = [(block[:, :width].copy(), block[:, link:].copy()) for block in passed]
        estimate = np.r_[layout.parts.state, layout.parts.covariance]
        sweep = _Sweep(len(layout.whole.states))
        for pieces, links in reversed(blocks):
            pieces[:, estimate] = sweep.over(pieces[:, estimate], links)
        return record_of(layout, rows, (pieces for pieces, _ in blocks), variables)


def backward_gain(cross: ca.MX, predicted_covariance: ca.MX) -> tuple[ca.MX, ca.MX]:
    """J, from A P and A P A' + Q; and the part of P that the next state explains, J (A P A' + Q) J'."""
    W = cholesky(predicted_covariance)[1]
    half = (W @ cross).T
    return half @ W, half @ half.T


class _Forward(Filter):
    """An EKF that leaves in `link` what ties each row to the one before: the prediction, its covariance, and A P."""

    def _recursion(self, frame: Frame) -> Recursion:
        n, P = frame.n, frame.covariance
        self.link = frame.declare("link", "result", np.zeros((n, 2 * n + 1)), (), "")
        cross = frame.declare("cross", "memory", frame.prior.covariance, (), "")
        model = Transition(frame, frame.at(frame.state, frame.clock), frame.length)
        covariance = model.propagate(P) + model.noise()
        advance = predicted(frame, model.reached, covariance)
        advance[cross] = ca.if_else(all_finite(*model.reached, covariance), model.apply(cross), 0)
        update = Correction(frame).values()
        update |= {self.link: ca.horzcat(frame.state, P, cross), cross: update[frame.covariance]}
        return frame.recursion(advance, update)


class _Sweep:
    """The backward pass. It starts from a link of zeros, which leaves the last row as it is."""

    def __init__(self, n: int) -> None:
        self._following, self._own, self._new = np.zeros((3, n * (n + 1)))
        self._link = np.zeros(n * (2 * n + 1))
        arrays = (self._following, self._own, self._link)
        symbols = [ca.MX.sym("part", array.size) for array in arrays]
        following, own, link = (ca.reshape(symbol, n, -1) for symbol in symbols)
        J, explained = backward_gain(link[:, n + 1 :], link[:, 1 : n + 1])
        state = own[:, 0] + J @ (following[:, 0] - link[:, 0])
        covariance = covariance_from(own[:, 1:] - explained + J @ following[:, 1:] @ J.T)
        self._buffer, self._evaluate = ca.Function("smooth", symbols, [ca.veccat(state, covariance)]).buffer()
        for index, array in enumerate(arrays):
            self._buffer.set_arg(index, array.data)
        self._buffer.set_res(0, self._new.data)

    def over(self, estimates: Array, links: Array) -> Array:
        """Smooth in place the rows that come before those smoothed so far."""
        for row in reversed(range(len(estimates))):
            self._own[:] = estimates[row]
            self._evaluate()
            self._following[:] = estimates[row] = self._new
            self._link[:] = links[row]
        return estimates
