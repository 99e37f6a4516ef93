"""Independent Metropolis-Hastings steps, started at the filter's ancestor."""

import numpy as np

from ..base.arrays import Array
from ..base.checks import count
from ..base.compiling import jit
from ..base.sampling import from_alias, new_key, uniform
from ..base.vectormath import exp_negative
from .protocol import Info, Kernel
from .step import Step

# Calling the model on chosen pairs beats calling it on all N particles when the
# pairs are this many times fewer.
_FEW = 8


class MCMCKernel(Kernel):
    """Proposals follow the filter's weights, which cancel in the acceptance ratio."""

    advice = (
        "MCMC proposals are almost never accepted. Raise nsteps, or use an exact "
        "smoother (ffbs_indexed, ParisIndexed). If the transition has deterministic "
        "components, no backward smoother can help until they are given some noise."
    )

    def __init__(self, nsteps: int = 1) -> None:
        self.nsteps = count("nsteps", nsteps)
        self.ndraws = self.nsteps + 1

    def draw(self, step: Step, rng: np.random.Generator) -> tuple[Array, Info]:
        """Return the whole chain, its start included."""
        density = step.density(few=_FEW * self.ndraws * step.n < step.N)
        chain = _propose(step.ancestors, step.proposals(), self.nsteps, new_key(rng))
        moves = _accept(chain, density.pairs(chain), new_key(rng))
        if moves < 0:
            raise ValueError(
                f"At t={step.t}, the transition density is zero for a move that the "
                "filter made. Check that logpt, or the logpdf of PX, matches the sampler."
            )
        return chain, Info(self.nsteps, moves / (self.nsteps * step.n))


@jit
def _propose(ancestors: Array, table: Array, nsteps: int, key: int) -> Array:
    n = len(ancestors)
    chain = np.empty((nsteps + 1, n), np.int64)
    for i in range(n):
        chain[0, i] = ancestors[i]
    for k in range(1, nsteps + 1):
        for i in range(n):
            chain[k, i] = from_alias(table, 0, len(table), uniform(key, k * n + i))
    return chain


@jit
def _accept(chain: Array, logp: Array, key: int) -> int:
    """Turn proposals into the chain, and count the states that left its start.

    Returns -1 if a chain starts where the density is zero.
    """
    n, moves = chain.shape[1], 0
    impossible = False
    for i in range(n):
        impossible |= logp[0, i] == -np.inf
    for k in range(1, len(chain)):
        old, new, log_old, log_new = chain[k - 1], chain[k], logp[k - 1], logp[k]
        for i in range(n):
            ratio = exp_negative(min(log_new[i] - log_old[i], 0.0))
            accept = uniform(key, k * n + i) < ratio
            new[i] = new[i] if accept else old[i]
            log_new[i] = log_new[i] if accept else log_old[i]
        for i in range(n):
            moves += new[i] != chain[0, i]
    return -1 if impossible else moves
