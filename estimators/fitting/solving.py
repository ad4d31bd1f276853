"""The course of a fit: search, check the integration, and hold back what the data do not determine."""

from dataclasses import dataclass

import numpy as np

from estimators.fitting.search import Search, Solution, scattered_starts
from estimators.fitting.shooting import Shooting
from estimators.fitting.uncertainty import Held, hold_undetermined
from flowsheet import Model, Record, SolverError
from flowsheet.compiler.system import names_of

_REFINEMENTS = 3


@dataclass(frozen=True)
class Outcome:
    solution: Solution
    held: list[Held]
    accurate: bool  # whether the integration's error is small beside the residuals


def solve(search: Search, starts: int = 1, seed: int = 0) -> Outcome:
    """The best solution from `starts` first guesses."""
    problem = search.problem
    guesses = scattered_starts(problem, starts, seed)
    _make_runnable(problem, guesses)
    if starts > 1:
        rough = min((search.solve(guess, problem.free, rough=True) for guess in guesses), key=lambda s: s.merit)
        solution = search.solve(rough.values, problem.free, warm=True)
    else:
        solution = search.solve(problem.prior, problem.free)
    for _ in range(_REFINEMENTS):
        if accurate := not _refine(search, solution):
            break
        solution = search.solve(solution.values, solution.free, warm=True)
    if not np.isfinite(solution.merit):
        raise _failure(problem, solution.values)
    return Outcome(*hold_undetermined(search, solution), accurate)


def _make_runnable(problem: Shooting, guesses: list[np.ndarray]) -> None:
    """Integrate more strictly if that is what it takes to get through the records from one of the guesses."""
    for attempt in range(_REFINEMENTS):
        if any(problem.misfit(guess).finite for guess in guesses):
            return
        if (finer := problem.simulator.refined) is None or (attempt == 1 and _diagnosis(problem, guesses[0])):
            break
        problem.simulator = finer
    raise _failure(problem, guesses[0])


def _refine(search: Search, solution: Solution) -> bool:
    """Integrate more strictly if that changes the outputs by a noticeable part of the residuals.

    A dead time that has outgrown its line first gets a longer one.
    """
    problem = search.problem
    if longer := problem.simulator.roomier(solution.values[: problem.fitted]):
        problem.simulator = longer
        return True
    coarse, before = problem.simulator, problem.misfit(solution.values).errors
    if (finer := coarse.refined) is None:
        return False
    problem.simulator = finer
    change = problem.misfit(solution.values).errors - before
    allowed = np.maximum(0.01 * solution.sigma, 1e-7 * search.sizes)[problem.sensor_of]
    with np.errstate(over="ignore"):
        if np.mean((change / allowed) ** 2) <= 1:
            problem.simulator = coarse
    return problem.simulator is finer


def _diagnosis(problem: Shooting, values: np.ndarray) -> str | None:
    """Why an accurate simulation of the records fails, if it does."""
    system = problem.simulator.system
    names = names_of(system.inputs)
    for experiment, first in zip(problem.experiments, problem.first_states, strict=True):
        theta = np.tile(values[: problem.fitted], (len(experiment.time), 1))
        columns = dict(zip(names, np.hstack([experiment.inputs, theta]).T, strict=True))
        inputs = Record(experiment.time, columns, time_unit=system.time_unit) if names else None
        start = dict(zip(names_of(system.states), values[first], strict=True))
        try:
            Model(system).simulate(experiment.time, inputs=inputs, initial=start)
        except SolverError as error:
            return str(error)
    return None


def _failure(problem: Shooting, values: np.ndarray) -> SolverError:
    return SolverError(
        f"The model cannot be run over the record. {_diagnosis(problem, values) or 'It runs away.'}\n"
        "Give better first guesses, or try several with starts=. For an unstable plant, cut the run up with segments=."
    )
