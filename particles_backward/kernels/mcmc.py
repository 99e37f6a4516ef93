"""Independent Metropolis-Hastings steps, started at the filter's ancestor."""

from functools import partial
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.checks import count
from ..base.compiling import inline, jit, map_slices
from ..base.sampling import bits, from_alias, new_key, uniform
from ..base.vectormath import exp_negative
from ..densities.backward import CompiledDensity, GenericDensity
from ..densities.compiled import log_density
from ..tracing.player import TILE
from ..tracing.program import gather, load, play
from .protocol import Info, Kernel
from .step import Step

# Calling the model on chosen pairs beats calling it on all N particles when the
# pairs are this many times fewer.
_FEW = 8


class MCMCKernel(Kernel):
    """Proposals follow the filter's weights, which cancel in the acceptance ratio."""

    advice = (
        "MCMC proposals are almost never accepted. Raise nsteps, use an exact "
        "smoother (ffbs_indexed, ParisIndexed), or call pb.smooth_series."
    )

    def __init__(self, nsteps: int = 1) -> None:
        self.nsteps = count("nsteps", nsteps)
        self.ndraws = self.nsteps + 1

    def draw(self, step: Step, rng: np.random.Generator) -> tuple[Array, Info]:
        """Return the whole chain, its start included."""
        few = _FEW * self.ndraws * step.n < step.N
        density = step.density(few or step.model.prefers_pairs)
        chain = np.empty((self.ndraws, step.n), np.int64)
        chain[0] = step.ancestors
        table, key = step.proposals(), new_key(rng)
        if isinstance(density, CompiledDensity):
            source: tuple[Any, ...] = (density.law, density.x, None)
        else:
            assert isinstance(density, GenericDensity)
            _propose(table, key, chain)
            source = (None, None, density.pairs(chain))
        expected = 12 * self.nsteps * step.n  # nanoseconds
        parts = map_slices(partial(_run, *source, table, key, chain), step.n, expected)
        moves, invalid, impossible = map(sum, zip(*parts)) if parts[1:] else parts[0]
        if invalid:
            raise density.invalid()
        if impossible:
            raise ValueError(
                f"At t={step.t}, the transition density is zero for a move that the "
                "filter made. Check that logpt, or the logpdf of PX, fits the sampler."
            )
        return chain, Info(self.nsteps, moves / (self.nsteps * step.n))


@jit
def _propose(table: Array, key: int, chain: Array) -> None:
    for k in range(1, len(chain)):
        _propose_row(table, bits(key, 2 * k), chain[k], 0)


@inline
def _propose_row(table: Array, stream: int, row: Array, first: int) -> None:
    for i in range(len(row)):
        row[i] = from_alias(table, 0, len(table), bits(stream, first + i))


@inline
def _evaluate_row(
    law: Any,
    x: Any,
    values: Any,
    traced: Any,
    k: int,
    row: Array,
    first: int,
    out: Array,
) -> None:
    if law is not None:
        for i in range(len(row)):
            out[i] = log_density(law, row[i], x, first + i)
    if values is not None:
        for i in range(len(row)):
            out[i] = values[k, first + i]
    if traced is not None:
        program, t, Xp = traced
        registers, d = program.registers, Xp.shape[1]
        if k == 0:
            load(registers, d, x, first, len(row))
        gather(registers, 0, Xp, row)
        played, result = play(program, t, len(row), 0, 0), registers[2 * d]
        for i in range(len(row)):
            value = result[i]
            out[i] = value if played else np.nan


@inline
def run_chains(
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
) -> tuple[int, int, int]:
    """Run the chains of targets `start` to `stop`, from their states in ``chain[0]``.

    The densities of the targets `x` come from a `law`, or from a program that is
    `traced`, or they were computed beforehand as `values`. `logs` is room for two
    tiles. Counts the moves, the invalid densities and the impossible starts.
    """
    moves = invalid = impossible = 0
    log_old, log_new = logs[0], logs[1]
    for first in range(start, stop, TILE):
        last = min(first + TILE, stop)
        origin = chain[0, first:last]
        for k in range(len(chain)):
            new = chain[k, first:last]
            if k:
                _propose_row(table, bits(key, 2 * k), new, first)
            _evaluate_row(law, x, values, traced, k, new, first, log_new)
            if k:
                old, stream = chain[k - 1, first:last], bits(key, 2 * k + 1)
                for i in range(len(new)):  # free of branches, so that it vectorises
                    a, b, log_a, log_b = old[i], new[i], log_old[i], log_new[i]
                    u = uniform(stream, first + i)
                    accept = (log_b >= log_a) | (u < exp_negative(log_b - log_a))
                    new[i], log_old[i] = (b, log_b) if accept else (a, log_a)
            else:
                for i in range(len(new)):
                    log_old[i] = log_new[i]
                    impossible += log_new[i] == -np.inf
            for i in range(len(new)):
                invalid += not log_new[i] < np.inf
                moves += new[i] != origin[i]
    return moves, invalid, impossible


@jit
def _run(
    law: Any,
    x: Any,
    values: Any,
    table: Array,
    key: int,
    chain: Array,
    start: int,
    stop: int,
) -> tuple[int, int, int]:
    logs = np.empty((2, TILE))
    return run_chains(law, x, values, None, table, key, chain, start, stop, logs)
