"""The FFBS kernel (Godsill, Doucet and West, 2004), by evaluating every ancestor."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ...base.arrays import Array, all_pairs, sort_by_group
from ...base.compiling import axes_of, jit, jit_sums, map_slices
from ...base.sampling import new_key, uniform
from ...base.vectormath import exp_negative, largest
from ..densities.backward import Density
from .protocol import Info, Kernel, Matrix, PairFunction, move_rate
from .step import Step

R = TypeVar("R")

# Pairs in a block. Compiled blocks fit in the second-level cache. The user's NumPy
# code makes many temporaries, which are quicker to allocate when they are smaller.
_COMPILED_BLOCK, _GENERIC_BLOCK = 2**15, 2**13

# Threads get this many blocks at a time, since Ctrl-C waits for them.
_BATCH = 512

# Rows are summed in runs of this length, so that a search can skip whole runs.
_RUN = 32


class DirectKernel(Kernel):
    """Its cost is quadratic in N, and its memory linear."""

    def draw(self, step: Step, rng: np.random.Generator) -> tuple[Array, Info]:
        """See `Kernel.draw`."""
        ancestors = draw_directly(step, step.density(), np.arange(step.n), rng)[None]
        return ancestors, Info(step.N, move_rate(step, ancestors))

    def matrix(self, step: Step, rng: np.random.Generator) -> Matrix:
        """Return the exact matrix."""
        return _Dense(step)


def draw_directly(
    step: Step, density: Density, targets: Array, rng: np.random.Generator
) -> Array:
    """Draw an ancestor for each of `targets`, with one row for each particle."""
    order, start = sort_by_group(step.rows[targets], len(step.now.X))
    start = np.append(start[:-1][start[1:] > start[:-1]], len(targets))
    found, key = np.empty(len(targets), np.int64), new_key(rng)

    def pick(block: slice, weights: Array, sums: Array) -> None:
        _pick(weights, sums, order, start[block.start :], key, found)

    _for_blocks(step, density, targets[order[start[:-1]]], pick, density.compiled)
    return found


def _for_blocks(
    step: Step,
    density: Density,
    targets: Array,
    use: Callable[[slice, Array, Array], R],
    compiled: bool,
) -> list[R]:
    """Call ``use(block, weights, sums)`` on the backward weights of each block.

    `sums` holds each row's running totals, one a run. With `compiled`, `use` must be
    safe in threads.
    """
    size = max(1, (_COMPILED_BLOCK if compiled else _GENERIC_BLOCK) // step.N)
    lw = step.past.lw

    def run(begins: range, first: int, last: int) -> list[R]:
        results = []
        for begin in begins[first:last]:
            block = slice(begin, begin + size)
            weights = density.rows(targets[block])
            sums = _exponentiate(weights, lw)
            if not len(sums):
                raise ValueError(
                    f"At t={step.t}, a particle has density zero under every ancestor. "
                    "Check that logpt, or the logpdf of PX, matches the sampler."
                )
            results.append(use(block, weights, sums))
        return results

    results, blocks = [], range(0, len(targets), size)
    for first in range(0, len(blocks), _BATCH):
        begins = blocks[first : first + _BATCH]
        expected = 3 * len(begins) * size * step.N if compiled else 0
        for part in map_slices(partial(run, begins), len(begins), expected):
            results += part
    return results


class _Dense:
    def __init__(self, step: Step) -> None:
        self.step, self.density, self.info = step, step.density(), Info()

    def _sweep(self, use: Callable[[slice, Array, Array], None], threads: bool) -> None:
        step = self.step

        def visit(block: slice, weights: Array, sums: Array) -> float:
            use(block, weights, sums[:, -1])
            return _stay(weights, sums, step.ancestors[block])

        compiled = threads and self.density.compiled
        stay = _for_blocks(step, self.density, np.arange(step.n), visit, compiled)
        self.info = Info(step.N, 1 - sum(stay) / step.n)

    def forward(self, S: Array, psi: PairFunction | None) -> Array:
        step, out = self.step, np.empty((self.step.n, S.shape[1]))

        def average(block: slice, weights: Array, totals: Array) -> None:
            if psi is None:
                out[block] = weights @ S
            else:
                values = psi(*all_pairs(step.past.X, step.x[block]))
                out[block] = _weighted_sums(weights, S, values, axes_of(S.shape[1]))
            out[block] /= totals[:, None]

        self._sweep(average, threads=psi is None)
        return out

    def backward(self, w: Array) -> Array:
        out = np.zeros(self.step.N)

        def spread(block: slice, weights: Array, totals: Array) -> None:
            out[:] += (w[block] / totals) @ weights

        self._sweep(spread, threads=False)  # the order of the sum must not vary
        return out


@jit
def _exponentiate(rows: Array, lw: Array) -> Array:
    """Turn log-densities into unnormalised backward weights, in place.

    Returns each row's running totals, or nothing if some row is all zero.
    """
    N = len(lw)
    sums = np.empty((len(rows), -(-N // _RUN)))
    for r in range(len(rows)):
        row = rows[r]
        for j in range(N):
            row[j] += lw[j]
        top = largest(row)
        if top == -np.inf:
            return sums[:0]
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
            sums[r, run] = total
        for j in range(N // _RUN * _RUN, N):
            total += row[j]
        sums[r, -1] = total
    return sums


@jit
def _pick(
    weights: Array, sums: Array, order: Array, start: Array, key: int, found: Array
) -> None:
    """Make the draws ``order[start[r]:start[r + 1]]`` from row r."""
    for r in range(len(weights)):
        for n in order[start[r] : start[r + 1]]:
            goal = uniform(key, n) * sums[r, -1]
            run, high = 0, sums.shape[1] - 1
            while run < high:
                middle = (run + high) // 2
                run, high = (
                    (run, middle) if goal < sums[r, middle] else (middle + 1, high)
                )
            goal -= sums[r, run - 1] if run else 0.0
            for j in range(run * _RUN, min((run + 1) * _RUN, weights.shape[1])):
                if weights[r, j] > 0:  # so that rounding cannot end on a zero
                    found[n] = j
                    goal -= weights[r, j]
                    if goal < 0:
                        break


@jit
def _stay(weights: Array, sums: Array, ancestors: Array) -> float:
    """Sum the probabilities of keeping the filter's ancestors."""
    total = 0.0
    for r in range(len(weights)):
        total += weights[r, ancestors[r]] / sums[r, -1]
    return total


@jit_sums
def _weighted_sums(weights: Array, S: Array, values: Array, axes: Any) -> Array:
    """Sum ``S + values`` by weight, row by row. Values of weight zero may be NaN."""
    (rows, N), width = weights.shape, len(axes)
    out, past = np.empty((rows, width)), S.ravel()
    for r in range(rows):
        part, w = values[r * N :].ravel(), weights[r]
        for k in range(width):
            total = 0.0
            for j in range(N):
                at = np.uint64(j * width + k)
                term = w[j] * (past[at] + part[at])
                total += term if w[j] > 0 else 0.0
            out[r, k] = total
    return out
