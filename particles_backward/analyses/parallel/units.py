"""The same job for each unit of a panel, on joblib's workers if there are many."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import joblib
import numpy as np

from ...base.arrays import Array
from ...base.interfaces import Unit
from ...base.warning import Held, held_warnings, release
from ...reading.data.panel import name_unit, warn_by_unit
from .tasks import run_tasks

Item = TypeVar("Item")
Value = TypeVar("Value")
Seeds = Sequence[int] | Array

# Units in a task: enough to hide the cost of sending it.
_BATCH = 16


class _Result(NamedTuple):
    value: Any
    error: Exception | None
    warnings: list[Held]


def map_units(
    func: Callable[[Item], Value],
    units: Mapping[Unit, Item],
    seed: Seeds,
    n_jobs: int | None = None,
    progress: bool | None = False,
) -> dict[Unit, Value]:
    """Return `func` of each unit. Errors and warnings name the unit."""
    results = _run(func, list(units.values()), seed, n_jobs, _BATCH, progress)
    for name, result in zip(units, results):
        if result.error:
            name_unit(result.error, name)
            raise result.error
    warn_by_unit({name: result.warnings for name, result in zip(units, results)})
    return {name: result.value for name, result in zip(units, results)}


def map_parts(
    func: Callable[[Item], Value],
    parts: list[Item],
    seed: Seeds,
    n_jobs: int | None,
) -> list[Value]:
    """Return `func` of each of a few large parts. One worker takes all as one task."""
    size = 1 if len(parts) == 1 or joblib.effective_n_jobs(n_jobs) > 1 else len(parts)
    results = _run(func, parts, seed, n_jobs, size, False)
    for result in results:
        if result.error:
            raise result.error
    release(held for result in results for held in result.warnings)
    return [result.value for result in results]


def _run(
    func: Callable[[Item], Value],
    items: list[Item],
    seed: Seeds,
    n_jobs: int | None,
    size: int,
    progress: bool | None,
) -> list[_Result]:
    """Run tasks of `size` items. ``np.random`` follows `seed` and each one's place."""
    places = list(enumerate(items))
    tasks = [
        partial(_run_batch, func, places[k : k + size], list(seed))
        for k in range(0, len(items), size)
    ]
    if len(tasks) == 1:
        return tasks[0]()
    outcomes = run_tasks(tasks, n_jobs, np.random.default_rng(seed), "Units", progress)
    for outcome in outcomes:
        if outcome.failure:
            raise RuntimeError(f"A worker failed.\n\n{outcome.failure}")
    return [result for outcome in outcomes for result in outcome.value]


def new_seed() -> list[int]:
    """Draw a seed for `map_units` from ``np.random``."""
    return np.random.randint(2**32, size=4, dtype=np.uint32).tolist()


def _run_batch(
    func: Callable[[Item], Value], items: list[tuple[int, Item]], seed: Seeds
) -> list[_Result]:
    results: list[_Result] = []
    for place, unit in items:
        np.random.seed([*seed, place])
        try:
            with held_warnings() as held:
                value = func(unit)
        except Exception as error:
            return [*results, _Result(None, error, [])]
        results.append(_Result(value, None, held))
    return results
