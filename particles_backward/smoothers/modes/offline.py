"""The offline mode: backward sampling (Godsill, Doucet and West, 2004).

The ancestors that a kernel draws at one step are the targets of the step before.
"""

import copy
import math
import sys
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, converted, plain, take
from ...base.checks import require_memory
from ...base.compiling import jit
from ...base.progress import bar
from ...base.sampling import Seed, alias_table, draw_iid, make_rng, new_key
from ...base.structs import Floats, Indices, Packed, after, struct, unpack
from ...results.trajectories import Trajectories
from ..blocks.clouds import Clouds
from ..blocks.step import DONE
from ..diagnostics.coalescence import coalescence
from ..diagnostics.monitor import Monitor
from ..engine.driver import Mode
from ..engine.job import Job, halt, make_step
from ..kernels import BackwardKernel, Kernel
from ..kernels.protocol import Info
from ..kernels.step import StepView
from .history import History
from .review import check_density, review


def sample_paths(
    history: History,
    kernel: BackwardKernel,
    M: int,
    seed: Seed,
    progress: bool | None,
    quiet: bool = False,
) -> Trajectories:
    """Draw `M` trajectories by a kernel. If `quiet`, warn only of a wrong density."""
    T, state = history.T, history.like.itemsize * math.prod(history.like.shape[1:])
    require_memory(
        float(M) * (T * (state + 4) + kernel.ndraws * (2 * state + 32)),
        f"{M} trajectories of length {T}",
        "Lower M or nsteps, or smooth online with a collector.",
    )
    monitor = Monitor(kernel, history.facts.labels)
    if quiet:
        monitor.keep_quiet()
    states, indices = draw_paths(history, kernel, M, make_rng(seed), monitor, progress)
    distinct, shared = coalescence(indices, history.N)
    if quiet:
        check_density(history)
    else:
        review(history, kernel, shared, M)
    diagnostics, ssm = history.diagnostics(monitor), history.facts.ssm
    diagnostics.distinct = distinct
    paths = Trajectories(states, indices, diagnostics, history.observations())
    if hasattr(ssm, "PY"):
        as_it_is_now = copy.copy(ssm)
        paths.models = lambda: [as_it_is_now]
    return paths


def draw_paths(
    history: History,
    kernel: BackwardKernel,
    M: int,
    rng: np.random.Generator,
    monitor: Monitor,
    progress: bool | None = False,
) -> tuple[Array, Array]:
    """Return the states of `M` paths, and the particles that they are."""
    T, like, stored = history.T, history.like, history.stored
    states = np.empty((T, M, *like.shape[1:]), like.dtype)
    indices = np.empty((T, M), np.int32)
    indices[-1] = draw_iid(alias_table(plain(stored.W[-1])), M, new_key(rng))
    # Other states are not their coordinates, and are looked up afterwards.
    in_place = like.dtype == float

    def follow(before: Clouds, clouds: Clouds) -> _Following:
        first = clouds.first - history.start
        return _Following(
            clouds, indices[first - 1 :], states[first:] if in_place else None
        )

    with bar(T, "Smoothing", progress) as advance:
        for steps in history.go_back(kernel, follow, M, rng, monitor):
            advance(steps)
    for k in range(1 if in_place else T):
        states[k] = converted(take(stored.states[k], indices[k]), like.dtype)
    return states, indices


@struct
class _Paths(NamedTuple):
    indices: Indices  # from the time before a block
    X: Floats  # from its first time
    keeps_states: int


@jit
def _follow(
    job_at: int,
    before: int,
    clouds: int,
    density: int,
    at: int,
    t: int,
    top: int,
    stop: int,
) -> int:
    job, paths = unpack(job_at, Job), unpack(at, _Paths)
    drawn = after(job.ancestors, (job.ndraws - 1) * job.n)
    for k in range(top, stop, -1):
        past = after(paths.indices, k * job.total + job.first)
        for i in range(job.n):
            job.rows[i] = past[job.total + i]
        step, status = make_step(job, before, clouds, density, t, k)
        if status != DONE:
            return halt(job, top - k, status)
        for i in range(job.n):
            past[i] = drawn[i]
        out = after(paths.X, (k * job.total + job.first) * step.now.d)
        for q in range(job.n * step.now.d * paths.keeps_states):
            out[q] = job.x[q]
    return DONE


class _Following(Mode):
    """It extends paths over a block."""

    goes_back, wants_matrix, steps_apart = True, False, sys.maxsize
    loop = staticmethod(_follow)

    def __init__(self, clouds: Clouds, indices: Array, states: Array | None) -> None:
        self.first, self.indices, self.states = clouds.first, indices, states
        X = np.empty(0) if states is None else states
        self._packed = Packed(_Paths(indices, X, states is not None))

    def address(self, thread: int, by_calls: bool) -> int:
        return self._packed.address

    def targets(self, k: int) -> Array:
        return self.indices[k + 1].astype(np.int64)

    def use(self, kernel: Kernel, step: StepView, rng: np.random.Generator) -> Info:
        k, (ancestors, info) = step.t - self.first, kernel.draw(step, rng)
        self.indices[k] = ancestors[-1]
        if self.states is not None:
            self.states[k] = step.x
        return info
