"""Pick the cheapest integrator and number of substeps that meet a tolerance."""

import logging
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from flowsheet.common.errors import ModelError, SolverError
from flowsheet.common.names import choose
from flowsheet.common.options import count, positive
from flowsheet.common.sizes import PARTS
from flowsheet.compiler.system import System, column_of
from flowsheet.discrete import schemes
from flowsheet.discrete.exponential import doublings_for
from flowsheet.discrete.step import Step
from flowsheet.discrete.stiffness import RK4_REACH, fastest_rate, long_run
from flowsheet.model.assumptions import broken_at, is_delicate
from flowsheet.model.initial import consistent_start
from flowsheet.model.stepper import Stepper
from flowsheet.model.values import Array

INTEGRATORS = ("auto", "rk4", "radau3", "radau5", "exact")
TOLERANCE = 1e-6

_SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_CHEAP_ENOUGH = 6  # rk4 substeps below which an implicit method cannot win
_LARGEST_EXACT = 20  # states; the exponential is dense
_TRIAL_SAMPLES = 5


def discretize(
    system: System,
    dt: float,
    *,
    integrator: str = "auto",
    substeps: int | None = None,
    tolerance: float = TOLERANCE,
    start: Array | None = None,
) -> Step:
    """The step over `dt`. What is not set is chosen so that one step's error stays within `tolerance`.

    The error is relative to each state's size. It is measured against an adaptive solver on short runs from the model's
    start and from `start`, a vector of states, with the inputs moved towards their limits. An explicit method must also
    stay stable on long runs, since a batch gets stiffer as it goes.
    """
    choose("integrator", integrator, INTEGRATORS)
    substeps = None if substeps is None else count("substeps", substeps)
    PARTS.check(substeps or 0, "One step", "substeps", "Use fewer, or leave `substeps` out.")
    point = None if start is None else tuple(start)
    return _discretize(system, positive("dt", dt), integrator, substeps, positive("tolerance", tolerance), point)


@lru_cache(maxsize=16)  # an estimator and a controller mostly ask for the same step
def _discretize(
    system: System, dt: float, integrator: str, substeps: int | None, tolerance: float, start: tuple[float, ...] | None
) -> Step:
    if system.kind == "discrete":
        return _discrete_step(system, dt, integrator, substeps)
    rate = system.dynamics(*system.symbols())[0]
    if rate.is_zero():
        return Step(system, schemes.constant(system), "exact", 1)
    if integrator == "exact" or (integrator == "auto" and not substeps and rate.numel() <= _LARGEST_EXACT):
        if (matrix := schemes.state_matrix(system)) is not None:
            doublings = doublings_for(matrix(column_of(system.parameters)), dt, column_of(system.states, "nominal"))
            return Step(system, schemes.exact(system, matrix, doublings), "exact", 1)
        if integrator == "exact":
            raise ModelError("integrator='exact' needs a model that is linear in its states. Use 'auto'.")
    if integrator != "auto" and substeps:
        return Step(system, schemes.runge_kutta(system, integrator), integrator, substeps)
    trials = list(_trials(system, dt, start))
    step, error = _search(system, dt, integrator, substeps, tolerance, trials)
    if step.integrator == "rk4" and not substeps:
        runs = [column_of(system.inputs), *_moved_inputs(system, 0.1), *_moved_inputs(system)]
        stiffness = dt * fastest_rate(system, (point for u in runs for point in long_run(system, dt, u)))
        if stiffness > RK4_REACH * step.substeps:
            step, error = _search(system, dt, integrator, substeps, tolerance, trials, stiffness)
    if error > tolerance and not substeps:
        logging.getLogger("flowsheet").warning(
            f"One step of {system.name} over dt = {dt:g} has a relative error of {error:.3g} with {step.substeps} "
            f"substeps of {step.integrator}, above the tolerance of {tolerance:g}. "
            "Smooth the model's switches, shorten dt, or set `tolerance` or `substeps`."
        )
    return step


def _discrete_step(system: System, dt: float, integrator: str, substeps: int | None) -> Step:
    if integrator != "auto" or substeps:
        raise ModelError("A discrete model is not integrated. Leave out `integrator` and `substeps`.")
    samples = dt / (system.sample_time or dt)
    PARTS.check(samples, f"dt = {dt:g}", "samples of the model", "Shorten it, or check the unit of the sample time.")
    if not math.isclose(samples, round(samples), rel_tol=1e-9):
        raise ModelError(f"dt = {dt:g} must be a whole multiple of the model's sample time, {system.sample_time:g}.")
    return Step(system, schemes.difference_equation(system), "exact", round(samples))


@dataclass(frozen=True)
class _Trial:
    arguments: tuple[Array, Array, Array, Array, float]  # x, z, u, p, t
    reached: Array


def _search(
    system: System,
    dt: float,
    integrator: str,
    substeps: int | None,
    tolerance: float,
    trials: list[_Trial],
    stiffness: float = 0.0,
) -> tuple[Step, float]:
    """The best step and its error. `stiffness` is dt over the shortest time constant that rk4 has to follow."""
    if not trials:
        raise ModelError(
            f"Cannot choose an integrator: the model cannot be simulated over dt = {dt:g} from its start. "
            "Run model.simulate to see why, or set both `integrator` and `substeps`."
        )
    # A substep for each time constant leaves room for runs that are stiffer than those tried.
    stable = [number for number in _SUBSTEPS if number >= stiffness]
    automatic = ["radau5"] if system.algebraics or not stable else ["rk4", "radau5"]
    candidates = []
    for name in automatic if integrator == "auto" else [integrator]:
        scheme = schemes.runge_kutta(system, name)
        error_of = _ErrorMeter(system, scheme, dt, trials)
        errors = {}
        numbers = (stable or _SUBSTEPS[-1:]) if name == "rk4" else _SUBSTEPS
        for number in [substeps] if substeps else numbers:
            errors[number] = error_of(number)
            if errors[number] <= tolerance:
                break
        # At a kink no number of substeps may do. Then more than those that come near the best are wasted.
        number = next(number for number, error in errors.items() if error <= max(tolerance, 2 * min(errors.values())))
        candidates.append((max(errors[number], tolerance), Step(system, scheme, name, number)))
        if errors[number] <= tolerance and number <= _CHEAP_ENOUGH:
            break
    error, step = min(candidates, key=lambda candidate: (candidate[0], candidate[1].jacobian_work))
    return step, error


class _ErrorMeter:
    """The largest scaled error over the trials, for a number of substeps."""

    def __init__(self, system: System, scheme: schemes.Scheme, dt: float, trials: list[_Trial]) -> None:
        self._all_trials, self._dt = scheme.advance.map(len(trials)), dt
        self._arguments = [np.column_stack(part) for part in zip(*(trial.arguments for trial in trials), strict=True)]
        self._reached = np.column_stack([trial.reached for trial in trials])
        self._size = np.maximum(np.abs(self._reached), column_of(system.states, "nominal")[:, None])

    def __call__(self, substeps: int) -> float:
        x, z, u, p, t = self._arguments
        h = self._dt / substeps
        for index in range(substeps):
            x, z = self._all_trials(x, z, u, p, t + index * h, h)
        with np.errstate(over="ignore"):
            return float(np.nan_to_num(np.abs(np.array(x) - self._reached) / self._size, nan=np.inf).max())


def _trials(system: System, dt: float, start: tuple[float, ...] | None) -> Iterator[_Trial]:
    """Accurate steps that stand for normal operation. A run ends where it fails, or where the model does not hold."""
    declared, p = column_of(system.inputs), column_of(system.parameters)
    low, high = (column_of(system.states, bound) for bound in ("min", "max"))
    try:
        x, z = consistent_start(system, None, declared, p)
        # Rounding in the solution of a large loop keeps the solver from the last digits.
        plant = Stepper(system, x, z, declared, p, rtol=1e-9 if system.algebraics else 1e-11)
    except SolverError:
        return
    # A start at rest would hide the fast modes.
    nudge = 0.01 * column_of(system.states, "nominal") * np.cos(2.4 * np.arange(x.size))
    nudged = np.where((low < x + nudge) & (x + nudge < high), x + nudge, x)
    runs = [(nudged, declared), *((x, _workable(plant, system, x, z, declared, u)) for u in _moved_inputs(system))]
    for first, u in runs + ([] if start is None else [(np.array(start), declared)]):
        plant.x[:], plant.z[:], plant.u[:], plant.time = first, z, u, 0.0
        for sample in range(_TRIAL_SAMPLES):
            arguments = (plant.x.copy(), plant.z.copy(), u, p, plant.time)
            try:
                plant.advance(dt)
            except SolverError:
                break
            if (sample or u is not declared) and np.any((plant.x < low) | (plant.x > high)):
                break
            yield _Trial(arguments, plant.x.copy())
            if u is not declared and is_delicate(system) and broken_at(system, plant.point):
                break


def _workable(plant: Stepper, system: System, x: Array, z: Array, declared: Array, moved: Array) -> Array:
    """`moved`, or a part of the way there if the model does not hold at it, as with more reflux than boil-up."""
    if not is_delicate(system):
        return moved
    for share in 0.5 ** np.arange(5):
        plant.x[:], plant.z[:], plant.u[:] = x, z, declared + share * (moved - declared)
        with suppress(SolverError):
            plant.settle()
            if not broken_at(system, plant.point):
                break
    return plant.u.copy()


def _moved_inputs(system: System, share: float = 0.5) -> list[Array]:
    """By `share` of the way to the limits, or of 40 % where there are none: all down, all up, and alternately."""
    value, size = column_of(system.inputs), column_of(system.inputs, "nominal")
    low, high = (column_of(system.inputs, bound) for bound in ("min", "max"))
    ranged = np.isfinite(low) & np.isfinite(high)
    down = np.where(
        ranged, (1 - share) * value + share * np.nan_to_num(low), np.maximum(value - 0.4 * share * size, low)
    )
    up = np.where(
        ranged, (1 - share) * value + share * np.nan_to_num(high), np.minimum(value + 0.4 * share * size, high)
    )
    return [down, up, np.where(np.arange(value.size) % 2, down, up)][: 2 * value.size]
