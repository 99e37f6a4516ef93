"""Independent Metropolis-Hastings steps, started at the filter's ancestor.

This is the MCMC kernel of Bunch and Godsill (2013), and IMHP in Dau and Chopin.
Proposals follow the filter's weights, which cancel in the acceptance ratio. They do
not depend on the chain, so the densities of all its steps are evaluated at once.
"""

import numpy as np

from ...base.checks import MOST_SUBSTEPS, count
from ...base.compiling import lean
from ...base.sampling import bits, from_alias, uniform
from ...base.structs import Floats, Ints, Routine, after
from ...base.vectormath import exp_negative
from ..blocks.clouds import alias_table
from ..blocks.step import DONE, EVALUATIONS, IMPOSSIBLE, Step, log_densities
from .compiled import CompiledKernel

# However long the chains, so many run side by side, for vector instructions.
_SIDE_BY_SIDE = 64


@Routine
def _run_chains(step: Step, start: int, stop: int) -> int:
    rows = step.ndraws
    size = min(max(step.density.values.batch // rows, _SIDE_BY_SIDE), step.n)
    table, js = alias_table(step.past), np.empty(rows * size, np.int64)
    targets, logs = np.empty(rows * size, np.int64), np.empty(rows * size)
    for first in range(0, step.n, size):
        n = min(size, step.n - first)
        _propose(step, table, first, n, js, targets)
        status = log_densities(step, js, targets, rows * n, logs)
        if status != DONE:
            return status
        impossible = 0
        for i in range(n):
            step.ancestors[first + i] = js[i]
            impossible += logs[i] == -np.inf
        if impossible:
            return IMPOSSIBLE
        for r in range(1, rows):
            _accept(step, r, first, n, js[r * n :], logs, logs[r * n :])
    step.counts[EVALUATIONS] += (rows - 1) * step.n
    return DONE


@lean
def _propose(
    step: Step, table: Ints, first: int, n: int, js: Ints, targets: Ints
) -> None:
    """List the start and the proposals of `n` chains, a row for each step."""
    for i in range(n):
        js[i], targets[i] = step.own[first + i], first + i
    for r in range(1, step.ndraws):
        stream, proposed, own = bits(step.key, 2 * r), js[r * n :], targets[r * n :]
        for i in range(n):
            word = bits(stream, step.first + first + i)
            proposed[i], own[i] = from_alias(table, 0, step.past.N, word), first + i


@lean
def _accept(
    step: Step,
    r: int,
    first: int,
    n: int,
    proposed: Ints,
    log_old: Floats,
    log_new: Floats,
) -> None:
    """Make the r-th step of `n` chains. It has no branch, so that it vectorises."""
    old = after(step.ancestors, (r - 1) * step.n + first)
    new, stream = after(old, step.n), bits(step.key, 2 * r + 1)
    for i in range(n):
        a, b, log_a, log_b = old[i], proposed[i], log_old[i], log_new[i]
        u = uniform(stream, step.first + first + i)
        accept = (log_b >= log_a) | (u < exp_negative(log_b - log_a))
        new[i], log_old[i] = (b, log_b) if accept else (a, log_a)


class MCMCKernel(CompiledKernel):
    """Its draws are the whole chain, the start included."""

    stages, idle_rows, proposes_by_weight = (_run_chains,), 1, True
    advice = (
        "MCMC proposals are almost never accepted. Raise nsteps, use an exact "
        "smoother (ffbs_indexed, ParisIndexed), or call pb.smooth_series."
    )

    def __init__(self, nsteps: int = 1) -> None:
        self.nsteps = count("nsteps", nsteps, most=MOST_SUBSTEPS)
        self.ndraws = self.nsteps + 1

    def nanoseconds(self, N: int) -> float:
        """See `CompiledKernel.nanoseconds`."""
        return 4.0 * self.ndraws
