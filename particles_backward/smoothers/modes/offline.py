"""The offline mode: backward sampling (Godsill, Doucet and West, 2004).

The ancestors that a kernel draws at one step are the targets of the step before.
"""

import copy
import math
import sys
from functools import partial
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, as_states, converted, holds_floats
from ...base.checks import require_memory
from ...base.compiling import jit
from ...base.progress import bar
from ...base.sampling import Seed, make_rng
from ...base.structs import (
    Address,
    Floats,
    Indices,
    Ints,
    Packed,
    Routine,
    after,
    caller,
    struct,
    unpack,
)
from ...filters.collapsed.setup import Setup
from ...reading.data.series import series_of
from ...results.trajectories import Trajectories
from ...tracing import reusing_traces
from ..blocks.clouds import Clouds
from ..blocks.step import DONE, Step
from ..densities.collapsed import density_of, draw_earlier, draw_last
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
    edges = history.weights(T - 1, T).cumsum()
    indices[-1] = edges.searchsorted(edges[-1] * rng.random(M), "right")
    if stored.rows:
        return _draw_collapsed(
            history, kernel, indices, rng, monitor, progress
        ), indices
    # Other states are not their coordinates, and are looked up afterwards.
    in_place = like.dtype == float or (holds_floats(like.dtype) and not history.changes)

    def follow(before: Clouds, clouds: Clouds) -> _Following:
        first = clouds.first - history.start
        return _Following(
            clouds, indices[first - 1 :], states[first:] if in_place else None
        )

    with bar(T, "Smoothing", progress) as advance:
        for steps in history.go_back(kernel, follow, M, rng, monitor):
            advance(steps)
    history.look_up(indices[: 1 if in_place else T], states)
    return states, indices


def _draw_collapsed(
    history: History,
    kernel: BackwardKernel,
    indices: Array,
    rng: np.random.Generator,
    monitor: Monitor,
    progress: bool | None,
) -> Array:
    """Do so after `RaoBlackwell`. Its density reads the paths as they grow."""
    fk, (T, M), start = history.stored.fk, indices.shape, history.start
    times = history.steps or range(1)
    with reusing_traces(history.stored.traces):
        setup = Setup(fk.ssm, series_of(fk), fk.guide.part, times, backward=True)
    points = np.empty((T, M, setup.d))
    points[-1] = draw_last(history.stored.rows[-1][indices[-1]], setup, rng)
    history.model.given = partial(density_of, setup, points, start)
    history.model.route, history.model.nanoseconds = "traced", setup.nanoseconds()

    def follow(before: Clouds, clouds: Clouds) -> _Following:
        return _Following(
            clouds, indices[clouds.first - start - 1 :], None, draw_earlier
        )

    with bar(T, "Smoothing", progress) as advance:
        for steps in history.go_back(kernel, follow, M, rng, monitor):
            advance(steps)
    return as_states(points, history.like)


@struct
class _Paths(NamedTuple):
    indices: Indices  # from the time before a block
    X: Floats  # from its first time
    keeps_states: int
    finish: Address  # a routine that is given each step's ancestors, if there is one


def _finish(data: int, step: Step, ancestors: Ints) -> int:
    raise NotImplementedError


_call_finish = caller(_finish)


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
        if status == DONE and paths.finish:
            status = _call_finish(paths.finish, (step.density.values.data, step, drawn))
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

    def __init__(
        self,
        clouds: Clouds,
        indices: Array,
        states: Array | None,
        finish: Routine | None = None,
    ) -> None:
        self.first, self.indices, self.states = clouds.first, indices, states
        X = np.empty(0) if states is None else states.view(float)
        self._packed = Packed(_Paths(indices, X, states is not None, finish))

    def address(self, thread: int, by_calls: bool) -> int:
        return self._packed.address

    def targets(self, k: int) -> Array:
        return self.indices[k + 1].astype(np.int64)

    def use(self, kernel: Kernel, step: StepView, rng: np.random.Generator) -> Info:
        k, (ancestors, info) = step.t - self.first, kernel.draw(step, rng)
        self.indices[k] = ancestors[-1]
        if self.states is not None:
            self.states[k] = converted(step.x, self.states.dtype)
        return info
