"""The marginal mode: pass weights backward through the kernel's matrices.

With the direct kernel this is forward filtering, backward smoothing (Doucet, Godsill
and Andrieu, 2000).
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, converted
from ...base.checks import require_memory
from ...base.compiling import inline, jit
from ...base.progress import bar
from ...base.sampling import Seed, make_rng
from ...base.structs import Floats, Packed, after, struct, unpack
from ...results.marginals import Marginals
from ..blocks.clouds import Clouds, living
from ..blocks.step import DONE, Step
from ..diagnostics.monitor import Monitor
from ..engine.driver import Mode
from ..engine.job import Job, dense_rows, halt, make_step
from ..kernels import Kernel
from ..kernels.compiled import DENSE, SHARES
from ..kernels.direct import rows_at_once
from ..kernels.protocol import Info
from ..kernels.step import StepView
from .history import History
from .review import review
from .stored import Source


def marginals(
    pf: Source,
    method: str | None = None,
    *,
    rng: Seed = None,
    progress: bool | None = None,
    **options: int | None,
) -> Marginals:
    """Reweight the particles of every time by all the data.

    Parameters
    ----------
    pf : particles.SMC, or its ``hist``
        A filter that was run with ``store_history=True``.
    method : str, optional
        "direct" is exact, and quadratic in N. "mcmc", "indexed", "hybrid", "reject",
        "coupled" and "genealogy" use the sparse kernel of the matching collector. The
        default is "direct", or "coupled" where `smooth` would choose that.
    rng, progress
        As for `smooth`.
    **options
        That collector's ``nsteps``, ``Nparis`` or ``max_trials``.

    Returns
    -------
    Marginals
    """
    history = History(pf)
    T, N = history.T, history.N
    kernel = history.kernel(method, "direct", options)
    require_memory(
        8.0 * N * (T + 4 * kernel.ndraws), "The weights", "Lower N, nsteps or Nparis."
    )
    monitor, W = Monitor(kernel, history.facts.labels), np.zeros((T, N))
    W[-1] = history.stored.W[-1]

    def spread(before: Clouds, clouds: Clouds) -> _Spreading:
        return _Spreading(clouds, W[before.first - history.start :])

    with bar(T, "Smoothing", progress) as advance:
        for steps in history.go_back(kernel, spread, N, make_rng(rng), monitor):
            advance(steps)
    review(history, kernel, np.einsum("tn,tn->t", W, W), np.inf)
    return Marginals(
        _living(history), W, history.diagnostics(monitor), history.observations()
    )


def _living(history: History) -> list[Array]:
    """Return the states of each time, with living ones in the place of the dead."""
    stored, dtype = history.stored, history.like.dtype
    states = [X if X.dtype == dtype else converted(X, dtype) for X in stored.states]
    for k in history.times_with_dead:
        states[k] = states[k][living(stored.lw[k])]
    return states


@struct
class _Weights(NamedTuple):
    W: Floats  # from the time before a block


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
    job, W = unpack(job_at, Job), unpack(at, _Weights).W
    for k in range(top, stop, -1):
        past, now = after(W, k * job.n), after(W, (k + 1) * job.n)
        for j in range(job.n):
            past[j] = 0.0
        step, status = make_step(job, before, clouds, density, t, k)
        if status == DONE and job.form == DENSE:
            status = _by_rows(job, step, now, past)
        elif status == DONE:
            status = _by_draws(job, now, past)
        if status != DONE:
            return halt(job, top - k, status)
    return DONE


@inline
def _by_draws(job: Job, now: Floats, past: Floats) -> int:
    n, pooled = job.n, job.x  # the kernel is done with that
    if job.form == SHARES:
        for i in range(n):  # the first of a pool comes before the others
            pooled[i] = 0.0
            pooled[job.pools[i]] += now[i]
    for r in range(job.ndraws):
        ancestors, shares = after(job.ancestors, r * n), after(job.shares, r * n)
        for i in range(n):
            if job.form == SHARES:
                past[ancestors[i]] += shares[i] * pooled[job.pools[i]]
            else:
                past[ancestors[i]] += now[i] * (1.0 / job.ndraws)
    return DONE


@inline
def _by_rows(job: Job, step: Step, now: Floats, past: Floats) -> int:
    N, size = step.past.N, rows_at_once(step.past.N)
    for first in range(0, job.n, size):
        stop = min(first + size, job.n)
        status = dense_rows(job, step, first, stop)
        if status != DONE:
            return status
        for i in range(first, stop):
            row, weight = after(job.shares, (i - first) * N), now[i]
            for j in range(N):
                past[j] += weight * row[j]
    return DONE


class _Spreading(Mode):
    """It passes weights back over a block.

    It takes no threads, since the order of its sums must not vary.
    """

    goes_back, wants_matrix, steps_apart = True, True, 0
    loop = staticmethod(_spread)

    def __init__(self, clouds: Clouds, W: Array) -> None:
        self.first, self.W, self._packed = clouds.first, W, Packed(_Weights(W))

    def address(self, thread: int, by_calls: bool) -> int:
        return self._packed.address

    def targets(self, k: int) -> Array:
        return np.arange(self.W.shape[1])

    def use(self, kernel: Kernel, step: StepView, rng: np.random.Generator) -> Info:
        k, matrix = step.t - self.first, kernel.matrix(step, rng)
        self.W[k] = matrix.backward(self.W[k + 1])
        return matrix.info
