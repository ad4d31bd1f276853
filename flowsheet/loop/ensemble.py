"""Monte Carlo trials and tuning sweeps, on any executor."""

import itertools
import logging
import math
import os
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

from flowsheet.common.errors import ModelError
from flowsheet.common.keywords import check_class
from flowsheet.common.options import count
from flowsheet.common.progress import hide_progress, tracked
from flowsheet.common.sizes import ENTRIES

if TYPE_CHECKING:
    import pandas as pd

_BATCHES = 64  # enough to keep a cluster busy, and few enough that short trials do not drown in messages
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_default_executor: ContextVar[Executor | None] = ContextVar("default_executor", default=None)

Job = tuple[int, dict[str, Any]]


@dataclass(frozen=True)
class Trial:
    """One call of the trial function: its `result`, or the `error` that it raised."""

    seed: int
    settings: dict[str, Any]
    result: Any = None
    error: str | None = None


@check_class
@dataclass(frozen=True, repr=False)
class Ensemble:
    """The `trials` of `ensemble`, in the order of the sweep and then of the seeds."""

    trials: tuple[Trial, ...]

    @property
    def results(self) -> list[Any]:
        """What the trials that succeeded returned."""
        return [trial.result for trial in self.trials if trial.error is None]

    @property
    def failures(self) -> list[Trial]:
        """The trials that failed."""
        return [trial for trial in self.trials if trial.error is not None]

    def to_pandas(self) -> "pd.DataFrame":
        """A row a trial: its settings, seed, result (a column for each key, if it is a mapping) and error."""
        import pandas as pd

        def row(trial: Trial) -> dict[str, Any]:
            result = trial.result if isinstance(trial.result, Mapping) else {"result": trial.result}
            return {**trial.settings, "seed": trial.seed, **({} if trial.error else result), "error": trial.error}

        return pd.DataFrame(map(row, self.trials))

    def __repr__(self) -> str:
        return f"<Ensemble of {len(self.trials)} trials, {len(self.failures)} failed>"


def ensemble(
    trial: Callable[..., Any],
    seeds: int | Iterable[int] = 1,
    *,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    executor: Executor | None = None,
) -> Ensemble:
    """Call `trial(seed, **settings)` for each seed and each combination of the values in `sweep`.

    `seeds` is a count or the seeds themselves. `executor` is any from `concurrent.futures`, such as a Dask client's
    `get_executor()`; by default there is a local process for each core. Each call gets its own copy of `trial` and of
    what it refers to, so no trial can affect another. A trial that fails is logged and kept, with its error.
    """
    import cloudpickle

    jobs = _jobs(seeds, sweep)
    if not callable(trial):
        raise ModelError(f"trial must be a function of the seed, got {trial!r}.")
    try:
        function = cloudpickle.dumps(trial)
        parcels = [cloudpickle.dumps(job) for job in jobs]
    except Exception as error:  # pickling raises whatever the object's own code does
        raise ModelError(f"The trial cannot be sent to a worker: {error}. Create that object inside it.") from error
    executor = executor or _default_executor.get()
    outcomes = dict(tracked(_outcomes(function, parcels, executor), len(jobs), "Trials"))
    result = Ensemble(tuple(Trial(*job, *pickle.loads(outcomes[index])) for index, job in enumerate(jobs)))
    if failures := result.failures:
        first = failures[0]
        where = ", ".join(f"{name}={value!r}" for name, value in {"seed": first.seed, **first.settings}.items())
        message = "%d of %d trials failed. The first, with %s: %s"
        logging.getLogger("flowsheet").warning(message, len(failures), len(jobs), where, first.error)
    return result


@contextmanager
def default_executor(executor: Executor) -> Iterator[None]:
    """Run the ensembles that name no executor on this one."""
    token = _default_executor.set(executor)
    try:
        yield
    finally:
        _default_executor.reset(token)


def _jobs(seeds: int | Iterable[int], sweep: Mapping[str, Iterable[Any]] | None) -> list[Job]:
    given = range(count("seeds", seeds)) if isinstance(seeds, Integral) or not isinstance(seeds, Iterable) else seeds
    refusal = "The ensemble", "trials", "Use fewer seeds, or a smaller sweep."
    listed = ENTRIES.listed(given, *refusal)
    sweep = {} if sweep is None else sweep
    if not isinstance(sweep, Mapping) or any(isinstance(v, str) or not isinstance(v, Iterable) for v in sweep.values()):
        raise ModelError(f"sweep maps each argument to a list of values, as in {{'horizon': [5, 10]}}; got {sweep!r}.")
    axes = [ENTRIES.listed(values, *refusal) for values in sweep.values()]
    ENTRIES.check(max(len(listed), 1) * math.prod(map(len, axes)), *refusal)
    numbers = [count("A seed", seed, 0) for seed in listed]
    settings = [dict(zip(sweep, values, strict=True)) for values in itertools.product(*axes)]
    return [(seed, dict(setting)) for setting in settings for seed in numbers]


def _outcomes(function: bytes, parcels: Sequence[bytes], executor: Executor | None) -> Iterator[tuple[int, bytes]]:
    """Each job's index and pickled (result, error), as they finish."""
    size = -(-len(parcels) // _BATCHES) or 1
    batches = [range(start, min(start + size, len(parcels))) for start in range(0, len(parcels), size)]
    lost: list[int] = []
    futures = {}
    try:
        pool = executor or _local_processes()
        for batch in batches:
            try:
                futures[pool.submit(_run, function, parcels[batch.start : batch.stop])] = batch
            except BrokenExecutor:
                lost += batch
        for future in as_completed(futures):
            if future.cancelled() or future.exception():
                lost += futures[future]
            else:
                yield from zip(futures[future], future.result(), strict=True)
    finally:
        for future in futures:
            future.cancel()
    # A worker that dies takes other trials with it. One at a time, only the trial that killed it fails.
    for index in lost:
        try:
            yield index, (executor or _local_processes()).submit(_run, function, [parcels[index]]).result()[0]
        except Exception as error:
            yield index, _failure(error)


def _local_processes() -> Executor:
    # Unlike the standard pool, this needs no `if __name__ == "__main__"` in the user's script, and renews itself.
    from loky import get_reusable_executor

    return get_reusable_executor(initializer=hide_progress, env=_ONE_THREAD | _own_settings())


def _own_settings() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name.startswith("FLOWSHEET_")}


def _run(function: bytes, parcels: Sequence[bytes]) -> list[bytes]:
    import cloudpickle

    outcomes = []
    for parcel in parcels:
        try:
            seed, settings = pickle.loads(parcel)
            outcomes.append(cloudpickle.dumps((pickle.loads(function)(seed, **settings), None)))
        except Exception as error:
            outcomes.append(_failure(error))
    return outcomes


def _failure(error: Exception) -> bytes:
    return pickle.dumps((None, f"{type(error).__name__}: {error}"))
