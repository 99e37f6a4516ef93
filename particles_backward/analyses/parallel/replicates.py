"""Independent runs, for error bars, on one machine or many."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...base.checks import count
from ...base.sampling import Seed
from ...base.warning import warn
from ...results.replicates import Replicates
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
    kind of workers. A run that fails is left out, with a warning. After Ctrl-C, the
    finished runs are the ``replicates`` attribute of the exception.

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
    nruns = count("nruns", nruns)
    if not callable(func):
        raise TypeError("func must be a function that takes no arguments.")
    try:
        result = _gather(
            run_tasks(
                [func] * nruns, n_jobs, rng, "Replicates", progress, rng is not None
            )
        )
    except KeyboardInterrupt as interrupt:
        outcomes = vars(interrupt).pop("outcomes", [])
        interrupt.replicates = _gather(outcomes)  # type: ignore[attr-defined]
        raise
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
            f"{len(failures)} of {len(failures) + len(values)} runs failed and are "
            f"left out, which may bias the mean; see .failures. {first}",
        )
    if (
        isinstance(values, np.ndarray)
        and len(values) > 1
        and (values == values[0]).all()
    ):
        warn(
            "equal runs",
            "All runs returned the same value, so the standard error is zero. If func "
            "sets a seed, or reuses a filter that was run outside it, stop it doing "
            "so.",
        )
