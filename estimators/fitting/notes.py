"""What deserves attention in a fit, in words."""

from collections.abc import Iterator

import numpy as np

from estimators.fitting.search import Search
from estimators.fitting.solving import Outcome
from estimators.fitting.uncertainty import Uncertainty
from flowsheet.common.names import listing
from flowsheet.model.values import Array

_FEWEST_READINGS = 20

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
    yield from _on_sensors(search, solution.values, misfit.errors)


def _on_sensors(search: Search, values: Array, errors: Array) -> Iterator[str]:
    """Fitted biases, and the spikes and offsets that the fit has no term for."""
    problem = search.problem
    for number, name in enumerate(problem.sensors):
        for row, state in enumerate(problem.simulator.system.states):
            if state.name == f"{name}.bias":
                found = ", ".join(f"{values[first][row]:.3g}" for first in problem.first_states)
                yield f"The bias of {name!r} comes out as {found} {state.unit}".rstrip() + "."
        own, readings = (array[problem.sensor_of == number] for array in (-errors, problem.readings))
        if len(own) < _FEWEST_READINGS:
            continue
        offset = np.median(own)
        distance = np.abs(own - offset)
        # The floor keeps the rounding errors of an exact fit from counting.
        scatter = max(1.48 * np.median(distance), 1e-3 * np.std(readings), 1e-6 * np.abs(readings).max())
        spikes = distance > 10 * scatter
        if search.loss == "squares" and np.sum(distance[spikes] ** 2) > np.sum(distance[~spikes] ** 2):
            yield (
                f"Most of the error of {name!r} is in {spikes.sum()} of its {len(own)} readings, which pull the fit. "
                "If they are spikes, fit with loss='huber'."
            )
        if abs(offset) > 2 * scatter:
            size = f"{abs(offset):.2g} {problem.simulator.system.signal(name).unit}".rstrip()
            yield (
                f"{name!r} reads {size} {'above' if offset > 0 else 'below'} the fitted model throughout, which can "
                f"put the parameters outside their intervals. If the sensor is biased, fit augment(bias=[{name!r}])."
            )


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
