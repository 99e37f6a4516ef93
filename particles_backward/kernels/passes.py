"""The MCMC kernel over a block of times, for a model that has been traced.

Both drivers stop before a step that is beyond the program or at fault, and say how many
they made. The kernel's own `draw` then makes that step, or explains it.
"""

from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.compiling import inline, jit
from ..base.sampling import fill_alias
from ..tracing.player import TILE
from ..tracing.program import Program, gather, load, play
from .mcmc import run_chains


class Room(NamedTuple):
    """Scratch space for `n` chains of `ndraws` states among `N` ancestors."""

    table: Array
    work: Array
    chain: Array
    logs: Array

    @staticmethod
    def empty(N: int, ndraws: int, n: int) -> "Room":
        """Allocate it."""
        alias = np.empty(N, np.int64), np.empty(N, np.uint32)
        return Room(*alias, np.empty((ndraws, n), np.int64), np.empty((2, TILE)))


@jit
def _step(
    program: Program, t: int, Xp: Array, W: Array, x: Array, key: int, room: Room
) -> int:
    """Run the chains from their first row. Return the moves, or -1 at a fault."""
    table, chain, traced = room.table, room.chain, (program, t, Xp)
    fill_alias(W, table, room.work, 0, len(W))
    moves, invalid, impossible = run_chains(
        None, x, None, traced, table, key, chain, 0, len(x), room.logs
    )
    return -1 if invalid or impossible else moves


@inline
def _take(X: Array, rows: Array, out: Array) -> None:
    for k in range(X.shape[1]):
        for i in range(len(rows)):
            out[i, k] = X[np.uint64(rows[i]), k]


@jit
def walk_back(
    program: Program,
    first: int,
    X: Array,
    W: Array,
    A: Array,
    keys: Array,
    indices: Array,
    x: Array,
    out: Array,
    moves: Array,
    room: Room,
) -> int:
    """Extend paths back over the times ``first + k``, from states `x` after the last.

    ``A[k]`` holds the ancestors of the next time, and ``indices[k + 1]`` its paths.
    Fills ``indices[k]`` and ``out[k]``. Keys and moves are in the order of the steps.
    """
    start, end = room.chain[0], room.chain[-1]
    for done in range(len(X)):
        k = len(X) - 1 - done
        ancestors, rows, found = A[k], indices[k + 1], indices[k]
        for i in range(len(start)):
            start[i] = ancestors[np.uint64(rows[i])]
        moves[done] = _step(program, first + k + 1, X[k], W[k], x, keys[done], room)
        if moves[done] < 0:
            return done
        for i in range(len(end)):
            found[i] = end[i]
        x = out[k]
        _take(X[k], end, x)
    return len(X)


@jit
def carry_forward(
    program: Program,
    terms: Program,
    first: int,
    Xp: Array,
    W_past: Array,
    block: Any,
    keys: Array,
    sums: Array,
    estimates: Array,
    moves: Array,
    room: Room,
) -> int:
    """Carry ``sums[0]`` over a filter's `block`, adding the `terms` of each time.

    The two entries of `sums` take turns, and have a row for each term.
    """
    (N, d), width, chain = Xp.shape, sums.shape[1], room.chain
    x, living, registers = np.empty((N, d)), np.empty(N, np.int64), terms.registers
    for k in range(len(keys)):
        X, lw, W, A, best = block.X[k], block.lw[k], block.W[k], block.A[k], 0
        for i in range(N):
            best = i if lw[i] > lw[best] else best
        for i in range(N):  # as in a Generation
            living[i] = i if lw[i] > -np.inf else best
            chain[0, i] = A[living[i]]
        _take(X, living, x)
        moves[k] = _step(program, first + k, Xp, W_past, x, keys[k], room)
        if moves[k] < 0:
            return k
        old, new = sums[k % 2], sums[1 - k % 2]
        for start in range(0, N, TILE):
            n = min(TILE, N - start)
            load(registers, d, x, start, n)
            for draw in range(len(chain)):
                rows = chain[draw, start : start + n]
                gather(registers, 0, Xp, rows)
                if not play(terms, first + k, n, 0, 0):
                    return k
                for c in range(width):
                    term, past, total = registers[2 * d + c], old[c], new[c, start:]
                    for i in range(n):
                        value = past[np.uint64(rows[i])] + term[i]
                        total[i] = value + (total[i] if draw else 0.0)
        for c in range(width):
            total, estimate = new[c], 0.0
            for i in range(N):
                total[i] /= len(chain)
                estimate += W[i] * total[i]
            if not abs(estimate) < np.inf:
                return k
            estimates[k, c] = estimate
        Xp, W_past = X, W
    return len(keys)
