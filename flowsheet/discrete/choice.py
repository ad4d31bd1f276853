"""The step that a model and the user's options call for. Nothing is tried beforehand: each step checks itself."""

import math
from functools import lru_cache

from flowsheet.common.errors import ModelError
from flowsheet.common.names import choose
from flowsheet.common.options import count, positive
from flowsheet.common.sizes import PARTS
from flowsheet.compiler.system import System
from flowsheet.discrete import schemes
from flowsheet.discrete.adaptive import AdaptiveStep
from flowsheet.discrete.fixed import FixedStep
from flowsheet.discrete.jumps import located

INTEGRATORS = ("auto", "rk4", "radau3", "radau5", "exact")
TOLERANCE = 1e-6

_LARGEST_EXACT = 20  # states; the exponential is dense


def discretize(
    system: System, dt: float, *, integrator: str = "auto", substeps: int | None = None, tolerance: float = TOLERANCE
) -> FixedStep | AdaptiveStep:
    """The step over `dt`. What is not set is found at each call, so that the error stays within `tolerance`."""
    choose("integrator", integrator, INTEGRATORS)
    substeps = None if substeps is None else count("substeps", substeps)
    PARTS.check(substeps or 0, "One step", "substeps", "Use fewer, or leave `substeps` out.")
    dt, tolerance = positive("dt", dt), positive("tolerance", tolerance)
    if system.kind != "discrete":
        return _continuous_step(system, integrator, substeps, tolerance)
    if integrator != "auto" or substeps:
        raise ModelError("A discrete model is not integrated. Leave out `integrator` and `substeps`.")
    return FixedStep(system, schemes.difference_equation(system), samples_in(system, dt))


def samples_in(system: System, dt: float) -> int:
    """How many samples of a discrete model make `dt`."""
    samples = dt / (system.sample_time or dt)
    PARTS.check(samples, f"dt = {dt:g}", "samples of the model", "Shorten it, or check the unit of the sample time.")
    if not math.isclose(samples, round(samples), rel_tol=1e-9):
        raise ModelError(f"dt = {dt:g} must be a whole multiple of the model's sample time, {system.sample_time:g}.")
    return round(samples)


@lru_cache(maxsize=16)  # an estimator and a controller mostly ask for the same step
def _continuous_step(
    system: System, integrator: str, substeps: int | None, tolerance: float
) -> FixedStep | AdaptiveStep:
    assert not system.delays, "a step needs the sampled form"
    rate = system.dynamics(*system.symbols())[0]
    if system.hybrid or located(system).any():
        if integrator == "exact":
            raise ModelError("integrator='exact' needs a linear model with no events, dead times or timed switches.")
    elif rate.is_zero():
        return FixedStep(system, schemes.constant(system), 1)
    elif integrator == "exact" or (integrator == "auto" and not substeps and rate.numel() <= _LARGEST_EXACT):
        if (matrix := schemes.state_matrix(system)) is not None:
            return FixedStep(system, schemes.exact(system, matrix), 1)
        if integrator == "exact":
            raise ModelError("integrator='exact' needs a model that is linear in its states. Use 'auto'.")
    elif integrator != "auto" and substeps:
        return FixedStep(system, schemes.runge_kutta(system, integrator, integrator == "rk4"), substeps)
    automatic = ["radau5"] if system.algebraics else ["rk4", "radau5"]
    return AdaptiveStep(system, automatic if integrator == "auto" else [integrator], tolerance, substeps)
