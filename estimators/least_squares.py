"""Goldmann's sequential least squares."""

from dataclasses import dataclass
from typing import Any, Unpack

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
from flowsheet.runtime.program import Operation, Repeat

_UNKNOWN = 1e6  # nominal sizes: the standard deviation reported for a state that nothing has determined yet
_SETTLED = 1e-9  # of each state's nominal size
_FALSE_ALARM = 1e-4  # the chance, at most, that one sample reports a model error where there is none


class LeastSquaresFilter(Filter):
    """Sequential least squares in information form: the algorithms of section 3.3.2 in Goldmann (1969).

        x = f(x),   P^-1 = A^-T P^-1 A^-1,   P^-1 = c P^-1 + H' R^-1 H,   x = x + P H' R^-1 (y - h(x))

    It is meant for constants seen through a steady-state model, such as flows, biases and drifts, and has no process
    noise. A state that `initial_std` leaves out has no prior: its `initial` is only a guess.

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
        names = (
            ["kept"] + ["growing"] * (bool(self._horizon) or self._forgetting < 1) + ["recent"] * bool(self._horizon)
        )
        prior, covariance = self._prior(frame)
        frame.program.views(frame.program.start)["covariance"][:] = covariance
        sums = {name: _Sums.declare(frame, name, prior) for name in names}
        advance = frame.program.assign("advance", _advanced(frame, sums))
        return Recursion([advance], self._correction(frame, sums))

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
        return information, given.over(states, np.diag((_UNKNOWN * frame.nominal) ** 2))

    def _correction(self, frame: Frame, sums: dict[str, "_Sums"]) -> list[Operation]:
        program = frame.program
        judged = Correction(frame).innovation
        first = {"trial": frame["state"], "sampled": any_of(judged.used), "unsettled": 1}
        judge = program.assign("judge", judged.results | first, expand=frame.small)

        # The new sample, linearised at `trial`, as sums about the present state.
        expected, z, H, _ = frame.observer.jacobians(*frame.at(frame["trial"]))
        used, ahead = frame["verdicts"] == int(Verdict.USED), frame["trial"] - frame["state"]
        W = whitener(frame["sensor_covariance"], used)
        G = W @ keep_rows(used, H)
        sample = _Sums(G.T @ G, G.T @ (W @ ca.if_else(used, frame["readings"] - expected, 0) + G @ ahead))
        kept = sums["kept"].weighted(self._forgetting) + sample
        step, good = kept.solve(frame)[0], all_finite(sample.matrix, sample.vector)
        trial = {
            "trial": frame["state"] + ca.if_else(good, step, ahead / 2),
            "unsettled": ca.logic_or(1 - good, any_of(ca.fabs(step - ahead) > _SETTLED * frame.nominal)),
            "algebraics": frame.guess(all_finite(z), z),
        }
        iterate = program.assign("iterate", trial | sample.values("sample"), expand=frame.small)
        absorb = program.assign("absorb", self._absorbed(frame, sums), expand=frame.small)
        return [judge, Repeat("sampled", 1, (Repeat("unsettled", self._iterations, (iterate,)), absorb))]

    def _absorbed(self, frame: Frame, sums: dict[str, "_Sums"]) -> Values:
        """Add the sample to every memory, and move the estimate to the least squares of the kept one."""
        sample = _Sums(frame["sample_matrix"], frame["sample_vector"])
        new = {name: old.weighted(self._forgetting if name == "kept" else 1) + sample for name, old in sums.items()}
        values = {}
        if self._horizon:
            # Keeping the recent sums apart equals the subtraction in equation 3.33, without its cancellation.
            samples = frame.declare("samples", "memory", 0.0, (), "since the memory was last cut") + 1
            cut = samples >= self._horizon
            new |= {"kept": new["recent"].where(cut, new["kept"]), "recent": new["recent"].weighted(1 - cut)}
            values["samples"] = samples * (1 - cut)
        step, covariance = new["kept"].solve(frame)
        values |= {"state": frame["state"] + step, "covariance": covariance}
        for name, one in new.items():
            values |= one.about(step).values(name)
        status = frame["status"]
        if "growing" in new:
            from scipy.special import chdtri

            gap = new["growing"].solve(frame)[0] - step
            far = ca.dot(gap, new["kept"].matrix @ gap) > float(chdtri(frame.n, _FALSE_ALARM))
            status = frame.flag(far, Status.MODEL_MISMATCH)
        return _unless_failed(frame, values, status)

    def _settings(self) -> dict[str, Any]:
        return {"forgetting": self._forgetting, "horizon": self._horizon}


@dataclass(frozen=True)
class _Sums:
    """The normal equations, matrix @ step = vector, for the step from the present state to the least squares."""

    matrix: ca.MX
    vector: ca.MX

    @staticmethod
    def declare(frame: Frame, name: str, prior: Array) -> "_Sums":
        matrix = frame.declare(f"{name}_matrix", "memory", prior, (), "information")
        return _Sums(matrix, frame.declare(f"{name}_vector", "memory", np.zeros(frame.n), (), "information"))

    def values(self, name: str) -> Values:
        return {f"{name}_matrix": self.matrix, f"{name}_vector": self.vector}

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(self.matrix + other.matrix, self.vector + other.vector)

    def weighted(self, weight: Any) -> "_Sums":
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


def _advanced(frame: Frame, sums: dict[str, _Sums]) -> Values:
    x, z, A, _ = frame.step.jacobians(*frame.at(frame["state"], "clock"), frame["length"])
    size = ca.DM(np.outer(frame.nominal, 1 / frame.nominal))
    back = size * ca.solve(A / size, ca.MX(ca.DM(np.eye(frame.n))), "qr", {"eps": 0.0})
    new = {name: _Sums(back.T @ old.matrix @ back, back.T @ old.vector) for name, old in sums.items()}
    values = {"state": x, "algebraics": z, "covariance": new["kept"].solve(frame)[1]}
    for name, one in new.items():
        values |= one.values(name)
    return _unless_failed(frame, values, frame["status"])


def _unless_failed(frame: Frame, values: Values, status: ca.MX) -> Values:
    good = all_finite(*values.values())
    kept = {name: ca.if_else(good, value, frame[name]) for name, value in values.items()}
    kept["state"] = ca.if_else(good, values["state"], frame.inside(frame["state"]))
    return kept | {"status": frame.flag(1 - good, Status.MODEL_FAILED, status)}
