"""The offline mode: walk the stored history backward, a block of times at once."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .base.arrays import Array, as_states, coordinates, take
from .base.checks import require_memory
from .base.compiling import jit
from .base.progress import bar
from .base.sampling import Seed, alias_table, draw_iid, make_rng, new_key, new_keys
from .history import History, Stack
from .kernels import Kernel, MCMCKernel
from .kernels.passes import Room, walk_back
from .kernels.step import Step
from .results.monitor import LOW_ESS, Monitor
from .results.posterior import Trajectories


def sample_paths(
    history: History, kernel: Kernel, M: int, seed: Seed, progress: bool | None
) -> Trajectories:
    """Draw `M` trajectories by a kernel."""
    T, state = history.T, history.like.itemsize * math.prod(history.like.shape[1:])
    require_memory(
        float(M) * (T * (state + 4) + kernel.ndraws * (2 * state + 32)),
        f"{M} trajectories of length {T}",
        "Lower M or nsteps, or smooth online with a collector.",
    )
    walk = _Walk(history, kernel, M, make_rng(seed))
    with bar(T, "Smoothing", progress) as advance:
        for stack in history.stacks(M):
            walk.cross(stack, advance)
    history.review(kernel, M)
    diagnostics = history.diagnostics(walk.monitor)
    diagnostics.distinct = _count_distinct(walk.indices, history.N)
    return Trajectories(walk.states, walk.indices, diagnostics)


class _Walk:
    """The paths, known from stored time `reached` to the end."""

    def __init__(
        self, history: History, kernel: Kernel, M: int, rng: np.random.Generator
    ) -> None:
        self.history, self.kernel, self.rng = history, kernel, rng
        self.monitor, self.reached = Monitor(kernel), history.T - 1
        self.states = np.empty(
            (history.T, M, *history.like.shape[1:]), history.like.dtype
        )
        self.indices = np.empty((history.T, M), np.int32)
        last = history.generation(self.reached)
        self.indices[-1] = rows = draw_iid(alias_table(last.W), M, new_key(rng))
        self.states[-1] = take(last.X, rows)
        self.program = None
        if type(kernel) is MCMCKernel and history.steps:
            pairs = (
                X.astype(history.like.dtype)
                for X in history.pairs(history.steps[-1], 8)
            )
            self.program = history.model.trace(history.steps, *pairs)
            self.room = (
                Room.empty(history.N, kernel.ndraws, M) if self.program else None
            )

    def cross(self, stack: Stack, advance: Callable[[int], Any]) -> None:
        """Extend the paths over a block of times."""
        history = self.history
        if self.reached == stack.first:
            advance(1)
        elif self.program:
            advance(self._play(stack))
        if self.reached > stack.first:
            self._step_by_step(stack.first, advance)
        for k in (stack.first + np.flatnonzero(stack.ESS < LOW_ESS)[::-1]).tolist():
            ESS = stack.ESS[k - stack.first]
            self.monitor.look_at(history.start + k, ESS, history.log_weights(k))

    def _play(self, stack: Stack) -> int:
        """Make compiled steps for as long as the program can, and count them."""
        history, first, top, rng = self.history, stack.first, self.reached, self.rng
        M, direct = self.indices.shape[1], history.like.dtype == np.float64
        shape = (top - first, M, stack.X.shape[2])
        out = self.states[first:top].reshape(shape) if direct else np.empty(shape)
        state, moves = rng.bit_generator.state, np.empty(top - first, np.int64)
        done = walk_back(
            *(self.program, history.start + first, stack.X, stack.W),
            *(history.ancestors(first + 1, top + 1), new_keys(rng, top - first)),
            *(self.indices[first : top + 1], coordinates(self.states[top]), out),
            *(moves, self.room),
        )
        self.reached = top - done
        if self.reached > first:  # the next step must get the same key
            rng.bit_generator.state = state
            new_keys(rng, done)
        if not direct:
            self.states[top - done : top] = as_states(
                out[len(out) - done :], history.like
            )
        nsteps, t = self.kernel.ndraws - 1, history.start + top
        no_noise = partial(history.model.is_deterministic, t, self.states[top, :2])
        rates, times = moves[:done] / (nsteps * M), range(t, t - done, -1)
        self.monitor.record_block(nsteps, rates, times, M, not self.reached, no_noise)
        return done

    def _step_by_step(self, first: int, advance: Callable[[int], Any]) -> None:
        history, rows = self.history, self.indices[self.reached].astype(np.int64)
        now = history.generation(self.reached)
        for k in range(self.reached, first, -1):
            step = Step(history.model, history.generation(k - 1), now, rows)
            self.states[k] = step.x
            ancestors, info = self.kernel.draw(step, self.rng)
            self.monitor.record(info, step.t, step.n, k == 1, step.is_deterministic)
            now, rows = step.past, ancestors[-1]
            self.indices[k - 1] = rows
            advance(1)
        self.states[first], self.reached = take(now.X, rows), first


@jit
def _count_distinct(indices: Array, N: int) -> Array:
    seen, counts = np.empty(N, np.uint8), np.empty(len(indices), np.int64)
    for t in range(len(indices)):
        for n in range(N):
            seen[n] = 0
        for m in range(indices.shape[1]):
            seen[np.uint64(indices[t, m])] = 1
        count = 0
        for n in range(N):
            count += seen[n]
        counts[t] = count
    return counts
