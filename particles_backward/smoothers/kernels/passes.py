"""Kernels over a block of times, for a model that has been traced.

A driver stops before a step that is beyond the program or at fault. The kernel's own
`draw` then makes that step, or explains it.
"""

from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.compiling import jit
from ...base.sampling import fill_alias, uniform
from ...filters.weights import fill_weights
from ...tracing.program import TILE, Program, gather, load, play
from .chains import propose_row, run_chains


@jit
def walk_back(
    loops: Any,
    program: Program,
    first: int,
    X: Array,
    tables: Array,
    A: Array,
    keys: Array,
    indices: Array,
    x: Array,
    out: Array,
    chain: Array,
    start: int,
    stop: int,
    logs: Array,
    moves: Array,
) -> int:
    """Extend paths `start` to `stop` over the times ``first + k``, from states `x`.

    ``A[k]`` holds the ancestors of the next time, and ``indices[k + 1]`` its paths.
    Fills ``indices[k]`` and ``out[k]``. Keys and moves are in the order of the steps.
    """
    steps, last = np.uint64(len(X)), np.uint64(len(chain) - 1)
    paths = range(np.uint64(start), np.uint64(stop))  # unsigned: no test for wrapping
    for done in range(steps):
        k = steps - done - np.uint64(1)
        for i in paths:
            chain[0, i] = A[k, np.uint64(indices[k + np.uint64(1), i])]
        traced = (program, first + np.int64(k) + 1, X[k])
        moves[done] = run_chains(
            loops,
            None,
            x,
            None,
            traced,
            tables[k],
            keys[done],
            chain,
            start,
            stop,
            logs,
        )
        if moves[done] < 0:
            return int(np.int64(done))
        x = out[k]
        for i in paths:
            indices[k, i] = chain[last, i]
        for c in range(np.uint64(x.shape[1])):
            for i in paths:
                x[i, c] = X[k, np.uint64(chain[last, i]), c]
    return len(X)


@jit
def pair_up(
    loops: Any,
    Xp: Array,
    table: Array,
    A: Array,
    rows: Array,
    x: Array,
    key: int,
    chain: Array,
    pairs: Array,
) -> None:
    """Start chains from the particles `rows`, of states `x`, and list their pairs."""
    M = len(rows)
    for i in range(M):
        chain[0, i] = A[np.uint64(rows[i])]
    for k in range(len(chain)):
        if k:
            propose_row(loops, table, key, chain, k, 0, M)
        for i in range(M):
            for c in range(x.shape[1]):
                pairs[0, k * M + i, c] = Xp[np.uint64(chain[k, i]), c]
                pairs[1, k * M + i, c] = x[i, c]


@jit
def carry_forward(
    loops: Any,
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
    chain: Array,
) -> int:
    """Carry ``sums[0]`` over a filter's `block`, adding the `terms` of each time.

    The two entries of `sums` take turns, and have a row for each term.
    """
    (N, d), width, logs = Xp.shape, sums.shape[1], np.empty(2 * TILE)
    table, work = np.empty(N, np.int64), np.empty(N, np.uint32)
    x, registers = np.empty((N, d)), terms.registers
    for k in range(len(keys)):
        X, lw, W, A, best = block.X[k], block.lw[k], block.W[k], block.A[k], 0
        for i in range(N):
            best = i if lw[i] > lw[best] else best
        for i in range(N):  # as in a Generation
            living = np.uint64(i if lw[i] > -np.inf else best)
            chain[0, i] = A[living]
            for c in range(d):
                x[i, c] = X[living, c]
        fill_alias(W_past, table, work, 0, N)
        traced = (program, first + k, Xp)
        moves[k] = run_chains(
            loops, None, x, None, traced, table, keys[k], chain, np.int64(0), N, logs
        )
        if moves[k] < 0:
            return k
        old, new = sums[k % 2], sums[1 - k % 2]
        for start in range(0, N, TILE):
            n = min(TILE, N - start)
            load(registers, d, x, start, n)
            for draw in range(len(chain)):
                rows = chain[draw, start : start + n]
                gather(registers, Xp, rows, n)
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


@jit
def follow_back(A: Array, rows: Array) -> None:
    """Fill in the ancestors of the particle ``rows[-1]``."""
    for t in range(len(rows) - 1, 0, -1):
        rows[t - 1] = A[t, rows[t]]


@jit
def draw_back(program: Program, X: Array, lw: Array, key: int, rows: Array) -> bool:
    """Do the same by exact draws, as the direct kernel does. Tell whether it could."""
    (T, N, d), registers = X.shape, program.registers
    logs, W = np.empty(N), np.empty(N)
    for t in range(T - 1, 0, -1):
        for first in range(0, N, TILE):
            n = min(TILE, N - first)
            load(registers, np.int64(0), X[t - 1], first, n)
            for c in range(d):
                for i in range(n):
                    registers[d + c, i] = X[t, rows[t], c]
            if not play(program, t, n, 0, 0):
                return False
            for i in range(n):
                weight = lw[t - 1, first + i]
                logs[first + i] = (
                    weight + registers[2 * d, i] if weight > -np.inf else weight
                )
                if not logs[first + i] < np.inf:
                    return False
        if not fill_weights(logs, W)[1] > 0:
            return False
        goal = uniform(key, t)
        for j in range(N):
            if W[j] > 0:  # so that rounding cannot end on a zero
                rows[t - 1], goal = j, goal - W[j]
                if goal < 0:
                    break
    return True
