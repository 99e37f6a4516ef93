"""The same job for each unit of a panel, on joblib's workers if there are many."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..base.checks import held_warnings
from ..reading.panel import name_unit, warn_by_unit
from ..tracing.reuse import reusing_traces
from .tasks import run_tasks

#: Units in a task: enough to hide the cost of sending it. No more stay in this process.
BATCH = 32


class _Result(NamedTuple):
    value: Any
    error: Exception | None
    warnings: list[tuple[str, type[Warning]]]


def map_units(
    func: Callable[[Any], Any],
    units: Mapping[Any, Any],
    seed: Any,
    n_jobs: int | None = None,
    *,
    label: str = "",
    progress: bool | None = False,
    theta: Any = None,
) -> dict[Any, Any]:
    """Return `func` of each unit. Errors and warnings name the unit.

    ``np.random`` follows the `seed`, a few integers, and the unit's place. If all units
    have the parameters `theta`, they share what is learnt of their model.
    """
    items = list(enumerate(units.values()))
    tasks = [
        partial(_run_batch, func, items[k : k + BATCH], list(seed), theta)
        for k in range(0, len(items), BATCH)
    ]
    if len(tasks) == 1:
        results = tasks[0]()
    else:
        outcomes = run_tasks(
            tasks, n_jobs, np.random.default_rng(seed), label, progress
        )
        for outcome in outcomes:
            if outcome.failure:
                raise RuntimeError(f"A worker failed.\n\n{outcome.failure}")
        results = [result for outcome in outcomes for result in outcome.value]
    for name, result in zip(units, results):
        if result.error:
            name_unit(result.error, name)
            raise result.error
    warn_by_unit({name: result.warnings for name, result in zip(units, results)})
    return {name: result.value for name, result in zip(units, results)}


def new_seed() -> list[int]:
    """Draw a seed for `map_units` from ``np.random``."""
    return np.random.randint(2**32, size=4, dtype=np.uint32).tolist()


def _run_batch(
    func: Callable[[Any], Any],
    items: list[tuple[int, Any]],
    seed: list[int],
    theta: Any,
) -> list[_Result]:
    results = []
    with reusing_traces(theta):
        for place, unit in items:
            np.random.seed([*seed, place])
            try:
                with held_warnings() as held:
                    value = func(unit)
            except Exception as error:
                return [*results, _Result(None, error, [])]
            results.append(_Result(value, None, held))
    return results
