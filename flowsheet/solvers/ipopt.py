"""A problem over a horizon, solved by IPOPT, as an operation on a program's slots."""

from collections.abc import Callable, Iterator, Sequence
from itertools import takewhile
from typing import Any

import numpy as np

from flowsheet.common.sizes import IPOPT
from flowsheet.discrete.adaptive import AdaptiveStep
from flowsheet.discrete.fixed import FixedStep
from flowsheet.program.operations import BAD_NUMBERS, ITERATION_LIMIT, SOLVED, Host
from flowsheet.program.program import Program
from flowsheet.program.slots import Symbol, Views
from flowsheet.solvers.transcription import Array, Collocation, Horizon, Shooting

Stepping = Callable[[], FixedStep | AdaptiveStep]  # makes the model's step, and can be pickled


def check_transcription(horizon: int, step: FixedStep | AdaptiveStep, further: int = 0) -> None:
    """Refuse a problem too large to write out, with `further` operations for each interval beside the step's."""
    operations = further + (0 if _jumps(step) else _least(step).equations.n_instructions())
    IPOPT.check(horizon * operations, f"A horizon of {horizon:,}", "operations in IPOPT's problem", "Shorten it.")


def _jumps(step: FixedStep | AdaptiveStep) -> bool:
    return isinstance(step, AdaptiveStep) and step.locates


def _least(step: FixedStep | AdaptiveStep) -> FixedStep:
    """The coarsest fixed step that copes with any model."""
    return step.fixed(len(step.methods) - 1, 1) if isinstance(step, AdaptiveStep) else step


class NLP:
    """Set `guess`, `data` and any limits with `Program.pose`, run `solve`, and read `solution` and `status`.

    Unless they are posed, the variables are unbounded and the rows are zero. The solution is the guess unless the
    status is SOLVED or ITERATION_LIMIT. It is `inaccurate` if no transcription could follow the model's step along it.
    """

    def __init__(
        self, program: Program, horizon: Horizon, step: Stepping, *, iterations: int, tolerance: float
    ) -> None:
        def part(label: str, size: int, start: float = 0.0) -> Symbol:
            return program.declare(f"nlp_{label}", "constant", np.full(size, start))

        variables, rows = horizon.problem.numel_in(0), horizon.problem.numel_out(1)
        self.guess, self.data = part("guess", variables), part("data", horizon.problem.numel_in(1))
        self.lower, self.upper = part("lower", variables, -np.inf), part("upper", variables, np.inf)
        self.row_lower, self.row_upper = part("row_lower", rows), part("row_upper", rows)
        self.solution, self.status = program.scratch("nlp_solution", self.guess), program.scratch("nlp_status")
        self.inaccurate = program.scratch("nlp_inaccurate")
        given = (self.guess, self.data, self.lower, self.upper, self.row_lower, self.row_upper)
        found = (self.solution, self.status, self.inaccurate)
        reads, writes = (tuple(one.slot.name for one in part) for part in (given, found))
        reason = "IPOPT does not generate stand-alone C. Use method='sqp', which solves the same problem"
        self.solve = Host(_Ipopt(horizon, step, iterations, tolerance, reads, writes), reason, reads, writes)


class _Ipopt:
    """Solves with ever finer steps until one is accurate along its solution.

    It keeps nothing between solves but the solvers that it has built, so copies of an algorithm may share it.
    """

    def __init__(
        self,
        horizon: Horizon,
        step: Stepping,
        iterations: int,
        tolerance: float,
        reads: Sequence[str],
        writes: Sequence[str],
    ) -> None:
        self._definition = (horizon, step, iterations, tolerance, reads, writes)
        self._horizon, self._step, self._settings = horizon, step(), (iterations, tolerance)
        self._reads, self._writes = reads, writes
        self._built: dict[FixedStep, Collocation] = {}
        self._shooting = Shooting(horizon, self._step, iterations, tolerance) if _jumps(self._step) else None
        if isinstance(self._step, FixedStep):
            self._transcription(self._step)

    def __call__(self, views: Views) -> None:
        guess, data, *limits = (views[slot] for slot in self._reads)
        for slot, value in zip(self._writes, self._solve(guess, data, limits), strict=True):
            views[slot][:] = np.asarray(value)

    def _solve(self, guess: Array, data: Array, limits: Sequence[Array]) -> tuple[Array, int, bool]:
        if self._shooting:
            solution, status, accurate = self._shooting.solve(guess, data, limits)
            return solution if status in (SOLVED, ITERATION_LIMIT) else guess, status, not accurate
        best = (guess, BAD_NUMBERS, False)
        for fixed in self._ladder(guess, data):
            transcription = self._transcription(fixed)
            solution, status, accurate = transcription.solve(best[0], data, limits)
            if status == SOLVED or best[1] != SOLVED:
                best = (solution if status in (SOLVED, ITERATION_LIMIT) else guess, status, not accurate)
            # After a failure only an explicit step is worth refining, as it may have turned unstable on the way.
            if accurate if status == SOLVED else fixed.scheme.stages or status == ITERATION_LIMIT:
                break
        return best

    def _ladder(self, guess: Array, data: Array) -> Iterator[FixedStep]:
        """The step's own, as far as their problems are not too large."""
        step, intervals = self._step, self._horizon.intervals.call([guess, data])[:6]
        steps = takewhile(
            lambda fixed: self._horizon.length * fixed.equations.n_instructions() <= IPOPT.most,
            step.ladder(intervals) if isinstance(step, AdaptiveStep) else [],
        )
        yield next(steps, None) or _least(step)
        yield from steps

    def _transcription(self, fixed: FixedStep) -> Collocation:
        if fixed not in self._built:
            self._built[fixed] = Collocation(self._horizon, self._step, fixed, *self._settings)
        return self._built[fixed]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._definition
