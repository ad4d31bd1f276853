"""Goldmann's sequential least squares."""

from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import casadi as ca
import numpy as np

from estimators.algebra import add_diagonal, any_of, cholesky, covariance_from, diagonal, keep_rows
from estimators.filter import Filter, Options
from estimators.frame import Frame, Recursion
from estimators.gaussian import Correction, Values, whitener
from flowsheet.common.errors import ModelError
from flowsheet.common.options import count
from flowsheet.compiler.system import names_of
from flowsheet.model.model import Model
from flowsheet.model.values import Array, number
from flowsheet.online.estimate import Verdict
from flowsheet.online.guards import all_finite
from flowsheet.online.noise import Covariance, read_noise
from flowsheet.online.status import Status
from flowsheet.program.operations import Operation, repeat, when
from flowsheet.program.slots import one_by_one

_UNKNOWN = 1e6  # nominal sizes: the standard deviation reported for a state that nothing has determined yet
_EXACT = 1e-8  # of a state's nominal size, and of its variance
_SETTLED = 1e-9  # of each state's nominal size
_FALSE_ALARM = 1e-4  # the chance, at most, that one sample reports a model error where there is none


class LeastSquaresFilter(Filter):
    """Sequential least squares in information form: the algorithms of section 3.3.2 in Goldmann (1969).

        x = f(x),   P^-1 = A^-T P^-1 A^-1,   P^-1 = c P^-1 + H' R^-1 H,   x = x + P H' R^-1 (y - h(x))

    It is meant for constants seen through a steady-state model, such as flows, biases and drifts, and has no process
    noise. A state that `initial_std` leaves out has no prior: its `initial` is only a guess. With events or
    delayed states it has `EKF`'s.

    The memory grows without end, unless one of these limits it:
    forgetting: the factor c, from 0 to 1, on the weight of all earlier samples. With 0 each is reconciled on its own.
    horizon:    the memory oscillates between this many samples and twice as many.

    With a limited memory the growing one is kept too, and the status is "model_mismatch" while the two estimates
    differ by more than noise explains. `iterations` limits the linearisations of each sample; Goldmann takes one. The
    other keywords are those of `EKF`.
    """

    _has_process_noise = False

    def __init__(
        self,
        model: Model,
        dt: Any,
        *,
        forgetting: float = 1.0,
        horizon: int | None = None,
        iterations: int = 20,
        **options: Unpack[Options],
    ) -> None:
        self._forgetting = number(forgetting, "", "forgetting")
        self._horizon = None if horizon is None else count("horizon", horizon)
        self._iterations = count("iterations", iterations)
        self._initial_std = options.get("initial_std")
        if not 0 <= self._forgetting <= 1:
            raise ModelError(f"forgetting must be from 0 to 1, got {forgetting!r}.")
        if self._horizon and self._forgetting < 1:
            raise ModelError("Limit the memory by forgetting or by horizon, not by both.")
        if options.get("process_noise") is not None:
            raise ModelError("LeastSquaresFilter has no process noise. Limit its memory by forgetting or horizon.")
        super().__init__(model, dt, **options)

    def _recursion(self, frame: Frame) -> Recursion:
        prior, covariance = self._prior(frame)
        frame.watch.credit = self._forgetting**0.5
        frame.covariance.slot.view(frame.program.start)[:] = covariance
        kept = _Sums.declare(frame, "kept", prior)
        growing = _Sums.declare(frame, "growing", prior) if self._horizon or self._forgetting < 1 else None
        memories = _Memories(kept, growing, _Sums.declare(frame, "recent", prior) if self._horizon else None)
        return Recursion(
            [frame.program.assign("advance", _advanced(frame, memories))], self._correction(frame, memories)
        )

    def _prior(self, frame: Frame) -> tuple[Array, Array]:
        """The first information, and the covariance to report with it."""
        states = names_of(frame.system.states)
        given = read_noise(frame.system, self._initial_std, "initial_std", states)
        del self._initial_std
        try:
            inverse = np.linalg.inv(np.linalg.cholesky(given.matrix))
        except np.linalg.LinAlgError:
            raise ModelError("initial_std must be above zero: the information form has no exact values.") from None
        information = Covariance(given.names, inverse.T @ inverse).over(states, np.zeros((frame.n, frame.n)))
        covariance = given.over(states, np.diag((_UNKNOWN * frame.nominal) ** 2))
        if not frame.system.events:
            return information, covariance
        return ca.evalf(_inverse(frame, ca.MX(ca.DM(frame.prior.covariance)))).full(), frame.prior.covariance

    def _correction(self, frame: Frame, memories: "_Memories") -> list[Operation]:
        program, judged = frame.program, Correction(frame).innovation
        trial, sampled, unsettled = (
            program.scratch("trial", frame.state),
            program.scratch("sampled"),
            program.scratch("unsettled"),
        )
        first = {trial: frame.state, sampled: any_of(judged.used), unsettled: 1}
        judge = program.assign("judge", judged.results | first, expand=frame.small)

        # The new sample, linearised at `trial`, as sums about the present state.
        expected, z, H, _ = frame.observer.jacobians(*frame.at(trial))
        used, ahead = frame.verdicts == int(Verdict.USED), trial - frame.state
        W = whitener(frame.sensor_covariance, used)
        G = W @ keep_rows(used, H)
        sums = _Sums(G.T @ G, G.T @ (W @ ca.if_else(used, frame.readings - expected, 0) + G @ ahead))
        step, good = memories.kept.weighted(self._forgetting).plus(sums).solve(frame)[0], all_finite(*sums)
        sample = program.scratches("sample", sums)
        values = {
            trial: frame.state + ca.if_else(good, step, ahead / 2),
            unsettled: ca.logic_or(1 - good, any_of(ca.fabs(step - ahead) > _SETTLED * frame.nominal)),
            frame.algebraics: frame.guess(all_finite(z), z),
            sample: sums,
        }
        iterate = program.assign("iterate", values, expand=frame.small)
        absorb = program.assign("absorb", self._absorbed(frame, memories, sample), expand=frame.small)
        return [judge, when(sampled, repeat(unsettled, self._iterations, iterate), absorb)]

    def _absorbed(self, frame: Frame, old: "_Memories", sample: "_Sums") -> Values:
        """Add the sample to every memory, and move the estimate to the least squares of the kept one."""
        new, values = old._replace(kept=old.kept.weighted(self._forgetting)).each(lambda sums: sums.plus(sample)), {}
        if self._horizon and new.recent:
            # Keeping the recent sums apart equals the subtraction in equation 3.33, without its cancellation.
            samples = frame.declare("samples", "memory", 0.0, (), "since the memory was last cut")
            cut = samples + 1 >= self._horizon
            new = new._replace(kept=new.recent.where(cut, new.kept), recent=new.recent.weighted(1 - cut))
            values[samples] = (samples + 1) * (1 - cut)
        step, covariance = new.kept.solve(frame)
        values |= {frame.state: frame.state + step, frame.covariance: covariance}
        values |= old.set_to(new.each(lambda sums: sums.about(step)))
        status = frame.status
        if new.growing:
            from scipy.special import chdtri

            gap = new.growing.solve(frame)[0] - step
            far = ca.dot(gap, new.kept.matrix @ gap) > float(chdtri(frame.n, _FALSE_ALARM))
            status = frame.flag(far, Status.MODEL_MISMATCH)
        return _unless_failed(frame, values, status)

    def _settings(self) -> dict[str, Any]:
        return {"forgetting": self._forgetting, "horizon": self._horizon}


class _Sums(NamedTuple):
    """The normal equations, matrix @ step = vector, for the step from the present state to the least squares."""

    matrix: ca.MX
    vector: ca.MX

    @staticmethod
    def declare(frame: Frame, name: str, prior: Array) -> "_Sums":
        matrix = frame.declare(f"{name}_matrix", "memory", prior, (), "information")
        return _Sums(matrix, frame.declare(f"{name}_vector", "memory", np.zeros(frame.n), (), "information"))

    def plus(self, other: "_Sums") -> "_Sums":
        return _Sums(self.matrix + other.matrix, self.vector + other.vector)

    def weighted(self, weight: ca.MX | float) -> "_Sums":
        return _Sums(weight * self.matrix, weight * self.vector)

    def where(self, condition: ca.MX, other: "_Sums") -> "_Sums":
        return _Sums(ca.if_else(condition, self.matrix, other.matrix), ca.if_else(condition, self.vector, other.vector))

    def about(self, step: ca.MX) -> "_Sums":
        """The same sums, once the state has taken `step`."""
        return _Sums(self.matrix, self.vector - self.matrix @ step)

    def solve(self, frame: Frame) -> tuple[ca.MX, ca.MX]:
        """The step and its covariance. What the data leave open does not move, and has a huge variance."""
        floor = 1e-12 * diagonal(self.matrix) + ca.DM((_UNKNOWN * frame.nominal) ** -2.0)
        root = cholesky(add_diagonal(self.matrix, floor))[1]
        step = root.T @ (root @ self.vector)
        return step + root.T @ (root @ (self.vector - self.matrix @ step)), covariance_from(root.T @ root)


class _Memories(NamedTuple):
    kept: _Sums  # the estimate's
    growing: _Sums | None  # of all samples, if the kept one is limited
    recent: _Sums | None  # since the kept one was last cut, if it oscillates

    def each(self, change: Callable[[_Sums], _Sums]) -> "_Memories":
        return _Memories(change(self.kept), self.growing and change(self.growing), self.recent and change(self.recent))

    def set_to(self, new: "_Memories") -> Values:
        return dict(one_by_one({ours: theirs for ours, theirs in zip(self, new, strict=True) if ours}))


def _advanced(frame: Frame, memories: _Memories) -> Values:
    x, z, inaccurate, A, _ = frame.step.jacobians(*frame.at(frame.state, frame.clock), frame.length)
    if frame.system.events:
        new = memories.each(lambda old: _forwards(frame, A, *old.solve(frame)))
    else:
        size = ca.DM(np.outer(frame.nominal, 1 / frame.nominal))
        back = size * ca.solve(A / size, ca.MX(ca.DM(np.eye(frame.n))), "qr", {"eps": 0.0})
        new = memories.each(lambda old: _Sums(back.T @ old.matrix @ back, back.T @ old.vector))
    values = {frame.state: x, frame.algebraics: z, frame.covariance: new.kept.solve(frame)[1]}
    return _unless_failed(frame, values | memories.set_to(new), frame.flag(inaccurate, Status.INACCURATE))


def _forwards(frame: Frame, A: ca.MX, step: ca.MX, covariance: ca.MX) -> _Sums:
    """The sums after a step that cannot be run backwards, as an event's cannot."""
    matrix = _inverse(frame, A @ covariance @ A.T)
    return _Sums(matrix, matrix @ (A @ step))


def _inverse(frame: Frame, covariance: ca.MX) -> ca.MX:
    """What is known exactly gets a great weight."""
    root = cholesky(add_diagonal(covariance, _EXACT * diagonal(covariance) + ca.DM((_EXACT * frame.nominal) ** 2)))[1]
    return root.T @ root


def _unless_failed(frame: Frame, values: Values, status: ca.MX) -> Values:
    good = all_finite(*values.values())
    kept = {symbol: ca.if_else(good, value, symbol) for symbol, value in values.items()}
    kept[frame.state] = ca.if_else(good, values[frame.state], frame.inside(frame.state))
    return kept | {frame.status: frame.flag(1 - good, Status.MODEL_FAILED, status)}
