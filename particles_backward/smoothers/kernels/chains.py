"""The compiled step of the MCMC kernel, for densities from any source.

Its two long loops are called by address, and so compiled once for all sources.
"""

import functools
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.compiling import callback, inline, jit
from ...base.foreign import address_of, call_for_int, pointer
from ...base.sampling import bits, from_alias, uniform
from ...base.vectormath import exp_negative
from ...tracing.program import TILE, gather, load, play, register_at
from ..densities.compiled import log_density

#: Faults, in place of a number of moves: a density that is NaN or +inf, and a density
#: of zero for the filter's own move.
INVALID, IMPOSSIBLE = -1, -2


def _propose(
    table_at: int, N: int, key: int, k: int, first: int, n: int, at: int
) -> int:
    """Draw the k-th proposals of `n` chains, numbered from `first`."""
    table, row = pointer(table_at, np.int64), pointer(at, np.int64)
    stream = bits(np.uint64(key), 2 * k)
    for i in range(n):
        row[i] = from_alias(table, 0, N, bits(stream, first + i))
    return 0


def _accept(
    chain_at: int,
    width: int,
    key: int,
    k: int,
    first: int,
    n: int,
    at: int,
    new_at: int,
) -> int:
    """Accept or undo those proposals, given the log-densities at `at` and `new_at`."""
    origin = pointer(chain_at + 8 * first, np.int64)
    old = pointer(chain_at + 8 * (first + (k - 1) * width), np.int64)
    new = pointer(chain_at + 8 * (first + k * width), np.int64)
    log_old, log_new = pointer(at, np.float64), pointer(new_at, np.float64)
    stream, moves, invalid = bits(np.uint64(key), 2 * k + 1), 0, 0
    if k == 0:
        impossible = 0
        for i in range(n):
            log_old[i] = log_new[i]
            invalid += not log_new[i] < np.inf
            impossible += log_new[i] == -np.inf
        return INVALID if invalid else IMPOSSIBLE if impossible else 0
    for i in range(n):  # free of branches, so that it vectorises
        a, b, log_a, log_b = old[i], new[i], log_old[i], log_new[i]
        accept = (log_b >= log_a) | (
            uniform(stream, first + i) < exp_negative(log_b - log_a)
        )
        new[i], log_old[i] = (b, log_b) if accept else (a, log_a)
    for i in range(n):
        invalid += not log_new[i] < np.inf
        moves += new[i] != origin[i]
    return INVALID if invalid else moves


_LOOPS = (callback(_propose, f"i8({'i8,' * 7})"), callback(_accept, f"i8({'i8,' * 8})"))


@functools.cache
def loops() -> tuple[int, int]:
    """Return the addresses of the two loops, which drivers take as an argument."""
    return _LOOPS[0]().address, _LOOPS[1]().address


@inline
def propose_row(
    loops: Any, table: Array, key: int, chain: Array, k: int, first: int, n: int
) -> None:
    """Write the k-th proposals of some chains into row k."""
    at = address_of(chain) + 8 * (k * chain.shape[1] + first)
    call_for_int(
        loops[0], (address_of(table), len(table), key, k, np.int64(first), n, at)
    )


@inline
def run_chains(
    loops: Any,
    law: Any,
    x: Any,
    values: Any,
    traced: Any,
    table: Array,
    key: int,
    chain: Array,
    start: int,
    stop: int,
    logs: Array,
) -> int:
    """Run the chains of targets `start` to `stop`, from their states in ``chain[0]``.

    The densities of the targets `x` come from a `law`, or from a program that is
    `traced`, or they are `values` for the proposals that `chain` already holds. `logs`
    is room for two tiles. Returns the number of moves, or a fault.
    """
    moves, (rows, width) = 0, chain.shape
    for first in range(start, stop, TILE):
        n = min(TILE, stop - first)
        for k in range(rows):
            found_at = address_of(logs) + 8 * TILE
            if values is not None:
                found_at = address_of(values) + 8 * (k * width + first)
            elif k:
                propose_row(loops, table, key, chain, k, first, n)
            row = pointer(address_of(chain) + 8 * (k * width + first), np.int64)
            if law is not None:
                for i in range(n):
                    logs[TILE + i] = log_density(law, row[i], x, first + i)
            if traced is not None:
                program, t, Xp = traced
                if k == 0:
                    load(program.registers, Xp.shape[1], x, first, n)
                gather(program.registers, Xp, row, n)
                if not play(program, t, n, 0, 0):
                    return INVALID
                found_at = register_at(program, Xp.shape[1] + x.shape[1])
            arguments = (
                address_of(chain),
                width,
                key,
                k,
                first,
                n,
                address_of(logs),
                found_at,
            )
            moved = call_for_int(loops[1], arguments)
            if moved < 0:
                return moved
            moves += moved
    return moves


@jit
def run(
    loops: Any,
    law: Any,
    x: Any,
    values: Any,
    table: Array,
    key: int,
    chain: Array,
    start: int,
    stop: int,
    logs: Array,
) -> int:
    """See `run_chains`."""
    return run_chains(loops, law, x, values, None, table, key, chain, start, stop, logs)


@jit
def propose(loops: Any, table: Array, key: int, chain: Array) -> None:
    """Fill the later rows of `chain` with its proposals."""
    for k in range(1, len(chain)):
        propose_row(loops, table, key, chain, k, 0, chain.shape[1])


def room() -> Array:
    """Return the scratch space of one thread."""
    return np.empty(2 * TILE)
