"""The offline mode: backward sampling (Godsill, Doucet and West, 2004), block by block.

Any kernel can take a block step by step. The MCMC kernel first tries a quicker way with
the same draws: compiled if the model is traced, and else with one bare call a step.
"""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array, as_states, converted, coordinates, plain, take
from ...base.checks import require_memory
from ...base.compiling import jit, map_slices
from ...base.progress import bar
from ...base.sampling import (
    Seed,
    alias_table,
    draw_iid,
    make_rng,
    new_key,
    new_keys,
    peek_keys,
    stream_mark,
)
from ...results.trajectories import Trajectories
from ...tracing.program import Program, for_thread
from ..diagnostics.coalescence import coalescence
from ..diagnostics.monitor import LOW_ESS, Monitor
from ..kernels import Kernel, MCMCKernel, chains
from ..kernels.genealogy import GenealogyKernel
from ..kernels.passes import pair_up, walk_back
from ..kernels.step import Step
from .history import History, Stack
from .review import check_density, review

# Up to this many pairs, a step's cost is that of its calls, however large they are.
_FEW_PAIRS = 4096


def sample_paths(
    history: History,
    kernel: Kernel,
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
    backward = BackwardPass(history, kernel, M, make_rng(seed))
    if quiet:
        backward.monitor.keep_quiet()
    with bar(T, "Smoothing", progress) as advance:
        for stack in history.stacks(M):
            backward.cross(stack, advance)
    distinct, shared = coalescence(backward.indices, history.N)
    if not quiet:
        review(history, kernel, shared, M)
    elif kernel.needs_density and history.steps:
        check_density(history)
    diagnostics = history.diagnostics(backward.monitor)
    diagnostics.distinct = distinct
    data, ssm = history.observations(), getattr(history.fk, "ssm", None)
    paths = Trajectories(backward.states, backward.indices, diagnostics, data)
    if hasattr(ssm, "PY"):
        as_it_is_now = copy.copy(ssm)
        paths.models = lambda: [as_it_is_now]
    return paths


class _Stretch(NamedTuple):
    """A block of times to cross, as `walk_back` takes and describes it."""

    first: int
    X: Array
    tables: Array
    A: Array
    keys: Array
    indices: Array
    x: Array
    out: Array
    chain: Array


class BackwardPass:
    """`M` paths, known from stored time `reached` to the end."""

    def __init__(
        self, history: History, kernel: Kernel, M: int, rng: np.random.Generator
    ) -> None:
        self.history, self.kernel, self.M, self.rng = history, kernel, M, rng
        self.monitor, self.reached = Monitor(kernel, history.labels), history.T - 1
        like, last = history.like, history.generation(self.reached)
        self.states = np.empty((history.T, M, *like.shape[1:]), like.dtype)
        self.indices = np.empty((history.T, M), np.int32)
        self.indices[-1] = rows = draw_iid(alias_table(last.W), M, new_key(rng))
        self._store(-1, take(last.X, rows))
        self.shortcut = self._find_shortcut()

    def _store(self, times: int | slice, states: Array) -> None:
        self.states[times] = converted(states, self.states.dtype)

    def _find_shortcut(self) -> Callable[[_Stretch], Array] | None:
        history = self.history
        steps = history.steps[history.steady :]  # those that keep the type of a state
        if type(self.kernel) is not MCMCKernel or not steps:
            return None
        if program := history.model.trace(steps, *history.pairs(steps[-1], 8)):
            return partial(_by_program, program)
        if self.kernel.ndraws * self.M <= _FEW_PAIRS:
            return partial(_by_bare_calls, history)
        return None

    def cross(self, stack: Stack, advance: Callable[[int], Any]) -> None:
        """Extend the paths over a block of times."""
        history = self.history
        if self.reached == stack.first:
            advance(1)
        elif self.shortcut and stack.first >= history.steady:
            advance(self._take_shortcut(self.shortcut, stack))
        elif type(self.kernel) is GenealogyKernel and self.states.dtype == float:
            advance(self._follow_ancestors(stack))
        if self.reached > stack.first:
            traced = history.model.route == "traced"
            self._step_by_step(stack.first, advance)
            if traced and stack.first < history.steady:  # a change of type is no fault
                history.model.route = "traced"
        for k in (stack.first + np.flatnonzero(stack.ESS < LOW_ESS)[::-1]).tolist():
            self.monitor.look_at(
                history.start + k, history.ESS[k], history.log_weights(k)
            )

    def _take_shortcut(
        self, shortcut: Callable[[_Stretch], Array], stack: Stack
    ) -> int:
        """Make as many steps as it can, and count them."""
        history, first, top = self.history, stack.first, self.reached
        like = history.last_like
        in_place = like.dtype == float  # else states are not their coordinates
        x = converted(self.states[top], like.dtype)
        shape = (top - first, self.M, stack.X.shape[2])
        stretch = _Stretch(
            first=history.start + first,
            X=stack.X,
            tables=alias_table(stack.W),
            A=history.ancestors(first + 1, top + 1),
            keys=peek_keys(self.rng, top - first),
            indices=self.indices[first : top + 1],
            x=coordinates(x),
            out=self.states[first:top].reshape(shape) if in_place else np.empty(shape),
            chain=np.empty((self.kernel.ndraws, self.M), np.int64),
        )
        moves = shortcut(stretch)
        done = len(moves)
        self.reached = top - done
        new_keys(self.rng, done)
        if not in_place:
            made = stretch.out[self.reached - first :]
            self._store(slice(self.reached, top), as_states(made, like))

        nsteps, t = self.kernel.ndraws - 1, history.start + top
        rates, times = moves / (nsteps * self.M), range(t, t - done, -1)
        no_noise = partial(history.facts.is_deterministic, t, x[:2])
        last = self.reached == 0
        self.monitor.record_block(nsteps, rates, times, self.M, last, no_noise)
        return done

    def _follow_ancestors(self, stack: Stack) -> int:
        """Cross a block by the genealogy, and count the steps."""
        first, top = stack.first, self.reached
        A = self.history.ancestors(first + 1, top + 1)
        states = self.states[first:top].reshape(top - first, self.M, -1)
        _trace_back(A, stack.X, self.indices[first : top + 1], states)
        self.reached, start = first, self.history.start
        times, no_moves = range(start + top, start + first, -1), np.zeros(top - first)
        self.monitor.record_block(0, no_moves, times, self.M, first == 0, bool)
        return top - first

    def _step_by_step(self, first: int, advance: Callable[[int], Any]) -> None:
        history, rows = self.history, self.indices[self.reached].astype(np.int64)
        now = history.generation(self.reached)
        for k in range(self.reached, first, -1):
            step = Step(history.model, history.generation(k - 1), now, rows)
            self._store(k, step.x)
            ancestors, info = self.kernel.draw(step, self.rng)
            self.monitor.record(info, step.t, step.n, k == 1, step.is_deterministic)
            now, rows = step.past, ancestors[-1]
            self.indices[k - 1] = rows
            advance(1)
        self._store(first, take(now.X, rows))
        self.reached = first


@jit
def _trace_back(A: Array, X: Array, indices: Array, states: Array) -> None:
    for k in range(len(A) - 1, -1, -1):
        for m in range(indices.shape[1]):
            indices[k, m] = n = A[k, indices[k + 1, m]]
            for j in range(X.shape[2]):
                states[k, m, j] = X[k, n, j]


def _by_program(program: Program, stretch: _Stretch) -> Array:
    """Run `walk_back`, and return the moves of each step that it made."""
    steps, M = len(stretch.X), len(stretch.x)

    def some_paths(start: int, stop: int) -> Array:
        own = for_thread(program) if start else program
        moves, room = np.empty(steps, int), chains.room()
        done = walk_back(chains.loops(), own, *stretch, start, stop, room, moves)
        return moves[:done]

    # Paths are independent, so threads take some each. A draw takes 4 ns or more.
    parts = map_slices(some_paths, M, 4 * stretch.chain.size * steps)
    done = min(map(len, parts))
    return np.sum([moves[:done] for moves in parts], axis=0)


def _by_bare_calls(history: History, stretch: _Stretch) -> Array:
    """Do the same, with the model's own code for the densities."""
    first, X, tables, A, keys, indices, x, out, chain = stretch
    like, loops, room, moves = history.last_like, chains.loops(), chains.room(), []
    stream, pairs = stream_mark(), np.empty((2, chain.size, X.shape[2]))
    with history.model.bare_pairs(first + len(X), as_states(x, like)) as weigh:
        if weigh is None:
            return np.empty(0)
        for k, key in zip(reversed(range(len(X))), keys.tolist()):
            pair_up(loops, X[k], tables[k], A[k], indices[k + 1], x, key, chain, pairs)
            values = weigh(first + k + 1, *as_states(pairs, like))
            if values.shape != (chain.size,):
                break
            values = plain(values).reshape(chain.shape)
            moved = chains.run(
                loops, None, None, values, tables[k], key, chain, 0, len(x), room
            )
            if moved < 0:
                break
            indices[k] = chain[-1]
            x = X[k].take(chain[-1], axis=0, out=out[k], mode="clip")
            moves.append(moved)
    drew = stream_mark() != stream  # then the careful way must see it, and warn
    return np.array([] if drew else moves)
