"""A filter's steps in compiled blocks, for a model that has been traced."""

from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.compiling import inline, is_worth_threads, jit, map_slices
from ..base.interfaces import Weights
from ..tracing.program import TILE, Program, copy_rows, for_thread, gather, play, store
from .block import Block
from .move import Programs
from .weights import SCHEMES, fill_ancestors, fill_weights, next_uniform, source_of

# What an instruction costs for one particle, on average, as far as threads can gain.
_NS_A_LINE = 0.5


class Figures(NamedTuple):
    """What a filter notes of each step."""

    log_mean: Array
    ESS: Array
    resampled: Array

    @staticmethod
    def empty(steps: int) -> "Figures":
        """Return room for some steps."""
        return Figures(np.empty(steps), np.empty(steps), np.empty(steps, bool))


class _Past(NamedTuple):
    X: Array
    lw: Array
    W: Array
    ESS: float


def advance(
    moves: Programs,
    t: int,
    X: Array,
    wgts: Weights,
    scheme: str,
    ESSmin: Array,
    block: Block,
    figures: Figures,
) -> tuple[int, int]:
    """Fill `block` with the times from `t`, after particles `X` with weights `wgts`.

    It has a slot for each step of `figures`, or two that the steps take in turn.
    Step k resamples if the ESS is below ``ESSmin[k]``.
    Returns the number of steps made. If the next one is beyond the program, `block` has
    its ancestors, and the second number is its key.
    """
    generator = np.random.get_bit_generator()
    past = _Past(X, wgts.lw, wgts.W, float(wgts.ESS))
    rule = (SCHEMES.index(scheme), ESSmin, source_of(generator))
    lines = len(moves.last.code) + moves.nsteps * len(moves.substep.code)
    with generator.lock:
        if is_worth_threads(cost := _NS_A_LINE * lines * len(X)):
            return _advance_in_threads(moves, t, past, rule, block, figures, cost)
        return _advance(*moves, t, past, rule, block, figures, np.empty(len(X)))


@jit
def _advance(
    last: Program,
    substep: Program,
    nsteps: int,
    t: int,
    past: Any,
    rule: Any,
    block: Block,
    figures: Figures,
    scratch: Array,
) -> tuple[int, int]:
    for k in range(len(figures.ESS)):
        key = _resample(past, rule, block, figures, k, scratch)
        if not _move(
            last, substep, nsteps, t, past, block, figures, k, key, 0, len(scratch)
        ):
            return k, key
        past = _weigh(block, figures, k)
        if not past.ESS > 0:
            return k, key
    return len(figures.ESS), 0


def _advance_in_threads(
    moves: Programs,
    t: int,
    past: Any,
    rule: Any,
    block: Block,
    figures: Figures,
    cost: float,
) -> tuple[int, int]:
    """Do the same, with the same draws, while threads each move some particles."""
    scratch, own = np.empty(len(past.X)), {0: moves}

    def move_some(start: int, stop: int) -> bool:
        if start not in own:
            own[start] = Programs(
                for_thread(moves.last), for_thread(moves.substep), moves.nsteps
            )
        return _call_move(*own[start], t, past, block, figures, k, key, start, stop)

    for k in range(len(figures.ESS)):
        key = _call_resample(past, rule, block, figures, k, scratch)
        if not all(map_slices(move_some, len(scratch), cost)):
            return k, key
        past = _call_weigh(block, figures, k)
        if not past.ESS > 0:
            return k, key
    return len(figures.ESS), 0


@inline
def _resample(
    past: Any, rule: Any, block: Block, figures: Figures, k: int, scratch: Array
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


@inline
def _move(
    last: Program,
    substep: Program,
    nsteps: int,
    t: int,
    past: Any,
    block: Block,
    figures: Figures,
    k: int,
    key: int,
    start: int,
    stop: int,
) -> bool:
    """Move and weigh some particles, and tell whether the programs could."""
    slot, d, registers = k % len(block.X), past.X.shape[1], last.registers
    X, lw, A, resampled = (
        block.X[slot],
        block.lw[slot],
        block.A[slot],
        figures.resampled[k],
    )
    out = 2 * d + 1 if nsteps else d  # the first register after the inputs
    for first in range(start, stop, TILE):
        n = min(TILE, stop - first)
        gather(registers, past.X, A[first:], n)
        if nsteps and not _substeps(
            substep, nsteps, t + k, n, key, first, registers, d
        ):
            return False
        if not (
            play(last, t + k, n, key, first) and store(registers, out, X, first, n)
        ):
            return False
        logG, old, new = registers[out + d], past.lw[first:], lw[first:]
        for i in range(n):
            before = old[i]
            new[i] = logG[i] if resampled else before + logG[i]
    return True


@inline
def _weigh(block: Block, figures: Figures, k: int) -> Any:
    slot = k % len(block.X)
    figures.log_mean[k], figures.ESS[k] = fill_weights(block.lw[slot], block.W[slot])
    return _Past(block.X[slot], block.lw[slot], block.W[slot], figures.ESS[k])


@jit
def _call_resample(
    past: Any, rule: Any, block: Block, figures: Figures, k: int, scratch: Array
) -> int:
    return _resample(past, rule, block, figures, k, scratch)


@jit
def _call_move(*args: Any) -> bool:
    return _move(*args)


@jit
def _call_weigh(block: Block, figures: Figures, k: int) -> Any:
    return _weigh(block, figures, k)


@inline
def _substeps(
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
    for j in range(nsteps):
        if not play(substep, (t - 1) * nsteps + 1 + j, n, key + j, first):
            return False
        copy_rows(inner, d + 1, 0, inner, 0, 0, d + 1, n)
    copy_rows(inner, 0, 0, outer, d, 0, d + 1, n)
    return True
