"""What deserves attention in a fit, in words."""

from collections.abc import Iterator

import numpy as np

from estimators.fitting.search import Search
from estimators.fitting.solving import Outcome
from estimators.fitting.uncertainty import Uncertainty
from flowsheet.common.names import listing

ASSUMPTIONS = (
    "The intervals assume that the model's form is right, that the inputs are exact, that the model is near linear in "
    "the parameters over each interval, and that the residuals are stationary noise, which may be correlated."
)


def notes_on(search: Search, outcome: Outcome, uncertainty: Uncertainty) -> Iterator[str]:
    problem, solution = search.problem, outcome.solution
    if not solution.converged:
        yield "The search stopped at its limit of steps. Fit again from this result, or fit fewer parameters."
    if not outcome.accurate:
        yield "The integration's error is not small beside the residuals. Smooth the model's switches."
    yield from _held(search, outcome)
    vague = [(index < problem.fitted, problem.signals[index].name) for index in np.flatnonzero(uncertainty.vague)]
    if loose := [name for is_parameter, name in vague if is_parameter]:
        yield f"The data rule out the guess of {listing(loose)} but fix no other value. Try other guesses, or starts=."
    if starts := dict.fromkeys(name for is_parameter, name in vague if not is_parameter):
        yield f"The data do not determine the start of {listing(starts)}, which stays near its guess."
    for signal, value, size, free in zip(
        problem.signals[: problem.fitted], solution.values, problem.scale, solution.free, strict=False
    ):
        for side, limit in (("lower", signal.min), ("upper", signal.max)):
            if free and abs(value - limit) < 1e-4 * size:
                yield f"{signal.name!r} ended at its {side} limit of {limit:g}, so its interval is only a guide."
    if uncertainty.widening > 1.5:
        yield (
            f"The residuals are correlated, and the intervals are up to {uncertainty.widening:.2g} times wider for it. "
            "If the model misses something, rather than the plant being disturbed, they may still be too narrow."
        )
    misfit = problem.misfit(solution.values)
    if np.abs(misfit.jumps).max(initial=0.0) * search.tie(solution.sigma, 1.0) > 0.1:
        yield "The segments do not join, so the RMSE flatters the model. Fit again from this result with fewer."
    if search.loss != "squares" and (far := np.abs(misfit.errors) > 4 * solution.sigma[problem.sensor_of]).any():
        yield f"{far.sum()} of {len(far)} readings lie over 4 standard deviations off, and were given little weight."


def _held(search: Search, outcome: Outcome) -> Iterator[str]:
    problem = search.problem

    def label(index: int) -> str:
        name = repr(problem.signals[index].name)
        return name if index < problem.fitted else f"the start of {name}"

    for held in outcome.held:
        signal = problem.signals[held.index]
        kept = f"The data do not determine {signal.name!r}, which stays at {signal.value:g} {signal.unit}".rstrip()
        partners = ", ".join(dict.fromkeys(map(label, held.partners)))
        yield f"{kept}. It trades off against {partners}, so those results rest on it." if partners else f"{kept}."
