"""A filter's steps in compiled blocks, for a model that has been traced."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, coordinates, plain
from ..base.compiling import inline, is_worth_threads, jit, lean, map_slices
from ..base.interfaces import Filter
from ..tracing.program import (
    TILE,
    Program,
    copy_rows,
    for_thread,
    gather,
    nanoseconds,
    play,
    store,
)
from .block import Block, Figures
from .collapse import stands_alone
from .move import Move, Programs
from .weights import SCHEMES, fill_ancestors, fill_weights, next_uniform, source_of

# With threads, each step leaves compiled code and its particles change cores. That was
# measured to pay only for steps twice as long as other work needs.
_SHARED = 0.5


class Past(NamedTuple):
    """The weighted particles from which a step starts."""

    X: Array
    lw: Array
    W: Array
    ESS: float


#: The number of a scheme, the ESS below which each step resamples, and a `source_of`.
Rule = tuple[int, Array, tuple[int, int]]


class Pass:
    """The traced steps of a filter whose particles move independently."""

    #: Whether its blocks hold second ancestors.
    has_partners = False
    #: Whether a step uses its own new weights, and so cannot leave ``PY`` for later.
    weighs_whole_cloud = False
    #: The floats that a particle has after its state. Its weights keep them, as `rows`.
    extra = 0

    def __init__(self, move: Move, times: range, X: Array, observed: bool) -> None:
        """Trace a move. Unless it is `observed`, the programs leave out ``PY``."""
        self.move = move
        self.programs = self.trace(move if observed else move.unobserved(), times, X)
        last, substep, nsteps = self.programs
        #: About how many moves a step costs.
        self.nsteps = max(nsteps, 1)
        #: The nanoseconds of a particle's step that threads could share.
        self.cost = _SHARED * (
            nanoseconds(last) + (nsteps and nsteps * nanoseconds(substep))
        )

    def trace(self, move: Move, times: range, X: Array) -> Programs:
        """Return the programs that `fill` plays."""
        return move.traced(times, X)

    def advance(self, smc: Filter, block: Block, figures: Figures) -> tuple[int, int]:
        """Fill `block` with the next times of `smc`, which is left as it is.

        It has a slot for each step of `figures`, or two that the steps take in turn.
        Returns the number of steps made. If the next one is beyond the program, `block`
        has its ancestors, and the second number is its key.
        """
        ESSmin = np.full(len(figures.ESS), smc.N * smc.ESSrmin, float)
        if (restarts := self.move.data.restarts) is not None:
            ESSmin[restarts[smc.t : smc.t + len(ESSmin)]] = np.inf
        generator, wgts = np.random.get_bit_generator(), smc.wgts
        X = plain(wgts.rows) if self.extra else coordinates(smc.X)  # type: ignore[attr-defined]
        past = Past(X, plain(wgts.lw), plain(wgts.W), float(wgts.ESS))
        rule = (SCHEMES.index(smc.resampling), ESSmin, source_of(generator))
        with generator.lock:
            return self.fill(smc.t, past, rule, block, figures)

    def fill(
        self, t: int, past: Past, rule: Rule, block: Block, figures: Figures
    ) -> tuple[int, int]:
        """Do the same, given what compiled code needs of the filter."""
        moves, N = self.programs, len(past.X)
        own = {0: moves}

        def move_some(past: Past, k: int, key: int, start: int, stop: int) -> bool:
            if start not in own:
                last, substep, nsteps = moves
                own[start] = Programs(for_thread(last), for_thread(substep), nsteps)
            return _call_move(*own[start], t, past, block, figures, k, key, start, stop)

        if is_worth_threads(cost := self.cost * N):
            return advance_in_threads(move_some, past, rule, block, figures, cost)
        return _advance(*moves, t, past, rule, block, figures, np.empty(N))

    def move_by_calls(self, smc: Filter, key: int) -> Array:
        """Move a resampled filter by the model's own code, and return ``logG``."""
        smc.X, logG = self.move.by_calls(smc.t, smc.Xp, key)
        return logG


@jit
def _advance(
    last: Program,
    substep: Program,
    nsteps: int,
    t: int,
    past: Past,
    rule: Rule,
    block: Block,
    figures: Figures,
    scratch: Array,
) -> tuple[int, int]:
    for k in range(len(figures.ESS)):
        key = resample_step(past, rule, block, figures, k, scratch)
        if not move_particles(
            last, substep, nsteps, t, past, block, figures, k, key, 0, len(scratch)
        ):
            return k, key
        past = weigh_step(block, figures, k)
        if not past.ESS > 0:
            return k, key
    return len(figures.ESS), 0


def advance_in_threads(
    move_some: Callable[[Past, int, int, int, int], bool],
    past: Past,
    rule: Rule,
    block: Block,
    figures: Figures,
    cost: float,
) -> tuple[int, int]:
    """Do the same, with the same draws, while threads each move some particles."""
    scratch = np.empty(len(past.X))
    for k in range(len(figures.ESS)):
        key = _call_resample(past, rule, block, figures, k, scratch)
        if not all(map_slices(partial(move_some, past, k, key), len(scratch), cost)):
            return k, key
        past = _call_weigh(block, figures, k)
        if not past.ESS > 0:
            return k, key
    return len(figures.ESS), 0


@lean
def resample_step(
    past: Past, rule: Rule, block: Block, figures: Figures, k: int, scratch: Array
) -> int:
    """Fill in the ancestors of step `k`, and return the key of its moves."""
    (scheme, ESSmin, source), A = rule, block.A[k % len(block.X)]
    figures.resampled[k] = ESSmin[k] > past.ESS
    if figures.resampled[k]:
        fill_ancestors(scheme, past.W, source, A, scratch)
    else:
        for i in range(len(A)):
            A[i] = i
    return int(next_uniform(source) * 2**53)


@lean
def move_particles(
    last: Program,
    substep: Program,
    nsteps: int,
    t: int,
    past: Past,
    block: Block,
    figures: Figures,
    k: int,
    key: int,
    start: int,
    stop: int,
) -> bool:
    """Move and weigh some particles, and tell whether the programs could."""
    A, d, registers = block.A[k % len(block.X)], past.X.shape[1], last.registers
    out = 2 * d + 1 if nsteps else d  # the first register after the inputs
    for first in range(start, stop, TILE):
        n = min(TILE, stop - first)
        gather(registers, past.X, A[first:], n)
        if nsteps and not take_substeps(
            substep, nsteps, t + k, n, key, first, registers, d
        ):
            return False
        if not finish_tile(last, out, t, past, block, figures, k, key, first, n):
            return False
    return True


@lean
def finish_tile(
    last: Program,
    out: int,
    t: int,
    past: Past,
    block: Block,
    figures: Figures,
    k: int,
    key: int,
    first: int,
    n: int,
) -> bool:
    """Play `last`, and store the states and weights that begin at register `out`."""
    slot, registers, resampled = k % len(block.X), last.registers, figures.resampled[k]
    X, lw = block.X[slot], block.lw[slot]
    if not (play(last, t + k, n, key, first) and store(registers, out, X, first, n)):
        return False
    logG, old, new = registers[out + X.shape[1]], past.lw[first:], lw[first:]
    for i in range(n):
        before = old[i]
        new[i] = logG[i] if resampled else before + logG[i]
    return True


@inline
def weigh_step(block: Block, figures: Figures, k: int) -> Past:
    """Normalise the weights of step `k`, and return what the next one starts from."""
    slot = k % len(block.X)
    lw, W = block.lw[slot], block.W[k % len(block.W)]
    figures.log_mean[k], figures.ESS[k] = fill_weights(lw, W)
    figures.is_alone[k] = stands_alone(lw, figures.ESS[k])
    return Past(block.X[slot], lw, W, figures.ESS[k])


@jit
def _call_resample(
    past: Past, rule: Rule, block: Block, figures: Figures, k: int, scratch: Array
) -> int:
    return resample_step(past, rule, block, figures, k, scratch)


@jit
def _call_move(*args: Any) -> bool:
    return move_particles(*args)


@jit
def _call_weigh(block: Block, figures: Figures, k: int) -> Past:
    return weigh_step(block, figures, k)


@lean
def take_substeps(
    substep: Program,
    nsteps: int,
    t: int,
    n: int,
    key: int,
    first: int,
    outer: Array,
    d: int,
) -> bool:
    """Move the states in the `outer` registers, and put the results after them."""
    inner = substep.registers
    copy_rows(outer, 0, 0, inner, 0, 0, d, n)
    inner[d, :n] = 0.0
    if not play_substeps(substep, nsteps, t, n, key, first, d + 1):
        return False
    copy_rows(inner, 0, 0, outer, d, 0, d + 1, n)
    return True


@lean
def play_substeps(
    substep: Program, nsteps: int, t: int, n: int, key: int, first: int, width: int
) -> bool:
    """Play those that lead to `t`. Each one's `width` outputs replace its inputs."""
    for j in range(nsteps):
        if not play(substep, (t - 1) * nsteps + 1 + j, n, key + j, first):
            return False
        copy_rows(substep.registers, width, 0, substep.registers, 0, 0, width, n)
    return True
