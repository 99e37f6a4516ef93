"""The marginal mode: pass weights backward through the kernel's matrices.

With the direct kernel this is forward filtering, backward smoothing (Doucet, Godsill
and Andrieu, 2000). The weights of several `Horizons` go back side by side.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.compiling import inline, jit
from ...base.structs import Floats, Ints, Packed, after, struct, unpack
from ..blocks.clouds import Clouds
from ..blocks.step import DONE, Step
from ..diagnostics.monitor import Monitor
from ..engine.driver import Mode
from ..engine.job import Job, dense_rows, halt, make_step
from ..kernels import BackwardKernel, Kernel
from ..kernels.compiled import DENSE, SHARES
from ..kernels.direct import rows_at_once
from ..kernels.protocol import Info
from ..kernels.step import StepView
from .history import History
from .horizons import Horizons


def weigh_back(
    history: History,
    kernel: BackwardKernel,
    horizons: Horizons,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Iterator[tuple[Clouds, Array]]:
    """Yield blocks from the last, each with weights of shape (times, lags, N).

    The next block overwrites those weights.
    """
    mode = _Spreading(history, horizons)
    for _ in history.go_back(kernel, mode.over, history.N, rng, monitor, mode.each):
        yield mode.finished()


@struct
class _Carried(NamedTuple):
    slots: int
    lags: int
    start: int  # the model's time at the first row of the next two
    starts: Ints
    reads: Ints
    carried: Floats  # (N, slots) for even times, then for odd ones, and then room
    found: Floats  # (times, lags, N)


@jit
def _spread(
    job_at: int,
    before: int,
    clouds: int,
    density: int,
    at: int,
    t: int,
    top: int,
    stop: int,
) -> int:
    job, w = unpack(job_at, Job), unpack(at, _Carried)
    N, S = job.n, w.slots
    for k in range(top, stop, -1):
        row, room = t + k - w.start, after(w.carried, 2 * N * S)
        now = after(w.carried, row % 2 * N * S)
        past = after(w.carried, (row + 1) % 2 * N * S)
        step, status = make_step(job, before, clouds, density, t, k)
        if w.starts[row] >= 0:
            _copy(N, step.now.W, 1, after(now, w.starts[row]), S)
        for m in range(w.lags):
            found = after(w.found, (k * w.lags + m) * N)
            _copy(N, after(now, w.reads[row * w.lags + m]), S, found, 1)
        if status == DONE and job.form == DENSE:
            status = _by_rows(job, step, S, now, past, room)
        elif status == DONE:
            _by_draws(job, S, now, past, room)
        if status != DONE:
            return halt(job, top - k, status)
    return DONE


@inline
def _copy(n: int, source: Floats, stride: int, out: Floats, out_stride: int) -> None:
    for i in range(n):
        out[i * out_stride] = source[i * stride]


@inline
def _clear(n: int, out: Floats) -> None:
    for i in range(n):
        out[i] = 0.0


@inline
def _add(n: int, factor: float, source: Floats, out: Floats) -> None:
    if n == 1:  # as with no lag, where the loop's set-up would cost more than its work
        out[0] += factor * source[0]
    else:
        for i in range(n):
            out[i] += factor * source[i]


@inline
def _by_draws(job: Job, S: int, now: Floats, past: Floats, pooled: Floats) -> None:
    n, is_pooled = job.n, job.form == SHARES
    _clear(n * S, past)
    if is_pooled:
        _clear(n * S, pooled)
        for i in range(n):
            _add(S, 1.0, after(now, i * S), after(pooled, job.pools[i] * S))
    for r in range(job.ndraws):
        ancestors, shares = after(job.ancestors, r * n), after(job.shares, r * n)
        for i in range(n):
            out = after(past, ancestors[i] * S)
            mass = after(pooled, job.pools[i] * S) if is_pooled else after(now, i * S)
            _add(S, shares[i], mass, out)


@inline
def _by_rows(
    job: Job, step: Step, S: int, now: Floats, past: Floats, sums: Floats
) -> int:
    N, size = step.past.N, rows_at_once(step.past.N)
    _clear(N * S, sums)  # a row for each slot
    for first in range(0, job.n, size):
        stop = min(first + size, job.n)
        status = dense_rows(job, step, first, stop)
        if status != DONE:
            return status
        for s in range(S):
            for i in range(first, stop):
                row = after(job.shares, (i - first) * N)
                _add(N, now[i * S + s], row, after(sums, s * N))
    for s in range(S):
        _copy(N, after(sums, s * N), 1, after(past, s), S)
    return DONE


class _Spreading(Mode):
    """It passes weights back over one block after another.

    It takes no threads, since the order of its sums must not vary.
    """

    goes_back, wants_matrix, steps_apart = True, True, 0
    loop = staticmethod(_spread)

    def __init__(self, history: History, horizons: Horizons) -> None:
        self.history, self.horizons, N = history, horizons, history.N
        slots, lags = horizons.slots, horizons.reads.shape[1]
        self.carried = np.zeros((3, N, slots))
        self.each = lags
        self.found = np.empty((history.block_size(N * lags), lags, N))
        tables = horizons.starts, horizons.reads, self.carried, self.found
        self._packed = Packed(_Carried(slots, lags, history.start, *tables))
        self._clouds: Clouds | None = None

    def over(self, before: Clouds, clouds: Clouds) -> "_Spreading":
        """Begin a block."""
        self._clouds = clouds
        return self

    def finished(self) -> tuple[Clouds, Array]:
        """Return the block that was begun and its weights, or else the first time."""
        clouds, self._clouds = self._clouds, None
        if clouds is None:
            clouds = self.history.clouds(0, 1)
            self._read(clouds, 0)
        return clouds, self.found[: len(clouds)]

    def address(self, thread: int, by_calls: bool) -> int:
        return self._packed.address

    def targets(self, k: int) -> Array:
        return np.arange(self.history.N)

    def use(self, kernel: Kernel, step: StepView, rng: np.random.Generator) -> Info:
        assert self._clouds
        row = self._read(self._clouds, step.t - self._clouds.first)
        now, past = self.carried[row % 2], self.carried[(row + 1) % 2]
        matrix = kernel.matrix(step, rng)
        for slot in range(self.horizons.slots):
            past[:, slot] = matrix.backward(now[:, slot])
        return matrix.info

    def _read(self, clouds: Clouds, k: int) -> int:
        """Find the weights of a block's k-th time, and return its row in `Horizons`."""
        row = clouds.first + k - self.history.start
        now, slot = self.carried[row % 2], self.horizons.starts[row]
        if slot >= 0:
            now[:, slot] = clouds.block.W[k]
        self.found[k] = now.T[self.horizons.reads[row]]
        return row
