"""Seeded tasks on joblib's workers."""

import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import joblib
import numpy as np

from ...base.progress import track
from ...base.sampling import Seed, make_rng
from ...base.turns import Thread, this_thread, turn
from ...base.warning import Held, held_warnings, release
from ...results.replicates import INTERRUPTED
from .streams import PortableTask, call_seeded

_RUNNING = threading.local()

# Tasks for each worker in a round, where results come only in rounds. More would keep
# the workers busier, and lose more to Ctrl-C.
_ROUND = 2


class Outcome(NamedTuple):
    """What a task returned, or else in `failure` why it did not."""

    value: Any
    failure: str | None


def run_tasks(
    tasks: Sequence[Callable[[], Any]],
    n_jobs: int | None,
    rng: Seed,
    label: str,
    progress: bool | None,
    check_qmc: bool = False,
) -> list[Outcome]:
    """Call each task on random numbers of its own, and pass on its warnings.

    Parameters
    ----------
    tasks : sequence of callables
        They take no arguments; bind any with `functools.partial`.
    n_jobs, rng, progress
        As for `replicate`.
    label : str
        The title of the progress bar.
    check_qmc : bool
        Whether to warn if a task uses ``qmc=True``, which no seed can fix.

    Returns
    -------
    list of Outcome
        One for each task, in order. After Ctrl-C, this list is the ``outcomes``
        attribute of the exception.
    """
    entropy = make_rng(rng).integers(2**63, size=2).tolist()
    if getattr(_RUNNING, "now", False):
        n_jobs = 1  # the workers may all be waiting for this run's turn to end
    run = joblib.delayed(partial(_run, this_thread(), entropy))
    # Looking for qmc can slow a task, and one look is enough.
    calls = [
        run(PortableTask(task), k, k == 0 and check_qmc) for k, task in enumerate(tasks)
    ]
    done: dict[int, Outcome] = {}
    warned = {}

    def in_order(lost: str) -> list[Outcome]:
        return [done.get(k, Outcome(None, lost)) for k in range(len(calls))]

    lost = INTERRUPTED
    try:
        for k, outcome, held in track(
            _finish(calls, n_jobs), len(calls), label, progress
        ):
            done[k], warned[k] = outcome, held
    except KeyboardInterrupt as interrupt:
        interrupt.outcomes = in_order(lost)  # type: ignore[attr-defined]
        raise
    except Exception:  # a worker died
        if not done:
            raise
        lost = traceback.format_exc()
    release(held for k in sorted(warned) for held in warned[k])
    return in_order(lost)


def _finish(calls: list[Any], n_jobs: int | None) -> Iterator[Any]:
    """Yield results as soon as the back end gives them up."""
    try:
        parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator_unordered")
    except ValueError:  # "multiprocessing" returns only lists
        parallel = joblib.Parallel(n_jobs=n_jobs)
    if parallel.return_generator:
        yield from parallel(calls)
        return
    size = _ROUND * joblib.effective_n_jobs(parallel.n_jobs)
    with parallel:
        for start in range(0, len(calls), size):
            yield from parallel(calls[start : start + size])


def _run(
    employer: Thread,
    entropy: list[int],
    portable: PortableTask,
    k: int,
    check_qmc: bool,
) -> tuple[int, Outcome, list[Held]]:
    seed = np.random.SeedSequence(entropy, spawn_key=(k,))
    # A worker's warnings would not reach the user, so they travel with the value. The
    # task is opened in turn too: that rewrites classes which other tasks are using.
    with turn(employer), held_warnings() as held:
        outer, _RUNNING.now = getattr(_RUNNING, "now", False), True
        try:
            outcome = Outcome(call_seeded(portable, seed, check_qmc), None)
        except Exception:
            outcome = Outcome(None, traceback.format_exc())
        finally:
            _RUNNING.now = outer
    return k, outcome, held
