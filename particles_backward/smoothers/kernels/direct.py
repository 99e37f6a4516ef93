"""The FFBS kernel (Godsill, Doucet and West, 2004), by evaluating every ancestor."""

import numpy as np

from ...base.compiling import inline, jit
from ...base.sampling import bits, uniform
from ...base.structs import Floats, Ints, Routine, after, as_array
from ...base.vectormath import exp_negative, largest
from ..blocks.step import (
    DONE,
    EVALUATIONS,
    EVERY,
    FALLBACKS,
    MOVES,
    ORPHAN,
    Step,
    countable,
    log_densities,
)
from ..densities.functions import CALLED_BATCH
from .compiled import DENSE, CompiledKernel

# Rows are summed in runs of this length, so that a search can skip whole runs.
_RUN = 32

# The stream of these draws. Those of the stages before have numbers from 0 up.
_STREAM = -1


@inline
def rows_at_once(N: int) -> int:
    """Return how many dense rows are worked on together."""
    return max(1, CALLED_BATCH // N)


@Routine
def draw_directly(step: Step, start: int, stop: int) -> int:
    """Make all draws that are left. Targets that are one particle share their row."""
    N, size = step.past.N, min(rows_at_once(step.past.N), step.n)
    leaders, followers = _by_particle(step)
    weights, sums = np.empty((size, N)), np.empty((size, -(-N // _RUN)))
    stream = bits(step.key, _STREAM)
    for first in range(0, len(leaders), size):
        some = leaders[first : first + size]
        status = _weigh(step, some, weights, sums)
        if status != DONE:
            return status
        for row, i in enumerate(some):
            while i >= 0:
                step.counts[EVALUATIONS] += N
                for r in range(step.ndraws):
                    if step.ancestors[r * step.n + i] < 0:
                        u = uniform(stream, (step.first + i) * step.ndraws + r)
                        j = _pick(weights[row], sums[row], u)
                        step.ancestors[r * step.n + i] = j
                        step.counts[FALLBACKS] += 1
                i = followers[i]
    return DONE


@inline
def _by_particle(step: Step) -> tuple[Ints, Ints]:
    """Link the targets with draws left: the first of each particle, and the next."""
    latest = np.full(step.now.N, -1)
    leaders, followers = np.empty(step.n, np.int64), np.full(step.n, -1)
    count = 0
    for i in range(step.n):
        least = 0
        for r in range(step.ndraws):
            least = min(least, step.ancestors[r * step.n + i])
        if least < 0:
            before, latest[step.rows[i]] = latest[step.rows[i]], i
            if before < 0:
                leaders[count], count = i, count + 1
            else:
                followers[before] = i
    return leaders[:count], followers


@Routine
def _dense_rows(step: Step, start: int, stop: int) -> int:
    N, n = step.past.N, stop - start
    weights, sums = as_array(step.shares, (n, N)), np.empty((n, -(-N // _RUN)))
    status = _weigh(step, np.arange(start, stop), weights, sums)
    if status != DONE:
        return status
    for i in range(n):
        row, scale = after(step.shares, i * N), 1.0 / sums[i, -1]
        for j in range(N):
            row[j] *= scale
        step.counts[MOVES] += countable(1.0 - row[step.own[start + i]])
    step.counts[EVALUATIONS] += n * N
    return DONE


@jit
def _weigh(step: Step, targets: Ints, weights: Floats, sums: Floats) -> int:
    """Write the backward weights of some targets, and each row's running totals."""
    N, n, js = step.past.N, len(targets), np.full(1, EVERY)
    status = log_densities(step, js, targets, n * N, weights.reshape(weights.size))
    if status != DONE:
        return status
    for i in range(n):
        if not _exponentiate(weights[i], step.past.lw, sums[i]):
            return ORPHAN
    return DONE


@inline
def _exponentiate(row: Floats, lw: Floats, sums: Floats) -> bool:
    """Turn log-densities into weights, unless all are zero, and total each run."""
    N = len(row)
    for j in range(N):
        row[j] += lw[j]
    top = largest(row)
    for j in range(N):
        row[j] = exp_negative(row[j] - top)
    total = 0.0
    for run in range(N // _RUN):
        part = row[run * _RUN :]
        a = b = c = d = 0.0  # four sums, which the processor overlaps
        for j in range(0, _RUN, 4):
            a, b = a + part[j], b + part[j + 1]
            c, d = c + part[j + 2], d + part[j + 3]
        total += (a + b) + (c + d)
        sums[run] = total
    for j in range(N // _RUN * _RUN, N):
        total += row[j]
    sums[-1] = total
    return top > -np.inf


@inline
def _pick(weights: Floats, sums: Floats, u: float) -> int:
    """Return the quantile at `u`."""
    goal, run, high = u * sums[-1], 0, len(sums) - 1
    while run < high:
        middle = (run + high) // 2
        run, high = (run, middle) if goal < sums[middle] else (middle + 1, high)
    goal -= sums[run - 1] if run else 0.0
    found = 0
    for j in range(run * _RUN, min((run + 1) * _RUN, len(weights))):
        if weights[j] > 0:  # so that rounding cannot end on a zero
            found, goal = j, goal - weights[j]
            if goal < 0:
                break
    return found


class DirectKernel(CompiledKernel):
    """Its cost is quadratic in N, and its memory linear."""

    stages, average = (draw_directly,), (DENSE, 1, _dense_rows)
    needs_rows = True

    def nanoseconds(self, N: int) -> float:
        """See `CompiledKernel.nanoseconds`."""
        return 2.0 * N
