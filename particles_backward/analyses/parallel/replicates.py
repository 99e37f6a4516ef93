"""Independent runs, for error bars, on one machine or many."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...base.checks import MOST_RUNS, count
from ...base.sampling import Seed
from ...base.warning import held_warnings, release, warn
from ...results.replicates import Replicates
from .streams import SHARED
from .tasks import Outcome, run_tasks


def replicate(
    func: Callable[[], Any],
    nruns: int,
    n_jobs: int | None = None,
    rng: Seed = None,
    *,
    progress: bool | None = None,
) -> Replicates:
    """Call ``func()`` many times, each on random numbers of its own.

    Each run reseeds ``np.random``, `random`, and the generators that `func` holds or
    names, and restores them afterwards. So the values do not depend on the number or
    kind of workers. If a run fails, the others' values are kept, but have no mean.
    After Ctrl-C, the finished runs are the ``replicates`` attribute of the exception.

    Parameters
    ----------
    func : callable
        Takes no arguments. It should set no seed of its own.
    nruns : int
    n_jobs : int, optional
        Workers, as in joblib: -1 is all cores. By default, what an enclosing
        ``joblib.parallel_config`` says, which may name a Dask cluster, or else one.
    rng, progress
        As for `smooth`.

    Returns
    -------
    Replicates
        With ``values``, ``mean``, ``stderr`` and ``failures``.
    """
    nruns = count("nruns", nruns, most=MOST_RUNS)
    if not callable(func):
        raise TypeError("func must be a function that takes no arguments.")
    try:
        with held_warnings() as held:
            tasks, is_seeded = [func] * nruns, rng is not None
            outcomes = run_tasks(tasks, n_jobs, rng, "Replicates", progress, is_seeded)
    except KeyboardInterrupt as interrupt:
        outcomes = vars(interrupt).pop("outcomes", [])
        interrupt.replicates = _gather(outcomes)  # type: ignore[attr-defined]
        raise
    result = _gather(outcomes)
    result.shared = next((each.message for each in held if each.code == SHARED), None)
    release(each for each in held if each.code != SHARED)
    _report(result)
    return result


def _gather(runs: list[Outcome]) -> Replicates:
    values = [run.value for run in runs if run.failure is None]
    failures = {k: run.failure for k, run in enumerate(runs) if run.failure is not None}
    try:
        stacked = np.asarray(values)
    except ValueError:  # shapes differ
        return Replicates(values, failures)
    return Replicates(stacked if stacked.dtype.kind in "biufc" else values, failures)


def _report(result: Replicates) -> None:
    values, failures = result.values, result.failures
    if failures:
        first = f"The first was run {min(failures)}:\n{failures[min(failures)]}"
        if not len(values):
            raise RuntimeError(f"Every run failed. {first}")
        warn(
            "failed runs",
            f"{len(failures)} of {len(failures) + len(values)} runs failed, so there "
            f"is no mean; see .values and .failures. {first}",
        )
