"""The compiled half of the engine: make one step of a block for some targets."""

from typing import NamedTuple

from ...base.compiling import inline
from ...base.structs import Floats, Ints, after, struct, touch, unpack
from ...tracing.program import TILE
from ..blocks.clouds import Cloud, cloud_at
from ..blocks.step import DONE, MOVES, STEPS_MADE, UNFINISHED, Density, Step
from ..densities.laws import call_prepare
from ..kernels.compiled import DENSE, DRAWS, OPEN, call_stage

# Floats in a line of the cache.
_LINE = 8


@struct
class Job(NamedTuple):
    """One thread's part of a kernel's work. Most fields are those of `Step`."""

    stages: Ints
    nstages: int
    form: int
    ndraws: int
    limit: int
    must_finish: int
    total: int
    first: int
    n: int
    rows: Ints  # the mode's to change
    x: Floats
    own: Ints
    ancestors: Ints
    shares: Floats
    pools: Ints
    notes: Floats
    signals: Ints
    # For each step of the block:
    keys: Ints
    counts: Floats


@inline
def make_step(
    job: Job, before: int, clouds: int, density: int, first: int, k: int
) -> tuple[Step, int]:
    """Run the kernel at time ``first + k`` for the targets `Job.rows`.

    Returns the step, which holds its results, and how it ended. Dense rows are left
    for the mode to ask for, by `dense_rows`.
    """
    block = unpack(clouds, Cloud)
    past = cloud_at(block, k - 1) if k else unpack(before, Cloud)
    now, counts = cloud_at(block, k), after(job.counts, 4 * k)
    step = Step(
        *(first + k, k, job.keys[k], past, now, unpack(density, Density)),
        *(job.total, job.first, job.n, job.rows, job.x, job.own),
        *(job.ndraws, job.limit, job.must_finish),
        *(job.ancestors, job.shares, job.pools, counts, job.notes, job.signals),
    )
    counts[0] = counts[1] = counts[2] = counts[3] = 0.0
    if _LINE * job.n > past.N:
        _read_ahead(past, now)
    _look_up_targets(job, now)
    return step, _run_stages(job, step)


@inline
def _read_ahead(past: Cloud, now: Cloud) -> None:
    """Fetch in order what will be read at random, which is several times slower."""
    for q in range(0, past.N * past.d, _LINE):
        touch(after(past.X, q))
    for q in range(0, past.N if past.has_tables else 0, _LINE):
        touch(after(past.tables, q))
    for q in range(0, now.N, 2 * _LINE):
        touch(after(now.A, q))


@inline
def _look_up_targets(job: Job, now: Cloud) -> None:
    for i in range(job.n):
        job.own[i] = now.A[job.rows[i]]
    for first in range(0, job.n, TILE):  # so that each state is fetched once
        rows, x = after(job.rows, first), after(job.x, first * now.d)
        for c in range(now.d):
            for i in range(min(TILE, job.n - first)):
                x[i * now.d + c] = now.X[rows[i] * now.d + c]


@inline
def _run_stages(job: Job, step: Step) -> int:
    density, status = step.density, DONE
    if density.prepare:
        status = call_prepare(density.prepare, (density.values.data, step))
    if status != DONE or job.form == DENSE:
        return status
    for q in range(job.ndraws * job.n):
        job.ancestors[q] = OPEN
    for s in range(job.nstages):
        status = call_stage(job.stages[s], (step, 0, job.n))
        if status != UNFINISHED:
            break
    for r in range(job.ndraws if job.form == DRAWS else 0):
        moves, drawn = 0, after(job.ancestors, r * job.n)
        for i in range(job.n):
            moves += drawn[i] != job.own[i]
        step.counts[MOVES] += moves
    return status


@inline
def dense_rows(job: Job, step: Step, start: int, stop: int) -> int:
    """Write the rows of some targets into `Step.shares`."""
    return call_stage(job.stages[0], (step, start, stop))


@inline
def halt(job: Job, steps_made: int, fault: int) -> int:
    """Note where a mode's loop has stopped, and return why."""
    job.signals[STEPS_MADE] = steps_made
    return fault
